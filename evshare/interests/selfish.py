"""Stations that a built-in policy plays, each for its own bill.

Each runs the policy on itself alone, within its part of any shared room, and then trades what is left at its meter. So
its play depends on no other station's.
"""

from collections.abc import Mapping

import numpy as np

from evshare.agents.calling import Caller
from evshare.arrays import Floats
from evshare.catalog import Spec
from evshare.data import Limit
from evshare.data.model.checked import blaming
from evshare.data.model.terms import Terms
from evshare.envs import EVShareEnv
from evshare.envs.fields import ROUNDING, per_slot
from evshare.envs.network import LINK
from evshare.envs.quantities import Decision, Reading
from evshare.envs.station_views import ByStation
from evshare.errors import note
from evshare.interests.offers import offers_kwh
from evshare.interests.own_rooms import own_limits
from evshare.interests.standalone import Standalone
from evshare.policies.true_prices import positions_kwh

# Of what a battery or the vehicles hold: a smaller difference from its own simulation is rounding.
DRIFT = 1e-4


class _Planner(Standalone):
    """The policy, and the station that it plays."""

    def __init__(self, whole: EVShareEnv, i: int, spec: Spec, limits: list[Limit]) -> None:
        super().__init__(whole, i, whole.charging, limits)
        self._observation = self.reset()
        self.policy, self._action = spec.build(self.env), np.empty(0)

    def start(self) -> None:
        self._observation, self._caller, self._slot = self.reset(), Caller(self.policy, None), -1
        if hasattr(self.policy, "reset"):
            self.policy.reset()

    def action(self, slot: int) -> Floats:
        """A slot is played only when the next is asked for, so that this never runs ahead of the whole."""
        while self._slot < slot:
            if self._slot >= 0:
                self._observation = self.env.step(self._action)[0]
            self._action = np.array(self._caller.act(self._observation), np.float32)
            self._slot += 1
        self.whole.future_was_read |= self.env.future_was_read
        return self._action.copy()

    def position_kwh(self, action: Floats) -> float:
        system, reading = self.env.system, self._reading()
        asked = self.env.codec.decode_action(action)._asdict()
        decided = {
            per_slot(name): each * (system.slot_hours if name.endswith("_kw") else 1)
            for name, each in asked.items()
        }
        if system.chargers and self.env.codec.by_station:  # any split has the same sum
            most_kwh = np.minimum(reading.need_kwh, system.rates_kwh(reading.max_kw))
            if decided["vehicle_kwh"][0] < 0:
                most_kwh = np.minimum(reading.lendable_kwh, system.gives_kwh)
            decided["vehicle_kwh"] = decided["vehicle_kwh"] * most_kwh / (most_kwh.sum() or 1)
        return float(positions_kwh(system, reading, Decision(**decided))[0])

    def tradable_kwh(self, action: Floats, terms: Terms) -> float:
        """Its deficit, or minus its surplus. It changes `action`, so that PV which can be sold is not curtailed."""
        slices, reading = self.env.codec.action.slices, self._reading()
        curtailing = slices.get("curtail_ratio", slice(0))
        if terms.sell >= 0 and not self.env.system.grid.rows:
            action[curtailing] = 0.0  # the connection curtails what finds no buyer
        kwh, load_kwh = self.position_kwh(action), reading.demand_kwh[0] - reading.pv_kwh[0]
        slack_kwh = 100 * ROUNDING * (abs(kwh) + reading.demand_kwh[0] + reading.pv_kwh[0])
        # Past a limit, a trade must not spare its devices a cut that they meet in its own simulation.
        if kwh > terms.import_kwh + slack_kwh:
            taking = np.maximum(action, 0)
            taking[curtailing] = taking[slices["shed_ratio"]] = 0.0
            return kwh * (self.position_kwh(taking) <= load_kwh + slack_kwh)
        spare_kwh = reading.pv_kwh[0] * (1 - action[curtailing].clip(0, 1).sum())
        return kwh * (-kwh - spare_kwh <= terms.export_kwh + slack_kwh)

    def _reading(self) -> Reading:
        reading = self.env.codec.read(self._observation)
        vars(reading).update(self.env.by_charger())
        return reading

    def has_drifted(self) -> bool:
        """Whether the station in the whole has done otherwise than it was told."""
        chargers = self.whole.system.charger_stations == self.i
        for name, own in (("stored_kwh", [self.i]), ("need_kwh", chargers)):
            real, expected = (env.simulator.state_of(name)[0] for env in (self.whole, self.env))
            if len(expected) and not np.allclose(real[own], expected, DRIFT, DRIFT * expected.max() + 1e-3):
                return True
        return False


class SelfishStations:
    """`names` gives a built-in policy for some of the stations of `env`."""

    def __init__(self, env: EVShareEnv, names: Mapping[str, str]) -> None:
        self._env, self._planners = env, dict[str, _Planner]()
        limits = own_limits(env.scenario) if names else []
        self._specs = {name: Spec.parse(text) for name, text in names.items()}
        for spec in self._specs.values():
            spec.check()
        self._limits, self._is_known = limits, np.isin(env.system.names, list(names))
        self._started_at, self._has_told = -1, False

    def _start(self) -> None:
        for name, spec in self._specs.items():
            with blaming(f"Station {name!r}"):
                if name not in self._planners:
                    i = self._env.system.names.index(name)
                    self._planners[name] = _Planner(self._env, i, spec, self._limits[i])
                self._planners[name].start()
        self._started_at = self._env.resets

    def actions(self) -> ByStation:
        """Each one's action as an agent, in the environment's present slot."""
        env, network = self._env, self._env.system.network
        if self._started_at != env.resets:
            self._start()
        slot = min(env.slot, env.system.episode_slots - 1)
        own = {name: planner.action(slot) for name, planner in self._planners.items()}
        offers = self._offers(own, env.first_slot + slot) if env.codec.flows and own else np.empty(0)
        found = {}
        for name, planner in self._planners.items():
            exports = "price" in env.codec.action.slices and planner.position_kwh(own[name]) < 0
            arcs = slice(*network.starts[planner.i : planner.i + 2])
            found[name] = planner.as_agent(own[name], offers[arcs], np.array([-1.0 if exports else 1.0]))
        return found

    def _offers(self, actions: ByStation, slot: int) -> Floats:
        """[arc], as shares of the links' limits."""
        scenario, network = self._env.scenario, self._env.system.network
        terms, agreed = scenario.terms(slot, slot + 1).at(0), scenario.agreed_prices(slot, slot + 1)
        wanted_kwh = np.zeros(network.stations)
        for name, planner in self._planners.items():
            wanted_kwh[planner.i] = planner.tradable_kwh(actions[name], terms.at(planner.i))
        kwh = offers_kwh(network, wanted_kwh, self._is_known, terms, None if agreed is None else agreed[0])
        return kwh / np.maximum(network.limit_kwh[network.arcs[:, LINK]], 1e-300)

    def check_on_course(self) -> None:
        if not self._has_told and (
            names := [name for name, each in self._planners.items() if each.has_drifted()]
        ):
            self._has_told = True
            note(
                f"Station {names[0]!r} did otherwise than its policy asked, as when a wrapper changes the actions. "
                "That policy follows its own simulation of the station, and does not see the difference."
            )

    def close(self) -> None:
        for planner in self._planners.values():
            if hasattr(planner.policy, "close"):
                planner.policy.close()
