"""What stands between a learned agent and the environment: its features, and what its action means.

Training, the Gymnasium wrappers and exported agents all go through `Controls`, so they cannot disagree.
"""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled
from evshare.data.model.scenario import MIN_SPREAD
from evshare.envs import Codec
from evshare.envs.codec import PRICE_SCALE, SQUASHED_BOUND, read_observation
from evshare.envs.devices.connection import POWER_SCALE_KW
from evshare.envs.fields import BUY, DEMAND, PER_STATION, PV, SELL, STORED
from evshare.envs.simulator import Simulator
from evshare.errors import EvshareError, check_choice
from evshare.policies.bid_segments import last_resort_price
from evshare.policies.bidding import meters_of
from evshare.policies.learned import acting

CONTROLS = ("bids", "direct")
USUAL_HOURS, RECENT_HOURS = 72.0, 3.0
PEAK_HOURS = 8.0  # import above the free peak must pay for the demand charge within this time
SPIKE_SPREADS = 4.0  # a spread of this many usual ones is a spike

# The features are the observation, then these, squashed as it is. The first three are running means.
USUAL_BUY, USUAL_SELL, RECENT_BUY, BUY_OVER_USUAL, MEAN_NET_LOAD, EXTRA_FEATURES = range(6)


class Controls:
    """For a batch of environments. An action has N entries for the batteries, then N for shedding.

    With "bids", entry a bids v = usual buy price + a × usual spread, and μ = 2 max(a, 0) × usual spread ×
    flexible kWh; the market does the rest. With "direct", the entries are the environment's own, and
    surplus is routed to deficit. In both, shedding stops where the budget ends, so the promise holds.

    Bids have N more entries where there are vehicles: one with time to spare charges up to the usual buy price
    + (1 + 2a) × usual spread, and one with less bids more. With demand charges, the last N entries let each
    station's peak rise by max(a, 0) × a quarter of what it can draw; past that, import costs a step more.
    Vehicles do not lend.
    """

    def __init__(self, codec: Codec, control: str, size: int = 1, simulator: Simulator | None = None) -> None:
        check_choice("control", control, CONTROLS)
        if codec.system.is_real and control == "direct":
            raise EvshareError(
                'The control "direct" has no entries for vehicles, limits or peaks. Use "bids".'
            )
        self._simulator = simulator  # real stations bid on each vehicle, which an observation may only sum up
        self.codec, self.control, system = codec, control, codec.system
        self._means = np.zeros((size, BUY_OVER_USUAL))
        self._seen_at = np.full(size, -1)
        self._stations = np.empty((size, system.stations, PER_STATION))
        self._prices = np.empty((size, 2))

    def action_space(self) -> "Box[Any]":
        system = self.codec.system
        blocks = 2 + bool(system.chargers) + bool(len(system.peak_prices))
        return Box(-1.0, 1.0, (blocks * system.stations,), np.float32)

    def observation_space(self) -> "Box[Any]":
        inner, extra = self.codec.observation_space(), np.full(EXTRA_FEATURES, 2 * SQUASHED_BOUND, np.float32)
        return Box(np.concatenate([inner.low, -extra]), np.concatenate([inner.high, extra]))

    def features(self, observations: Floats) -> Floats:
        """Take in the next observations. The running means start again with each episode."""
        system = self.codec.system
        self._peak_flags = observations[:, self.codec.peak_flags].astype(float)
        fixed = system.params, system.slot_hours, system.episode_slots
        return _features(*fixed, observations, self._seen_at, self._means, self._stations, self._prices)

    def actions(self, chosen: Floats) -> Floats:
        """The environment's actions for the agent's, given the observations last taken in."""
        system = self.codec.system
        actions, chosen = (
            np.empty((len(chosen), self.codec.action_size), np.float32),
            np.clip(chosen, -1, 1, dtype=float),
        )
        seen = acting.Seen(
            self._stations, self._prices, np.sinh(2 * self._means[:, :RECENT_BUY]) * PRICE_SCALE
        )
        if system.is_real:
            return self._site_actions(seen, chosen, actions)
        (acting.bid if self.control == "bids" else acting.direct)(
            system.params, system.network, seen, chosen, actions
        )
        return actions

    def _site_actions(self, seen: acting.Seen, chosen: Floats, actions: Floats) -> Floats:
        assert self._simulator
        codec, system, slices = self.codec, self.codec.system, self.codec.action.slices
        need_kwh, slots_left, peak_kw = (
            self._simulator.state_of(key).copy() for key in ("need_kwh", "slots_left", "peak_kw")
        )
        rate_kwh = system.rates_kwh(self._simulator.state_of("max_kw") if system.has_own_rates else None)
        meters = meters_of(system)
        sites = acting.Sites(
            need_kwh,
            slots_left,
            np.broadcast_to(rate_kwh, need_kwh.shape).copy(),
            peak_kw.reshape(len(chosen), system.stations, len(system.peak_prices)),
            self._peak_flags * self._simulator.peak_prices / PEAK_HOURS,
            system.slot_hours,
            system.is_constrained,
            system.network.capacity_kwh,
            last_resort_price(system),
            meters._replace(community=meters.community[: system.stations * system.nets_meters]),
        )
        first = np.empty((len(chosen), slices["flow"].stop), np.float32)
        vehicle_kwh, curtailed_kwh = acting.bid_at_sites(
            system.params, system.network, seen, sites, chosen, first
        )
        actions[:, : first.shape[1]] = first
        if "charging" in slices:
            if codec.by_station:
                vehicle_kwh = system.station_sums(vehicle_kwh)
            actions[:, slices["charging"]] = vehicle_kwh / np.maximum(codec.charging_kwh, 1e-300)
        if "curtail_ratio" in slices:
            ratios = curtailed_kwh / np.maximum(self._stations[:, :, PV], 1e-300)
            actions[:, slices["curtail_ratio"]] = ratios[:, codec.groups["curtailing station"]]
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
        if self.codec.system.is_real:  # there a spike in cost may be a peak, which must count in full
            return saving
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
