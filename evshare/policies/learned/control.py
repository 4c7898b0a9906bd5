"""What stands between a learned agent and the environment: its features, and what its action means.

Training, the Gymnasium wrappers and exported agents all go through `Controls`, so they cannot disagree.
"""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled
from evshare.data.scenario import MIN_SPREAD
from evshare.envs import Codec
from evshare.envs.codec import PRICE_SCALE, SQUASHED_BOUND, read_observation, unsquash, write_action
from evshare.envs.devices.battery import battery_request_kwh, battery_room_kwh
from evshare.envs.devices.connection import POWER_SCALE_KW
from evshare.envs.fields import BUY, DEMAND, FLEXIBLE, PER_STATION, PV, SELL, STORED
from evshare.envs.network import Network
from evshare.envs.routing import route
from evshare.errors import EvshareError, check_choice
from evshare.policies.market.central import clear_centrally
from evshare.policies.ramps import (
    BID_COLUMNS,
    MOST_SHED_RATIO,
    PAPER_RAMPS,
    SHED_PRICE,
    VALUE,
    affordable_ratio,
    battery_and_shedding,
    make_curves,
)

CONTROLS = ("bids", "direct")
USUAL_HOURS, RECENT_HOURS = 72.0, 3.0
SPIKE_SPREADS = 4.0  # a spread of this many usual ones is a spike

# The features are the observation, then these, squashed as it is. The first three are running means.
USUAL_BUY, USUAL_SELL, RECENT_BUY, BUY_OVER_USUAL, MEAN_NET_LOAD, EXTRA_FEATURES = range(6)


class Controls:
    """For a batch of environments. An action has N entries for the batteries, then N for shedding.

    With "bids", entry a bids v = usual buy price + a × usual spread, and μ = 2 max(a, 0) × usual spread ×
    flexible kWh; the market does the rest. With "direct", the entries are the environment's own, and
    surplus is routed to deficit. In both, shedding stops where the budget ends, so the promise holds.
    """

    def __init__(self, codec: Codec, control: str, size: int = 1) -> None:
        check_choice("control", control, CONTROLS)
        if codec.system.is_real:
            raise EvshareError(
                "These controls have no entries for vehicles, limits or demand charges. Use adaptive."
            )
        self.codec, self.control, system = codec, control, codec.system
        self._means = np.zeros((size, BUY_OVER_USUAL))
        self._seen_at = np.full(size, -1)
        self._stations = np.empty((size, system.stations, PER_STATION))
        self._prices = np.empty((size, 2))

    def action_space(self) -> "Box[Any]":
        return Box(-1.0, 1.0, (2 * self.codec.system.stations,), np.float32)

    def observation_space(self) -> "Box[Any]":
        inner, extra = self.codec.observation_space(), np.full(EXTRA_FEATURES, 2 * SQUASHED_BOUND, np.float32)
        return Box(np.concatenate([inner.low, -extra]), np.concatenate([inner.high, extra]))

    def features(self, observations: Floats) -> Floats:
        """Take in the next observations. The running means start again with each episode."""
        system = self.codec.system
        fixed = system.params, system.slot_hours, system.episode_slots
        return _features(*fixed, observations, self._seen_at, self._means, self._stations, self._prices)

    def actions(self, chosen: Floats) -> Floats:
        """The environment's actions for the agent's, given the observations last taken in."""
        system = self.codec.system
        actions = np.empty((len(chosen), self.codec.action_size), np.float32)
        seen = self._means, self._stations, self._prices
        _act(
            system.params,
            *system.network,
            self.control == "bids",
            *seen,
            np.clip(chosen, -1, 1, dtype=float),
            actions,
        )
        return actions

    def steadied(self, rewards: Floats, stored_after_kwh: Floats) -> Floats:
        """The rewards of the slot last taken in, as training uses them.

        Add the grid bill with nothing done, which no action changes, and the energy gained at the usual
        price, as adjusted cost does. Then scale down price spikes: a few would drown all other slots.
        """
        buy, sell = self._prices.T
        usual_buy, usual_sell = np.sinh(2 * self._means[:, [USUAL_BUY, USUAL_SELL]].T) * PRICE_SCALE
        net_kwh = np.sum(self._stations[:, :, DEMAND] - self._stations[:, :, PV], axis=1)
        gained_kwh = np.sum(stored_after_kwh - self._stations[:, :, STORED], axis=1)
        saving = rewards + net_kwh * np.where(net_kwh > 0, buy, sell) + usual_buy * gained_kwh
        return saving * np.minimum(
            SPIKE_SPREADS * (usual_buy - usual_sell + MIN_SPREAD) / (buy - sell + MIN_SPREAD), 1
        )


@compiled
def _features(
    params: Floats,
    slot_hours: float,
    episode_slots: int,
    observations: Floats,
    seen_at: Ints,
    means: Floats,
    stations: Floats,
    prices: Floats,
) -> Floats:
    size = observations.shape[1]
    features = np.empty((len(observations), size + EXTRA_FEATURES), np.float32)
    for env, observation in enumerate(observations):
        slot, prices[env, 0], prices[env, 1] = read_observation(
            params, slot_hours, episode_slots, observation, stations[env]
        )
        for column, entry, hours in (
            (USUAL_BUY, BUY, USUAL_HOURS),
            (USUAL_SELL, SELL, USUAL_HOURS),
            (RECENT_BUY, BUY, RECENT_HOURS),
        ):
            if slot == 0:
                means[env, column] = observation[entry]
            elif slot != seen_at[env]:
                weight = min(max(1 / (slot + 1), slot_hours / hours), 1.0)
                means[env, column] += weight * (observation[entry] - means[env, column])
            features[env, size + column] = means[env, column]
        seen_at[env], net_kwh = slot, 0.0
        for i in range(len(params)):
            net_kwh += stations[env, i, DEMAND] - stations[env, i, PV]
        for k in range(size):
            features[env, k] = observation[k]
        features[env, size + BUY_OVER_USUAL] = observation[BUY] - means[env, USUAL_BUY]
        features[env, size + MEAN_NET_LOAD] = (
            np.arcsinh(net_kwh / len(params) / slot_hours / POWER_SCALE_KW) / 2
        )
    return features


@compiled
def _act(
    params: Floats,
    ends: Ints,
    limit_kwh: Floats,
    starts: Ints,
    arcs: Ints,
    bidding: bool,
    means: Floats,
    stations: Floats,
    prices: Floats,
    chosen: Floats,
    actions: Floats,
) -> None:
    n = len(params)
    bids, battery, ratio, position = np.zeros((n, BID_COLUMNS)), np.empty(n), np.empty(n), np.empty(n)
    for env in range(len(chosen)):
        seen, buy, sell = stations[env], prices[env, 0], prices[env, 1]
        if bidding:
            usual = unsquash(means[env, USUAL_BUY], PRICE_SCALE)
            spread = usual - unsquash(means[env, USUAL_SELL], PRICE_SCALE)
            for i in range(n):
                bids[i, VALUE] = usual + chosen[env, i] * spread
                bids[i, SHED_PRICE] = 2 * max(chosen[env, n + i], 0.0) * spread * seen[i, FLEXIBLE]
                bids[i, MOST_SHED_RATIO] = affordable_ratio(seen, i)
            curves = make_curves(params, seen, buy, sell, bids, True, PAPER_RAMPS)
            outcome, flow = clear_centrally(ends, limit_kwh, starts, arcs, curves, buy, sell, False)
            cleared = battery_and_shedding(outcome, seen)
            write_action(params, limit_kwh, cleared[0], cleared[1], flow, actions[env])
            continue
        for i in range(n):
            charge, discharge = battery_room_kwh(params, i, seen[i, STORED])
            battery[i] = min(max(battery_request_kwh(params, i, chosen[env, i]), -discharge), charge)
            ratio[i] = (
                min(max(chosen[env, n + i], 0.0), affordable_ratio(seen, i)) if seen[i, FLEXIBLE] > 0 else 0.0
            )
            position[i] = seen[i, DEMAND] - seen[i, PV] - ratio[i] * seen[i, FLEXIBLE] + battery[i]
        flow = np.empty(len(ends))
        route(Network(ends, limit_kwh, starts, arcs), position, flow)
        write_action(params, limit_kwh, battery, ratio, flow, actions[env])
