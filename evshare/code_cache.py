"""Keeps compiled functions on disk, so that no entry can hold the wrong machine code.

An entry is one file, for one signature of one function. Its key is a digest of all that decides the machine code: the
functions and constants that went into it from any module, the arguments' types, the processor and the compiler. The
file begins with a checksum of that key and the code together. So processes share no index, and a file that is cut
short, damaged or under another's name is never run: it is compiled again and replaced.

numba's own cache has an index for each function, has no checksum, and misses changes in other modules.
"""

import hashlib
import inspect
import os
import pickle
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np

from evshare.errors import note
from evshare.files import atomic

LONGEST_WAIT_S = 60  # for another process, which may have been suspended
SUFFIX = ".nbi"  # one of numba's, so that whatever clears its caches clears these
CHECKSUM_BYTES = 32


def _sources(dispatcher: Any) -> list[object]:
    """The code, options and constants of a function, and of all that it calls."""
    reached, parts = [dispatcher], list[object]()
    for each in reached:  # it grows by the functions that are called
        function = each.py_func
        parts += [function.__module__, sorted(map(str, each.targetoptions.items())), function.__defaults__]
        cells = (cell.cell_contents for cell in function.__closure__ or ())
        names = function.__globals__ | dict(zip(function.__code__.co_freevars, cells, strict=True))
        for part in _ingredients(function.__code__, names):
            if hasattr(part, "py_func") and part not in reached:
                reached.append(part)
            parts.append(reached.index(part) if hasattr(part, "py_func") else part)
    return parts


def _ingredients(code: CodeType, names: dict[str, Any]) -> Iterator[object]:
    yield code.co_qualname, code.co_code, code.co_names, code.co_varnames
    for constant in code.co_consts:
        yield from _ingredients(constant, names) if isinstance(constant, CodeType) else [constant]
    used = [names[name] for name in code.co_names + code.co_freevars if name in names]
    for module in [each for each in used if isinstance(each, ModuleType) and each.__package__ != "numpy"]:
        used += [vars(module)[name] for name in code.co_names if name in vars(module)]
    for value in used:
        yield from _constant(value)


def _constant(value: object) -> Iterator[object]:
    if hasattr(value, "py_func") or isinstance(value, int | float | str | np.dtype | np.generic | None):
        yield value
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", None)
        for item in value:
            yield from _constant(item)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.tolist()
    elif isinstance(value, FunctionType) and value.__module__.startswith("evshare"):
        yield inspect.getsource(sys.modules[value.__module__])  # which teaches it to numba
    else:
        yield getattr(value, "__name__", None), getattr(value, "_fields", None)


def _spelt_out(kind: Any) -> object:
    """A numba type. Its name alone leaves out the order of a named tuple's fields."""
    return str(kind), getattr(kind, "fields", None), [_spelt_out(each) for each in getattr(kind, "types", ())]


def _toolchain(context: Any) -> object:
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    return context.codegen().magic_tuple(), versions, numba.config.BOUNDSCHECK


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


@cache
def _folder() -> str | None:
    """The first place that can be written to. Never the shared temporary folder: cache files hold pickles."""
    users = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    for folder in (
        os.environ.get("NUMBA_CACHE_DIR"),
        Path(__file__).with_name("__pycache__"),
        Path(users, "evshare"),
    ):
        with suppress(OSError):
            if folder:
                os.makedirs(folder, exist_ok=True)
                tempfile.TemporaryFile(dir=folder).close()
                return str(folder)
    note(
        "Compiled code cannot be saved, so each process compiles anew. Set NUMBA_CACHE_DIR to a writable folder."
    )
    return None


def last_saved() -> float:
    """The Unix time at which any process last saved machine code; 0 if that cannot be told."""
    with suppress(OSError):
        return os.path.getmtime(_folder() or "")
    return 0.0


@cache
def _cannot_cache() -> None:
    note(
        f"Compiled code cannot be saved with numba {numba.__version__}, so each process compiles anew. Update "
        "evshare, or install the numba of its constraints.txt."
    )


class CodeCache:
    """What a numba dispatcher asks for machine code before it compiles, and hands it to afterwards.

    Turning that code into bytes and back takes private parts of numba. Where they have changed, nothing is saved.
    """

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher, self._unsaved = dispatcher, dispatcher._cache
        self.turn = ExitStack()  # holds the lock of a function that this process is compiling

    @cached_property
    def _made_from(self) -> str:
        """Asked at the first call, when all that the function uses has been defined."""
        return repr((_sources(self._dispatcher), _toolchain(self._dispatcher.targetctx)))

    def _entry(self, signature: Any) -> tuple[str, Path]:
        arguments = [_spelt_out(kind) for kind in signature]
        key = hashlib.sha256(f"{self._made_from}{arguments}".encode()).hexdigest()
        name = self._dispatcher.py_func.__name__.strip("<>")
        return key, Path(str(_folder()), f"{name}-{key[:24]}{SUFFIX}")

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Of processes that miss the same code, one compiles it, and the others wait for its file."""
        if _folder() is None:
            return None
        with suppress(Exception):  # a lock that cannot be had only costs a compilation
            key, file = self._entry(signature)
            if found := _load(key, file, context):
                return found
            from filelock import FileLock  # slow to load

            self.turn.enter_context(FileLock(file.with_suffix(".lock"), LONGEST_WAIT_S))
            return _load(key, file, context)

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            # Dynamic globals are addresses in this process.
            if _folder() is not None and not result.library.has_dynamic_globals:
                key, file = self._entry(signature)
                code = import_module("numba.core.serialize").dumps(result._reduce())
                with atomic(file) as scratch:
                    scratch.write_bytes(_checksum(key, code) + code)
        except OSError:
            pass  # a full disk only costs a compilation
        except Exception:
            _cannot_cache()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._unsaved, name)


def _load(key: str, file: Path, context: Any) -> Any:
    try:
        saved = file.read_bytes()
    except OSError:
        return None
    if saved[:CHECKSUM_BYTES] != _checksum(key, code := saved[CHECKSUM_BYTES:]):
        return None
    context.refresh()
    return import_module("numba.core.compiler").CompileResult._rebuild(context, *pickle.loads(code))
