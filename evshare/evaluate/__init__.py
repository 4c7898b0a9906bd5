"""Rollouts, scores, comparisons and their reports."""

from evshare.evaluate.comparing import compare
from evshare.evaluate.comparison import Comparison
from evshare.evaluate.rollout import Trajectory, rollout
from evshare.evaluate.storage import load_results, write_report

__all__ = ["Comparison", "Trajectory", "compare", "load_results", "rollout", "write_report"]
