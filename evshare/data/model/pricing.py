"""A scenario's tariffs on its slots: the prices, when they become known, and the demand charges."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from evshare.arrays import Flags, Floats, Ints, frozen
from evshare.data.model.checked import in_slots
from evshare.data.model.local_time import DAY_S, ROUNDING_S, local_seconds, time_zone
from evshare.data.model.own_tariffs import merged_charges, tariffs_in_force
from evshare.data.model.parts import MIN_SPREAD, Tariff
from evshare.data.model.peak_calendar import PeakCalendar, clock_windows, month_shares, month_start_s
from evshare.data.model.sharing_terms import AGREED
from evshare.data.model.slot_grid import Timing
from evshare.data.model.tariff_rules import MONTH_DAYS, MONTHS, DemandCharge
from evshare.data.model.terms import Terms


class Pricing(Timing):
    """The part of `Scenario` that turns its tariffs into arrays over slots.

    Where the stations' tariffs differ, every array of prices per kWh has a last axis of stations.
    """

    @cached_property
    def tariffs(self) -> tuple[Tariff, ...]:
        """The one that each station faces."""
        return tariffs_in_force(self.tariff, self.stations)

    @cached_property
    def has_own_tariffs(self) -> bool:
        """Whether any two stations face different ones."""
        return len(set(self.tariffs)) > 1

    def _uncut_prices(self, first: int, stop: int, read: Callable[..., Floats] = in_slots) -> Floats:
        distinct = set(self.tariffs)
        clock = self._period_clock(first, stop) if any(each.periods for each in distinct) else None
        found = {tariff: np.array(tariff.prices(first, stop, clock, read)) for tariff in distinct}
        if not self.has_own_tariffs:
            return found[self.tariffs[0]]
        return np.stack([found[tariff] for tariff in self.tariffs], axis=-1)

    def _period_clock(self, first: int, stop: int) -> Floats:
        return self._local_seconds(first, stop) + ROUNDING_S

    def prices(self, first: int, stop: int) -> tuple[Floats, Floats]:
        """The buy and sell prices that stations face in slots `first` up to `stop`: [slot], or [slot, station]."""
        buy, sell = self._uncut_prices(first, stop)
        return buy, np.minimum(sell, buy - MIN_SPREAD)

    @cached_property
    def common_buy(self) -> Floats:
        """The buy price of the scenario's own tariff in every slot, which sets the default cost of an excess."""
        return frozen(self.tariff.prices(0, self.slots, self._period_clock(0, self.slots))[0])

    @cached_property
    def connection_kwh(self) -> Floats:
        """[(import, export), station]: what each connection is rated for in a slot; infinite where it has no limit."""
        limits_kw = [(station.import_limit_kw, station.export_limit_kw) for station in self.stations]
        return frozen(np.nan_to_num(np.array(limits_kw, float), nan=np.inf).T * self.slot_hours)

    def terms(self, first: int, stop: int) -> Terms:
        """Each station's prices and limits in slots `first` up to `stop`. The arrays cannot be changed."""
        tables = *(np.c_[prices] for prices in self.prices(first, stop)), *self.connection_kwh
        return Terms(*(np.broadcast_to(table, (stop - first, len(self.stations))) for table in tables))

    def timetable(self, first: int, stop: int) -> Floats:
        """[(buy, sell), slot]: the prices that numbers and periods alone set, and NaN where a series has a part.

        The sell price is not yet held below the buy price.
        """
        return self._uncut_prices(first, stop, _unless_series)

    def agreed_prices(self, first: int, stop: int) -> Floats | None:
        """What a shared kWh earns in each slot, if the stations have agreed on that."""
        return in_slots(self.sharing.price, first, stop) if self.sharing.rule == AGREED else None

    def published_stops(self, first: int, stop: int) -> Ints:
        """For each of these slots, the first slot whose price is not yet known in it."""
        slots = np.arange(first, stop)
        if self.tariff.published_at is None:
            return slots + 1
        local_s = self._local_seconds(first, stop + int(3 * self.slots_per_day) + 1) + ROUNDING_S
        # An hour that the clock repeats takes nothing back.
        days, into_day_s = np.divmod(np.maximum.accumulate(local_s), DAY_S)
        last_day = (days + (into_day_s >= 3600 * self.tariff.published_at))[: len(slots)]
        return first + np.searchsorted(days, last_day, side="right")

    @cached_property
    def _charges(self) -> tuple[tuple[DemandCharge, ...], Floats]:
        if self.has_own_tariffs:
            return merged_charges(self.tariffs)
        charges = tuple(self.tariffs[0].demand_charges)
        return charges, np.ones((len(self.stations), len(charges)))

    @property
    def demand_charges(self) -> tuple[DemandCharge, ...]:
        """Of all stations. Where their tariffs differ, those with the same times are one, at the highest price."""
        return self._charges[0]

    @property
    def charge_shares(self) -> Floats:
        """[station, demand charge]: how much of its price the station pays. With one tariff, all are 1."""
        return frozen(self._charges[1])

    def fixed_charges(self, months: ArrayLike, days: ArrayLike) -> Floats:
        """[..., station]: what each meter pays for a time that is so many months, and so many days."""
        # Not from `tariffs`, in which two that differ only by these are one.
        own = [station.tariff or self.tariff for station in self.stations]
        per_month, per_day = np.transpose([(each.fixed_per_month, each.fixed_per_day) for each in own])
        return np.multiply.outer(months, per_month) + np.multiply.outer(days, per_day)

    def peak_slots(self, first: int, stop: int) -> Flags:
        """[slot, demand charge]: whether the slot counts towards that charge's peak."""
        counts = np.zeros((stop - first, len(self.demand_charges)), bool)
        for k, charge in enumerate(self.demand_charges):
            counts[:, k] = self.slots_of(charge, first, stop)
        return counts

    def slots_of(self, charge: DemandCharge, first: int, stop: int) -> Flags:
        """Whether each of these slots counts towards its peak."""
        return charge.matches(self._period_clock(first, stop))

    def peak_prices(self, first: ArrayLike, slots: int) -> Floats:
        """[..., demand charge]: the price of a kW of peak in `slots` slots from `first`, which may be an array.

        It is per_kw_month × days / 30, where only the days in the charge's months count. With bills by the
        month, it is the sum over the months.
        """
        charges = self.demand_charges
        if self.tariff.billing == "month":
            sums = [
                self.billing_periods(each, each + slots)[1].sum(axis=0) for each in np.ravel(first).tolist()
            ]
            return np.reshape(sums, (*np.shape(first), len(charges)))
        billed_slots = np.full((*np.shape(first), len(charges)), float(slots))
        for k, charge in enumerate(charges):
            if charge.season != MONTHS:
                edges, months = self._month_runs
                so_far = np.append(0, np.cumsum(np.diff(edges) * np.isin(months, charge.season)))
                before, after = np.interp([first, np.add(first, slots)], edges, so_far)
                billed_slots[..., k] = after - before
        return billed_slots / self.slots_per_day / MONTH_DAYS * [charge.per_kw_month for charge in charges]

    def billing_periods(self, first: int, stop: int) -> tuple[Ints, Floats]:
        """The `edges` and `prices` of a `PeakCalendar`."""
        if self.tariff.billing != "month":
            return np.array([0, stop - first]), self.peak_prices(first, stop - first)[None]
        starts, months = self._month_runs
        edges = np.concatenate([[first], starts[(first < starts) & (starts < stop)], [stop]])
        shares = month_shares(np.array([self._billing_clock_s(slot) for slot in edges.tolist()]))
        month = months[np.searchsorted(starts[:-1], edges[:-1], side="right") - 1]
        prices = [
            charge.per_kw_month * shares * np.isin(month, charge.season) for charge in self.demand_charges
        ]
        return edges - first, np.reshape(prices, (-1, len(shares))).T

    def _billing_clock_s(self, slot: int) -> float:
        """The local time of a slot's start. A month's first slot counts from midnight, however late it begins."""
        slot_s = 60 * self.slot_minutes
        utc_s = self.start.timestamp() + slot * slot_s - np.array([slot_s if slot else 1.0, 0.0])
        local_s = local_seconds(utc_s, time_zone(self.timezone)) + ROUNDING_S
        before_s, month_s = month_start_s(local_s)
        return month_s if month_s > before_s else local_s[1]

    @property
    def window_slots(self) -> Ints:
        """For each demand charge. Where a window is no whole number of slots, each slot is its own."""
        return np.array([charge.window_slots(self.slot_minutes) or 1 for charge in self.demand_charges], int)

    def peak_calendar(self, first: int, stop: int) -> PeakCalendar:
        sizes = self.window_slots
        places, lengths = np.zeros((stop - first, len(sizes)), int), np.ones((stop - first, len(sizes)), int)
        for k in np.flatnonzero(sizes > 1):
            margin = 2 * sizes[k]  # holds the rest of the first and last windows
            local_s = self._local_seconds(first - margin, stop + margin) + ROUNDING_S
            windows = clock_windows(local_s, 60 * self.slot_minutes, sizes[k])
            places[:, k], lengths[:, k] = (each[margin:-margin] for each in windows)
        return PeakCalendar(
            self.peak_slots(first, stop), places, lengths, sizes, *self.billing_periods(first, stop)
        )

    @cached_property
    def _month_runs(self) -> tuple[Ints, Ints]:
        """The slots at which a month begins or the data ends, and the months between them."""
        months = self.months(0, self.slots)
        edges = np.flatnonzero(np.diff(months, prepend=0, append=0))
        return edges, months[edges[:-1]]

    def carbon(self, first: int, stop: int) -> Floats | None:
        """kg per kWh imported in each slot, if the tariff states it."""
        return None if self.tariff.carbon is None else in_slots(self.tariff.carbon, first, stop)


def _unless_series(price: Any, first: int, stop: int) -> Floats:
    return np.full(stop - first, np.nan if isinstance(price, np.ndarray) else price)
