"""The one way in which evshare compiles a function, and where the machine code is kept.

numba's own cache notices a change to a function's file, but not to a function or constant that it takes
from another. Here a cache file is named after all the code and constants that went into it.
"""

import gc
import hashlib
import inspect
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cache, cached_property, partial
from importlib import import_module
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any, TypeVar, cast

import numba
import numpy as np

from evshare.callees import add_twin
from evshare.errors import note

LONGEST_WAIT_S = 60  # for another process, which may have been suspended

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile with numba, cached on disk. Division skips Python's zero check, which blocks vectorisation."""
    return _compile(function)


def borrowing(function: Function) -> Function:
    """As `compiled`, but counting no references, which for a tuple of arrays can cost more than the work.

    Neither the function nor any that it calls may make or return an array. Views are allowed. It must meet no NaN.
    """
    return _compile(function, _nrt=False, fastmath={"nnan"})


def inlined(function: Function) -> Function:
    """As `borrowing`, and copied into each caller. For what runs once a station: passing a `Batch` takes longer."""
    return _compile(function, _nrt=False, fastmath={"nnan", "nsz"}, forceinline=True)


def _compile(function: Function, **options: Any) -> Function:
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}  # no function is passed as a value
    dispatcher = numba.njit(**options)(function)
    if hasattr(dispatcher, "_cache"):  # not under NUMBA_DISABLE_JIT
        add_twin(dispatcher, options)
        dispatcher._cache = _LateCache(dispatcher)
        dispatcher.compile = partial(_compile_quickly, dispatcher.compile, dispatcher._cache)
    return cast(Function, dispatcher)


def _compile_quickly(compile: Callable[[Any], Any], files: "_LateCache", signature: Any) -> Any:
    with files.turn:
        if gc.isenabled():  # collecting garbage would take a tenth of the time
            gc.disable()
            files.turn.callback(gc.enable)
        return compile(signature)


def specialised(function: Function, *arguments: object) -> Function:
    """The machine code for arguments of just these types. Calling it skips numba's look at each of them."""
    if not hasattr(function, "compile"):
        return function
    return function.compile(tuple(map(numba.typeof, arguments)))


def _digest(dispatcher: Any) -> str:
    reached, parts = [dispatcher], []
    for each in reached:  # it grows by the functions that are called
        function = each.py_func
        parts += [sorted(map(str, each.targetoptions.items())), function.__defaults__]
        for part in _ingredients(function.__code__, function.__globals__):
            if hasattr(part, "py_func") and part not in reached:
                reached.append(part)
            parts.append(reached.index(part) if hasattr(part, "py_func") else part)
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:20]


def _ingredients(code: CodeType, names: dict[str, Any]) -> Iterator[object]:
    yield code.co_code, code.co_names, code.co_varnames
    for constant in code.co_consts:
        yield from _ingredients(constant, names) if isinstance(constant, CodeType) else [constant]
    used = [names[name] for name in code.co_names if name in names]
    for module in [each for each in used if isinstance(each, ModuleType) and each.__package__ != "numpy"]:
        used += [vars(module)[name] for name in code.co_names if name in vars(module)]
    for value in used:
        if hasattr(value, "py_func") or isinstance(value, int | float | str | tuple | np.dtype | np.generic):
            yield value
        elif isinstance(value, np.ndarray):
            yield value.tolist()
        elif isinstance(value, FunctionType) and value.__module__.startswith("evshare"):
            yield inspect.getsource(sys.modules[value.__module__])  # which teaches it to numba
        elif isinstance(value, type):
            yield getattr(value, "_fields", None)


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


class _Locator:
    """What numba asks about the place of a function's files."""

    def __init__(self, folder: str, digest: str) -> None:
        self.get_cache_path = lambda: folder
        self.get_source_stamp = self.get_disambiguator = lambda: digest

    def from_function(self, function: object, file: str) -> "_Locator":
        self._py_file = file
        return self

    def ensure_cache_path(self) -> None:
        os.makedirs(self.get_cache_path(), exist_ok=True)


@cache
def _cannot_cache() -> None:
    note(
        f"Compiled code cannot be saved with numba {numba.__version__}, so each process compiles anew. Update "
        "evshare, or install the numba of its constraints.txt."
    )


class _LateCache:
    """Looks for its file at the first call, when all that the function uses has been defined.

    It builds on private parts of numba. Where they have changed, it saves nothing, as numba's own default does.
    """

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher, self._unsaved = dispatcher, dispatcher._cache
        self.turn = ExitStack()  # holds the lock of a function that this process is compiling

    @cached_property
    def _cache(self) -> Any:
        if (folder := _folder()) is None:
            return self._unsaved
        try:
            caching = import_module("numba.core.caching")
            locator = _Locator(folder, _digest(self._dispatcher))
            files = type("Files", (caching.CompileResultCacheImpl,), {"_locator_classes": (locator,)})
            return type("Cache", (caching.FunctionCache,), {"_impl_class": files})(self._dispatcher.py_func)
        except Exception:
            _cannot_cache()
            return self._unsaved

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Of processes that miss the same code, one compiles it, and the others wait for its file."""
        files = self._cache
        with suppress(Exception):  # a damaged file, or a lock that cannot be had, only costs a compilation
            if (found := files.load_overload(signature, context)) or files is self._unsaved:
                return found
            from filelock import FileLock  # slow to load

            name = hashlib.sha256(f"{_digest(self._dispatcher)}{signature}".encode()).hexdigest()[:20]
            self.turn.enter_context(FileLock(Path(str(_folder()), f"{name}.lock"), LONGEST_WAIT_S))
            return files.load_overload(signature, context)

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):  # as does a full disk
            self._cache.save_overload(*arguments)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._cache, name)
