"""The controls of `BidWrapper` and `DirectWrapper`."""

from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from evshare.arrays import Flags, Floats, Ints
from evshare.compiling import compiled
from evshare.controls import auction, rooms
from evshare.controls.agent import PLAIN_OPTIONS, Agent, fit_of, observed_prices
from evshare.controls.base import Control
from evshare.controls.bids import acting
from evshare.controls.ceilings.orders import ORDERS
from evshare.controls.ceilings.profile import records
from evshare.data.model.scenario import MIN_SPREAD
from evshare.envs import Codec
from evshare.envs.devices.connection import POWER_SCALE_KW
from evshare.envs.fields import BUY, DEMAND, HEADER, PER_STATION, PV, SELL, SHARED, STORED
from evshare.envs.observation_codec import PRICE_SCALE, SQUASHED_BOUND, read_observation
from evshare.envs.simulator import Simulator
from evshare.errors import EvshareError, check_choice, note
from evshare.policies.bid_segments import curve_parts, last_resort_price
from evshare.policies.bidding import meters_of

CONTROLS = ("bids", "direct")
USUAL_HOURS, RECENT_HOURS = 72.0, 3.0
PEAK_HOURS = 8.0  # import above the free peak must pay for the demand charge within this time
SPIKE_SPREADS = 4.0  # a spread of this many usual ones is a spike
FAMILIAR = 0.3, 2.0  # an episode's mean entry over that of training; entries are logarithmic, so this is wide
NO_PRICES = np.empty((0, 4, 0))

# The features are the observation, then these, squashed as it is. The first three are running means.
EXTRA_NAMES = ("usual_buy", "usual_sell", "recent_buy", "buy_over_usual", "mean_net_load")
USUAL_BUY, USUAL_SELL, RECENT_BUY, BUY_OVER_USUAL, MEAN_NET_LOAD, EXTRA_FEATURES = range(6)


class Controls(Control):
    """For a batch of environments. An action has N entries for the batteries, then N for shedding.

    With "bids", entry a bids v = usual buy price + a × usual spread, and μ = 2 max(a, 0) × usual spread ×
    flexible kWh; the market does the rest. With "direct", the entries are the environment's own, and
    surplus is routed to deficit. In both, shedding stops where the budget ends, so the promise holds.

    Bids have N more entries where there are vehicles: one with time to spare charges up to the usual buy price
    + (1 + 2a) × usual spread, and one with less bids more. With demand charges, the last N entries let each
    station's peak rise by max(a, 0) × a quarter of what it can draw. Past that, a kWh costs more by the charge for
    a kW, spread over 8 hours. Vehicles do not discharge. On a shared grid, what the market gives is then cut to the
    rooms, as `CeilingWrapper` does it. Where tariffs differ, each station's bids go by its own prices and demand
    charges. In an auction, each names its true price.

    The features are the observation; running means of the buy and sell prices over 72 hours, and of the buy price
    over 3; the buy price against the first; and the stations' mean net load.
    """

    def __init__(self, codec: Codec, control: str, size: int = 1, simulator: Simulator | None = None) -> None:
        """Vehicles, limits and peaks need the `simulator` to act, as an observation may only sum them up."""
        check_choice("control", control, CONTROLS)
        self.codec, self.control, self.size, self.system = codec, control, size, codec.system
        system, terms = codec.system, None
        if simulator:
            self.simulator, terms = simulator, simulator.scenario.terms(0, simulator.system.episode_slots)
        self._bids_for_grid, self._has_more_segments = curve_parts(system, terms)
        if control == "direct" and curve_parts(replace(system, has_own_tariffs=False), terms)[1]:
            raise EvshareError(
                'The control "direct" has no entries for vehicles, limits or peaks. Use "bids".'
            )
        self.entries = ["battery", "shedding"]
        self.entries += ["charging"] * bool(system.chargers) + ["peak"] * bool(len(system.peak_prices))
        self.forecasts, self.further_prices = codec.forecasts, observed_prices(codec)
        self.observation_names = [*codec.observation_names, *EXTRA_NAMES]
        self.observation_owners = np.append(codec.observation_owners, [SHARED] * EXTRA_FEATURES)
        # The entries whose running means are kept: the three of the features, and then the stations' own prices.
        self._averaged = np.r_[BUY, SELL, BUY, codec.own_prices]
        self._means, self._seen_at = np.zeros((size, len(self._averaged))), np.full(size, -1)
        self._naming = auction.work_of(system)
        if system.grid.rows:
            self._keeping = rooms.Work.of(system), records((size, system.stations), ORDERS)

    def seen_by(self, station: int) -> Flags:
        return np.append(self.codec.seen_by(station), [True] * EXTRA_FEATURES)

    def observation_space(self) -> "Box[Any]":
        inner, extra = self.codec.observation_space(), np.full(EXTRA_FEATURES, 2 * SQUASHED_BOUND, np.float32)
        return Box(np.concatenate([inner.low, -extra]), np.concatenate([inner.high, extra]))

    def observe(self, observations: Floats | None = None) -> Floats:
        return self.features(self.simulator.observe() if observations is None else observations)

    def features(self, observations: Floats) -> Floats:
        """Take in the next observations. The running means start again with each episode."""
        system = self.system
        self.codec.check_observation(observations[0])
        self._peak_flags = observations[:, self.codec.peak_flags].astype(float)
        if system.has_own_tariffs:
            self._own_entries = observations[:, self.codec.own_prices].astype(float)
        self._read = np.empty((self.size, system.stations, PER_STATION)), np.empty((self.size, 2))
        fixed = system.params, system.slot_hours, system.episode_slots
        return _features(*fixed, observations, self._seen_at, self._averaged, self._means, *self._read)

    def _seen(self) -> acting.Seen:
        return acting.Seen(*self._read, np.sinh(2 * self._means[:, :RECENT_BUY]) * PRICE_SCALE)

    def _own_prices(self, seen: acting.Seen) -> Floats:
        """[environment, (buy, sell, usual buy, usual sell), station], for the observations last taken in."""
        if not self.system.has_own_tariffs:
            return np.concatenate([seen.prices, seen.usual], axis=1)[..., None].repeat(
                self.system.stations, axis=2
            )
        entries = np.hstack([self._own_entries, self._means[:, BUY_OVER_USUAL:]])
        return np.sinh(2 * entries).reshape(self.size, 4, -1) * PRICE_SCALE

    def order(self, chosen: Floats) -> None:
        self._chosen, self._acted_on = np.clip(chosen, -1, 1, dtype=float), self._seen()
        self._priced_at = self._own_prices(self._acted_on) if self._has_more_segments else NO_PRICES

    def actions(self, chosen: Floats) -> Floats:
        """The environment's actions for the agent's, given the observations last taken in."""
        self.order(chosen)
        return self.slot_actions()

    def write_actions(self, actions: Floats) -> None:
        codec, system, seen, slices = self.codec, self.system, self._acted_on, self.codec.action.slices
        if system.devices:
            seen = seen._replace(stations=seen.stations.copy())
            for column, name in ((DEMAND, "taking_kwh"), (PV, "feeding_kwh")):
                seen.stations[:, :, column] += self.simulator.state_of(name)
        arguments, first = (system.params, system.network, seen), actions[:, : slices["flow"].stop]
        if not self._has_more_segments or self.control == "direct":
            (acting.bid if self.control == "bids" else acting.direct)(*arguments, self._chosen, first)
            return
        written = first.copy()  # a view would be compiled anew for each layout
        vehicle_kwh, curtailed_kwh = acting.bid_at_sites(
            *arguments, self._site_state(), self._chosen, written
        )
        first[:] = written
        if "charging" in slices:
            vehicle_kwh = system.station_sums(vehicle_kwh) if codec.by_station else vehicle_kwh
            actions[:, slices["charging"]] = vehicle_kwh / np.maximum(codec.charging_kwh, 1e-300)
        if "curtail_ratio" in slices:
            ratios = curtailed_kwh / np.maximum(self._acted_on.stations[:, :, PV], 1e-300)
            actions[:, slices["curtail_ratio"]] = ratios[:, codec.groups["curtailing station"]]
        if system.grid.rows:
            rooms.keep(self.simulator.batch, *self._keeping, actions, self.simulator.parts[3])
        if self._naming:
            auction.name_true_prices(self.simulator.batch, self._naming, actions)

    def _site_state(self) -> acting.SiteState:
        system, state_of, meters = self.system, self.simulator.state_of, meters_of(self.system)
        need_kwh, slots_left, peak_kw = (
            state_of(key).copy() for key in ("need_kwh", "slots_left", "peak_kw")
        )
        rate_kwh = system.rates_kwh(state_of("max_kw") if system.has_own_rates else None)
        return acting.SiteState(
            need_kwh,
            slots_left,
            np.broadcast_to(rate_kwh, need_kwh.shape).copy(),
            peak_kw.reshape(self.size, system.stations, len(system.peak_prices)),
            np.stack([self.simulator.input_of(key) for key in ("import_kwh", "export_kwh")], axis=1),
            (self._peak_flags * self.simulator.peak_prices / PEAK_HOURS)[:, None] * system.charge_shares,
            self._priced_at,
            system.slot_hours,
            self._bids_for_grid,
            system.network.capacity_kwh,
            last_resort_price(system),
            meters._replace(community=meters.community[: system.stations * system.nets_meters]),
        )

    @property
    def fit(self) -> dict[str, Any]:
        return fit_of(self.system)

    def check_agent(self, agent: Agent) -> None:
        agent.check_fit(self.fit)
        if "options" in agent.origin or len(agent.mean) != self.codec.observation_size + EXTRA_FEATURES:
            agent.check_options(self.simulator, PLAIN_OPTIONS)

    def check_familiar(self, agent: Agent, mean_features: Floats) -> None:
        """A network reads prices and powers on fixed scales, so it cannot follow a scenario's."""
        if self.system.episode_slots < self.system.slots_per_day:
            return
        powers = HEADER + np.add.outer(PER_STATION * np.arange(self.system.stations), [PV, DEMAND])
        for what, entries in (("prices", np.array(BUY)), ("powers", powers)):
            trained = agent.mean[entries].sum()
            if trained > 0 and not FAMILIAR[0] < mean_features[entries].sum() / trained < FAMILIAR[1]:
                note(
                    f"The agent was trained on {what} of another size. Train one for these with `evshare train`."
                )

    def training_rewards(self, rewards: Floats, worth: Floats, worth_before: Floats) -> Floats:
        rewards = rewards.astype(np.float32)  # as a `VecEnv` gives them
        return self._steadied(self._acted_on, self._priced_at, rewards, self.simulator.state_of("stored_kwh"))

    def steadied(self, rewards: Floats, stored_after_kwh: Floats) -> Floats:
        """The rewards of the slot last taken in, as training uses them.

        Add the grid bill with nothing done, which no action changes, and the energy gained at the usual
        price, as adjusted cost does. Then scale down price spikes: a few would drown all other slots.
        """
        return self._steadied(seen := self._seen(), self._own_prices(seen), rewards, stored_after_kwh)

    def _steadied(self, seen: acting.Seen, own: Floats, rewards: Floats, stored_after_kwh: Floats) -> Floats:
        (buy, sell), (usual_buy, usual_sell) = seen.prices.T, seen.usual.T
        net_kwh = seen.stations[:, :, DEMAND] - seen.stations[:, :, PV]
        gained_kwh = stored_after_kwh - seen.stations[:, :, STORED]
        if self.system.has_own_tariffs:
            bills = net_kwh * np.where(net_kwh > 0, own[:, 0], own[:, 1])
            return rewards + np.sum(bills + own[:, 2] * gained_kwh, axis=1)
        net_kwh, gained_kwh = net_kwh.sum(axis=1), gained_kwh.sum(axis=1)
        saving = rewards + net_kwh * np.where(net_kwh > 0, buy, sell) + usual_buy * gained_kwh
        if self._has_more_segments:  # there a spike in cost may be a peak, which must count in full
            return saving
        calm = SPIKE_SPREADS * (usual_buy - usual_sell + MIN_SPREAD) / (buy - sell + MIN_SPREAD)
        return saving * np.minimum(calm, 1)


class BidControl(Controls):
    name = "bids"

    def __init__(self, simulator: Simulator) -> None:
        super().__init__(simulator.codec, self.name, simulator.size, simulator)


class DirectControl(BidControl):
    name = "direct"


@compiled
def _features(
    params: Floats,
    slot_hours: float,
    episode_slots: int,
    observations: Floats,
    seen_at: Ints,
    averaged: Ints,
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
        for column, entry in enumerate(averaged):
            hours = RECENT_HOURS if column == RECENT_BUY else USUAL_HOURS
            if slot == 0:
                means[env, column] = observation[entry]
            elif slot != seen_at[env]:
                weight = min(max(1 / (slot + 1), slot_hours / hours), 1.0)
                means[env, column] += weight * (observation[entry] - means[env, column])
        for column in range(BUY_OVER_USUAL):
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
