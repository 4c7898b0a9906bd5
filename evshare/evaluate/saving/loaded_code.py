"""The modules that a user's policy ran with, so that its runs are reused only while those stay the same."""

import hashlib
import inspect
import os
import struct
import sys
from functools import cache
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

UNKNOWN = "unknown"  # the digest of code that was edited before anyone could read it


class Source(NamedTuple):
    module: str  # empty if an import of its name would not lead to its file
    file: str
    digest: str  # of the code in memory, which an edit to the file does not change

    def is_current(self) -> bool:
        """Whether an import here would give the same code. The run may come from another folder or machine."""
        return self.digest == _digest(_locate(self.module) or self.file)


_seen: dict[str, tuple[ModuleSpec, Source]] = {}  # by file; a reload brings a new spec


def loaded_sources() -> list[Source]:
    """Every module in this process, but for Python's and evshare's own.

    Which of them a policy uses cannot be told, and one too many only costs a rerun.
    """
    sources = set()
    for module in list(sys.modules.values()):
        spec = inspect.getattr_static(module, "__spec__", None)  # getattr would wake a lazy module
        if not isinstance(spec, ModuleSpec) or not spec.has_location or _is_ours_or_pythons(spec):
            continue
        file = str(getattr(spec.loader, "archive", spec.origin))
        if file not in _seen or _seen[file][0] is not spec:
            if (digest := _digest(file)) is None:
                continue
            name = spec.name if _locate(spec.name) == file else ""
            _seen[file] = spec, Source(name, file, UNKNOWN if _edited_since_compiled(spec) else digest)
        sources.add(_seen[file][1])
    return sorted(sources)


def edited_files(sources: list[Source]) -> list[str]:
    """Those of this process's sources that it would have to import again."""
    return [source.file for source in sources if _digest(source.file) not in (source.digest, None)]


def _is_ours_or_pythons(spec: ModuleSpec) -> bool:
    top = spec.name.partition(".")[0]
    # A user's module may bear a standard name, such as `code` or `profile`.
    is_pythons = top in sys.stdlib_module_names and str(spec.origin).startswith(os.path.dirname(os.__file__))
    return is_pythons or top == "evshare"


def _locate(module: str) -> str | None:
    """The file that importing `module` would run, found without running any."""
    top, *parts = module.split(".")
    try:
        spec = find_spec(top) if top else None
        for part in parts:
            # By its last name alone, or a namespace package would look for its imported parent.
            spec = spec and PathFinder.find_spec(part, list(spec.submodule_search_locations or ()))
            if spec and not spec.has_location:
                return None
    except (ImportError, ValueError):
        return None
    return spec.origin if spec and spec.has_location else None


def _edited_since_compiled(spec: ModuleSpec) -> bool:
    """An import stamps the bytecode with the time and size of the source (PEP 552)."""
    if sys.dont_write_bytecode or type(spec.loader) is not SourceFileLoader:
        return False
    try:
        with open(str(spec.cached), "rb") as file:
            flags, *stamp = struct.unpack("<4xIII", file.read(16))
        now = os.stat(str(spec.origin))
    except (OSError, struct.error):
        return False
    could_stamp = os.access(os.path.dirname(str(spec.cached)), os.W_OK)
    return could_stamp and not flags and stamp != [int(now.st_mtime) % 2**32, now.st_size]


def _digest(file: str) -> str | None:
    try:
        status = os.stat(file)
        return _read_digest(file, status.st_mtime_ns, status.st_ctime_ns, status.st_size)
    except OSError:
        return None


@cache
def _read_digest(file: str, *_version: int) -> str:
    with Path(file).open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()[:32]
