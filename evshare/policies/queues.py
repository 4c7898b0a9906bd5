"""Queues for vehicles and peaks, in the spirit of the paper's: no forecast, and one slot at a time.

docs/lyapunov.md derives the bids. For a vehicle that needs Q and has T later slots, at a station with a peak of P:

    bid       = low + width × Q / (rate × T)  +  premium × (urgency × pressure(w / ceiling) + crowding(w / limit))
    w         = demand − PV + max over deadlines d of (kWh due within d slots) / d
    ceiling   = P, raised by a share of what w exceeds it by, once the battery has helped
"""

from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import compiled
from evshare.envs.devices.battery import DISCHARGE_KWH, ETA_DISCHARGE, MAX_KWH, MIN_KWH
from evshare.envs.devices.vehicles import CHARGERS, UNMET_PRICE
from evshare.envs.fields import DEMAND, PV, STORED
from evshare.envs.quantities import Reading
from evshare.policies.bid_segments import BidSegments, Peaks, own_part
from evshare.policies.vehicle_segments import Fleet, chargers_of, due_kwh

LEAST_WIDTH = 0.2  # of the price scale, so that vehicles keep their order under a flat price
PRESSURE, CROWDING = (0.5, 1.0), (0.8, 1.0)  # the loads between which each goes from 0 to 1
URGENCY_HOURS = 2.0  # of laxity, at which a vehicle bids half of the premium for pressure
RISE_HOURS = 0.5  # in which a ceiling would catch up with w
DRAINED_RISE_HOURS = 2.0  # and with the load that is due now, if the battery is empty
SCARCE_PRICE = 2.0  # of the price scale; see `Scarcity`
SCARCE_SHARE, SCARCE_HOURS = 0.02, 1.0


class Scarcity:
    """For each station, a queue Z of the hours in which the shared limits added over SCARCE_PRICE to its imports:

        Z' = max(Z + Δt × ([surcharge > SCARCE_PRICE] − SCARCE_SHARE), 0)

    Stored energy is then worth more, by min(Z / SCARCE_HOURS, 1) of a full rise, so batteries fill for the next time.
    """

    def __init__(self, stations: int, slot_hours: float) -> None:
        self._hours, self._slot_hours = np.zeros(stations), slot_hours

    def add(self, surcharges: Floats, price_scale: float | Floats) -> None:
        is_scarce = surcharges > SCARCE_PRICE * price_scale
        self._hours = np.maximum(self._hours + self._slot_hours * (is_scarce - SCARCE_SHARE), 0)

    def reserve_shares(self) -> Floats:
        return np.minimum(self._hours / SCARCE_HOURS, 1)


class Loads(NamedTuple):
    """Per station, in kWh per slot."""

    now: Floats  # what cannot wait
    even: Floats  # w
    unhelped: Floats  # w, less what the battery can give by each deadline


class Queues(NamedTuple):
    """The usual range of the buy price, and the price scale. It keeps no state: Q and P are observed.

    Each is [station] where their tariffs differ.
    """

    low: Any
    high: Any
    price_scale: Any

    def for_station(self, i: int) -> "Queues":
        return Queues(*(own_part(each, i) for each in self))

    def _levels(self, buy: Any) -> tuple[Any, Any, Any]:
        larger: Any = np.maximum if isinstance(buy, np.ndarray) else max
        width = larger(self.high - self.low, LEAST_WIDTH * self.price_scale)
        premium = self.price_scale + larger(buy - self.low, 0)  # enough to outbid the grid
        # Above the ceiling, import costs more than any vehicle that can wait bids, and less than one that cannot.
        return width, premium, 4 * (width + premium) + abs(buy - self.low)

    def due_price(self, segments: BidSegments, buy: Any) -> Floats:
        """What each station bids for energy that its vehicles cannot put off."""
        steps = self._levels(buy)[2] * (1 + segments.peak_steps.shape[1])
        return np.maximum(segments.params[:, UNMET_PRICE], np.maximum(buy, self.low) + steps)

    def curves(self, segments: BidSegments, reading: Reading, bids: Floats, bounded: bool) -> Floats:
        params, hours = segments.params, segments.slot_hours
        fleet = segments.fleet(reading)
        loads = _loads(fleet, reading.stations)
        width, premium, step = self._levels(reading.buy)
        limit_kwh = segments.sure_import_kwh(reading)
        room_kwh, peaks, low = limit_kwh, None, self.low
        if reading.peak_kw is not None:
            ceiling_kwh, is_billed = _ceiling_kwh(segments, reading, loads), segments.charge_shares > 0
            peaks = Peaks(ceiling_kwh / hours, (is_billed.T * step).T)
            counts = is_billed & (reading.peak_counts > 0)
            room_kwh = np.minimum(room_kwh, np.where(counts, ceiling_kwh, np.inf).min(axis=1))

        stations = np.repeat(np.arange(len(params)), params[:, CHARGERS].astype(int))
        if isinstance(low, np.ndarray):
            low, width, premium = (each[stations, None] for each in (low, width, premium))
        pressure, crowding = (
            np.interp(loads.even / (kwh + 1e-100), span, (0, 1))[stations, None]
            for kwh, span in ((room_kwh, PRESSURE), (limit_kwh, CROWDING))
        )
        later = np.maximum(np.rint(fleet.slots_left) - 1, 1)[:, None]
        # The slots at full power that are still needed, if it charges now, if it does not, and if it gives.
        needed = np.clip((fleet.need_kwh / fleet.rate_kwh)[:, None] - [1, 0, -1], 0, later)
        urgency = 1 / (1 + (later - needed) * hours / URGENCY_HOURS)
        prices = low + width * needed / later + premium * (urgency * pressure + crowding)
        due_price = self.due_price(segments, reading.buy)
        return segments.curves(reading, bids, bounded, prices[:, :2], peaks, due_price, prices[:, 1:])


def _ceiling_kwh(segments: BidSegments, reading: Reading, loads: Loads) -> Floats:
    """[station, charge]. A battery's deficit is the queue of the load that it has kept below the peak."""
    params, hours = segments.params, segments.slot_hours
    drained = (params[:, MAX_KWH] - reading.stations[:, STORED]) / (
        params[:, MAX_KWH] - params[:, MIN_KWH] + 1e-100
    )
    paid_kwh = reading.peak_kw * hours
    for_deadlines = min(hours / RISE_HOURS, 1) * (loads.unhelped[:, None] - paid_kwh)
    for_battery = (
        min(hours / DRAINED_RISE_HOURS, 1) * drained.clip(0, 1)[:, None] * (loads.now[:, None] - paid_kwh)
    )
    return paid_kwh + np.maximum(for_deadlines, for_battery).clip(min=0)


@compiled
def _loads(fleet: Fleet, seen: Floats) -> Loads:
    params, need_kwh, slots_left = fleet.params, fleet.need_kwh, np.rint(fleet.slots_left)
    now, even, unhelped = np.zeros(len(params)), np.zeros(len(params)), np.zeros(len(params))
    for i in range(len(params)):
        chargers = chargers_of(params, i)
        usable_kwh = max(seen[i, STORED] - params[i, MIN_KWH], 0.0) * params[i, ETA_DISCHARGE]
        now[i] = even[i] = unhelped[i] = -np.inf
        for d in [1.0] + [slots_left[v] for v in chargers if need_kwh[v] > 0 and slots_left[v] > 1]:
            load = seen[i, DEMAND] - seen[i, PV]
            for v in chargers:
                load += due_kwh(need_kwh[v], slots_left[v], fleet.rate_kwh[v], d)
            now[i], even[i] = load if d == 1 else now[i], max(even[i], load)
            unhelped[i] = max(unhelped[i], load - min(params[i, DISCHARGE_KWH], usable_kwh / d))
    return Loads(now, even, unhelped)
