"""Keeps a page of the tables beside each of the simulator's, and tries ceilings on the weeks before it."""

from functools import cached_property

import numpy as np

from evshare.arrays import Flags
from evshare.controls.any_site import usual_peaks
from evshare.controls.any_site.span import Span
from evshare.controls.any_site.tables import (
    BUY,
    DEMAND,
    EVEN,
    LIMIT,
    NEVER,
    PV,
    SCALES,
    SERIES,
    STAYED,
    WEAR,
    Members,
    Tables,
    equipment_of,
    step_lengths,
)
from evshare.controls.ceilings.profile import NO_LIMIT_KWH, Pages
from evshare.envs.devices import battery

SETTLED_DAYS = 14  # with a shorter past the usual peaks are found anew each day, and after that each week


class TablePages(Pages):
    """The profile stays blank, as the orders guard the deadlines themselves."""

    row_hours = 1e6

    @cached_property
    def members(self) -> Members:
        return Members.of(self._simulator, self.groups)

    def _allocate(self, pages: int) -> None:
        super()._allocate(pages)
        self._profile.stations.least_room_kwh = self._profile.prices.mean_buy = NO_LIMIT_KWH
        simulator, system, members = self._simulator, self._simulator.system, self.members
        self._profile.stations.splits_slots = not simulator.codec.by_station
        step_slots, day_steps = step_lengths(system)
        slots, count, charges = simulator.page_rows, members.count, len(system.peak_prices)
        steps = 7 * day_steps + slots // step_slots + 2
        days = steps // day_steps - 6
        fits = min(days, SETTLED_DAYS + days // 7 + 1)
        by_step = (pages, count, steps)
        self.tables = Tables(
            step_slots=step_slots,
            day_steps=day_steps,
            **members._asdict(),
            equipment=equipment_of(simulator, members),
            charge_shares=members.means(system.charge_shares.T).T.copy(),
            present=np.zeros((pages, slots, count, SERIES), np.float32),
            last_stop=np.zeros((pages, slots), np.int64),
            period_stop=np.zeros((pages, slots), np.int64),
            actual=np.zeros((*by_step, SERIES), np.float32),
            usual=np.zeros((*by_step, SERIES), np.float32),
            has_usual=np.zeros((pages, steps), bool),
            known_from=np.zeros((*by_step, 2), np.int32),
            scales=np.zeros((*by_step, SCALES), np.float32),
            counts=np.zeros((pages, steps, charges), bool),
            busy_weeks=np.zeros((pages, count, charges, steps + 1)),
            trust=np.ones((pages, days, count, 2)),
            fit_of_day=np.zeros((pages, days), np.int64),
            spacing_kwh=np.zeros((pages, fits, count)),
            gains=np.zeros(
                (pages, fits, count, charges, usual_peaks.GAINS, usual_peaks.CEILINGS), np.float32
            ),
            alone_kwh=np.zeros((pages, fits, system.stations)),
        )

    def _fill(self, page: int, origin: int, rows: slice) -> None:
        span = PeakSpan(self._simulator, self.tables, page, origin)
        if self._simulator.system.misjudges:
            span.fill_trust()
        span.fill_series()
        span.fill_prices()
        if len(self._simulator.system.peak_prices):
            span.fill_peaks()


class PeakSpan(Span):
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
