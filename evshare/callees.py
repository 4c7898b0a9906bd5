"""Spares numba the work that a function does not need when only compiled code calls it.

numba wraps every function for Python and turns it into machine code, although a compiled caller links in a copy of its
own. Here compiled code calls a twin of the function, which has no wrapper and stays LLVM code. Leaving the twin
unoptimised as well would save little, and slow a batch by 4%.

This builds on private parts of numba, where a change could crash the process. So it is used only with the versions in
`TESTED`. Any other gives the same results, and compiles more slowly.
"""

from collections.abc import Callable
from functools import cache, cached_property
from importlib import import_module
from typing import Any

import numba

TESTED = (0, 61), (0, 68)


def is_tested() -> bool:
    return bool(TESTED[0] <= numba.version_info.short <= TESTED[1])


def add_twin(dispatcher: Any, options: dict[str, Any]) -> None:
    """`options` are those that `numba.njit` made the dispatcher with."""
    if is_tested():
        dispatcher.__class__, dispatcher.twin_options = _twinned(), options


class _WithoutEngine:
    """numba's code generator, for code that never reaches the engine, and so has no address to hold a setting."""

    def __init__(self, codegen: Any) -> None:
        self._codegen = codegen

    def set_env(self, *_: object) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._codegen, name)


@cache
def _twinned() -> type:
    codegen, compiler, registry = (
        import_module(f"numba.core.{name}") for name in ("codegen", "compiler", "registry")
    )

    class Unfinished(codegen.JITCodeLibrary):  # type: ignore[name-defined]
        def _finalize_final_module(self) -> None:
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            self._ensure_finalized()
            return 0

    class Pipeline(compiler.Compiler):  # type: ignore[name-defined]
        def __init__(self, typing: Any, target: Any, _: None, *rest: Any) -> None:
            super().__init__(typing, target, Unfinished(_WithoutEngine(target.codegen()), "twin"), *rest)

    class Twinned(registry.CPUDispatcher):  # type: ignore[name-defined]
        @cached_property
        def _twin(self) -> Callable[..., Any]:
            return numba.njit(no_cpython_wrapper=True, pipeline_class=Pipeline, **self.twin_options)(
                self.py_func
            )

        @property
        def _numba_type_(self) -> Any:
            """What compiled code sees under the function's name."""
            return numba.typeof(self._twin)

    return Twinned
