"""What controllers are measured against: floors, greedy rules, MPC and the offline optimum."""

from typing import TYPE_CHECKING

from evshare.importing import lazy_names

__all__ = ["OfflineProblem", "offline_problem"]

if TYPE_CHECKING:
    from evshare.baselines.problem import OfflineProblem, offline_problem

# Loaded on first use, so that the rules do not pay for the solvers.
__getattr__ = lazy_names(__name__, dict.fromkeys(__all__, "baselines.problem"))
