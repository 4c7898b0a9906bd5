"""What the past says of the hours ahead. No action changes it, so it is made a page of episodes at a time.

It is worked out at marks, about an hour apart, from what was known at each. Energies are kWh, and rates kWh per slot.
"""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.compiling import compiled
from evshare.data.model.local_time import DAY_S, clock_shifts
from evshare.data.model.parts import MIN_SPREAD
from evshare.data.model.tariff_rules import MONTH_DAYS
from evshare.envs.devices.battery import CHARGE_KWH, DISCHARGE_KWH
from evshare.envs.devices.connection import IMPORT_KWH
from evshare.envs.devices.vehicles import CHARGERS, RATE_KWH
from evshare.envs.simulator import Simulator
from evshare.policies.ceilings import past_needs
from evshare.policies.ceilings.past_needs import Visits

HORIZON_HOURS = (0.5, 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18, 24, 40, 72, 168)
NO_LIMIT_KWH = 1e9  # sums of limits must stay finite
PAST_DAYS, RECENT_HOURS, PRICE_DAYS = 28, 3.0, 7
# Of a past day: of another kind; also a working day, or also a day off; the same day of the week.
DAY_WEIGHTS = (0.02, 1.0, 3.0)
HALF_LIFE_DAYS = 14.0
FADING_HOURS = 6.0  # for which today's difference from the usual PV lasts
BLIND_SHARES = (1, 0, 1, 0.5)  # with no past day: of the last hours' demand, PV, arrivals, and those as due
# The guard of the deadlines counts on these shares of a connection's limit and of the usual PV. The rest covers busier
# days, and deadlines that fall between two horizons.
SURE_LIMIT, SURE_PV = 0.85, 0.3

# Rows of `Usual.ahead`. DUE is what vehicles that have yet to come cannot put off past the horizon, and ROOM what
# the connection can still give those that are here, after this slot.
DEMAND, PV, ARRIVING, DUE, ROOM = range(5)
# Columns of `Usual.levels`. SIZE is the unit of the features, REACH that of the ceiling's entry, and SHARE the
# station's part in a peak of its group. The two ratios set the last hours against the usual. LEAST_ROOM is per slot.
SIZE, PEAK, REACH, SHARE, PV_RATIO, ARRIVALS_RATIO, MARGIN_SLOTS, LEAST_ROOM, LEVELS = range(9)
# Columns of `Usual.prices`. COUNTED_SLOTS is for how long demand charges go on counting. From AHEAD on, they hold the
# buy price that is expected at each mark of the next day.
MEAN, DEVIATION, USUAL_NOW, COUNTED_SLOTS, AHEAD = range(5)


class Usual(NamedTuple):
    ahead: Floats  # [mark, station, series, horizon]: summed from the mark on
    levels: Floats  # [mark, station, column]
    prices: Floats  # [mark, column]


def horizon_slots(slot_hours: float) -> Floats:
    return np.maximum(np.round(np.divide(HORIZON_HOURS, slot_hours)), 1)


def mark_slots(slot_hours: float) -> int:
    return max(round(1 / slot_hours), 1)


class Past:
    """The data around one page, with slots counted from PAST_DAYS before it. `groups` numbers linked stations alike."""

    def __init__(self, simulator: Simulator, origin: int, groups: Ints) -> None:
        self._scenario, self._system, self._groups = simulator.scenario, simulator.system, groups
        scenario, hours = self._scenario, self._system.slot_hours
        self._day, self._step = max(round(scenario.slots_per_day), 1), mark_slots(hours)
        self._first = origin - (PAST_DAYS + 1) * self._day
        self._marks = np.arange(0, simulator.page_rows, self._step) + origin - self._first
        span = self._first, origin + simulator.page_rows + self._day + self._step
        values, self._readable = simulator.outlook.series(*span, origin // scenario.episode_slots)
        values *= self._readable[:, None]
        self._buy = values[:, 0]
        kwh = hours * values[:, 2:].reshape(len(values), self._system.stations, -1)
        self._kwh = np.zeros((len(values), self._system.stations, DUE))
        self._kwh[..., [PV, DEMAND, ARRIVING][: kwh.shape[2]]] = kwh
        self._sums = _sums(self._kwh)
        self._counts = scenario.peak_slots(*span).any(axis=1)
        self._visits = Visits.of(scenario, self._system, self._first, self._readable)
        self._sources, self._weights = self._like_days(scenario.week_seconds(*span))

    def _like_days(self, week_s: Floats) -> tuple[Ints, Floats]:
        """[mark, age]: the same time on the clock of each past day, and its weight. With no such day, all are 0."""
        marks, ages = self._marks[:, None], np.arange(1, PAST_DAYS + 1)
        shifts = clock_shifts(week_s, self._system.slot_hours)
        sources = np.maximum(marks - np.round(ages * self._scenario.slots_per_day).astype(int), 0)
        sources = np.maximum(sources + shifts[marks] - shifts[sources], 0)
        gaps = _sums(~self._readable)
        is_known = (sources + self._day <= marks) & (gaps[sources + self._day] == gaps[sources])
        now, then = week_s[marks] // DAY_S, week_s[sources] // DAY_S
        weights = np.take(DAY_WEIGHTS, ((now < 5) == (then < 5)).astype(int) + (now == then))
        weights = weights * is_known * 0.5 ** (ages / HALF_LIFE_DAYS)
        return sources, weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)

    def _usually(self, at_sources: Floats, rows: Ints) -> Floats:
        """The weighted mean over past days, for each mark. `rows` is where each of `_sources` has its values."""
        flat = np.ascontiguousarray(at_sources.reshape(len(at_sources), -1))
        return _weighted(flat, rows, self._weights).reshape(-1, *at_sources.shape[1:])

    def _mean_until_mark(self, sums: Floats, slots: int) -> Floats:
        """Over the readable ones of the last slots, with the mark's own."""
        stops, seen = self._marks + 1, _sums(self._readable)
        starts = np.maximum(stops - slots, 0)
        return ((sums[stops] - sums[starts]).T / np.maximum(seen[stops] - seen[starts], 1)).T

    def usual(self) -> Usual:
        params, hours = self._system.params, self._system.slot_hours
        sources, rows = np.unique(self._sources, return_inverse=True)
        rows = rows.reshape(self._sources.shape)
        mean = self._mean_until_mark(self._sums, PAST_DAYS * self._day)
        battery_kwh = params[:, [CHARGE_KWH, DISCHARGE_KWH]].max(axis=1)
        equipment = params[:, CHARGERS] * params[:, RATE_KWH] + battery_kwh
        size = mean.sum(axis=2) + equipment / 20  # which gives a station with no past a size too
        levels = np.zeros((len(self._marks), len(params), LEVELS))
        levels[..., SIZE] = size = np.where(size > 0, size, 1.0)

        recent = min(max(round(RECENT_HOURS / hours), 1), self._day)
        lately = self._mean_until_mark(self._sums, recent)
        before = self._sums[sources + 1] - self._sums[np.maximum(sources + 1 - recent, 0)]
        slack = size[..., None] / 4  # so that a dark or quiet time says little
        ratios = (lately + slack) / (self._usually(before / recent, rows) + slack)
        ratios[~self._weights.any(axis=1)] = 1
        levels[..., PV_RATIO], levels[..., ARRIVALS_RATIO] = ratios[..., PV], ratios[..., ARRIVING]
        levels[..., MARGIN_SLOTS] = past_needs.margins(self._visits, params, self._marks, self._day)
        if len(self._system.peak_prices):
            self._fill_peaks(levels, mean[..., DEMAND] + mean[..., ARRIVING])
        ahead = self._ahead(sources, rows, lately, ratios[..., PV])
        slots = horizon_slots(hours)
        others = ahead[:, :, DEMAND] + ahead[:, :, DUE] - SURE_PV * ahead[:, :, PV]
        room = (SURE_LIMIT * params[:, IMPORT_KWH, None] - others / slots).clip(0, NO_LIMIT_KWH)
        levels[..., LEAST_ROOM] = room.min(axis=2)
        ahead = np.concatenate([ahead, (room * (slots - 1))[:, :, None]], axis=2)
        return Usual(ahead, levels, self._prices(sources, rows))

    def _ahead(self, sources: Ints, rows: Ints, lately: Floats, pv_ratio: Floats) -> Floats:
        """With no past day, the last hours' demand and arrivals go on. Past a day, a day's flows repeat."""
        slots = horizon_slots(self._system.slot_hours)
        within = np.minimum(slots, self._day).astype(int)
        sums = self._sums[sources[:, None] + within] - self._sums[sources, None]
        due = past_needs.due_of_arrivals(self._visits, sources, within.astype(float), self._system.stations)
        ahead = self._usually(np.concatenate([sums.transpose(0, 2, 3, 1), due[:, :, None]], axis=2), rows)
        is_blind = ~self._weights.any(axis=1)
        rates = lately[is_blind][..., [DEMAND, PV, ARRIVING, ARRIVING]] * BLIND_SHARES
        ahead[is_blind] = rates[..., None] * within
        lasting = np.exp(-(within - np.diff(within, prepend=0) / 2) * self._system.slot_hours / FADING_HOURS)
        pv = np.diff(ahead[:, :, PV], prepend=0) * (1 + (np.minimum(pv_ratio, 2)[..., None] - 1) * lasting)
        ahead[:, :, PV] = pv.cumsum(axis=2)
        return ahead + ahead[:, :, [DEMAND, PV, ARRIVING, ARRIVING], -1:] * (slots / within - 1)

    def _fill_peaks(self, levels: Floats, mean_load: Floats) -> None:
        """The usual peak is the highest of n days' needs that is to be expected, for a billing period of n days.

        Linked stations share their group's, by what each would need alone.
        """
        system, day, groups = self._system, self._day, self._groups
        ends = np.arange(2, self._marks[-1] // day + 1) * day
        net_kwh, counts = self._kwh[..., DEMAND] - self._kwh[..., PV], self._counts & self._readable
        alone, together = (
            past_needs.least_peaks(self._visits, system.params, net_kwh, counts, ends, day, each)
            for each in (np.arange(system.stations), groups)
        )
        is_whole = np.array([self._readable[end - day : end].all() for end in ends])
        days = min(system.episode_slots / day, MONTH_DAYS if system.is_monthly else np.inf)
        needs, usual = np.hstack([alone, together[:, groups]]), np.zeros((len(ends), 2 * system.stations))
        for last in range(self._marks[0] // day - 2, len(ends)):
            past = slice(max(last + 1 - PAST_DAYS, 0), last + 1)
            if is_whole[past].any():
                usual[last] = np.quantile(needs[past][is_whole[past]], days / (days + 1), axis=0)
        own, shared = np.hsplit(usual[self._marks // day - 2], 2)
        weights = own + levels[..., SIZE] / 100
        levels[..., SHARE] = share = weights / _group_sums(weights, groups)
        from_peers = system.network.capacity_kwh * (np.bincount(groups)[groups] > 1)
        levels[..., PEAK] = np.maximum(share * shared, own - from_peers)
        levels[..., REACH] = np.maximum(levels[..., PEAK], share * _group_sums(mean_load, groups))

    def _prices(self, sources: Ints, rows: Ints) -> Floats:
        """A price that the tariff sets or has published is known. Any other is expected to be as usual."""
        scenario, marks, step, week = self._scenario, self._marks, self._step, PRICE_DAYS * self._day
        ahead = np.arange(0, self._day, step)
        prices = np.empty((len(marks), AHEAD + len(ahead)))
        sums, seen = _sums(self._buy), _sums(self._readable)
        starts = np.maximum(np.arange(1, len(sums)) - week, 0)
        running = (sums[1:] - sums[starts]) / np.maximum(seen[1:] - seen[starts], 1)
        deviation = self._mean_until_mark(_sums(np.abs(self._buy - running) * self._readable), week)
        prices[:, MEAN] = mean = running[marks]
        prices[:, DEVIATION] = deviation + np.abs(mean) / 20 + MIN_SPREAD

        until = np.minimum(ahead + step, self._day)
        usual = self._usually(
            (sums[sources[:, None] + until] - sums[sources[:, None] + ahead]) / (until - ahead), rows
        )
        usual[~self._weights.any(axis=1)] = mean[~self._weights.any(axis=1), None]
        prices[:, USUAL_NOW] = usual[:, 0]
        low, high = max(self._first, 0), min(self._first + len(self._buy), scenario.slots)
        padding = (low - self._first, self._first + len(self._buy) - high)
        slots = marks[:, None] + ahead
        known = np.pad(scenario.timetable(low, high)[0], padding, constant_values=np.nan)[slots]
        if scenario.tariff.published_at is not None:
            first = self._first
            stops = scenario.published_stops(first + marks[0], first + marks[-1] + 1)[::step] - first
            known = np.where((slots < stops[:, None]) & self._readable[slots], self._buy[slots], known)
        prices[:, AHEAD:] = np.where(np.isnan(known), usual, known)
        uncounted = np.append(np.flatnonzero(~self._counts), np.inf)
        prices[:, COUNTED_SLOTS] = uncounted[np.searchsorted(uncounted, marks + step)] - marks
        return prices


def _sums(values: Floats | Flags) -> Floats:
    """Entry t is the sum of the first t."""
    return np.concatenate([np.zeros((1, *values.shape[1:])), np.cumsum(values, axis=0, dtype=float)])


def _group_sums(by_station: Floats, groups: Ints) -> Floats:
    sums = np.zeros_like(by_station)
    np.add.at(sums.T, groups, by_station.T)
    return sums[:, groups]


@compiled
def _weighted(values: Floats, rows: Ints, weights: Floats) -> Floats:
    means = np.zeros((len(rows), values.shape[1]))
    for mark in range(len(rows)):
        for age in range(rows.shape[1]):
            weight, row = weights[mark, age], values[rows[mark, age]]
            for k in range(len(row) * (weight > 0)):
                means[mark, k] += weight * row[k]
    return means
