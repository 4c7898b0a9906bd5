"""Fills a page of the tables from the scenario: its series, what is usual, and what may be known when."""

from functools import lru_cache
from typing import Any

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.controls.any_site.tables import (
    ARRIVING,
    BUY,
    DEMAND,
    DEVIATION,
    EVEN,
    HAS_PAST,
    LIMIT,
    MEAN_BUY,
    MEDIAN_BUY,
    MOST,
    NEVER,
    OTHERS,
    PACE,
    POWER,
    PV,
    SELL,
    SERIES,
    SIZE,
    SURE_LINKS,
    Members,
    Tables,
)
from evshare.controls.ceilings import past_needs
from evshare.controls.ceilings.profile import DAY_WEIGHTS, NO_LIMIT_KWH, PAST_DAYS, link_kwh_of, running_sums
from evshare.data.model.grid_rows import IMPORT
from evshare.data.model.parts import MIN_SPREAD
from evshare.envs.devices import battery, vehicles
from evshare.envs.devices.drivers import MISJUDGES
from evshare.envs.simulator import Simulator
from evshare.forecasting.history import History, readable_slots, weight_matrix

SURE_DEVIATIONS = 1.5  # below the mean part of their stated stay that drivers keep
FIRST_TRUST, FIRST_STAYS = (1.0, 0.5), 10  # before any driver has left; and how many stays that counts for


class Span:
    """The data around one page. Slots are counted from PAST_DAYS before it, so the page begins at `now`."""

    def __init__(self, simulator: Simulator, tables: Tables, page: int, origin: int) -> None:
        self._scenario = scenario = simulator.scenario
        self._system, self._tables, self._page, self._origin = simulator.system, tables, page, origin
        self._day = tables.day_steps * tables.step_slots
        self.now = PAST_DAYS * self._day
        self._first, self._page_slots = origin - self.now, simulator.page_rows
        self._stop = origin + (tables.has_usual.shape[1] - 7 * tables.day_steps) * tables.step_slots
        in_play = [origin // scenario.episode_slots, *simulator.starts.episodes]
        self._readable = readable_slots(scenario, self._first, self._stop, in_play)
        self._low = max(self._first, 0)
        self._high = min(origin + self._page_slots - 1, scenario.episode_count * scenario.episode_slots)
        self.stays = past_needs.readable_stays(scenario, self._system, self._first, self._readable)
        self._members = members = Members(tables.groups, tables.rows, tables.own_rows)
        self._by_station, link_kwh = self._station_series(), link_kwh_of(simulator)
        self._values = members.sums(self._by_station)  # [series, slot, row]
        if link_kwh.any():
            own, taking_kwh = self._by_station, self._system.params[:, battery.CHARGE_KWH]
            self._values[[BUY, SELL]] = members.means(own[[BUY, SELL]])
            # PV that the links cannot carry is of no use to the others.
            passed_on_kwh = np.where(link_kwh > 0, link_kwh + taking_kwh / 2, np.inf)
            useful_kwh = own[DEMAND] + 1.5 * own[EVEN] + passed_on_kwh
            self._values[PV] = members.sums(np.minimum(own[PV], useful_kwh))
            self._values[PV, :, members.groups :] += SURE_LINKS * link_kwh[members.own_rows >= 0]
        # Means need a finite limit, and this one is too high for any guard to heed.
        most_kwh = 2 * (self._values[DEMAND] + tables.equipment[:, MOST])
        self._values[LIMIT] = np.minimum(self._values[LIMIT], most_kwh)

    def _station_series(self) -> Floats:
        """[series, slot, station]"""
        scenario, system, stays = self._scenario, self._system, self.stays
        slots, n = self._stop - self._first, system.stations
        found, window = np.zeros((SERIES, slots, n), np.float32), scenario.window(self._low, self._high)
        low, high = self._low - self._first, self._high - self._first
        found[BUY, low:high], found[SELL, low:high] = map(system.by_station, (window.buy, window.sell))
        found[DEMAND, low:high], found[PV, low:high] = window.demand_kwh, window.pv_kwh
        found[LIMIT] = np.minimum(scenario.connection_kwh[0], NO_LIMIT_KWH)
        if IMPORT in system.grid.side:
            found[LIMIT, low:high] = np.minimum(found[LIMIT, low:high], self._shares_kwh())
        # The observation after an episode's last slot repeats that slot.
        found[:OTHERS, high:] = found[:OTHERS, high - 1, None]

        def summed(at: Ints, kwh: Floats) -> Any:
            return np.bincount(at * n + stays.station, kwh, slots * n)[: slots * n].reshape(slots, n)

        stay_slots = stays.stated_stop - stays.first
        pace = np.minimum(stays.stated_kwh / stay_slots, stays.rate_kwh)
        found[ARRIVING], found[PACE] = summed(stays.first, pace * stay_slots), summed(stays.first, pace)
        found[POWER] = summed(stays.first, stays.rate_kwh)
        found[EVEN] = np.cumsum(found[PACE] - summed(np.minimum(stays.stated_stop, slots), pace), axis=0)
        np.maximum(found[EVEN], 0, out=found[EVEN])
        if system.nets_meters:
            members = np.unique(scenario.sharing.communities or [0] * n, return_inverse=True)[1]
            communities = Members(members.max() + 1, members, np.full(n, -1))
            found[OTHERS] = communities.sums(found[DEMAND] - found[PV] + found[EVEN])[:, members]
        return found

    def _shares_kwh(self) -> Floats:
        """[slot, station]: its part of its tightest row of the shared grid, by its equipment and opening demand."""
        grid, params, scenario = self._system.grid, self._system.params, self._scenario
        rows = np.flatnonzero(grid.side == IMPORT)
        sizes = (
            params[:, vehicles.CHARGERS] * params[:, vehicles.RATE_KWH] / 4 + params[:, battery.CHARGE_KWH]
        )
        sizes = sizes + scenario.window(self._origin, self._origin + 1).demand_kwh[0] + 1e-9
        rooms_kwh = scenario.grid.rooms_kw(self._low, self._high, rows) * scenario.slot_hours
        per_size = rooms_kwh / (abs(grid.weights[rows]) @ sizes + 1e-300)
        covers, kinds = np.unique(grid.weights[rows].T != 0, axis=0, return_inverse=True)
        least = [per_size[:, covered].min(axis=1, initial=np.inf) for covered in covers]
        return np.transpose(least)[:, kinds.ravel()] * sizes

    def fill_series(self) -> None:
        tables, page, step, scenario = self._tables, self._page, self._tables.step_slots, self._scenario
        tables.present[page] = self._values[:, self.now :][:, : self._page_slots].transpose(1, 2, 0)
        stays = scenario.stays
        stops = np.maximum.accumulate(
            np.append(0, stays.stop if stays.stated_stop is None else stays.stated_stop)
        )
        come = np.searchsorted(stays.first, self._origin + np.arange(self._page_slots), side="right")
        tables.last_stop[page] = stops[come] - self._origin

        by_step = sum(self._values[:, j::step] for j in range(step)).transpose(1, 2, 0) / step  # type: ignore[union-attr]
        readable = np.asarray(self._readable.reshape(-1, step).all(axis=1))
        week_s = scenario.week_seconds(self._first, self._stop)[::step]
        kept = (PAST_DAYS - 7) * tables.day_steps
        like = _like_days(week_s.tobytes(), readable.tobytes(), step * scenario.slot_hours, kept)
        tables.actual[page] = by_step[kept:].swapaxes(0, 1)
        usual = like @ by_step.reshape(len(by_step), -1)
        tables.usual[page] = usual.reshape(len(usual), -1, SERIES).swapaxes(0, 1)
        unread = np.flatnonzero(~readable[kept : PAST_DAYS * tables.day_steps])
        tables.actual[page][:, unread] = tables.usual[page][:, unread]  # so that they hold no news
        tables.has_usual[page] = np.diff(like.indptr) > 0
        self._fill_scales(by_step, readable)

    def _fill_scales(self, by_step: Floats, readable: Flags) -> None:
        """Each is of the last seven readable days before its step."""
        tables, week = self._tables, 7 * self._tables.day_steps
        scales, seen = tables.scales[self._page, :, week:].transpose(2, 1, 0), by_step[readable]
        stops = running_sums(readable)[PAST_DAYS * tables.day_steps : -1].astype(int)
        starts = np.maximum(stops - week, 0)

        def trailing_mean(values: Floats) -> Floats:
            sums = running_sums(values)
            return (sums[stops] - sums[starts]) / np.maximum(stops - starts, 1)[:, None]

        turnover = trailing_mean(seen[..., DEMAND] + seen[..., PV] / 2 + seen[..., ARRIVING])
        scales[SIZE] = np.maximum(turnover + tables.equipment[:, MOST] / 50, 1e-6)
        scales[HAS_PAST] = (stops - starts)[:, None] / week
        mean, last_week = trailing_mean(seen[..., BUY]), seen[starts[0] : stops[0], :, BUY]
        mean[stops == 0] = self._values[BUY, self.now]
        scales[MEAN_BUY], scales[MEDIAN_BUY] = mean, np.median(last_week, axis=0) if stops[0] else mean
        # The means that centre the deviation are those of each step's own week.
        sums, ends = running_sums(seen[..., BUY]), np.arange(1, len(seen) + 1)
        centres = (sums[1:] - sums[np.maximum(ends - week, 0)]) / np.minimum(ends, week)[:, None]
        scales[DEVIATION] = trailing_mean(abs(seen[..., BUY] - centres)) + abs(mean) / 20 + MIN_SPREAD

    def fill_trust(self) -> None:
        """From those that have left: the energy that they took, and the part of their stated stay that they kept."""
        tables, stays = self._tables, self.stays
        day_ends = self.now + self._day * np.arange(tables.trust.shape[1])
        kept = np.minimum((stays.stop - stays.first) / (stays.stated_stop - stays.first), 1)
        by_stay = np.column_stack([stays.kwh, stays.stated_kwh, kept * stays.kwh, kept**2 * stays.kwh])
        for row in np.unique(tables.rows[self._system.params[:, MISJUDGES] > 0]):
            own = np.flatnonzero(tables.rows[stays.station] == row)
            own = own[np.argsort(stays.stop[own], kind="stable")]
            gone = np.searchsorted(stays.stop[own], day_ends, side="right")
            kwh, stated_kwh, kept_kwh, squares_kwh = running_sums(by_stay[own])[gone].T + 1e-9
            mean = kept_kwh / kwh
            sure = mean - SURE_DEVIATIONS * np.sqrt(np.maximum(squares_kwh / kwh - mean**2, 0))
            found, weight = np.transpose([kwh / stated_kwh, sure]), (gone / (gone + FIRST_STAYS))[:, None]
            tables.trust[self._page, :, row] = weight * found.clip(0.2, 2) + (1 - weight) * FIRST_TRUST
        trust = tables.trust[self._page]
        trust[:, tables.groups :] = trust[:, tables.rows[tables.own_rows >= 0]]

    def fill_prices(self) -> None:
        """When each price is known: always by a timetable, or from its publication."""
        tables, scenario, origin = self._tables, self._scenario, self._origin
        known_from = tables.known_from[self._page, :, 7 * tables.day_steps :]
        known_from[:] = NEVER
        if scenario.tariff.published_at is not None:
            lasts = origin + (1 + np.arange(known_from.shape[1])) * tables.step_slots - 1
            stops = scenario.published_stops(origin, self._high)
            known_from[:] = np.searchsorted(stops, np.minimum(lasts, self._high - 1), side="right")[:, None]
        is_set = ~np.isnan(self._system.by_station(scenario.timetable(origin, origin + 1))[:, 0])
        is_set = np.broadcast_to(is_set, (2, self._system.stations))
        known_from *= (self._members.sums(~is_set) > 0).T[:, None]


@lru_cache(maxsize=16)  # random sites share a few calendars
def _like_days(week_s: bytes, readable: bytes, step_hours: float, first: int) -> Any:
    """The sparse matrix from a series by step to what is usual in each step from `first` on."""
    history = History(np.empty((0, 0)), np.frombuffer(week_s), step_hours, np.frombuffer(readable, bool))
    steps = len(history.readable)
    sources, weights = history.like_days(np.arange(first, steps), PAST_DAYS, DAY_WEIGHTS)
    return weight_matrix(sources, weights, steps).astype(np.float32)
