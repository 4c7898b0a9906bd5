"""The one way in which evshare compiles a function."""

import gc
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar, cast

import numba

from evshare.code_cache import CodeCache
from evshare.code_cache import last_saved as last_saved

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


def written_in(function: Function) -> Function:
    """As `compiled`, and copied into each caller, so that it counts no references of its own."""
    return _compile(function, forceinline=True)


def _compile(function: Function, **options: Any) -> Function:
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}  # no function is passed as a value
    options["nogil"] = True  # for `threads`
    dispatcher = numba.njit(**options)(function)
    if hasattr(dispatcher, "_cache"):  # not under NUMBA_DISABLE_JIT
        dispatcher._cache = CodeCache(dispatcher)
        dispatcher.compile = partial(_compile_quickly, dispatcher.compile, dispatcher._cache)
    return cast(Function, dispatcher)


def _compile_quickly(compile: Callable[[Any], Any], files: CodeCache, signature: Any) -> Any:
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


class MachineCode:
    """Keeps what `specialised` gives, for a caller whose arguments keep their types. A copy starts empty."""

    def __init__(self) -> None:
        self._found: dict[Any, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return MachineCode, ()

    def of(self, function: Function, arguments: Sequence[object]) -> Function:
        if function not in self._found:
            self._found[function] = specialised(function, *arguments)
        return self._found[function]
