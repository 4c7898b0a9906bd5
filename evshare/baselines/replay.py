"""Plays a solution of the offline program just as it is, and says where the environment does otherwise."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from evshare.arrays import Floats
from evshare.baselines.following import battery_kwh_towards, check_on_course
from evshare.baselines.rehearsal import rehearse
from evshare.envs import EVShareEnv
from evshare.envs.devices.demand import BETA
from evshare.envs.fields import per_slot
from evshare.errors import EvshareError, note
from evshare.policies import BasePolicy, Decision, Reading
from evshare.policies.bid_segments import curve_parts

SLACK = 1e-3  # of the largest power: a smaller difference is the solver's tolerance


class ReplayPolicy(BasePolicy):
    """Unlike `offline`, it routes no flow afresh, since a user's constraints may depend on them.

    `plan` holds arrays as a trajectory does. It was solved in `source`, at an adjusted cost of `planned_cost`.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        source: EVShareEnv,
        plan: dict[str, Floats],
        planned_cost: float,
        end_value: float | Floats,
    ) -> None:
        super().__init__(env)
        if _setting(self.env) != _setting(source):
            raise EvshareError(
                "This solution is for another environment. It needs the same scenario, sharing and episode length, "
                "and an action for each charger."
            )
        self._first_slot, self._episode = source.first_slot, source.episode
        self._planned_cost, self._end_value = planned_cost, end_value
        ratio = plan["shed_ratio"].clip(0, 1)
        # The solver keeps the promise only to its tolerance.
        excess = ratio.mean(axis=0) / np.maximum(self.system.params[:, BETA], 1e-300)
        self._plan = plan | {"shed_ratio": ratio / np.maximum(excess, 1)}

    def start(self) -> None:
        if self.env.first_slot != self._first_slot:
            raise EvshareError(
                f"This solution is for episode {self._episode}, not {self.env.episode}. Compare on "
                f"episodes=[{self._episode}], or solve a problem for each episode."
            )
        self._future = self.env.future()
        for text in self._surprises():
            note(text)

    def decide(self, reading: Reading) -> Decision:
        check_on_course(self._future, reading)
        now, hours = {name: each[reading.slot] for name, each in self._plan.items()}, self.system.slot_hours
        return Decision(
            battery_kwh_towards(self.system, reading, now["stored_kwh"]),
            now["shed_ratio"],
            hours * now.get("flow_kw", 0.0),
            hours * now.get("vehicle_kw", 0.0),
            np.clip(hours * now.get("curtailed_kw", 0.0) / np.maximum(reading.pv_kwh, 1e-300), 0, 1),
            **{per_slot(kind.setpoint()): hours * now[kind.setpoint()] for kind in self.system.devices},
        )

    def _surprises(self) -> Iterator[str]:
        cost, done = rehearse(self.env, self.decide, self._end_value, keeps_records=True)
        powers = {name: kw for name, kw in self._plan.items() if name.endswith("_kw")}
        slack_kw = SLACK * max(abs(kw).max() for kw in powers.values()) + 1e-9
        errors_kw = {name: abs(done[name] - kw).max(axis=1) for name, kw in powers.items()}
        passing = "import and export at once, " * (self.system.nets_meters and self.system.has_own_tariffs)
        if differing := [
            f"{name} by up to {kw.max():.3g}" for name, kw in errors_kw.items() if kw.max() > slack_kw
        ]:
            slots = np.sum(np.max(list(errors_kw.values()), axis=0) > slack_kw)
            yield (
                f"The replay differs from the solution in {slots:,} slots: {', '.join(differing)}. Its adjusted cost "
                f"is {cost:,.2f}, and the solution's {self._planned_cost:,.2f}. The program may charge and discharge "
                f"at once, {passing}or lose load below a limit, and a station cannot. Check your constraints on the "
                "trajectory."
            )
        elif passing and abs(cost - self._planned_cost) > SLACK * abs(cost) + 1e-6:
            yield (
                f"The replay's adjusted cost is {cost:,.2f}, and the solution's {self._planned_cost:,.2f}. Where "
                "tariffs differ, the program may import and export at once, and a meter cannot."
            )
        from_peers_kw, grid_kw = self.system.network.imports(done["flow_kw"]), done["grid_kw"]
        passed_on_kw = np.minimum(abs(from_peers_kw), abs(grid_kw)) * (from_peers_kw * grid_kw < 0)
        closed, _ = curve_parts(self.system, self.env.terms())
        if not closed and passed_on_kw.max() > slack_kw:
            yield (
                f"Stations pass {passed_on_kw.sum() * self.system.slot_hours:,.0f} kWh between the grid and their "
                "peers. That leaves the total cost as it is, but moves their bills. The problem's own solve method "
                "does so only where your constraints or costs call for it."
            )


def _setting(env: EVShareEnv) -> tuple[object, ...]:
    by_station = env.codec.by_station and env.system.chargers > 0
    return env.scenario.fingerprint, env.sharing, env.system.episode_slots, by_station
