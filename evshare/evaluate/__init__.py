"""Plays policies, scores them, saves the results and reports them."""

# The released module of this name comes first, or importing it later would hide the function.
import evshare.evaluate.rollout  # type: ignore[import-not-found] # noqa: F401
from evshare.evaluate.api import compare
from evshare.evaluate.investment.api import size
from evshare.evaluate.investment.result import Sizing
from evshare.evaluate.playing.episode import Trajectory, rollout
from evshare.evaluate.saving.folder import load_results, write_report
from evshare.evaluate.scoring.comparison import Comparison
from evshare.evaluate.sizing import vary

__all__ = [
    "Comparison",
    "Sizing",
    "Trajectory",
    "compare",
    "load_results",
    "rollout",
    "size",
    "vary",
    "write_report",
]
