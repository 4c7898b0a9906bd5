"""Finds what a user names as package.module:name."""

import importlib
import os
import sys
from typing import Any


def import_named(path: str, searches_here: bool = True) -> Any:
    module, _, name = path.partition(":")
    if searches_here and os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())  # as `python -m` would; an installed command does not
    return getattr(importlib.import_module(module), name)
