"""Each device as segments of its station's curve, and back from the market's outcome to a decision.

A controller bids a value v for a stored kWh and a price μ for a unit of shedding ratio. At real stations
it may also bid what each vehicle's energy is worth, and what a higher peak costs.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import borrowing, compiled
from evshare.data.model.peak_calendar import PeakCalendar
from evshare.data.model.terms import Terms
from evshare.envs import EVShareEnv, System
from evshare.envs.devices.battery import (
    CHARGE_KWH,
    DISCHARGE_KWH,
    ETA_CHARGE,
    ETA_DISCHARGE,
    WEAR,
    battery_room_kwh,
)
from evshare.envs.devices.connection import CURTAILS, LOST_PRICE
from evshare.envs.devices.demand import ALPHA
from evshare.envs.devices.shared_grid import station_sizes_kw
from evshare.envs.devices.vehicles import CHARGERS, FIRST_CHARGER, RATE_KWH, UNMET_PRICE, own_rates_kwh
from evshare.envs.fields import BUDGET, DEMAND, FLEXIBLE, PV, ROUNDING, STORED
from evshare.envs.quantities import Decision, Reading
from evshare.envs.terms import present_terms
from evshare.forecasting.price_scale import PEAK_USE
from evshare.planning.case import Plan
from evshare.policies.market.curves import KWH, SEGMENT_COLUMNS, own_price, put, put_fixed
from evshare.policies.market.protocol import Clearing
from evshare.policies.vehicle_segments import (
    Fleet,
    add_giving,
    add_taking,
    outcome_kwh,
    prices_by_laxity,
    split_off_due,
)

# Columns of a bid. VALUE_FALL is how much v falls with each further kWh stored.
VALUE, VALUE_FALL, SHED_PRICE, MOST_SHED_RATIO, BID_COLUMNS = range(5)

# The segments of a curve. The paper's stations have PAPER_SEGMENTS. At real ones, IMPORT is followed by one more
# for each demand charge, and then by those of a `Fleet`. DUE is what the vehicles cannot put off.
FIXED, CHARGE, DISCHARGE, SHED, CURTAIL, EXPORT, LOST, DUE, IMPORT = range(9)
PAPER_SEGMENTS = CURTAIL


def last_resort_price(system: System) -> float:
    return float(system.params[:, [LOST_PRICE, UNMET_PRICE]].max())


def curve_parts(system: System, terms: Terms | None) -> tuple[bool, bool]:
    """Whether the curves must hold the grid, whose price has steps; and whether they have more than PAPER_SEGMENTS."""
    has_limits = terms.has_limits if terms else "station with limits" in system.groups()
    closed = has_limits or any(
        (len(system.peak_prices), system.nets_meters, system.grid.rows, system.has_own_tariffs)
    )
    return closed, closed or bool(system.chargers or system.params[:, CURTAILS].any())


def import_shares(system: System) -> Floats:
    """[row, station]: its part of the room of each row that bounds its import, and 0 for the other rows."""
    if not (grid := system.grid).rows:
        return np.empty((0, system.stations))
    sizes_kw = station_sizes_kw(system) + 1e-9
    return (grid.weights > 0) * sizes_kw / (abs(grid.weights) @ sizes_kw)[:, None]


def grid_segments(charges: int) -> Ints:
    return np.array([EXPORT, *range(IMPORT, IMPORT + 1 + charges)])


def own_part(values: Any, i: int) -> Any:
    """Of one value for all stations, or one for each: the same for a community of station i alone."""
    return values[i : i + 1].copy() if np.ndim(values) else values


class Peaks(NamedTuple):
    """[station, demand charge]: import above `free_kw` costs `step` more per kWh."""

    free_kw: Floats
    step: Floats
    slot_kwh: Floats | None = None  # [station]: this slot's part of a window, in place of an even one


@dataclass(frozen=True, eq=False)
class BidSegments:
    """Builds the curves of some stations: of all, or of the one that `for_station` picks."""

    params: Floats
    slot_hours: float
    terms: Terms  # of the episode
    has_connection: bool  # whether the curves have more than PAPER_SEGMENTS
    closed: bool  # whether the curves hold the grid, which has limits or steps
    link_kwh: Floats  # the most that each station's links carry in a slot
    last_resort: float  # the price of lost load; one for all, so that none loses load to supply another
    peak_steps: Floats  # [slot, demand charge]: the usual price per kWh of a higher peak
    charge_shares: Floats  # [station, demand charge]: what it pays of that
    calendar: PeakCalendar
    discharges: bool  # whether any vehicle may
    charger_fields: list[str]
    room_shares: Floats  # [row of the shared grid, station]: see `import_shares`

    @classmethod
    def of(cls, env: EVShareEnv) -> "BidSegments":
        """For the episode in hand, or before there is one, for the scenario's first."""
        system = env.system
        calendar = env.peak_calendar() if env.resets else env.scenario.peak_calendar(0, system.episode_slots)
        prices = np.repeat(calendar.prices, np.diff(calendar.edges), axis=0)
        steps = prices / (system.slot_hours * np.maximum(PEAK_USE * calendar.slots_left, 1))
        terms = env.terms() if env.resets else env.scenario.terms(0, system.episode_slots).unpriced()
        closed, has_connection = curve_parts(system, terms)
        return cls(
            system.params,
            system.slot_hours,
            terms,
            has_connection,
            closed,
            system.network.capacity_kwh,
            last_resort_price(system),
            steps,
            system.charge_shares,
            calendar,
            system.lends,
            system.charger_fields,
            import_shares(system),
        )

    def for_station(self, i: int) -> "BidSegments":
        params = self.params[i : i + 1].copy()
        params[0, FIRST_CHARGER] = 0
        terms = self.terms.at(np.s_[:, i : i + 1])
        link_kwh, shares = self.link_kwh[i : i + 1].copy(), self.room_shares[:, i : i + 1].copy()
        own = replace(self, params=params, terms=terms, link_kwh=link_kwh, room_shares=shares)
        return replace(own, charge_shares=self.charge_shares[i : i + 1].copy())

    def own_reading(self, i: int, reading: Reading) -> Reading:
        """What station i's own meters show, and its own prices."""
        own = {"stations": reading.stations[i : i + 1]}
        first, count = self.params[i, [FIRST_CHARGER, CHARGERS]].astype(int)
        parts = dict.fromkeys(self.charger_fields, slice(first, first + count)) | dict.fromkeys(
            ("peak_counts", "room_kw"), slice(None)
        )
        parts |= dict.fromkeys(("peak_kw", "window_kwh"), slice(i, i + 1))
        own |= {
            key: values[part] for key, part in parts.items() if (values := getattr(reading, key)) is not None
        }
        return Reading(reading.slot, own_part(reading.buy, i), own_part(reading.sell, i), **own)

    def sure_import_kwh(self, reading: Reading) -> Floats:
        """What each station can count on importing in this slot: its limit, or its part of a shared room."""
        limit_kwh = Terms(*present_terms(self.terms, reading)).import_kwh
        if reading.room_kw is None:
            return limit_kwh
        shares, room_kwh = self.room_shares, reading.room_kw[:, None] * self.slot_hours
        parts_kwh = np.multiply(shares, room_kwh, out=np.full(shares.shape, np.inf), where=shares > 0)
        return np.minimum(limit_kwh, parts_kwh.min(axis=0))

    @property
    def first_vehicle(self) -> int:
        return IMPORT + 1 + self.peak_steps.shape[1]

    @cached_property
    def _ratings_kwh(self) -> Floats:
        return np.repeat(self.params[:, RATE_KWH], self.params[:, CHARGERS].astype(int))

    def fleet(self, reading: Reading) -> Fleet:
        rate_kwh = self._ratings_kwh
        if reading.max_kw is not None:
            rate_kwh = own_rates_kwh(rate_kwh, reading.max_kw, self.slot_hours)
        need_kwh, slots_left = (
            (rate_kwh, rate_kwh) if reading.need_kwh is None else (reading.need_kwh, reading.slots_left)
        )
        return Fleet(self.params, need_kwh, slots_left, rate_kwh, self.first_vehicle, 1 + self.discharges)

    def planned_peaks(self, plan: Plan, planned_at: int, slot: int, repaid_slots: int = 1) -> Peaks:
        """Import above the plan's ceiling must pay for the demand charge within so many slots, or within its window."""
        calendar, charges = self.calendar, self.peak_steps.shape[1]
        period = calendar.period_of(slot)
        free_kw = plan.ceiling_kw[:, (period - calendar.period_of(planned_at)) * charges :][:, :charges]
        hours = np.maximum(calendar.window_slots, repaid_slots) * self.slot_hours
        return Peaks(free_kw, self.charge_shares * calendar.prices[period] / hours)

    def usual_steps(self, slot: int) -> Floats:
        """[station, demand charge]: the usual price per kWh of a higher peak."""
        return self.charge_shares * self.peak_steps[min(slot, len(self.peak_steps) - 1)]

    def curves(
        self,
        reading: Reading,
        bids: Floats,
        bounded: bool = True,
        vehicle_prices: Floats | float | None = None,
        peaks: Peaks | None = None,
        due_price: Floats | None = None,
        refill_prices: Floats | None = None,
    ) -> Floats:
        """`bounded` keeps stored energy within its range. `vehicle_prices` is [charger, (low, high)]; or the
        price at which a vehicle with time to spare charges, by default the buy price. With a `due_price` for each
        station, what its vehicles cannot put off is bid at that, and their own prices are for the rest. Vehicles
        discharge only given `refill_prices`: [charger, (low, high)], what it would cost to take that energy again."""
        params, (_, buy, sell, stations) = self.params, reading
        if not self.has_connection:
            return make_curves(params, stations, buy, sell, bids, bounded, PAPER_SEGMENTS)
        width = self.first_vehicle + (1 + self.discharges) * int(params[:, CHARGERS].max())
        curves = make_curves(params, stations, buy, sell, bids, bounded, width)
        if reading.need_kwh is not None:
            fleet = self.fleet(reading)
            if not isinstance(vehicle_prices, np.ndarray):
                calm = buy if vehicle_prices is None else vehicle_prices
                vehicle_prices = prices_by_laxity(fleet, calm, self.slot_hours)
            add_taking(curves, fleet, vehicle_prices)
            if due_price is not None:
                split_off_due(curves, fleet, DUE, due_price)
            if self.discharges and refill_prices is not None:
                add_giving(curves, fleet, reading.lendable_kwh, refill_prices)
        self._add_connection(curves, reading, peaks, 0.0 if due_price is None else due_price.max())
        return curves

    def curves_around(
        self, reading: Reading, position_kwh: Floats, shed_kwh: Floats, peaks: Peaks | None
    ) -> Floats:
        """For devices that are settled already: only curtailing, the grid and the flows are left to the market."""
        curves = np.zeros((len(self.params), self.first_vehicle, SEGMENT_COLUMNS))
        for i, kwh in enumerate(position_kwh):
            put_fixed(curves, i, FIXED, kwh)
        self._add_connection(curves, reading, peaks)
        curves[:, LOST, KWH] = np.minimum(curves[:, LOST, KWH] + shed_kwh, 0)
        return curves

    def _add_connection(
        self, curves: Floats, reading: Reading, peaks: Peaks | None, dearest_bid: float = 0.0
    ) -> None:
        """Load is never lost to meet a bid, however dear."""
        free_kwh = steps = np.empty((len(self.params), 0))
        if reading.peak_kw is not None:
            slot = min(reading.slot, len(self.peak_steps) - 1)
            free_kw, step, slot_kwh = peaks or Peaks(reading.peak_kw, self.usual_steps(slot))
            free_kwh = np.maximum(free_kw, reading.peak_kw) * self.slot_hours
            if reading.window_kwh is not None:  # what is left of a window goes evenly to its slots
                size, place = self.calendar.window_length[slot], self.calendar.window_place[slot]
                even_kwh = np.maximum(free_kwh * size - reading.window_kwh, 0) / (size - place)
                free_kwh = even_kwh if slot_kwh is None else np.where(size > 1, slot_kwh[:, None], even_kwh)
            steps = step * reading.peak_counts
        grid = (
            present_terms(self.terms, reading),
            self.closed,
            self.link_kwh,
            max(self.last_resort, dearest_bid),
        )
        add_connection(curves, self.params, reading.stations, *grid, free_kwh, steps)
        # Only a station's own connection loses load, and a shared limit does not.
        if reading.room_kw is not None:
            spare_kwh = reading.stations[:, PV] + Terms(*grid[0]).import_kwh
            curves[:, LOST, KWH] = np.minimum(curves[:, LOST, KWH] + spare_kwh, 0)

    def decision(self, reading: Reading, clearing: Clearing) -> Decision:
        outcome, flow_kwh = clearing
        battery_kwh, shed_ratio = battery_and_shedding(outcome, reading.stations)
        if not self.has_connection:
            return Decision(battery_kwh, shed_ratio, flow_kwh)
        pv_kwh, vehicle_kwh = reading.stations[:, PV], None
        curtail_ratio = np.divide(outcome[:, CURTAIL], pv_kwh, out=np.zeros(len(pv_kwh)), where=pv_kwh > 0)
        if reading.need_kwh is not None and outcome.shape[1] > self.first_vehicle + 1:
            vehicle_kwh = outcome_kwh(outcome, self.fleet(reading), DUE)
        return Decision(
            battery_kwh, shed_ratio, flow_kwh, vehicle_kwh=vehicle_kwh, curtail_ratio=curtail_ratio
        )


@compiled
def battery_prices(params: Floats, i: int, value: float) -> tuple[float, float]:
    """Station i charges below the first price and discharges above the second."""
    return params[i, ETA_CHARGE] * value - params[i, WEAR], value / params[i, ETA_DISCHARGE] + params[i, WEAR]


@compiled
def affordable_ratio(stations: Floats, i: int) -> float:
    """The largest r that station i's remaining budget covers, with room for the observation's rounding."""
    return min(max(stations[i, BUDGET] * (1 - ROUNDING), 0.0), 1.0)


@compiled
def _tie(buy: float, sell: float) -> float:
    """A device that is indifferent up to this much stays idle."""
    return ROUNDING * (abs(buy) + abs(sell))


@compiled
def make_curves(
    params: Floats,
    stations: Floats,
    buy: Any,
    sell: Any,
    bids: Floats,
    bounded: bool,
    segments: int = PAPER_SEGMENTS,
) -> Floats:
    """Curves with the segments of demand, PV and the battery, for stations whose readings are `stations`.

    The prices may be [station].
    """
    curves = np.zeros((len(params), segments, SEGMENT_COLUMNS))
    fill_curves(curves, params, stations, buy, sell, bids, bounded)
    return curves


@borrowing
def fill_curves(
    curves: Floats, params: Floats, stations: Floats, buy: Any, sell: Any, bids: Floats, bounded: bool
) -> None:
    for i in range(len(params)):
        tie = _tie(own_price(buy, i), own_price(sell, i))
        charge, discharge = params[i, CHARGE_KWH], params[i, DISCHARGE_KWH]
        if bounded:
            charge, discharge = battery_room_kwh(params, i, stations[i, STORED])
        charge_below, discharge_above = battery_prices(params, i, bids[i, VALUE])
        if charge_below > discharge_above and charge + discharge > 0:
            # With v far below zero, doing both at once would pay. Switch where the two are equally good.
            both = (charge * charge_below + discharge * discharge_above) / (charge + discharge)
            charge_below = discharge_above = both
        charge_below, discharge_above = charge_below - tie, discharge_above + tie
        fall, flexible = bids[i, VALUE_FALL], stations[i, FLEXIBLE]
        shed = bids[i, MOST_SHED_RATIO] * flexible
        shed_above = (bids[i, SHED_PRICE] / flexible if flexible > 0 else 0.0) + tie

        put_fixed(curves, i, FIXED, stations[i, DEMAND] - stations[i, PV])
        put(
            curves, i, CHARGE, charge_below - fall * charge * params[i, ETA_CHARGE] ** 2, charge_below, charge
        )
        rise = fall * discharge / params[i, ETA_DISCHARGE] ** 2
        put(curves, i, DISCHARGE, discharge_above, discharge_above + rise, -discharge)
        put(curves, i, SHED, shed_above, shed_above + 2 * params[i, ALPHA] * shed, -shed)


@compiled
def battery_and_shedding(outcome: Floats, stations: Floats) -> tuple[Floats, Floats]:
    battery_kwh, shed_ratio = np.empty(len(outcome)), np.empty(len(outcome))
    for i in range(len(outcome)):
        battery_kwh[i] = outcome[i, CHARGE] + outcome[i, DISCHARGE]
        shed_ratio[i] = -outcome[i, SHED] / stations[i, FLEXIBLE] if outcome[i, SHED] < 0 else 0.0
    return battery_kwh, shed_ratio


@compiled
def add_connection(
    curves: Floats,
    params: Floats,
    stations: Floats,
    terms: Floats,
    closed: bool,
    link_kwh: Floats,
    last_resort: float,
    free_kwh: Floats,
    steps: Floats,
) -> None:
    """PV is curtailed below a price of zero. In a closed market, a limit or a peak is a step in the grid's price.

    `terms` is [term, station].
    """
    charges = steps.shape[1]
    for i in range(len(params)):
        last_resort = max(last_resort, terms[0, i] + steps[i].sum())
    for i in range(len(params)):
        buy, sell, import_kwh, export_kwh = terms[:, i]
        tie = _tie(buy, sell)
        reach = link_kwh[i] + stations[i, PV]  # more than the station could ever pass through its meter
        for segment in range(curves.shape[1]):
            reach += abs(curves[i, segment, KWH])
        put(curves, i, CURTAIL, -tie, -tie, stations[i, PV] * params[i, CURTAILS])
        if not closed:
            continue
        put(curves, i, EXPORT, sell, sell, min(export_kwh, reach))
        put(
            curves, i, LOST, last_resort + tie, last_resort + tie, -stations[i, DEMAND] - curves[i, SHED, KWH]
        )
        floor, limit = 0.0, min(import_kwh, reach)
        for tier in range(charges + 1):  # each runs up to the next peak
            price, ceiling = buy, limit
            for k in range(charges):
                if free_kwh[i, k] <= floor:
                    price += steps[i, k]
                elif steps[i, k] > 0:
                    ceiling = min(ceiling, free_kwh[i, k])
            put(curves, i, IMPORT + tier, price, price, floor - ceiling)
            floor = ceiling
