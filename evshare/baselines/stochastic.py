"""Stochastic MPC: the plan over sampled days, solved exactly."""

from typing import Any

import gymnasium as gym

from evshare.data.model import limits
from evshare.forecasting.past_days import SAMPLED_DAYS
from evshare.planning.interior_point import solve_exactly
from evshare.planning.sparse_model import Model, Solution, Solver
from evshare.policies.adaptive.sites import SitePolicy


class StochasticMpcPolicy(SitePolicy):
    """It differs from `adaptive` at real stations only in its solver, and so shows what PDHG loses."""

    def __init__(self, env: gym.Env[Any, Any], sampled_days: int = SAMPLED_DAYS) -> None:
        super().__init__(env, None, sampled_days)

    def make_solver(self) -> Solver:
        return _solve


def _solve(model: Model) -> Solution:
    count = len(model.chances) * sum(at.owner.size for at in model.variable_places)
    fix = "Lower sampled_days, or use adaptive, which solves the same program approximately."
    limits.check_limit("variables in a program of mpc-stochastic", count, limits.PROGRAM_VALUES, fix)
    return solve_exactly(model, quick=True)
