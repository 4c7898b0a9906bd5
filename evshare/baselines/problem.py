"""The program of `offline` as a cvxpy problem, for a user to change."""

from collections.abc import Iterable
from typing import Any

import gymnasium as gym
import numpy as np

from evshare.baselines.offline import episode_case
from evshare.baselines.replay import ReplayPolicy
from evshare.data import ScenarioLike, load_scenario
from evshare.data.model.quantity import Record
from evshare.envs import EVShareEnv
from evshare.envs.fields import Layout
from evshare.errors import EvshareError, note, suggest
from evshare.planning.certified import check_size
from evshare.planning.cvxpy_form import CvxpyForm
from evshare.planning.program import build_model

# Of the mean spread of the prices, for each kWh on a link. It decides only between plans of equal cost.
TIE_BREAK = 1e-4
NOT_CONVEX = ("station_costs", "shared_kw", "excess_kwh", "named_price")


class OfflineProblem:
    """One episode with its whole future known, as a convex program. `offline_problem` makes it.

    Each of these is an affine cvxpy expression, with the name, shape, unit and sign of a `Trajectory`'s array. After
    solving, its `value` holds the plan. The last six exist only where the scenario has the device.

    | Expression | Shape | Meaning |
    |---|---|---|
    | `battery_kw` | [slot, station] | positive charges |
    | `stored_kwh` | [slot, station] | after the slot |
    | `shed_ratio` | [slot, station] | the share of the flexible demand that is shed |
    | `grid_kw` | [slot, station] | positive imports |
    | `flow_kw` | [slot, link] | positive when the link's first station buys |
    | `vehicle_kw` | [slot, charger] | positive charges |
    | `unmet_kwh` | [slot, station] | what the vehicles that leave after the slot lack |
    | `curtailed_kw` | [slot, station] | PV that is thrown away |
    | `lost_load_kw` | [slot, station] | demand that is not served |
    | `limit_excess_kwh` | [slot, limit] | past a shared limit; only its price keeps it from being higher |

    A device of your own adds its setpoint, its states, and the records that its `plan` returns.

    The program is a relaxation: it may charge and discharge at once, or lose load below a connection's limit. That
    pays at very low prices, and can be a way around a constraint that you add. The environment allows neither, so
    the replay then differs from the plan, and a note says by how much.

    Attributes:
        problem: The `cvxpy.Problem`. Its optimum is the episode's lower bound.
        adjusted_cost: The expression that it minimises.
        expressions: The expressions of the table, by name.
        scenario: The `Scenario`.
        episode: The episode's number.
        times: When each slot starts, as a pandas `DatetimeIndex` on the local clock.
    """

    def __init__(self, env: EVShareEnv) -> None:
        self._env, self.scenario, self.episode, system = env, env.scenario, env.episode, env.system
        check_size(system)
        self._case = case = episode_case(env)
        model = build_model(system, case)
        self._form = form = CvxpyForm(model)
        self._tie_price = TIE_BREAK * model.unit_price * system.slot_hours
        self.times = self.scenario.times(env.first_slot, env.first_slot + system.episode_slots)
        self.expressions = {
            name: form.expression(model.outputs[name], (system.episode_slots, len(members)))
            / (system.slot_hours if name.endswith("_kw") else 1)
            for name, members in Layout(system.fields(Record), system.groups()).stations.items()
            if name in model.outputs and len(members)
        }
        self.adjusted_cost = form.cost + case.opening_worth
        self.problem = form.problem(self.adjusted_cost)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "expressions":  # while it is being copied
            raise AttributeError(name)
        if name in self.expressions:
            return self.expressions[name]
        if name in NOT_CONVEX:
            raise AttributeError(
                f"{name} is not convex in the decisions. Read it from the replay's trajectory."
            )
        raise AttributeError(f"This scenario's program has no {name}. {suggest(name, self.expressions)}")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.expressions]

    def __repr__(self) -> str:
        return f"<offline problem of {self.scenario.name}, episode {self.episode}: {', '.join(self.expressions)}>"

    def solve(self, constraints: Iterable[Any] = (), cost: Any = 0.0, **options: Any) -> float:
        """Minimise the adjusted cost plus `cost`, under `constraints` as well, and return that minimum.

        `problem` stays as it is, so each call starts from the plain program. Among plans of equal cost it takes one
        that moves little energy over the links, so that no station resells grid energy without need.

        Args:
            constraints: cvxpy constraints on the expressions.
            cost: A convex scalar expression, in the scenario's currency.
            **options: For `cvxpy.Problem.solve`. The default solver is Clarabel.
        """
        cp, objective = self._form.cvxpy, self.adjusted_cost + cost
        added = [constraints] if isinstance(constraints, cp.Constraint) else list(constraints)
        tie = self._tie_price * cp.sum(cp.abs(self.flow_kw)) if "flow_kw" in self.expressions else 0
        changed = cp.Problem(cp.Minimize(objective + tie), [*self._form.constraints, *added])
        self._form.variable.value = None  # a failure must not leave the last plan to be replayed
        default = {} if changed.is_mixed_integer() else {"solver": cp.CLARABEL}
        changed.solve(**default | options)
        if changed.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            self._form.variable.value = None
            raise EvshareError(
                f"The program has no optimum: the solver says {changed.status!r}. If no plan keeps your constraints, "
                "loosen them, or turn them into a cost with cvxpy.pos."
            )
        return float(objective.value)

    def policy(self, env: gym.Env[Any, Any] | None = None) -> ReplayPolicy:
        """A policy that plays the latest solution in this episode, for `compare` or `rollout`.

        The solution may come from `solve`, from `problem.solve`, or from a `cvxpy.Problem` of your own on these
        expressions. Solving again leaves the policy as it is. Results mark it as seeing the future.

        Args:
            env: The environment that it will play, if you have one already.
        """
        if self._form.variable.value is None:
            raise EvshareError(
                "There is no solution to replay. Call solve first, and check that it succeeds."
            )
        plan = {name: np.array(expression.value) for name, expression in self.expressions.items()}
        return ReplayPolicy(
            env or self._env, self._env, plan, float(self.adjusted_cost.value), self._case.end_value
        )


def offline_problem(
    scenario: ScenarioLike = "paper",
    episode: int | None = None,
    *,
    stations: int | None = None,
    sharing: str = "links",
) -> OfflineProblem:
    """The convex program of one whole episode, to which you can add constraints and costs. It needs the `cvxpy` extra.

    Args:
        scenario: A built-in name, a path or a `Scenario`. For an entire span, pass `scenario.whole()`.
        episode: By default the first test episode, as in `compare`.
        stations: The size of a built-in scenario.
        sharing: "links", or "off" for stations that stand alone.
    """
    if sharing == "auto":
        raise EvshareError(
            'The program chooses the flows itself, so sharing is "links" or "off", not "auto".'
        )
    loaded = load_scenario(scenario, stations)
    if episode is None:
        (episode, *_), remark = loaded.episodes_or_all("test")
        if remark:
            note(remark)
    env = EVShareEnv(loaded, split="all", sharing=sharing)
    env.reset(options={"episode": episode})
    return OfflineProblem(env)
