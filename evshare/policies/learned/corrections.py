"""One small network that every station runs on its own features, to correct what `adaptive` would bid.

Features and corrections are measured in the station's own size and in the usual spread between the buy and
sell prices. So one agent fits any number and size of stations, any currency and any slot length.
"""

import os
from typing import Any

import gymnasium as gym
import numpy as np

from evshare.arrays import Floats
from evshare.compiling import compiled
from evshare.data.model.local_time import DAY_S
from evshare.envs import EVShareEnv
from evshare.envs.devices.battery import CHARGE_KWH, DISCHARGE_KWH, MAX_KWH, MIN_KWH, stored_entry
from evshare.envs.devices.demand import BETA
from evshare.envs.fields import BUDGET, DEMAND, FLEXIBLE, PV, STORED
from evshare.envs.quantities import Decision, Reading
from evshare.policies.adaptive.sites import TILT, SitePolicy, make_adaptive
from evshare.policies.base import BasePolicy, EpisodePolicy
from evshare.policies.bid_segments import CHARGE, DISCHARGE, SHED
from evshare.policies.bidding import PlanningPolicy
from evshare.policies.ceilings.ceiling_agent import CeilingPolicy
from evshare.policies.ceilings.wrapper import CeilingWrapper
from evshare.policies.learned.agent import Agent, LearnedPolicy
from evshare.policies.market.curves import HIGH, KWH, LOW

CONTROL = "station"
FEATURES, ACTIONS = 20, 4  # an action moves the prices of charging, discharging, shedding and vehicles
REACH = 0.25  # of the usual spread: how far an action of 1 moves a price at the paper's stations
USUAL_HOURS, RECENT_HOURS = 72.0, 2.0
# Columns of what a station remembers: the usual spread, price and turnover, and the recent price and net load.
SPREAD, USUAL_BUY, USUAL_KWH, RECENT_BUY, RECENT_KWH, MEMORY_COLUMNS = range(6)


class Corrections:
    """The features and actions of one episode. What it remembers is moved by no action."""

    def __init__(self, env: EVShareEnv, planner: PlanningPolicy) -> None:
        self._system, self._planner, self._first_vehicle = env.system, planner, planner.segments.first_vehicle
        self._clock, self._slots, self._slot = env.clock() * 2 * np.pi / DAY_S, 0, -1
        self.memory = np.zeros((env.system.stations, MEMORY_COLUMNS))
        past = env.past(round(USUAL_HOURS / env.system.slot_hours))
        for buy, sell, pv_kwh, demand_kwh in zip(*past[:4], strict=True):
            self._remember(buy, sell, pv_kwh.copy(), demand_kwh.copy())

    def _remember(self, buy: float, sell: float, pv_kwh: Floats, demand_kwh: Floats) -> None:
        self._slots += 1
        _remember(self.memory, self._slots, self._system.slot_hours, buy, sell, pv_kwh, demand_kwh)

    def features(self, reading: Reading, curves: Floats) -> Floats:
        """[station, feature], given the curves that `adaptive` would bid."""
        system, (slot, buy, sell, seen) = self._system, reading
        if slot > self._slot:
            self._slot = slot
            self._remember(buy, sell, seen[:, PV].copy(), seen[:, DEMAND].copy())
        timing = self._clock[slot], max(system.episode_slots - slot, 1), system.slot_hours
        return _features(system.params, self.memory, seen, curves, self._first_vehicle, buy, sell, *timing)

    def corrected(self, curves: Floats, actions: Floats) -> Floats:
        """At a site the spread may have nothing to do with what can be saved, so an action only tilts a bid."""
        reach = REACH * self.memory[:, SPREAD]
        if isinstance(self._planner, SitePolicy):
            reach = np.full(len(curves), TILT * self._planner.rolling.price_scale)
            # A vehicle that is put off in every slot ends up behind a full connection.
            actions = np.column_stack([actions[:, :-1], np.maximum(actions[:, -1], 0)])
        return _corrected(curves, self._first_vehicle, reach, np.ascontiguousarray(actions, float))


class StationPolicy(BasePolicy):
    """With no agent it corrects nothing: that is its untrained form, and the same as `adaptive`."""

    def __init__(self, env: gym.Env[Any, Any], agent: Agent | None) -> None:
        super().__init__(env)
        self.agent, self.planner = agent, make_adaptive(self.env)

    def start(self) -> None:
        self.planner.start()
        self.corrections = Corrections(self.env, self.planner)

    def decide(self, reading: Reading) -> Decision:
        self.planner.follow(reading)
        self.planner.learn(reading)
        curves = self.planner.curves(reading)
        if self.agent:
            curves = self.corrections.corrected(
                curves, self.agent.act(self.corrections.features(reading, curves))
            )
        return self.planner.market.clear(lambda _: curves, reading).decision


def make_learned(env: gym.Env[Any, Any], path: str | os.PathLike[str] | Agent | None = None) -> EpisodePolicy:
    """The policy that runs the agent at `path`, of whichever kind."""
    agent = Agent.load(path) if isinstance(path, str | os.PathLike) else path
    if isinstance(agent, Agent) and agent.control == CONTROL:
        return StationPolicy(env, agent)
    if isinstance(agent, Agent) and agent.control == CeilingWrapper.control:
        return CeilingPolicy(env, agent)
    return LearnedPolicy(env, agent)


@compiled
def _remember(
    memory: Floats, slots: int, slot_hours: float, buy: float, sell: float, pv_kwh: Floats, demand_kwh: Floats
) -> None:
    usual = min(max(1 / slots, slot_hours / USUAL_HOURS), 1.0)
    recent = min(max(1 / slots, slot_hours / RECENT_HOURS), 1.0)
    for i, own in enumerate(memory):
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
    buy: float,
    sell: float,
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
        overlap = max(
            moved[i, CHARGE, HIGH] - moved[i, DISCHARGE, LOW], 0.0
        )  # it cannot do both at one price
        moved[i, CHARGE, :KWH] -= overlap / 2
        moved[i, DISCHARGE, :KWH] += overlap / 2
    return moved
