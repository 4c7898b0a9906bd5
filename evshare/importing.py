"""Imports that wait until a name is asked for: by a user as package.module:name, or of one of our modules."""

import importlib
import os
import sys
from collections.abc import Callable, Mapping
from typing import Any


def import_named(path: str, searches_here: bool = True) -> Any:
    module, _, name = path.partition(":")
    if searches_here and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # as `python -m` would; an installed command does not
    return getattr(importlib.import_module(module), name)


def lazy_names(module: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """A module's `__getattr__`, which loads each of these names from its home in evshare."""

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"evshare.{homes[name]}"), name)

    return find
