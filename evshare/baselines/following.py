"""From a plan to this slot's decision."""

import numpy as np

from evshare.arrays import Floats
from evshare.data.model.scenario import MIN_SPREAD, Window
from evshare.envs import System
from evshare.envs.devices.battery import CHARGE_KWH, DISCHARGE_KWH, ETA_CHARGE, ETA_DISCHARGE
from evshare.envs.devices.connection import CURTAILS
from evshare.envs.fields import DEMAND, FLEXIBLE, PV, ROUNDING, STORED
from evshare.envs.own_devices import settle_devices
from evshare.envs.quantities import Decision, Reading
from evshare.envs.routing import route
from evshare.errors import EvshareError
from evshare.planning.case import Plan
from evshare.planning.grid_limits import Rooms
from evshare.policies.bid_segments import (
    BID_COLUMNS,
    CHARGE,
    DISCHARGE,
    MOST_SHED_RATIO,
    SHED_PRICE,
    VALUE,
    BidSegments,
)
from evshare.policies.bidding import DecidingMarket
from evshare.policies.market.curves import HIGH, KWH, LOW

# Of the spread. While a plan uses a battery, its margin makes that a tie, which must not go to resting.
EAGERNESS = 0.03
MARGIN_TICK = 1e-4  # of the spread: margins this close differ only by the solver's error
PRICE_SLACK = 0.1  # a price within this share of its forecast is no reason for a new plan
ROOM_SLACK = 0.02  # nor is a room that has grown by less


def battery_kwh_towards(system: System, reading: Reading, stored_kwh: Floats) -> Floats:
    """What each battery charges to hold `stored_kwh` after this slot, as far as its power allows."""
    params, gain = system.params, stored_kwh - reading.stations[:, STORED]
    battery_kwh = np.where(gain > 0, gain / params[:, ETA_CHARGE], gain * params[:, ETA_DISCHARGE])
    return np.clip(battery_kwh, -params[:, DISCHARGE_KWH], params[:, CHARGE_KWH])


def follow(system: System, segments: BidSegments, reading: Reading, plan: Plan, slot: int) -> Decision:
    """The decision that carries out a slot of the plan, with the best flows for it.

    A program may charge and discharge at once at very low prices, and its flows may resell or run in
    circles. Steering by stored energy and routing afresh removes both.
    """
    seen, battery_kwh = reading.stations, battery_kwh_towards(system, reading, plan.stored_kwh[slot])
    shed_ratio = np.where(seen[:, FLEXIBLE] > 0, plan.shed_ratio[slot], 0.0)
    shed_kwh = shed_ratio * seen[:, FLEXIBLE]
    planned_kwh = {name: kwh[slot] for name, kwh in plan.device_kwh.items()}

    def position_kwh(loaded: Reading) -> Floats:
        return loaded.stations[:, DEMAND] - loaded.stations[:, PV] - shed_kwh + battery_kwh

    if not segments.has_connection:
        own, loaded = settle_devices(system.devices, system.slot_hours, reading, planned_kwh)
        route(system.network, position_kwh(loaded), flow_kwh := np.empty(system.links))
        return Decision(battery_kwh, shed_ratio, flow_kwh, **own)
    vehicle_kwh = np.minimum(plan.vehicle_kwh[slot], reading.need_kwh if system.chargers else 0)
    if system.lends:
        vehicle_kwh = np.maximum(vehicle_kwh, -reading.lendable_kwh)
    peaks = segments.planned_peaks(plan, reading.slot - slot, reading.slot)._replace(
        slot_kwh=plan.bought_kwh[slot]
    )

    def curves(loaded: Reading) -> Floats:
        return segments.curves_around(
            loaded, position_kwh(loaded) + system.station_sums(vehicle_kwh), shed_kwh, peaks
        )

    rest = DecidingMarket(system, segments).clear(curves, reading, planned_kwh).decision
    return rest._replace(battery_kwh=battery_kwh, shed_ratio=shed_ratio, vehicle_kwh=vehicle_kwh)


def bid(system: System, segments: BidSegments, reading: Reading, plan: Plan, most_ratio: Floats) -> Decision:
    """The decision in a slot between plans: batteries and shedding bid the plan's margins against what is seen."""
    assert plan.margins is not None
    bids = np.zeros((system.stations, BID_COLUMNS))
    bids[:, VALUE] = _shared_by_twins(system, reading, plan.margins[0])
    bids[:, SHED_PRICE] = np.maximum(plan.margins[1], 0)
    bids[:, MOST_SHED_RATIO] = most_ratio
    curves = segments.curves(reading, bids)
    band = np.maximum(curves[:, DISCHARGE, LOW] - curves[:, CHARGE, HIGH], 0)
    nudge = np.minimum(EAGERNESS * (reading.buy - reading.sell), band / 3)[:, None]
    curves[:, CHARGE, :KWH] += nudge
    curves[:, DISCHARGE, :KWH] -= nudge
    return DecidingMarket(system, segments).clear(lambda _: curves, reading).decision


def _shared_by_twins(system: System, reading: Reading, margins: Floats) -> Floats:
    """Equal stations bid the mean of their margins, so that the solver's error favours neither.

    Others keep theirs unrounded: the last digits settle ties between batteries in the plan's favour.
    """
    ticks = np.round(margins / (MARGIN_TICK * max(reading.buy - reading.sell, MIN_SPREAD)))
    traits = np.column_stack([ticks, reading.stations[:, [DEMAND, PV]], system.params])
    group = np.unique(traits, axis=0, return_inverse=True)[1].ravel()
    return (np.bincount(group, margins) / np.bincount(group))[group]


def still_holds(system: System, forecast: Window, reading: Reading, slot: int) -> bool:
    """Whether a slot's prices and demand are as forecast, and its PV too, or more where it can be curtailed."""
    seen, pv_kwh = reading.stations, forecast.pv_kwh[slot]
    usable_kwh = np.where(system.params[:, CURTAILS] > 0, np.minimum(seen[:, PV], pv_kwh), seen[:, PV])
    now = np.concatenate([seen[:, DEMAND], seen[:, FLEXIBLE], usable_kwh])
    then = np.concatenate([forecast.demand_kwh[slot], forecast.flexible_kwh[slot], pv_kwh])
    prices = forecast.buy[slot], forecast.sell[slot]
    same_prices = np.allclose((reading.buy, reading.sell), prices, PRICE_SLACK, 0)
    return bool(same_prices and np.allclose(now, then, ROUNDING, 0))


def room_holds(system: System, rooms: Rooms | None, plan: Plan, reading: Reading, slot: int) -> bool:
    """Whether a slot of the plan has no more excess than was planned, and no row that held it back has more room."""
    if not rooms:
        return True
    assert plan.meter_kwh is not None and plan.room_prices is not None
    grid, meter_kwh, room_kwh = system.grid, plan.meter_kwh[slot], reading.room_kw * system.slot_hours
    planned_kwh = grid.only(rooms.rows).excess(meter_kwh, rooms.kwh[slot])
    fits = grid.excess(meter_kwh, room_kwh) <= planned_kwh + 10 * ROUNDING * abs(meter_kwh).sum()
    has_grown = room_kwh[rooms.rows] > (1 + ROOM_SLACK) * rooms.kwh[slot]
    binds = plan.room_prices[slot] > MARGIN_TICK * np.mean(reading.buy - reading.sell)
    return bool(fits.all() and not np.any(has_grown & binds))


def check_on_course(future: Window, reading: Reading) -> None:
    """Refuse an observation that is not from the episode whose future the policy holds."""
    if reading.slot >= len(future.buy):
        raise EvshareError("The episode is over. Reset the environment before asking for another action.")
    known = np.append(future.demand_kwh[reading.slot], future.buy[reading.slot])
    if not np.all(
        abs(np.append(reading.stations[:, DEMAND], reading.buy) - known) <= 1e-4 * abs(known) + 1e-30
    ):
        raise EvshareError(
            "This observation is not from the environment that the policy was made for, so its plan does "
            "not apply. Call make_policy with the environment that you step."
        )
