"""The profile: what the past says of the hours ahead, about once an hour, from what was known at that time.

No action changes it, so it is worked out for a whole page of the simulator at a time. "Usual" is the weighted mean
over the same time on the clock of the last four weeks' days.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded

from evshare.arrays import Flags, Floats, Ints
from evshare.compiling import inlined
from evshare.controls.ceilings import past_needs
from evshare.data.model.grid_rows import EXPORT, IMPORT
from evshare.data.model.parts import MIN_SPREAD
from evshare.data.model.tariff_rules import MONTH_DAYS
from evshare.envs.batch import ROW, Batch
from evshare.envs.devices.battery import CHARGE_KWH, DISCHARGE_KWH
from evshare.envs.devices.connection import RATED_IMPORT_KWH
from evshare.envs.devices.vehicles import CHARGERS, RATE_KWH
from evshare.envs.simulator import Simulator
from evshare.forecasting.history import DayWeights, weighted_sum

HORIZON_HOURS = (0.5, 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18, 24, 40, 72, 168)
HORIZONS = len(HORIZON_HOURS)
NO_LIMIT_KWH = 1e9  # sums of limits must stay finite
PAST_DAYS, RECENT_HOURS, PRICE_DAYS = 28, 3.0, 7
DAY_WEIGHTS = DayWeights(other_kind=0.02, same_kind=1.0, same_weekday=3.0, half_life_days=14.0)
FADING_HOURS = 6.0  # for which today's difference from the usual PV lasts
# The guard of the deadlines counts on these shares of a connection's limit and of the usual PV. The rest covers busier
# days, and deadlines that fall between two horizons.
SURE_LIMIT, SURE_PV = 0.85, 0.3
ROOM_HOURS = (2, 6, 12)  # an agent sees the least room of a shared grid from each of these to the next
GUARDED_HOURS = 24  # for which the guard looks at that room
NO_ROOM_LIMIT = 1e6  # in a station's sizes

Records = Any  # an array with named fields, which compiled code reads as attributes


@cache
def _record_type(*fields: Any) -> np.dtype[Any]:
    return np.dtype((np.record, np.dtype(list(fields), align=True)))


def records(shape: int | tuple[int, ...], fields: list[Any]) -> Records:
    return np.zeros(shape, _record_type(*fields)).view(np.recarray)


STATION_PROFILE = [
    # Expected from now up to each horizon:
    ("demand_kwh", "f4", HORIZONS),
    ("pv_kwh", "f4", HORIZONS),
    ("arriving_kwh", "f4", HORIZONS),  # what vehicles that have yet to come will ask for
    ("due_kwh", "f4", HORIZONS),  # the part of that which they cannot put off past the horizon
    (
        "room_kwh",
        "f4",
        HORIZONS,
    ),  # what the connection can then still give those that are here, after this slot
    # For one slot:
    ("least_room_kwh", "f4"),  # the least mean of that room, over all horizons
    ("size_kwh", "f4"),  # the station's mean turnover, which is the unit of its features
    ("peak_kwh", "f4"),  # the usual peak
    ("reach_kwh", "f4"),  # the unit of the ceiling's entry
    ("peak_share", "f4"),  # the station's part in a peak of its group
    ("pv_ratio", "f4"),  # the last hours against the usual
    ("arrivals_ratio", "f4"),
    ("margin_slots", "f4"),  # by which stated departures are brought forward
    (
        "splits_slots",
        "f4",
    ),  # 1 if a vehicle with under a slot of laxity must take only what later slots cannot
    ("keeps_room", "f4"),  # 1 if the rule keeps a shared limit on its imports
    ("rooms_ahead", "f4", 2 * len(ROOM_HOURS)),  # in and then out, as `room_features` has them
]
PRICE_PROFILE = [
    ("mean_buy", "f4"),  # of the last week
    ("deviation", "f4"),  # from that mean; the unit of the features
    ("usual_buy", "f4"),  # at this hour
    ("counted_slots", "f4"),  # for how long the demand charges of the station's group go on counting
]


class Profile(NamedTuple):
    """All that the rule and the features know beside the `Batch`. The first three hold page after page."""

    stations: Records  # [row, station]
    prices: Records  # [row, station]; where all face one tariff, the first station stands for all
    expected_buy: Floats  # [row, the same stations, rows ahead], for a day
    row_slots: int  # from one row to the next
    page_slots: int
    horizon_slots: Floats
    groups: Ints  # stations that can import for each other have the number of the first of them
    link_kwh: Floats  # the most that a station can import through the others
    sheds: Flags  # whether a station has flexible demand
    has_claims: bool  # whether the stations share a grid whose rooms the rule does not keep


@inlined
def profile_row(batch: Batch, profile: Profile, env: int) -> int:
    """The environment's latest row."""
    return profile_row_at(profile, batch.cursor[env, ROW])


@inlined
def profile_row_at(profile: Profile, inputs_row: int) -> int:
    page, slot = divmod(inputs_row, profile.page_slots)
    return page * ((profile.page_slots - 1) // profile.row_slots + 1) + slot // profile.row_slots


@inlined
def prices_of(profile: Profile, row: int, i: int) -> Records:
    """Station i's PRICE_PROFILE."""
    return profile.prices[row, min(i, profile.prices.shape[1] - 1)]


def link_kwh_of(simulator: Simulator) -> Floats:
    """The most that each station can import through the others."""
    return simulator.system.network.capacity_kwh * (simulator.sharing == "links")


def _linked_groups(simulator: Simulator) -> Ints:
    """Each station's group has the number of its first member."""
    from scipy.sparse import coo_array, csgraph  # which the other policies start without

    network, n = simulator.system.network, simulator.system.stations
    if not simulator.system.links:
        return np.arange(n)
    ends = network.ends[(network.limit_kwh > 0) & (simulator.sharing == "links")]
    _, labels = csgraph.connected_components(coo_array((np.ones(len(ends)), ends.T), (n, n)), directed=False)
    return np.unique(labels, return_index=True)[1][labels]


class Pages:
    """Keeps a page of the profile beside each of the simulator's."""

    row_hours = 1.0

    def __init__(self, simulator: Simulator, keeps_room: bool) -> None:
        self._simulator, self._keeps_room, self.groups = simulator, keeps_room, _linked_groups(simulator)
        stations = simulator.scenario.stations
        self.sheds = np.array(
            [bool(each.flexible_share) or each.min_demand_kw is not None for each in stations]
        )
        self._origins: list[int] = []  # the first slot of each page that is filled

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of a simulator has other pages.
        return type(self), (self._simulator, self._keeps_room)

    def current(self) -> Profile:
        origins = self._simulator.page_origins
        if origins == self._origins:
            return self._profile
        if max(origins) < 0:
            raise ResetNeeded("No episode has started. Call env.reset() first.")
        if len(origins) != len(self._origins):
            self._allocate(len(origins))
        for page, origin in enumerate(origins):
            if origin not in (-1, self._origins[page]):
                rows = len(self._profile.prices) // len(origins)
                self._fill(page, origin, slice(page * rows, (page + 1) * rows))
        self._origins = origins.copy()
        return self._profile

    def _fill(self, page: int, origin: int, rows: slice) -> None:
        _Past(self._simulator, origin, self._profile).fill(rows, self._keeps_room)

    def _allocate(self, pages: int) -> None:
        simulator, system = self._simulator, self._simulator.system
        row_slots, day_slots = (max(round(hours / system.slot_hours), 1) for hours in (self.row_hours, 24))
        rows = pages * len(range(0, simulator.page_rows, row_slots))
        self._origins, priced = [-1] * pages, system.stations if system.has_own_tariffs else 1
        self._profile: Profile = Profile(
            records((rows, system.stations), STATION_PROFILE),
            records((rows, priced), PRICE_PROFILE),
            np.zeros((rows, priced, len(range(0, day_slots, row_slots))), np.float32),
            row_slots,
            simulator.page_rows,
            np.maximum(np.round(np.divide(HORIZON_HOURS, system.slot_hours)), 1),
            self.groups,
            link_kwh_of(simulator),
            self.sheds,
            bool(system.grid.rows) and not self._keeps_room,
        )


DEMAND, PV, ARRIVING = range(3)  # the series of `_Past`


class _Past:
    """The data around one page. Slots are counted from PAST_DAYS + 1 days before it."""

    def __init__(self, simulator: Simulator, origin: int, profile: Profile) -> None:
        self._scenario, self._system, self._profile = simulator.scenario, simulator.system, profile
        scenario, stations, self._outlook = self._scenario, self._system.stations, simulator.outlook
        self._day = day = max(round(scenario.slots_per_day), 1)
        self._first = first = origin - (PAST_DAYS + 1) * day
        self._now = np.arange(0, profile.page_slots, profile.row_slots) + origin - first  # each row's slot
        span = first, origin + profile.page_slots + day + profile.row_slots
        history = simulator.outlook.history(*span, origin // scenario.episode_slots)
        self._readable, values = history.readable, history.values * history.readable[:, None]
        priced = profile.prices.shape[1]
        self._buy = values[:, :priced]
        kwh = self._system.slot_hours * values[:, 2 * priced :].reshape(len(values), stations, -1)
        self._kwh = np.zeros((len(values), stations, 3))  # [slot, station, series]
        self._kwh[..., [PV, DEMAND, ARRIVING][: kwh.shape[2]]] = kwh
        self._summed_kwh = running_sums(self._kwh)
        self._counts = scenario.peak_slots(*span)
        self._stays = past_needs.readable_stays(scenario, self._system, first, self._readable)

        # Many rows look back to the same slot, so each like slot is listed once.
        like_slots, self._weights = history.like_days(self._now, PAST_DAYS, DAY_WEIGHTS)
        self._like, places = np.unique(like_slots, return_inverse=True)
        self._like_places = places.reshape(like_slots.shape)
        self._has_no_past = ~self._weights.any(axis=1)

    def _usual(self, at_like_slots: Floats) -> Floats:
        """For each row, the weighted mean of values that are given for each of `_like`."""
        return weighted_sum(at_like_slots, self._like_places, self._weights)

    def _trailing_mean(self, sums: Floats, slots: int) -> Floats:
        """For each row, the mean over the readable ones of the last slots, its own included."""
        stops, seen = self._now + 1, running_sums(self._readable)
        starts = np.maximum(stops - slots, 0)
        return ((sums[stops] - sums[starts]).T / np.maximum(seen[stops] - seen[starts], 1)).T

    def fill(self, rows: slice, keeps_room: bool) -> None:
        params, stations = self._system.params, self._profile.stations[rows]
        mean_kwh = self._trailing_mean(self._summed_kwh, PAST_DAYS * self._day)
        battery_kwh = params[:, [CHARGE_KWH, DISCHARGE_KWH]].max(axis=1)
        equipment_kwh = params[:, CHARGERS] * params[:, RATE_KWH] + battery_kwh
        size_kwh = mean_kwh.sum(axis=2) + equipment_kwh / 20  # which gives a station with no past a size too
        stations.size_kwh = size_kwh = np.where(size_kwh > 0, size_kwh, 1.0)

        recent_kwh, ratios = self._recent(size_kwh)
        stations.pv_ratio, stations.arrivals_ratio = ratios[..., PV], ratios[..., ARRIVING]
        stations.margin_slots = past_needs.margins(self._stays, params, self._now, self._day)
        shares_kwh = self._fill_rooms(stations, size_kwh, keeps_room) if self._system.grid.rows else np.inf
        self._fill_horizons(stations, recent_kwh, ratios[..., PV], shares_kwh)
        if len(self._system.peak_prices):
            self._fill_peaks(stations, size_kwh, mean_kwh[..., DEMAND] + mean_kwh[..., ARRIVING])
        prices, expected_buy = self._profile.prices[rows], self._profile.expected_buy[rows]
        counts = self._group_counts(self._profile.groups)
        for i, known in enumerate(self._known_buy()):
            self._fill_prices(self._buy[:, i], known, counts[i], prices[:, i], expected_buy[:, i])

    def _recent(self, size_kwh: Floats) -> tuple[Floats, Floats]:
        """[row, station, series]: the mean of the last hours, and its ratio to the usual one."""
        slots = min(max(round(RECENT_HOURS / self._system.slot_hours), 1), self._day)
        sums, stops = self._summed_kwh, self._like + 1
        recent_kwh = self._trailing_mean(sums, slots)
        usual_kwh = self._usual((sums[stops] - sums[np.maximum(stops - slots, 0)]) / slots)
        slack_kwh = size_kwh[..., None] / 4  # so that a dark or quiet time says little
        ratios = (recent_kwh + slack_kwh) / (usual_kwh + slack_kwh)
        ratios[self._has_no_past] = 1
        return recent_kwh, ratios

    def _fill_rooms(self, stations: Records, size_kwh: Floats, keeps_room: bool) -> Any:
        """Returns [row, station, horizon]: the import per slot that the rule may count on from the shared grid.

        That is the station's part of its tightest row, if all that the row covers import in proportion to their sizes.
        """
        grid, slot_hours, first = self._system.grid, self._system.slot_hours, self._first + self._now[0]
        per_size = slot_hours / (size_kwh @ abs(grid.weights).T)
        # Stations that the same rows cover, as along one feeder, are worked out once.
        covers, kinds = np.unique(grid.weights.T != 0, axis=0, return_inverse=True)
        sides = [covers & (grid.side == side) for side in (IMPORT, EXPORT)]
        hourly_kw = self._outlook.hourly_rooms_kw(
            first, self._first + self._now[-1] + 1, GUARDED_HOURS, self._profile.row_slots, sees_future=False
        )
        least = [
            [[(kw * per_size)[:, rows].min(axis=1, initial=NO_ROOM_LIMIT) for rows in side] for side in sides]
            for kw in hourly_kw
        ]
        rooms = np.transpose(least, (3, 2, 1, 0))[:, kinds.ravel()]  # [row, station, side, hour]
        ahead = np.minimum.reduceat(rooms[..., : ROOM_HOURS[-1]], [0, *ROOM_HOURS[:-1]], axis=3)
        stations.rooms_ahead = ahead.reshape(*size_kwh.shape, -1)
        if not keeps_room:
            return np.inf
        stations.keeps_room = sides[0].any(axis=1)[kinds.ravel()]
        # An hour without a limit makes up for no more than the station can take in it.
        params = self._system.params
        most_kwh = np.minimum(
            params[:, RATED_IMPORT_KWH], params[:, CHARGERS] * params[:, RATE_KWH] + 2 * size_kwh
        )
        shares_kwh = np.minimum(rooms[:, :, 0] * size_kwh[..., None], most_kwh[..., None])
        later_hours = (self._profile.horizon_slots - 1) * slot_hours  # that follow this slot in each horizon
        hours = np.clip(np.ceil(later_hours - 1e-9), 1, GUARDED_HOURS).astype(int)
        is_limited = np.minimum.accumulate(rooms[:, :, 0], axis=2)[..., hours - 1] < NO_ROOM_LIMIT
        return np.where(is_limited, shares_kwh.cumsum(axis=2)[..., hours - 1] / hours, np.inf)

    def _fill_horizons(
        self, stations: Records, recent_kwh: Floats, pv_ratio: Floats, shares_kwh: Any
    ) -> None:
        """The arrays here are [row, station, horizon]."""
        slots, like, blind = self._profile.horizon_slots, self._like, self._has_no_past
        within = np.minimum(slots, self._day).astype(int)  # the part of each horizon that lies within a day
        ahead_kwh = self._usual(self._summed_kwh[like[:, None] + within] - self._summed_kwh[like, None])
        demand, pv, arriving = ahead_kwh.transpose(3, 0, 2, 1)
        due = self._usual(past_needs.due_of_arrivals(self._stays, like, 1.0 * within, self._system.stations))

        # With no past day, the last hours' demand and arrivals go on, half of the arrivals are due, and there is no PV.
        demand[blind], arriving[blind] = (recent_kwh[blind, :, k, None] * within for k in (DEMAND, ARRIVING))
        due[blind] = arriving[blind] / 2

        middle_hours = (within - np.diff(within, prepend=0) / 2) * self._system.slot_hours
        lasting = (np.minimum(pv_ratio, 2)[..., None] - 1) * np.exp(-middle_hours / FADING_HOURS)
        pv = (np.diff(pv, prepend=0) * (1 + lasting)).cumsum(axis=2)

        further_days = slots / within - 1  # in which the first day repeats, and all that arrives is due
        due = due + arriving[..., -1:] * further_days
        demand, pv, arriving = (kwh + kwh[..., -1:] * further_days for kwh in (demand, pv, arriving))
        stations.demand_kwh, stations.pv_kwh = demand, pv
        stations.arriving_kwh, stations.due_kwh = arriving, due

        now = np.minimum(self._first + self._now, self._scenario.slots - 1)
        limit_kwh = self._scenario.terms(now[0], now[-1] + 1).import_kwh[now - now[0], :, None]
        limit_kwh = np.minimum(limit_kwh, shares_kwh)
        room_kwh = (SURE_LIMIT * limit_kwh - (demand + due - SURE_PV * pv) / slots).clip(0, NO_LIMIT_KWH)
        stations.least_room_kwh, stations.room_kwh = room_kwh.min(axis=2), room_kwh * (slots - 1)

    def _fill_peaks(self, stations: Records, size_kwh: Floats, mean_load_kwh: Floats) -> None:
        """Linked stations share their group's usual peak, by what each would need alone."""
        groups = self._profile.groups
        alone_kwh = self._usual_peaks(np.arange(len(groups)))
        weights = alone_kwh + size_kwh / 100
        share = weights / _group_sums(weights, groups)
        from_peers_kwh = self._system.network.capacity_kwh * (np.bincount(groups)[groups] > 1)
        peak_kwh = np.maximum(share * self._usual_peaks(groups), alone_kwh - from_peers_kwh)
        stations.peak_share, stations.peak_kwh = share, peak_kwh
        stations.reach_kwh = np.maximum(peak_kwh, share * _group_sums(mean_load_kwh, groups))

    def _group_counts(self, groups: Ints) -> Flags:
        """[station, slot]: whether a demand charge counts that any station of its group pays."""
        return (self._counts @ (_group_sums(self._system.charge_shares.T, groups) > 0)).T.copy()

    def _usual_peaks(self, groups: Ints) -> Floats:
        """[row, station]: the highest of its group's daily needs that is to be expected in a billing period.

        For a period of n days, that is the n / (n + 1) quantile of the past days' needs.
        """
        system, day = self._system, self._day
        ends = np.arange(2, self._now[-1] // day + 1) * day  # of the days that have one before them
        net_kwh = self._kwh[..., DEMAND] - self._kwh[..., PV]
        counts = self._group_counts(groups) & self._readable
        needs_kwh = past_needs.least_peaks(self._stays, system.params, net_kwh, counts, ends, day, groups)
        is_whole = np.array([self._readable[end - day : end].all() for end in ends])
        n = min(system.episode_slots / day, MONTH_DAYS if system.is_monthly else np.inf)
        yesterdays, usual_kwh = self._now // day - 2, np.zeros_like(needs_kwh)  # by place in `ends`
        for last in np.unique(yesterdays):
            past = slice(max(last + 1 - PAST_DAYS, 0), last + 1)
            if is_whole[past].any():
                usual_kwh[last] = np.quantile(needs_kwh[past][is_whole[past]], n / (n + 1), axis=0)
        return usual_kwh[yesterdays][:, groups]

    def _fill_prices(
        self, buy: Floats, known: Floats, counts: Flags, prices: Records, expected_buy: Floats
    ) -> None:
        now, step, week = self._now, self._profile.row_slots, PRICE_DAYS * self._day
        sums, seen = running_sums(buy), running_sums(self._readable)
        starts = np.maximum(np.arange(1, len(sums)) - week, 0)
        week_mean = (sums[1:] - sums[starts]) / np.maximum(seen[1:] - seen[starts], 1)  # up to each slot
        deviation = self._trailing_mean(running_sums(np.abs(buy - week_mean) * self._readable), week)
        prices.mean_buy = mean = week_mean[now]
        prices.deviation = deviation + np.abs(mean) / 20 + MIN_SPREAD

        begins = np.arange(0, self._day, step)  # of the next day's rows
        ends, like = np.minimum(begins + step, self._day), self._like[:, None]
        usual = self._usual((sums[like + ends] - sums[like + begins]) / (ends - begins))
        usual[self._has_no_past] = mean[self._has_no_past, None]
        prices.usual_buy, expected_buy[:] = usual[:, 0], np.where(np.isnan(known), usual, known)

        uncounted = np.append(np.flatnonzero(~counts), np.inf)
        prices.counted_slots = uncounted[np.searchsorted(uncounted, now + step)] - now

    def _known_buy(self) -> Floats:
        """As [station, row, rows ahead]: the price that the tariff sets, or has published by that row; or else NaN."""
        slots = self._now[:, None] + np.arange(0, self._day, self._profile.row_slots)
        scenario, first, stop = self._scenario, self._first, self._first + len(self._buy)
        low, high = max(first, 0), min(stop, scenario.slots)
        timetable = self._system.by_station(scenario.timetable(low, high)[0]).T
        known = np.pad(timetable, ((0, 0), (low - first, stop - high)), constant_values=np.nan)[:, slots]
        if scenario.tariff.published_at is None:
            return known
        now = first + self._now
        unknown_from = scenario.published_stops(now[0], now[-1] + 1)[now - now[0], None] - first
        return np.where((slots < unknown_from) & self._readable[slots], self._buy.T[:, slots], known)


def running_sums(values: Floats | Flags) -> Floats:
    """Entry t is the sum of the first t."""
    return np.concatenate([np.zeros((1, *values.shape[1:])), np.cumsum(values, axis=0, dtype=float)])


def _group_sums(by_station: Floats, groups: Ints) -> Floats:
    sums = np.zeros_like(by_station)
    np.add.at(sums.T, groups, by_station.T)
    return sums[:, groups]
