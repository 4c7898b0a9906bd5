"""What each group of linked stations has seen, and what is usual for it, in steps of about half an hour.

No action changes these tables, so they are filled a page at a time. They hold the whole page, and it is `outlook`
that reads nothing before its time.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.controls.any_site import usual_peaks
from evshare.controls.ceilings import past_needs
from evshare.controls.ceilings.profile import DAY_WEIGHTS, NO_LIMIT_KWH, PAST_DAYS, Pages, running_sums
from evshare.data.model.grid_rows import IMPORT
from evshare.data.model.parts import MIN_SPREAD
from evshare.envs.devices import battery, vehicles
from evshare.envs.devices.connection import RATED_IMPORT_KWH
from evshare.envs.devices.drivers import MISJUDGES
from evshare.envs.simulator import Simulator
from evshare.forecasting.history import History, readable_slots, weight_matrix

STEP_HOURS = 0.5
SETTLED_DAYS = 14  # with a shorter past the usual peaks are found anew each day, and after that each week
SURE_LINKS = 0.85  # the share of its links that a station counts on
SURE_DEVIATIONS = 1.5  # below the mean part of their stated stay that drivers keep
NEVER = 2**30
ASKED, STAYED = range(2)
FIRST_TRUST, FIRST_STAYS = (1.0, 0.5), 10  # before any driver has left; and how many stays that counts for
# The series, in kWh per slot or per kWh. OTHERS is the net load of a community that shares over the grid. The vehicles
# that arrive in a slot ask for ARRIVING, which is PACE a slot if spread over their stays, and can take POWER. EVEN is
# the pace of all that are there.
BUY, SELL, DEMAND, PV, LIMIT, OTHERS, ARRIVING, PACE, POWER, EVEN, SERIES = range(11)
# Of the week before a step: the turnover, the price with its deviation and median, and the readable share.
SIZE, MEAN_BUY, DEVIATION, MEDIAN_BUY, HAS_PAST, SCALES = range(6)
# Of a group's equipment. The battery's energy is what it can give, and its powers are kWh per slot.
FULL, GIVING, TAKING, ROUND_TRIP, WEAR, UNMET_PRICE, MOST, FEE, PARTS = range(9)


class Members(NamedTuple):
    """Which stations each row holds, as in `Tables`."""

    groups: int
    rows: Ints
    own_rows: Ints

    @classmethod
    def of(cls, simulator: Simulator, groups: Ints) -> "Members":
        system, params = simulator.system, simulator.system.params.T
        rows, link_kwh = np.unique(groups, return_inverse=True)[1], _link_kwh(simulator)
        most_kwh = params[vehicles.CHARGERS] * params[vehicles.RATE_KWH] + 2 * params[battery.CHARGE_KWH]
        is_bound = np.isfinite(params[RATED_IMPORT_KWH]) | bool(len(system.peak_prices))
        has_row, count = is_bound & (link_kwh > 0) & (link_kwh < most_kwh), int(rows.max()) + 1
        return cls(count, rows, np.where(has_row, count + has_row.cumsum() - 1, -1))

    @property
    def count(self) -> int:  # type: ignore[override]
        return max(self.groups, int(self.own_rows.max()) + 1)

    def sums(self, by_station: Floats) -> Floats:
        """Over the last axis. It is a new array unless no station is linked."""
        if self.groups == len(self.rows):
            return by_station
        found = np.zeros((*by_station.shape[:-1], self.count), np.result_type(by_station, np.float32))
        for i, row in enumerate(self.rows):
            found[..., row] += by_station[..., i]
        found[..., self.groups :] = by_station[..., self.own_rows >= 0]
        return found

    def means(self, by_station: Floats) -> Floats:
        return self.sums(by_station) / self.sums(np.ones(len(self.rows)))


def _link_kwh(simulator: Simulator) -> Floats:
    return simulator.system.network.capacity_kwh * (simulator.sharing == "links")


class Tables(NamedTuple):
    """Steps are counted from a week before their page.

    The first rows are the groups of linked stations. Then each station whose links may be too weak has a row of its
    own, in which what they carry counts as PV.
    """

    step_slots: int
    day_steps: int
    groups: int
    rows: Ints  # of each station's group
    own_rows: Ints  # of each station itself, or −1
    equipment: Floats  # [row, PARTS]; FEE is negative unless it shares over the grid
    charge_shares: Floats  # [row, demand charge]: the mean share that its stations pay
    present: Floats  # [page, slot, row, series]
    last_stop: Ints  # [page, slot]: when the vehicles that have come will all have left, by what they stated
    period_stop: Ints  # [page, slot]: the end of its billing period
    actual: Floats  # [page, row, step, series]
    usual: Floats  # the same, from the days before that step
    has_usual: Flags  # [page, step]
    known_from: Ints  # [page, row, step, BUY or SELL]: the page's slot from which that price is announced
    scales: Floats  # [page, row, step, SCALES]
    counts: Flags  # [page, step, demand charge]
    busy_weeks: Floats  # [page, row, demand charge, step]: the counted load before it, in weeks like the last
    trust: Floats  # [page, day, row, ASKED or STAYED]: the share of what drivers state that can be counted on
    fit_of_day: Ints  # [page, day]
    spacing_kwh: Floats  # [page, fit, row], of the ceilings that were tried; 0 with no past
    gains: Floats  # [page, fit, row, demand charge, GAINS, ceiling]
    alone_kwh: Floats  # [page, fit, station]: about the peak that it would have without its links


class TablePages(Pages):
    """The profile stays blank, as the orders guard the deadlines themselves."""

    row_hours = 1e6

    def _allocate(self, pages: int) -> None:
        super()._allocate(pages)
        self._profile.stations.least_room_kwh = self._profile.prices.mean_buy = NO_LIMIT_KWH
        simulator, system = self._simulator, self._simulator.system
        self._profile.stations.splits_slots = not simulator.codec.by_station
        members = Members.of(simulator, self._groups)
        step_slots = max(round(STEP_HOURS / system.slot_hours), 1)
        day_steps = max(round(system.slots_per_day / step_slots), 1)
        slots, count, charges = simulator.page_rows, members.count, len(system.peak_prices)
        steps = 7 * day_steps + slots // step_slots + 2
        days = steps // day_steps - 6
        fits = min(days, SETTLED_DAYS + days // 7 + 1)
        self.tables = Tables(
            step_slots,
            day_steps,
            *members,
            _equipment(simulator, members),
            members.means(system.charge_shares.T).T.copy(),
            np.zeros((pages, slots, count, SERIES), np.float32),
            *np.zeros((2, pages, slots), np.int64),
            *np.zeros((2, pages, count, steps, SERIES), np.float32),
            np.zeros((pages, steps), bool),
            np.zeros((pages, count, steps, 2), np.int32),
            np.zeros((pages, count, steps, SCALES), np.float32),
            np.zeros((pages, steps, charges), bool),
            np.zeros((pages, count, charges, steps + 1)),
            np.ones((pages, days, count, 2)),
            np.zeros((pages, days), np.int64),
            np.zeros((pages, fits, count)),
            np.zeros((pages, fits, count, charges, usual_peaks.GAINS, usual_peaks.CEILINGS), np.float32),
            np.zeros((pages, fits, system.stations)),
        )

    def _fill(self, page: int, origin: int, rows: slice) -> None:
        span = _Span(self._simulator, self.tables, page, origin)
        if self._simulator.system.misjudges:
            span.fill_trust()
        span.fill_series()
        span.fill_prices()
        if len(self._simulator.system.peak_prices):
            span.fill_peaks()


def _equipment(simulator: Simulator, members: Members) -> Floats:
    system, params = simulator.system, simulator.system.params.T
    full = (params[battery.MAX_KWH] - params[battery.MIN_KWH]) * params[battery.ETA_DISCHARGE]
    charging = params[vehicles.CHARGERS] * params[vehicles.RATE_KWH]
    round_trip = params[battery.ETA_CHARGE] * params[battery.ETA_DISCHARGE]
    found = members.sums(
        np.array(
            [
                *(full, params[battery.DISCHARGE_KWH], params[battery.CHARGE_KWH]),
                *(full * round_trip, full * params[battery.WEAR], charging * params[vehicles.UNMET_PRICE]),
                *(charging, charging),
            ]
        ),
    )
    found[[ROUND_TRIP, WEAR]] /= found[FULL] + 1e-300
    found[ROUND_TRIP, found[FULL] == 0] = 1
    found[UNMET_PRICE] /= found[MOST] + 1e-300
    found[MOST] += found[TAKING]
    found[FEE] = simulator.scenario.sharing.fee if system.nets_meters else -1
    return found.T.copy()


class _Span:
    """The data around one page. Slots are counted from PAST_DAYS before it, so the page begins at `now`."""

    def __init__(self, simulator: Simulator, tables: Tables, page: int, origin: int) -> None:
        self._scenario = scenario = simulator.scenario
        self._system, self._tables, self._page, self._origin = simulator.system, tables, page, origin
        self._day = tables.day_steps * tables.step_slots
        self.now = PAST_DAYS * self._day
        self._first, self._page_slots = origin - self.now, simulator.page_rows
        self._stop = origin + (tables.has_usual.shape[1] - 7 * tables.day_steps) * tables.step_slots
        # Outside the data each series holds its nearest value, which no forecast reads.
        in_play = [origin // scenario.episode_slots, *simulator.starts.episodes]
        self._readable = readable_slots(scenario, self._first, self._stop, in_play)
        self._low = max(self._first, 0)
        self._high = min(origin + self._page_slots - 1, scenario.episode_count * scenario.episode_slots)
        self.stays = past_needs.readable_stays(scenario, self._system, self._first, self._readable)
        self._members = members = Members(tables.groups, tables.rows, tables.own_rows)
        self._by_station, link_kwh = self._station_series(), _link_kwh(simulator)
        self._values = members.sums(self._by_station)  # [series, slot, row]
        if link_kwh.any():
            own, taking_kwh = self._by_station, self._system.params[:, battery.CHARGE_KWH]
            self._values[[BUY, SELL]] = members.means(own[[BUY, SELL]])
            # PV that the links cannot carry is of no use to the others.
            useful_kwh = (
                own[DEMAND] + 1.5 * own[EVEN] + np.where(link_kwh > 0, link_kwh + taking_kwh / 2, np.inf)
            )
            self._values[PV] = members.sums(np.minimum(own[PV], useful_kwh))
            self._values[PV, :, members.groups :] += SURE_LINKS * link_kwh[members.own_rows >= 0]
        self._values[LIMIT] = np.minimum(
            self._values[LIMIT], 2 * (self._values[DEMAND] + tables.equipment[:, MOST])
        )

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
        found[:OTHERS, high:] = found[:OTHERS, high - 1, None]

        def summed(at: Ints, kwh: Floats) -> Floats:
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
        readable = self._readable.reshape(-1, step).all(axis=1)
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
        for row in np.unique(tables.rows[self._system.params[:, MISJUDGES] > 0]):
            own = np.flatnonzero(tables.rows[stays.station] == row)
            own = own[np.argsort(stays.stop[own], kind="stable")]
            gone = np.searchsorted(stays.stop[own], day_ends, side="right")
            by_stay = np.column_stack([stays.kwh, stays.stated_kwh, kept * stays.kwh, kept**2 * stays.kwh])[
                own
            ]
            kwh, stated_kwh, kept_kwh, squares_kwh = running_sums(by_stay)[gone].T + 1e-9
            mean = kept_kwh / kwh
            sure = mean - SURE_DEVIATIONS * np.sqrt(np.maximum(squares_kwh / kwh - mean**2, 0))
            found, weight = np.transpose([kwh / stated_kwh, sure]), (gone / (gone + FIRST_STAYS))[:, None]
            tables.trust[self._page, :, row] = weight * found.clip(0.2, 2) + (1 - weight) * FIRST_TRUST
        tables.trust[self._page, :, tables.groups :] = tables.trust[self._page][
            :, tables.rows[tables.own_rows >= 0]
        ]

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

    def fill_peaks(self) -> None:
        tables, page, now, step = self._tables, self._page, self.now, self._tables.step_slots
        scenario, week = self._scenario, 7 * self._day
        counts = scenario.peak_slots(self._origin, max(self._stop, self._origin + week))
        tables.counts[page, 7 * tables.day_steps :] = counts[: self._stop - self._origin : step]
        edges = (
            scenario.billing_periods(self._origin, self._high)[0] if self._system.is_monthly else [0, NEVER]
        )
        tables.period_stop[page] = np.append(edges[1:-1], NEVER)[
            np.searchsorted(edges[1:-1], np.arange(self._page_slots), side="right")
        ]
        self._fill_busy_weeks()
        fit, fits = -1, tables.spacing_kwh.shape[1]
        for day in range(tables.fit_of_day.shape[1]):
            end = now + day * self._day
            readable = self._readable[:end].copy()
            readable[: end - now] = False
            is_due = day % 7 == 0 or (day < SETTLED_DAYS and readable.sum() < SETTLED_DAYS * self._day)
            if is_due and fit + 1 < fits and self._first + end < self._high:
                fit += 1
                # A charge whose season is only beginning is tried on the weeks before it.
                coming = scenario.peak_slots(self._first + end, self._first + end + week) if day else counts
                self._fit(fit, readable, coming[(np.arange(end) - end) % week])
            tables.fit_of_day[page, day] = fit

    def _fill_busy_weeks(self) -> None:
        """Peaks come in busy hours, so each step weighs by the square of its load in the last readable week."""
        tables, week = self._tables, 7 * self._day
        load_kwh = np.ones((week, self._members.count))
        for stop in range(self.now, 0, -week):
            if self._readable[stop - week : stop].all():
                load_kwh = self._values[[DEMAND, EVEN], stop - week : stop].sum(axis=0, dtype=float)
                break
        weights = load_kwh[:: tables.step_slots].T ** 2
        weights += weights.mean(axis=1, keepdims=True) / 20 + 1e-12
        counts = tables.counts[self._page].T
        counted = weights[:, None, np.arange(counts.shape[1]) % weights.shape[1]] * counts
        first_week = counted[..., weights.shape[1] : 2 * weights.shape[1]]
        # Where little of the first week counts, a tenth of a week's load stands for it.
        a_week = (
            np.maximum(first_week.mean(axis=2), weights.mean(axis=1, keepdims=True) / 10) * weights.shape[1]
        )
        tables.busy_weeks[self._page, ..., 1:] = counted.cumsum(axis=2) / a_week[..., None]

    def _fit(self, fit: int, readable: Flags, counts: Flags) -> None:
        """Try the ceilings on the readable slots, up to the last of `readable`."""
        tables, page, end = self._tables, self._page, len(readable)
        tables.spacing_kwh[page, fit] = tables.gains[page, fit] = tables.alone_kwh[page, fit] = 0
        if not readable.any():
            return
        past = slice(int(readable.argmax()) // self._day * self._day, end)
        readable, counts, own = readable[past], counts[past], self._by_station[:, past]
        load_kwh = (own[DEMAND] - own[PV] + own[EVEN])[readable].T.copy()
        giving_kwh = self._system.params[:, battery.DISCHARGE_KWH]
        alone_kwh = load_kwh.mean(axis=1) + 2.3 * load_kwh.std(axis=1)
        tables.alone_kwh[page, fit] = np.maximum(alone_kwh - giving_kwh / 2, abs(alone_kwh) / 10)

        stayed = tables.trust[page, (end - self.now) // self._day, tables.rows, STAYED]
        rows = tables.rows, tables.own_rows
        steps_kwh = usual_peaks.envelopes(self.stays, stayed, *rows, end, self._system.slot_hours)[:, past]
        weights = readable * (7 * self._day / readable.sum())
        for row, values in enumerate(self._values[:, past].transpose(2, 0, 1)):
            net_kwh = (values[DEMAND] - values[PV]) * readable
            limit_kwh = np.where(readable, values[LIMIT], NO_LIMIT_KWH)
            at_once_kwh = net_kwh + steps_kwh[row, :, usual_peaks.EARLIEST] @ np.ones(usual_peaks.CLASSES)
            top_kwh = min(at_once_kwh.max(), 2 * (net_kwh + values[EVEN] * readable).max())
            if top_kwh <= 0:
                continue
            tables.spacing_kwh[page, fit, row] = spacing_kwh = 1.1 * top_kwh / (usual_peaks.CEILINGS - 1)
            premiums = usual_peaks.price_premiums(values[BUY].reshape(-1, self._day), readable)
            stored = tables.equipment[row, :WEAR].astype(np.float32)
            for k in np.flatnonzero(tables.charge_shares[row] * counts.any(axis=0)):
                spacings = np.where(counts[:, k] & readable, spacing_kwh, -1)
                tables.gains[page, fit, row, k] = usual_peaks.gains(
                    steps_kwh[row], net_kwh, limit_kwh, spacings, weights, premiums, stored
                )


@lru_cache(maxsize=16)  # random sites share a few calendars
def _like_days(week_s: bytes, readable: bytes, step_hours: float, first: int) -> Any:
    """The sparse matrix from a series by step to what is usual in each step from `first` on."""
    history = History(np.empty((0, 0)), np.frombuffer(week_s), step_hours, np.frombuffer(readable, bool))
    steps = len(history.readable)
    sources, weights = history.like_days(np.arange(first, steps), PAST_DAYS, DAY_WEIGHTS)
    return weight_matrix(sources, weights, steps).astype(np.float32)
