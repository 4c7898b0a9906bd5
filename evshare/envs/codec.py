"""Turns observations and actions to and from physical quantities.

The scales are constants. Scales taken from the data would let the future into the observation, and
would tie a trained agent to one scenario.
"""

from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from evshare.arrays import Floats
from evshare.compiling import compiled
from evshare.data.clock import DAY_S, WEEK_S
from evshare.data.scenario import Window
from evshare.envs.system import BETA, CHARGE_KWH, DISCHARGE_KWH, MAX_KWH, MIN_KWH, System
from evshare.errors import EvshareError

# An observation is HEADER shared entries, then PER_STATION entries for each station.
BUY, SELL, DAY_SIN, DAY_COS, WEEK_SIN, WEEK_COS, PROGRESS, HEADER = range(8)
PV, DEMAND, FLEXIBLE, STORED, QUEUE, BUDGET, PER_STATION = range(7)

PRICE_SCALE = 0.05
POWER_SCALE_KW = 20.0
QUEUE_SCALE = 25.0
SQUASHED_BOUND = 10.0  # above what the largest accepted price and power give


class Observation(NamedTuple):
    """An observation in physical units. Arrays hold one value per station."""

    buy_price: float
    sell_price: float
    hour_of_week: float  # local hours since Monday 00:00
    slot: int  # within the episode
    pv_kw: Floats
    demand_kw: Floats
    flexible_kw: Floats
    stored_kwh: Floats
    queue: Floats
    shed_budget: Floats  # β × episode slots, less the shedding ratios so far


class Action(NamedTuple):
    """An action in physical units."""

    battery_kw: Floats  # per station; positive charges
    shed_ratio: Floats  # per station
    flow_kw: Floats  # per link; positive when its first station buys. Empty unless sharing is "links".


class Reading(NamedTuple):
    """An observation in the units of the equations, as controllers use it."""

    slot: int
    buy: float
    sell: float
    stations: Floats  # [station, PV ... BUDGET]; energies in kWh per slot


def squash(value: ArrayLike, scale: float) -> Floats:
    """Linear near zero and logarithmic beyond `scale`, so that a price spike stays of order one."""
    return np.arcsinh(np.divide(value, scale)) / 2


@compiled
def unsquash(entry: float, scale: float) -> float:
    return np.sinh(2.0 * np.float64(entry)) * scale


@compiled
def write_state(
    params: Floats, episode_slots: int, state: Floats, observations: Floats, env: int, i: int
) -> None:
    """Write station i's stored energy, queue and summed shedding ratio into environment `env`'s observation."""
    at = HEADER + PER_STATION * i
    span_kwh = params[i, MAX_KWH] - params[i, MIN_KWH]
    observations[env, at + STORED] = (state[env, i, 0] - params[i, MIN_KWH]) / span_kwh if span_kwh else 0.0
    observations[env, at + QUEUE] = state[env, i, 1] / (state[env, i, 1] + QUEUE_SCALE)
    observations[env, at + BUDGET] = params[i, BETA] - state[env, i, 2] / episode_slots


@compiled
def read_observation(
    params: Floats, slot_hours: float, episode_slots: int, observation: Floats, stations: Floats
) -> tuple[int, float, float]:
    """Fill `stations` as in `Reading`, and return the slot and the two prices."""
    for i in range(len(params)):
        at = HEADER + PER_STATION * i
        for column in range(STORED):
            stations[i, column] = unsquash(observation[at + column], POWER_SCALE_KW * slot_hours)
        span_kwh = params[i, MAX_KWH] - params[i, MIN_KWH]
        stations[i, STORED] = params[i, MIN_KWH] + span_kwh * observation[at + STORED]
        queue = np.float64(observation[at + QUEUE])
        stations[i, QUEUE] = QUEUE_SCALE * queue / max(1 - queue, 1e-8)
        stations[i, BUDGET] = np.float64(observation[at + BUDGET]) * episode_slots
    slot = round(np.float64(observation[PROGRESS]) * episode_slots)
    return slot, unsquash(observation[BUY], PRICE_SCALE), unsquash(observation[SELL], PRICE_SCALE)


@compiled
def battery_request_kwh(params: Floats, i: int, entry: float) -> float:
    # No branch: exploring agents' signs are unpredictable, which slowed a batch by a third.
    return max(entry, 0.0) * params[i, CHARGE_KWH] + min(entry, 0.0) * params[i, DISCHARGE_KWH]


@compiled
def write_action(
    params: Floats,
    limit_kwh: Floats,
    battery_kwh: Floats,
    shed_ratio: Floats,
    flow_kwh: Floats,
    action: Floats,
) -> None:
    stations = len(params)
    for i in range(stations):
        full_kwh = abs(battery_request_kwh(params, i, 1.0 if battery_kwh[i] > 0 else -1.0))
        action[i] = battery_kwh[i] / full_kwh if full_kwh else 0.0
        action[stations + i] = shed_ratio[i]
        if action[stations + i] > shed_ratio[i]:  # rounding up to float32 would break a promise kept exactly
            action[stations + i] = shed_ratio[i] * (1 - 1.2e-7)
    for link in range(len(action) - 2 * stations):
        action[2 * stations + link] = flow_kwh[link] / limit_kwh[link] if limit_kwh[link] else 0.0
    for k in range(len(action)):
        if abs(action[k]) > 1:
            action[k] = np.sign(action[k])


class Codec:
    """The spaces of one environment, and its conversions. Reach it as `env.unwrapped.codec`."""

    def __init__(self, system: System, flows_in_action: bool) -> None:
        self.system = system
        self.flows = system.links if flows_in_action else 0
        self.action_size = 2 * system.stations + self.flows
        self.observation_size = HEADER + PER_STATION * system.stations

    def action_space(self) -> "Box[Any]":
        return Box(-1.0, 1.0, (self.action_size,), np.float32)

    def observation_space(self) -> "Box[Any]":
        wide, stations = SQUASHED_BOUND, self.system.stations
        low = [-wide, -wide, -1, -1, -1, -1, 0] + [0, 0, 0, 0, 0, -1] * stations
        high = [wide, wide, 1, 1, 1, 1, 1] + [wide, wide, wide, 1, 1, 1] * stations
        return Box(np.array(low, np.float32), np.array(high, np.float32))

    def write_inputs(self, window: Window, slots: ArrayLike, observations: Floats) -> None:
        """Write the entries that no action changes, one row per slot of `window`."""
        observations[:, BUY] = squash(window.buy, PRICE_SCALE)
        observations[:, SELL] = squash(window.sell, PRICE_SCALE)
        for column, period_s in ((DAY_SIN, DAY_S), (WEEK_SIN, WEEK_S)):
            angle = 2 * np.pi * window.week_s / period_s
            observations[:, column], observations[:, column + 1] = np.sin(angle), np.cos(angle)
        observations[:, PROGRESS] = np.divide(slots, self.system.episode_slots)
        for column, kwh in (
            (PV, window.pv_kwh),
            (DEMAND, window.demand_kwh),
            (FLEXIBLE, window.flexible_kwh),
        ):
            observations[:, HEADER + column :: PER_STATION] = squash(
                kwh, POWER_SCALE_KW * self.system.slot_hours
            )

    def check_observation(self, observation: Floats) -> None:
        if observation.shape != (self.observation_size,):
            raise EvshareError(
                f"An observation of this environment has shape ({self.observation_size},), "
                f"not {observation.shape}. Pass what its reset or step returned."
            )

    def read(self, observation: Floats) -> Reading:
        self.check_observation(observation)
        system = self.system
        stations = np.empty((system.stations, PER_STATION))
        header = read_observation(
            system.params, system.slot_hours, system.episode_slots, observation, stations
        )
        return Reading(*header, stations)

    def write(self, battery_kwh: Floats, shed_ratio: Floats, flow_kwh: Floats) -> Floats:
        """The action for decisions in kWh per slot."""
        action = np.empty(self.action_size, np.float32)
        write_action(
            self.system.params, self.system.network.limit_kwh, battery_kwh, shed_ratio, flow_kwh, action
        )
        return action

    def decode_observation(self, observation: ArrayLike) -> Observation:
        entries = np.asarray(observation, np.float32)
        slot, buy, sell, stations = self.read(entries)
        # The weekly angle gives the day; the daily one is seven times finer.
        week_h, day_h = (
            float(np.arctan2(entries[at], entries[at + 1])) / (2 * np.pi) * hours
            for at, hours in ((WEEK_SIN, 168), (DAY_SIN, 24))
        )
        hour = round(24 * round((week_h - day_h) / 24) + day_h, 5) % 168
        pv, demand, flexible = stations[:, :STORED].T / self.system.slot_hours
        return Observation(buy, sell, hour, slot, pv, demand, flexible, *stations[:, STORED:].T)

    def encode_observation(self, seen: Observation) -> Floats:
        system = self.system
        kwh = (np.array([kw]) * system.slot_hours for kw in (seen.pv_kw, seen.demand_kw, seen.flexible_kw))
        buy, sell, week_s = np.array([[seen.buy_price], [seen.sell_price], [seen.hour_of_week * 3600]])
        observations = np.empty((1, self.observation_size), np.float32)
        self.write_inputs(Window(buy, sell, *kwh, week_s), seen.slot, observations)  # type: ignore[call-arg]
        shed = system.params[:, BETA] * system.episode_slots - seen.shed_budget
        state = np.column_stack([seen.stored_kwh, seen.queue, shed])[None]
        for i in range(system.stations):
            write_state(system.params, system.episode_slots, state, observations, 0, i)
        return observations[0]

    def encode_action(
        self, battery_kw: ArrayLike = 0.0, shed_ratio: ArrayLike = 0.0, flow_kw: ArrayLike = 0.0
    ) -> Floats:
        """The action for physical values, each a number or an array. Values past a rating are clipped to it."""

        def spread(key: str, value: ArrayLike, size: int) -> Floats:
            if np.shape(value) not in ((), (size,)):
                raise EvshareError(f"{key} must be a number or hold {size} values, not {np.shape(value)}.")
            return np.full(size, value, dtype=float)

        hours, stations = self.system.slot_hours, self.system.stations
        return self.write(
            spread("battery_kw", battery_kw, stations) * hours,
            spread("shed_ratio", shed_ratio, stations),
            spread("flow_kw", flow_kw, self.flows) * hours,
        )

    def decode_action(self, action: ArrayLike) -> Action:
        """What an action requests, before any projection."""
        system = self.system
        battery, shed, flow = np.split(self.checked(action, ()), [system.stations, 2 * system.stations])
        battery_kwh = np.array([battery_request_kwh(system.params, i, a) for i, a in enumerate(battery)])
        flow_kwh = flow * system.network.limit_kwh[: self.flows]
        return Action(battery_kwh / system.slot_hours, np.maximum(shed, 0.0), flow_kwh / system.slot_hours)

    def checked(self, action: ArrayLike, batch: tuple[int, ...]) -> Floats:
        """`action` as a fresh float64 array, if it has the right shape."""
        try:
            entries = np.array(action, np.float64, order="C")
        except (TypeError, ValueError):
            raise EvshareError(f"An action must be an array of numbers, not {action!r:.80}.") from None
        if entries.shape != (*batch, self.action_size):
            raise EvshareError(
                f"The action has shape {entries.shape}, but must have shape {(*batch, self.action_size)}: "
                f"{self.system.stations} battery entries, {self.system.stations} shedding entries and "
                f"{self.flows} flows. env.unwrapped.codec.encode_action builds one."
            )
        return entries
