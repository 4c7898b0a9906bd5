"""What controllers are measured against: floors, greedy rules, MPC and the offline optimum."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__all__ = ["OfflineProblem", "offline_problem"]

if TYPE_CHECKING:
    from evshare.baselines.problem import OfflineProblem, offline_problem


def __getattr__(name: str) -> Any:
    """Loaded on first use, so that the rules do not pay for the solvers."""
    if name in __all__:
        return getattr(import_module(f"{__name__}.problem"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
