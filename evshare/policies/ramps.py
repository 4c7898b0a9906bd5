"""Each device as ramps of its station's curve, and back from the market's outcome to a decision.

A controller bids a value v for a stored kWh and a price μ for a unit of shedding ratio. At real stations
it may also bid what each vehicle's energy is worth, and what a higher peak costs.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import borrowing, compiled
from evshare.envs import EVShareEnv, System
from evshare.envs.devices.battery import (
    CHARGE_KWH,
    DISCHARGE_KWH,
    ETA_CHARGE,
    ETA_DISCHARGE,
    WEAR,
    battery_room_kwh,
)
from evshare.envs.devices.connection import CURTAILS, EXPORT_KWH, IMPORT_KWH, LOST_PRICE
from evshare.envs.devices.demand import ALPHA
from evshare.envs.devices.vehicles import CHARGERS, FIRST_CHARGER, RATE_KWH, UNMET_PRICE, laxity_slots
from evshare.envs.fields import BUDGET, DEMAND, FLEXIBLE, PV, ROUNDING, STORED
from evshare.envs.quantities import Decision, Reading
from evshare.planning.stake import PEAK_USE
from evshare.policies.market.curves import KWH, RAMP_COLUMNS, put, put_fixed
from evshare.policies.market.protocol import PRICE, Clearing

# Columns of a bid. VALUE_FALL is how much v falls with each further kWh stored.
VALUE, VALUE_FALL, SHED_PRICE, MOST_SHED_RATIO, BID_COLUMNS = range(5)

# The ramps of a curve. The paper's stations have PAPER_RAMPS. At real ones, IMPORT is followed by one more
# for each demand charge, and then by one for each charger. DUE is what the vehicles cannot put off.
FIXED, CHARGE, DISCHARGE, SHED, CURTAIL, EXPORT, LOST, DUE, IMPORT = range(9)
PAPER_RAMPS = CURTAIL

URGENCY_HOURS = 1.0  # a vehicle's bid falls from its unmet cost by 1/e with each such span of laxity


def last_resort_price(system: System) -> float:
    return float(system.params[:, [LOST_PRICE, UNMET_PRICE]].max())


class Peaks(NamedTuple):
    """[station, demand charge]: import above `free_kw` costs `step` more per kWh."""

    free_kw: Floats
    step: Floats


@dataclass(frozen=True, eq=False)
class Ramps:
    """Builds the curves of some stations: of all, or of the one that `for_station` picks."""

    params: Floats
    slot_hours: float
    is_real: bool
    closed: bool  # whether the curves hold the grid, which has limits or steps
    link_kwh: Floats  # the most that each station's links carry in a slot
    last_resort: float  # the price of lost load; one for all, so that none loses load to supply another
    peak_steps: Floats  # [slot, demand charge]: the usual price per kWh of a higher peak

    @classmethod
    def of(cls, env: EVShareEnv) -> "Ramps":
        """For the episode in hand. Before the first, every slot counts towards every demand charge."""
        system = env.system
        counts = (
            env.peak_slots() if env.resets and len(system.peak_prices) else np.ones((system.episode_slots, 1))
        )
        slots_left = np.cumsum(counts[::-1], axis=0, dtype=float)[::-1]
        steps = system.peak_prices / (system.slot_hours * np.maximum(PEAK_USE * slots_left, 1))
        link_kwh, dearest = system.network.capacity_kwh, last_resort_price(system)
        return cls(
            system.params, system.slot_hours, system.is_real, system.is_constrained, link_kwh, dearest, steps
        )

    def for_station(self, i: int) -> "Ramps":
        params = self.params[i : i + 1].copy()
        params[0, FIRST_CHARGER] = 0
        return replace(self, params=params, link_kwh=self.link_kwh[i : i + 1].copy())

    def own_reading(self, i: int, reading: Reading) -> Reading:
        """What station i's own meters show."""
        own = {"stations": reading.stations[i : i + 1]}
        if reading.need_kwh is not None:
            first, count = self.params[i, [FIRST_CHARGER, CHARGERS]].astype(int)
            own |= {key: getattr(reading, key)[first : first + count] for key in ("need_kwh", "slots_left")}
        if reading.peak_kw is not None:
            own |= {"peak_kw": reading.peak_kw[i : i + 1], "peak_counts": reading.peak_counts}
        return Reading(reading.slot, reading.buy, reading.sell, **own)

    @property
    def first_vehicle(self) -> int:
        return IMPORT + 1 + self.peak_steps.shape[1]

    def curves(
        self,
        reading: Reading,
        bids: Floats,
        bounded: bool = True,
        vehicle_prices: Floats | float | None = None,
        peaks: Peaks | None = None,
        due_price: Floats | None = None,
    ) -> Floats:
        """`bounded` keeps stored energy within its range. `vehicle_prices` is [charger, (low, high)]; or the
        price at which a vehicle with time to spare charges, by default the buy price. With a `due_price` for each
        station, what its vehicles cannot put off is bid at that, and their own prices are for the rest."""
        params, (_, buy, sell, stations) = self.params, reading
        if not self.is_real:
            return make_curves(params, stations, buy, sell, bids, bounded, PAPER_RAMPS)
        width = self.first_vehicle + int(params[:, CHARGERS].max())
        curves = make_curves(params, stations, buy, sell, bids, bounded, width)
        if reading.need_kwh is not None:
            if not isinstance(vehicle_prices, np.ndarray):
                calm = buy if vehicle_prices is None else vehicle_prices
                vehicle_prices = laxity_prices(
                    params, reading.need_kwh, reading.slots_left, calm, self.slot_hours
                )
            add_vehicles(curves, params, self.first_vehicle, reading.need_kwh, vehicle_prices)
            if due_price is not None:
                _split_off_due(
                    curves, params, self.first_vehicle, reading.need_kwh, reading.slots_left, due_price
                )
        self._add_connection(curves, reading, peaks, 0.0 if due_price is None else due_price.max())
        return curves

    def curves_around(
        self, reading: Reading, position_kwh: Floats, shed_kwh: Floats, peaks: Peaks | None
    ) -> Floats:
        """For devices that are settled already: only curtailing, the grid and the flows are left to the market."""
        curves = np.zeros((len(self.params), self.first_vehicle, RAMP_COLUMNS))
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
            usual = self.peak_steps[min(reading.slot, len(self.peak_steps) - 1)]
            free_kw, step = peaks or (reading.peak_kw, usual)
            free_kwh = np.maximum(free_kw, reading.peak_kw) * self.slot_hours
            steps = np.broadcast_to(step, free_kwh.shape) * reading.peak_counts
        grid = reading.buy, reading.sell, self.closed, self.link_kwh, max(self.last_resort, dearest_bid)
        add_connection(curves, self.params, reading.stations, *grid, free_kwh, steps)

    def decision(self, reading: Reading, clearing: Clearing) -> Decision:
        outcome, flow_kwh = clearing
        battery_kwh, shed_ratio = battery_and_shedding(outcome, reading.stations)
        if not self.is_real:
            return Decision(battery_kwh, shed_ratio, flow_kwh)
        pv_kwh, vehicle_kwh = reading.stations[:, PV], None
        curtail_ratio = np.divide(outcome[:, CURTAIL], pv_kwh, out=np.zeros(len(pv_kwh)), where=pv_kwh > 0)
        if reading.need_kwh is not None and outcome.shape[1] > self.first_vehicle + 1:
            vehicle_kwh = charged_kwh(outcome, self.params, self.first_vehicle, reading.need_kwh)
            if outcome[:, DUE].any():
                _share_out_due(outcome, self.params, reading.need_kwh, reading.slots_left, vehicle_kwh)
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
    buy: float,
    sell: float,
    bids: Floats,
    bounded: bool,
    ramps: int = PAPER_RAMPS,
) -> Floats:
    """Curves with the ramps of demand, PV and the battery, for stations whose readings are `stations`."""
    curves = np.zeros((len(params), ramps, RAMP_COLUMNS))
    fill_curves(curves, params, stations, buy, sell, bids, bounded)
    return curves


@borrowing
def fill_curves(
    curves: Floats, params: Floats, stations: Floats, buy: float, sell: float, bids: Floats, bounded: bool
) -> None:
    tie = _tie(buy, sell)
    for i in range(len(params)):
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
def laxity_prices(
    params: Floats, need_kwh: Floats, slots_left: Floats, calm: float, slot_hours: float
) -> Floats:
    """A vehicle bids by the laxity that it would have after the slot: its unmet cost at none, and less with more."""
    prices = np.zeros((len(need_kwh), 2))
    for i in range(len(params)):
        rate, unmet = params[i, RATE_KWH], params[i, UNMET_PRICE]
        least = min(calm + ROUNDING * (abs(calm) + unmet), unmet)
        for charger in range(
            int(params[i, FIRST_CHARGER]), int(params[i, FIRST_CHARGER] + params[i, CHARGERS])
        ):
            if need_kwh[charger] > 0:
                for side, kwh in enumerate((min(need_kwh[charger], rate), 0.0)):
                    hours = slot_hours * laxity_slots(need_kwh[charger] - kwh, slots_left[charger] - 1, rate)
                    prices[charger, side] = least + (unmet - least) * np.exp(-max(hours, 0.0) / URGENCY_HOURS)
    return prices


@compiled
def add_vehicles(curves: Floats, params: Floats, first_ramp: int, need_kwh: Floats, prices: Floats) -> None:
    for i in range(len(params)):
        for k in range(int(params[i, CHARGERS])):
            charger = int(params[i, FIRST_CHARGER]) + k
            kwh = min(need_kwh[charger], params[i, RATE_KWH])
            put(curves, i, first_ramp + k, prices[charger, 0], prices[charger, 1], kwh)


@compiled
def due_kwh(need_kwh: float, slots_left: float, rate_kwh: float) -> float:
    """What a vehicle must take in this slot, or leave short."""
    return min(max(need_kwh - rate_kwh * max(np.rint(slots_left) - 1, 0), 0.0), rate_kwh)


@compiled
def _split_off_due(
    curves: Floats, params: Floats, first_ramp: int, need_kwh: Floats, slots_left: Floats, price: Floats
) -> None:
    for i in range(len(params)):
        total_kwh = 0.0
        for k in range(int(params[i, CHARGERS])):
            charger = int(params[i, FIRST_CHARGER]) + k
            kwh = due_kwh(need_kwh[charger], slots_left[charger], params[i, RATE_KWH])
            curves[i, first_ramp + k, KWH] -= kwh
            total_kwh += kwh
        put(curves, i, DUE, price[i], price[i], total_kwh)


@compiled
def _share_out_due(
    outcome: Floats, params: Floats, need_kwh: Floats, slots_left: Floats, kwh: Floats
) -> None:
    """Adds to each charger's `kwh`, in their order. A kWh that is not given is as dear at any of them."""
    for i in range(len(params)):
        left_kwh, first = outcome[i, DUE], int(params[i, FIRST_CHARGER])
        for charger in range(first, first + int(params[i, CHARGERS])):
            given_kwh = min(due_kwh(need_kwh[charger], slots_left[charger], params[i, RATE_KWH]), left_kwh)
            kwh[charger] += given_kwh
            left_kwh -= given_kwh


@compiled
def charged_kwh(outcome: Floats, params: Floats, first_ramp: int, need_kwh: Floats) -> Floats:
    """For each charger. At a station that is out of the market, the chargers run by themselves."""
    kwh = np.empty(len(need_kwh))
    for i in range(len(params)):
        for k in range(int(params[i, CHARGERS])):
            charger = int(params[i, FIRST_CHARGER]) + k
            alone = np.isnan(outcome[i, PRICE])
            kwh[charger] = (
                min(need_kwh[charger], params[i, RATE_KWH]) if alone else outcome[i, first_ramp + k]
            )
    return kwh


@compiled
def add_connection(
    curves: Floats,
    params: Floats,
    stations: Floats,
    buy: float,
    sell: float,
    closed: bool,
    link_kwh: Floats,
    last_resort: float,
    free_kwh: Floats,
    steps: Floats,
) -> None:
    """PV is curtailed below a price of zero. In a closed market, a limit or a peak is a step in the grid's price."""
    tie, charges = _tie(buy, sell), steps.shape[1]
    for i in range(len(params)):
        last_resort = max(last_resort, buy + steps[i].sum())
    for i in range(len(params)):
        reach = link_kwh[i] + stations[i, PV]  # more than the station could ever pass through its meter
        for ramp in range(curves.shape[1]):
            reach += abs(curves[i, ramp, KWH])
        put(curves, i, CURTAIL, -tie, -tie, stations[i, PV] * params[i, CURTAILS])
        if not closed:
            continue
        put(curves, i, EXPORT, sell, sell, min(params[i, EXPORT_KWH], reach))
        put(
            curves, i, LOST, last_resort + tie, last_resort + tie, -stations[i, DEMAND] - curves[i, SHED, KWH]
        )
        floor, limit = 0.0, min(params[i, IMPORT_KWH], reach)
        for tier in range(charges + 1):  # each runs up to the next peak
            price, ceiling = buy, limit
            for k in range(charges):
                if free_kwh[i, k] <= floor:
                    price += steps[i, k]
                elif steps[i, k] > 0:
                    ceiling = min(ceiling, free_kwh[i, k])
            put(curves, i, IMPORT + tier, price, price, floor - ceiling)
            floor = ceiling
