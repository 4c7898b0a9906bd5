"""The Gymnasium environment."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.error import ResetNeeded

from evshare.arrays import Flags, Floats
from evshare.data import ScenarioLike
from evshare.data.model.parking import Stays
from evshare.data.model.peak_calendar import PeakCalendar
from evshare.data.model.scenario import Window
from evshare.data.model.terms import Terms
from evshare.envs import fields
from evshare.envs.batch import FIRST_SLOT, SLOT
from evshare.envs.devices.battery import INITIAL_KWH
from evshare.envs.own_devices import device_inputs
from evshare.envs.simulator import Simulator
from evshare.envs.spec import PortableSpec, scenario_of
from evshare.envs.starts import Split, checked_options
from evshare.envs.watching import IN_ANY_THREAD, WATCHERS
from evshare.errors import EvshareError, check_choice, check_whole

RENDER_MODES = ["rgb_array", "ansi"]


class EVShareEnv(gym.Env[Floats, Floats]):
    """EV charging stations with PV and batteries, which trade with each other and with the grid.

    `gym.make("evshare:evshare/EVShare-v0")` makes it without an import.

    ## Arguments

    | Name | Default | Meaning |
    |---|---|---|
    | scenario | "paper" | a built-in name, a path or a `Scenario` |
    | stations | 3 | the size of a built-in scenario |
    | split | "train" | where `reset` draws from: "train", "validation", "test", "all", or a list of episodes |
    | sharing | "links" | "links": the action sets the flows; "auto": surplus is routed to deficit; "off" |
    | charging | "chargers" | an action entry for each charger, or for each "station" |
    | starts | "episodes" | "episodes": where the scenario's episodes do; "random": at any slot |
    | episode_days | the scenario's | an episode's length; shorter "episodes" lie end to end in each of the scenario's |
    | forecast_hours | 0 | how many hours of forecasts the observation holds, up to 168 |
    | forecast | "past" | made from earlier days; or "noisy" or "exact", which count as seeing the future |
    | cost_signal | "shedding" | what `info["cost"]` counts: "shedding", "unmet" or "excess"; it changes no reward |
    | render_mode | None | "rgb_array" or "ansi"; see `render` |

    An episode that `reset` draws lies wholly inside the split, and touches no episode that was dropped for a gap. It
    may run from one of the split's episodes into the next, so "train" allows up to three weeks. Test weeks never
    follow each other, so in "test" an episode of a week can only start where a test week does, even with
    starts="random". The `options` of `reset` may choose instead:

    | Option | Value |
    |---|---|
    | episode | any of the scenario's episodes, from its first slot |
    | or start | a slot of the whole series, or the time at which one begins: local, unless it has a zone |
    | stored_kwh | each station's energy, or one value for all |

    A start that plays data outside the split gives a warning, and so does an unknown option, which is ignored. Options
    hold for one episode: an automatic reset draws from the split, with the scenario's own opening charge.

    ## Action: float32 in [-1, 1], for N stations and L links

    | Entries | Meaning |
    |---|---|
    | N | battery: +1 charges and −1 discharges at full power |
    | N | shedding ratio r; zero or less sheds nothing |
    | L, with sharing="links" | flow as a share of the link's limit; positive when its first station buys |
    | one per charger | share of its rating; zero or less charges nothing |
    | or N, with charging="station" | share of all the station's chargers' rating, given out by least laxity |
    | one per station that may curtail | share of its PV to curtail; zero or less curtails nothing |
    | N, in an auction | the price that it names: from −1 for its sell price, to 1 for its buy price less the fee |
    | one per device of your own | share of its setpoint's `high`; or, below zero, of its `low` |

    With vehicle-to-grid, a negative charging entry discharges that share of their rating; a station's takes from the
    vehicles with most laxity first. A community that shares over the grid has no links: its meters are netted
    unless sharing is "off". In an auction, an importer's true price is 1 and an exporter's −1, and equal bids and asks
    do not meet.

    All zeros does nothing, so it charges no vehicle. What cannot be done is projected on what can. The grid
    takes the balance. Over its import limit, a station gives up curtailing, charging its battery, selling to
    peers, running its own devices and charging vehicles (pro rata), and then loses load. Over its export limit it
    curtails, then gives up discharging its battery, its own devices and its vehicles, and then buying from peers. If
    the cuts have not settled after as many rounds as there are stations, flows that run in a circle are netted out.
    A limit that stations share cuts nothing: the excess over it has a price.

    ## Observation: float32, 7 shared entries, 6 for each station, and then those of other devices

    | Entry | Value | Bounds |
    |---|---|---|
    | 0, 1 | buy and sell price, or the stations' means: asinh(price / 0.05) / 2 | ±10 |
    | 2, 3 | sine and cosine of the local time of day | ±1 |
    | 4, 5 | sine and cosine of the local time of week | ±1 |
    | 6 | share of the episode gone | 0, 1 |
    | 7 + 6i + 0, 1, 2 | PV, demand and flexible demand: asinh(kW / 20) / 2 | 0, 10 |
    | 7 + 6i + 3 | stored energy E, from its lower to its upper bound | 0, 1 |
    | 7 + 6i + 4 | shedding queue: H / (H + 25) | 0, 1 |
    | 7 + 6i + 5 | shedding budget left: β − Σr / episode slots | ±1 |

    These follow where the scenario has the device, each row station by station. P is a charger's kW, and
    C the number of chargers at its station.

    | Entries | Value | Bounds |
    |---|---|---|
    | one per charger | kWh that its vehicle still needs: x / (x + 4P) | 0, 1 |
    | one per charger | hours until it leaves, with this slot: h / (h + 4); 0 where it is free | 0, 1 |
    | one per charger, with own rates | the kW that its vehicle can take: x / (x + P) | 0, 1 |
    | or 5N, with charging="station" | kW that each laxity class can draw: x / (x + CP / 4) | 0, 1 |
    | and 5N | kWh that each class still needs: x / (x + CP) | 0, 1 |
    | N × demand charges | the peak so far: asinh(kW / 20) / 2 | 0, 10 |
    | N × demand charges, with windows | imported so far in the open window: asinh(kWh / 20) / 2 | 0, 10 |
    | one per charger, with vehicle-to-grid | kWh that its vehicle can still give: x / (x + 4P) | 0, 1 |
    | or N, with charging="station" | kW that its vehicles can give: x / (x + CP / 4) | 0, 1 |
    | one per device of your own | for each of its inputs and states: asinh(x / scale) / 2 | ±10 |
    | one per demand charge | 1 if this slot counts towards it | 0, 1 |
    | one per row of a shared grid | its room in kW: x / (x + S), or 1 while it does not apply | 0, 1 |
    | N and N, where tariffs differ | each station's buy price, and its sell price: asinh(price / 0.05) / 2 | ±10 |
    | 1, with an agreed price that is a series | that price, coded in the same way | ±10 |

    S sums the sizes of the row's stations, by their weights. A station's size is its battery's kW plus CP / 4, within
    its import limit. With neither, it is half of that limit, or else 20 kW.

    Where drivers misjudge, needs and times follow from what they stated, and are at least one slot's worth until the
    vehicle is full or gone. With bills by the month, the peaks return to zero on the first of each month.

    With forecast_hours=H, these come last. Each is the mean over one of the H hours that follow this slot.

    | Entries | Value | Bounds |
    |---|---|---|
    | H, H; or NH, NH where tariffs differ | buy and sell price: asinh(price / 0.05) / 2 | ±10 |
    | H, H for each station | PV and demand: asinh(kW / 20) / 2 | 0, 10 |
    | and H, with vehicles | the kWh that arrivals ask for in the hour: asinh(kWh / 20) / 2 | 0, 10 |
    | H for each side of each shared limit | the least room of its rows, coded as above with their largest S | 0, 1 |

    Laxity is the time left, less the time needed at full power. A vehicle is in the first class that fits:
    under one slot, under 1, 2 or 4 hours, or more.

    `codec` converts both to and from physical quantities, and has `observation_names` and `action_names`.

    ## Reward and ending

    The reward is minus the community's cost in the slot. An episode is truncated after its last slot,
    and never terminates.

    ## Info

    `reset` and `step` give the same keys, with NumPy values. After `reset`, all but the states and
    episode_index are zero. Each station's constraint is that its mean shed_ratio over the episode does not
    pass its `shed_limit`. unmet_kwh is no constraint: it has a price, in the reward.

    | Key | Value |
    |---|---|
    | cost | r, averaged over stations; it can be low while one station breaks its promise |
    | or cost, by cost_signal | the stations' sum of unmet_kwh, or of excess_kwh |
    | projected | whether the action had to be changed |
    | requested_battery_kw, requested_shed_ratio, requested_flow_kw | what the action asked for |
    | battery_kw, shed_ratio, flow_kw | what was done |
    | grid_kw, stored_kwh | per station: bought from the grid, and stored after the slot |
    | requested_vehicle_kw, vehicle_kw | with vehicles: asked for, per charging entry; and done, per charger |
    | unmet_kwh | with vehicles, per station: what those that left after this slot lacked |
    | requested_curtailed_kw, curtailed_kw | with curtailing, per station |
    | lost_load_kw | with an import limit, per station: demand that was not served |
    | shared_kw | with sharing over the grid, per station: the part of grid_kw that was netted |
    | named_price | in an auction, per station: its bid, or where it exported its ask |
    | excess_kwh | with a shared grid, per station: its share of what the meters were past the limits by |
    | limit_excess_kwh | the same, per limit, in the order of `system.grid.names` |
    | station_costs | [component, station], in the order of `system.components` |
    | episode_index | the scenario's episode in which this one started |

    The components are grid, sharing, battery and shedding; then, with their devices, unmet, demand_charge,
    lost_load, vehicle_wear and excess. A device of your own adds its costs to them. It adds its setpoint, also as
    requested_..., its states and its records to the keys, each per station.

    The JSON of `env.spec` holds a `Scenario` with all its series, so Minari's `recover_environment` can restore it.
    A path stays a path.
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 12}  # noqa: RUF012
    _spec: EnvSpec | None = None

    def __init__(
        self,
        scenario: ScenarioLike = "paper",
        stations: int | None = None,
        split: Split = "train",
        sharing: str = "links",
        render_mode: str | None = None,
        charging: str = "chargers",
        starts: str = "episodes",
        episode_days: float | None = None,
        forecast_hours: int = 0,
        forecast: str = "past",
        cost_signal: str = "shedding",
    ) -> None:
        if render_mode is not None:
            check_choice("render_mode", render_mode, RENDER_MODES)
        self.render_mode = render_mode
        self.scenario = scenario_of(scenario, stations)
        self.sharing, self.charging = sharing, charging
        options = charging, starts, episode_days, forecast_hours, forecast, cost_signal
        self._simulator = Simulator(self.scenario, 1, sharing, split, *options)
        self.system, self.codec = self._simulator.system, self._simulator.codec
        self.action_space = self.codec.action_space()
        self.observation_space = self.codec.observation_space()
        self.resets = 0
        self.future_was_read = False
        self._running = False
        self.record: Floats | None = None  # of the last step

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = spec and PortableSpec.of(spec)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Floats, dict[str, Any]]:
        super().reset(seed=seed)
        simulator, given = self._simulator, checked_options(options)
        stored_kwh = simulator.checked_stored(given.get("stored_kwh"))
        for watcher in WATCHERS.get():
            stored_kwh = watcher.opening_kwh(self, stored_kwh, simulator.initial_kwh[None])
        first = simulator.starts.choose(self.np_random, given.get("episode"), given.get("start"))
        simulator.begin([0], [first], stored_kwh)
        self.system.params[:, INITIAL_KWH] = stored_kwh[0]  # policies and scores read the opening charge here
        self.system.peak_prices[:] = self.scenario.peak_prices(first, self.system.episode_slots)
        self.resets += 1
        self._running, self.record = True, None
        for watcher in WATCHERS.get():
            watcher.on_reset(self)
        if simulator.outlook.sees_future:
            self._future_span()
        return self.observe(), simulator.info(simulator.opening_records()[0])

    def step(self, action: Floats) -> tuple[Floats, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise ResetNeeded("No episode is running. Call env.reset() first.")
        observations, records, ended = self._simulator.step(action, ())
        self.record = record = records[0]
        self._running = not ended
        if IN_ANY_THREAD:
            for watcher in WATCHERS.get():
                watcher.on_step(self, record)
        return (
            observations[0],
            record.item(fields.REWARD),
            False,
            not self._running,
            self._simulator.info(record),
        )

    def observe(self) -> Floats:
        """The present observation, as `reset` or `step` last returned it."""
        if not self.resets:
            raise ResetNeeded("No episode has started. Call env.reset() first.")
        return self._simulator.observe()[0]

    def infos(self, records: Floats) -> dict[str, Any]:
        """The `info` of the records that a `Watcher` was given, with a row for each."""
        infos = self._simulator.infos(records)
        return infos | {"episode_index": infos["episode_index"].repeat(len(records))}

    def rehearsal(self) -> Simulator:
        """A simulator of its own at this episode's start, with an action for each charger. It holds the future."""
        first, stop = self._future_span()
        days = (stop - first) / self.scenario.slots_per_day
        simulator = Simulator(self.scenario, 1, self.sharing, "all", episode_days=days)
        simulator.begin([0], [first], self.system.params[:, INITIAL_KWH])
        return simulator

    def render(self) -> Any:
        """The powers of the slot just played, and the batteries, vehicles, limits and peaks after it.

        In a picture, each axis keeps one scale for the whole episode. That of power fits the most that a station's own
        devices can take or give in it, so do not feed pictures to an online agent. A bar that is higher, because the
        station passes energy on, is cut off and labelled.
        """
        if self.render_mode is None:
            return None
        from evshare.envs.render import draw

        return draw(self._simulator, 0, self.record, self.render_mode)

    def past(self, slots: int, before: int = 0) -> Window:
        """Up to `slots` slots of data from just before the episode, or before a slot of it that has been reached.

        Any policy may read them.
        """
        return self.scenario.window(*self._past_span(slots, before))

    def past_stays(self, slots: int, before: int = 0) -> Stays:
        """The vehicles of the slots that `past` gives, cut to those slots and counted from their first.

        Of one that had not left by their end, it holds only what its driver stated.
        """
        first, stop = self._past_span(slots, before)
        return self.scenario.stays.known_at(stop).cut(first, stop)

    def departed(self, slots: int) -> Stays:
        """The vehicles that came within the last `slots` slots and have left, with what was stated and what happened.

        Their stays are not cut, and slots are counted from the episode's first.
        """
        stays, (first, now) = self.scenario.stays, self._past_span(slots, self.slot)
        return stays.only((stays.first >= max(first, 1)) & (stays.stop <= now)).since(self.first_slot)

    def connected(self) -> tuple[Stays, Floats]:
        """Where drivers misjudge: the vehicles that are here, as stated, and the kWh that each has gained so far.

        Their stays are not cut, and slots are counted from the episode's first.
        """
        state_of, first = self._simulator.state_of, self.first_slot
        if not self.system.misjudges:
            raise EvshareError(
                "No driver of this scenario states anything. Use vehicles(), which holds the truth."
            )
        rows = np.sort(state_of("stay")[0, state_of("slots_left")[0] > 0].astype(int))
        here = self.scenario.stays.only(rows).known_at(first + self.slot).since(first)
        return here, state_of("taken_kwh")[0, here.charger]

    def _past_span(self, slots: int, before: int = 0) -> tuple[int, int]:
        stop = self.first_slot + check_whole("before", before, 0, self.slot)
        whole = self.scenario.episode_slots
        dropped = (k + 1 for k in self.scenario.dropped_episodes if k * whole < stop)
        return max(stop - slots, max(dropped, default=0) * whole), stop

    @property
    def simulator(self) -> Simulator:
        return self._simulator

    def vehicles(self) -> tuple[Floats, Floats]:
        """For each charger, the kWh that its vehicle needs now and its slots left, whatever the observation holds.

        With charging="station", a vehicle that is full has no slots left.
        """
        state_of = self._simulator.state_of
        return state_of("need_kwh")[0].copy(), state_of("slots_left")[0].copy()

    def by_charger(self) -> dict[str, Floats]:
        """As `vehicles`, with all the fields of a `Reading` that the scenario has for each charger."""
        return {key: self._simulator.state_of(key)[0].copy() for key in self.system.charger_fields}

    def peak_calendar(self) -> PeakCalendar:
        """The episode's demand charges: their slots, windows, billing periods and prices."""
        return self.scenario.peak_calendar(self.first_slot, self.first_slot + self.system.episode_slots)

    def peak_slots(self, past_slots: int = 0) -> Flags:
        """[slot, demand charge]: which slots count, for those of `past` and then the episode's."""
        first, stop = self._past_span(past_slots)
        return self.scenario.peak_slots(first, stop + self.system.episode_slots)

    def terms(self) -> Terms:
        """Each station's prices and limits in each slot of the episode, as far as any policy may know them by now.

        A price that `timetable` does not have is NaN. The observation always has the present ones.
        """
        first = self.first_slot
        terms, (buy, sell) = self.scenario.terms(first, first + self.system.episode_slots), self.timetable()
        is_known = ~np.isnan(self.system.by_station(buy))
        return terms._replace(
            buy=np.where(is_known, terms.buy, np.nan),
            sell=np.where(is_known & ~np.isnan(self.system.by_station(sell)), terms.sell, np.nan),
        )

    def rooms(self, slots: int = 1) -> Floats:
        """[slot, row]: the kW that each row of `system.grid` has room for, in the episode's slots from this one on.

        It is infinite where a limit does not apply, and NaN where no policy may know it yet.
        """
        now = min(self.slot, self.system.episode_slots - 1)
        series = self.grid_series(now, now + check_whole("slots", slots, 1))
        grid, first = self.scenario.grid, self.first_slot + now
        return grid.rooms_at_kw(series, grid.applies(first, first + len(series)))

    def grid_series(self, first: int, stop: int) -> Floats:
        """[slot, series]: those of `scenario.grid`, in slots counted from the episode's first, and NaN before notice.

        Earlier slots reach as far back as `past` does.
        """
        grid, now = self.scenario.grid, self.first_slot + self.slot
        first = max(self.first_slot + first, self._past_span(max(-first, 0))[0])
        stop = self.first_slot + min(stop, self.system.episode_slots)
        is_known = np.arange(first, stop)[:, None] <= now + grid.notice_slots
        return np.where(is_known, grid.series(first, stop), np.nan)

    def device_inputs(self, first: int, stop: int) -> dict[str, Floats]:
        """By name, as [slot, station], the inputs of users' own devices, in slots counted from the episode's first.

        Earlier slots reach as far back as `past` does. Any after the present one count as seeing the future.
        """
        if stop > self.slot + 1:
            self._future_span()
        first = max(self.first_slot + first, self._past_span(max(-first, 0))[0])
        return device_inputs(self.scenario, first, self.first_slot + min(stop, self.system.episode_slots))

    def timetable(self) -> Floats:
        """[(buy, sell), slot]: the episode's prices as far as any policy may know them, and NaN elsewhere.

        Those are the prices that the tariff sets by numbers and periods alone, and those published by now. Where
        the stations' tariffs differ, it has a last axis of stations.
        """
        known = self.scenario.timetable(self.first_slot, self.first_slot + self.system.episode_slots)
        published = self.published(0)
        known[:, : published.shape[1]] = published
        return known

    def published(self, slot: int) -> Floats:
        """[(buy, sell), slot]: the prices that are published by now, from a slot of the episode on."""
        if self.scenario.tariff.published_at is None:
            return np.array(self.scenario.prices(0, 0))
        first, now = self.first_slot, self.first_slot + self.slot
        stop = min(int(self.scenario.published_stops(now, now + 1)[0]), first + self.system.episode_slots)
        return np.array(self.scenario.prices(min(first + slot, stop), stop))

    def clock(self) -> Floats:
        """Local seconds since Monday 00:00, for each slot of the episode and for its end."""
        first = self.first_slot
        return self.scenario.week_seconds(first, first + self.system.episode_slots + 1)

    def future(self) -> Window:
        """The whole episode in advance. Results mark each policy that uses this, or another `future_` method."""
        return self.scenario.window(*self._future_span())

    def future_terms(self) -> Terms:
        """As `terms`, with every price of the episode in advance."""
        return self.scenario.terms(*self._future_span())

    def future_rooms(self) -> Floats:
        """As `rooms`, for every slot of the episode in advance."""
        return self.scenario.grid.rooms_kw(*self._future_span())

    def future_stays(self) -> Stays:
        """The episode's vehicles in advance."""
        return self.scenario.stays.cut(*self._future_span())

    def true_vehicles(self) -> tuple[Floats, Floats]:
        """As `vehicles`, but the truth, whatever was stated. That too is seeing the future."""
        self._future_span()
        if not self.system.misjudges:
            return self.vehicles()
        state_of = self._simulator.state_of
        return state_of("true_kwh")[0].copy(), state_of("true_slots")[0].copy()

    def _future_span(self) -> tuple[int, int]:
        self.future_was_read = True
        for watcher in WATCHERS.get():
            watcher.on_future(self)
        first = self.first_slot
        return first, first + self.system.episode_slots

    @property
    def episode(self) -> int:
        """The scenario's episode in which this one started."""
        return self.first_slot // self.scenario.episode_slots

    @property
    def first_slot(self) -> int:
        """Where this episode started, as a slot of the whole series."""
        if not self.resets:
            raise ResetNeeded("No episode has started. Call env.reset() first.")
        return int(self._simulator.cursor[0, FIRST_SLOT])

    @property
    def slot(self) -> int:
        """How many slots of the episode have been played."""
        return int(self._simulator.cursor[0, SLOT])
