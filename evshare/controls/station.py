"""One small network that every station runs on its own features, to correct what `adaptive` would bid.

Features and corrections are measured in the station's own size and in the usual spread between the buy and
sell prices. So one agent fits any number and size of stations, any currency and any slot length.
"""

from typing import Any, Self

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from evshare.arrays import Floats
from evshare.compiling import compiled
from evshare.controls.base import Control, Step
from evshare.data.model.local_time import DAY_S
from evshare.envs import EVShareEnv
from evshare.envs.devices.battery import CHARGE_KWH, DISCHARGE_KWH, MAX_KWH, MIN_KWH, stored_entry
from evshare.envs.devices.demand import BETA
from evshare.envs.fields import BUDGET, DEMAND, FLEXIBLE, PV, STORED
from evshare.policies.adaptive.sites import TILT, SitePolicy, make_adaptive
from evshare.policies.bid_segments import CHARGE, DISCHARGE, SHED
from evshare.policies.market.curves import HIGH, KWH, LOW, own_price

FEATURES, ACTIONS = 20, 4
REACH = 0.25  # of the usual spread: how far an action of 1 moves a price at the paper's stations
USUAL_HOURS, RECENT_HOURS = 72.0, 2.0
# Columns of what a station remembers: the usual spread, price and turnover, and the recent price and net load.
SPREAD, USUAL_BUY, USUAL_KWH, RECENT_BUY, RECENT_KWH, MEMORY_COLUMNS = range(6)


class StationControl(Control):
    """Features and actions have a row for each station of each environment. An action of zeros is `adaptive`.

    A planner reads one `EVShareEnv`, so this takes such environments, which all play the same episode.
    """

    name, entries = "station", ("charging", "discharging", "shedding", "vehicles")

    def __init__(self, *envs: EVShareEnv) -> None:
        super().__init__(envs[0].simulator)
        self._envs, self.size, self.action_names = envs, len(envs), list(self.entries)
        # Without vehicles or own devices, no action changes what a planner learns, so one serves all.
        count = self.size if self.system.chargers or self.system.devices else 1
        self._distinct = [make_adaptive(env) for env in envs[:count]]
        self._planners = self._distinct * (self.size // len(self._distinct))

    @classmethod
    def of(cls, env: Any, **settings: Any) -> Self:
        return cls(env)

    def observation_space(self) -> "Box[Any]":
        return Box(-3.0, 3.0, (FEATURES,), np.float32)

    def start(self) -> None:
        for planner in self._distinct:
            planner.start()
        env, n = self._envs[0], self.system.stations
        self._day_angles, self._slot = env.clock() * 2 * np.pi / DAY_S, -1
        self._memory, self._remembered_slots, self._shed_prices = (
            np.zeros((n, MEMORY_COLUMNS)),
            0,
            np.zeros(n),
        )
        for past_slot in zip(*env.past(round(USUAL_HOURS / self.system.slot_hours))[:4], strict=True):
            self._remember(*past_slot)

    def _remember(self, buy: Any, sell: Any, pv_kwh: Floats, demand_kwh: Floats) -> None:
        self._remembered_slots += 1
        timing = self._remembered_slots, self.system.slot_hours
        _remember(self._memory, *timing, buy, sell, pv_kwh.copy(), demand_kwh.copy())

    def observe(self, observations: Floats | None = None) -> Floats:
        system, planners = self.system, self._planners
        plain = [env.observe() for env in self._envs] if observations is None else observations
        self._readings = [planner.read(each) for planner, each in zip(planners, plain, strict=True)]
        slot, buy, sell, seen = self._readings[0]
        if slot == system.episode_slots and self._slot >= 0:  # nothing is left to plan for
            self._slot = slot
            return np.zeros((self.size * system.stations, FEATURES), np.float32)
        for planner, reading in zip(self._distinct, self._readings, strict=False):
            planner.follow(reading)
            planner.learn(reading)
        if slot > self._slot:
            self._slot = slot
            self._remember(buy, sell, seen[:, PV], seen[:, DEMAND])
        self._curves = [
            each.loaded_curves(reading) for each, reading in zip(planners, self._readings, strict=True)
        ]
        rest = buy, sell, self._day_angles[slot], max(system.episode_slots - slot, 1), system.slot_hours
        first_vehicle = planners[0].segments.first_vehicle
        return np.concatenate(
            [
                _features(system.params, self._memory, reading.stations, curves, first_vehicle, *rest)
                for reading, curves in zip(self._readings, self._curves, strict=True)
            ]
        )

    def order(self, chosen: Floats) -> None:
        self._chosen = chosen.reshape(self.size, self.system.stations, ACTIONS)
        self._reward_unit = np.median(self._memory[:, SPREAD]) * self._planners[0].scale.station_kwh

    def write_actions(self, actions: Floats) -> None:
        for k, (planner, chosen) in enumerate(zip(self._planners, self._chosen, strict=True)):
            reach = REACH * self._memory[:, SPREAD]
            # At such stations, the spread may have nothing to do with what can be saved.
            if isinstance(planner, SitePolicy):
                reach = np.full_like(reach, TILT * planner.rolling.daily.own_scales)
                # A vehicle that is put off in every slot ends up behind a full connection.
                chosen = np.column_stack([chosen[:, :-1], np.maximum(chosen[:, -1], 0)])
            curves = _corrected(self._curves[k], planner.segments.first_vehicle, reach, chosen)
            reading = self._readings[k]
            cleared = planner.market.clear(lambda _, bid=curves: bid, reading, planner.planned_kwh(reading))  # type: ignore[misc]
            actions[k] = planner.write(cleared.decision, reading)

    def step(self, actions: ArrayLike, batch: tuple[int, ...]) -> Step:
        self.order(self.checked(actions, batch))
        steps = [
            env.simulator.step(own, ()) for env, own in zip(self._envs, self.slot_actions(), strict=True)
        ]
        observations, records, ended = zip(*steps, strict=True)
        return self.observe(np.concatenate(observations)), np.concatenate(records), sum(ended)

    @property
    def fit(self) -> dict[str, Any]:
        return {}  # one agent fits every scenario

    def holdings_worth(self, end_price: Floats) -> Floats:
        """Stored energy and the shedding budget at the planner's prices; at the end, as adjusted cost has them."""
        seen, curves = (
            np.array([reading.stations for reading in self._readings]),
            np.mean(self._curves, axis=0),
        )
        if self._slot == self.system.episode_slots:
            return np.sum(self.system.by_station(end_price) * seen[:, :, STORED], axis=1)
        values, flexible = (curves[:, CHARGE, HIGH] + curves[:, DISCHARGE, LOW]) / 2, seen[0, :, FLEXIBLE]
        self._shed_prices = np.where(flexible > 0, curves[:, SHED, LOW] * flexible, self._shed_prices)
        return seen[:, :, STORED] @ values + seen[:, :, BUDGET] @ self._shed_prices

    def training_rewards(self, rewards: Floats, worth: Floats, worth_before: Floats) -> Floats:
        return (rewards + worth - worth_before) / self._reward_unit


@compiled
def _remember(
    memory: Floats, slots: int, slot_hours: float, buys: Any, sells: Any, pv_kwh: Floats, demand_kwh: Floats
) -> None:
    usual = min(max(1 / slots, slot_hours / USUAL_HOURS), 1.0)
    recent = min(max(1 / slots, slot_hours / RECENT_HOURS), 1.0)
    for i, own in enumerate(memory):
        buy, sell = own_price(buys, i), own_price(sells, i)
        calm = buy if slots == 1 else min(buy, own[USUAL_BUY] + 3 * own[SPREAD])  # a spike is not usual
        own[SPREAD] += usual * (abs(calm - sell) - own[SPREAD])
        own[USUAL_BUY] += usual * (calm - own[USUAL_BUY])
        own[USUAL_KWH] += usual * (demand_kwh[i] + pv_kwh[i] - own[USUAL_KWH])
        own[RECENT_BUY] += recent * (calm - own[RECENT_BUY])
        own[RECENT_KWH] += recent * (demand_kwh[i] - pv_kwh[i] - own[RECENT_KWH])


@compiled
def _features(
    params: Floats,
    memory: Floats,
    seen: Floats,
    curves: Floats,
    first_vehicle: int,
    buys: Any,  # one for all stations, or one for each
    sells: Any,
    day_angle: float,
    slots_left: int,
    slot_hours: float,
) -> Floats:
    features = np.empty((len(params), FEATURES), np.float32)
    for i, own in enumerate(memory):
        battery_kwh, span_kwh = (
            max(params[i, CHARGE_KWH], params[i, DISCHARGE_KWH]),
            params[i, MAX_KWH] - params[i, MIN_KWH],
        )
        buy, sell = own_price(buys, i), own_price(sells, i)
        vehicles_kwh = curves[i, first_vehicle:, KWH].sum()
        per_price, per_kwh = 1 / own[SPREAD], 1 / (own[USUAL_KWH] + battery_kwh + vehicles_kwh + 1e-100)
        charge, discharge, shed = curves[i, CHARGE], curves[i, DISCHARGE], curves[i, SHED]
        raw = (
            (buy - own[USUAL_BUY]) * per_price,
            (buy - own[RECENT_BUY]) * per_price,
            (buy - discharge[LOW]) * per_price,
            (charge[HIGH] - sell) * per_price,
            (charge[HIGH] - own[USUAL_BUY]) * per_price,
            (discharge[HIGH] - discharge[LOW]) * per_price,
            (buy - shed[LOW]) * per_price,
            (shed[HIGH] - shed[LOW]) * per_price,
            (seen[i, DEMAND] - seen[i, PV]) * per_kwh,
            own[RECENT_KWH] * per_kwh,
            seen[i, PV] * per_kwh,
            seen[i, FLEXIBLE] * per_kwh,
            battery_kwh * per_kwh,
            vehicles_kwh * per_kwh,
            stored_entry(params, i, seen[i, STORED]),
            battery_kwh / slot_hours / span_kwh if span_kwh else 0.0,
            min(seen[i, BUDGET] / slots_left / (params[i, BETA] + 1e-9), 5.0),
            np.exp(-slots_left * slot_hours / 12),
            np.sin(day_angle),
            np.cos(day_angle),
        )
        for k in range(FEATURES):
            features[i, k] = raw[k] / (1 + abs(raw[k]) / 3)  # within ±3, whatever the spike
    return features


@compiled
def _corrected(curves: Floats, first_vehicle: int, reach: Floats, actions: Floats) -> Floats:
    moved = curves.copy()
    for i in range(len(curves)):
        for segment in range(CHARGE, curves.shape[1]):
            if segment <= SHED or segment >= first_vehicle:
                action = actions[i, min(segment - CHARGE, ACTIONS - 1)]
                moved[i, segment, :KWH] += min(max(action, -1.0), 1.0) * reach[i]
        overlap = max(moved[i, CHARGE, HIGH] - moved[i, DISCHARGE, LOW], 0.0)  # it cannot do both at once
        moved[i, CHARGE, :KWH] -= overlap / 2
        moved[i, DISCHARGE, :KWH] += overlap / 2
    return moved
