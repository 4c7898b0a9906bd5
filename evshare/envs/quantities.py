"""Observations and actions in physical units. Fields for devices that a scenario lacks are None."""

from typing import NamedTuple

from evshare.arrays import Floats
from evshare.tuples import ABSENT, Extended

# The fields of a reading with one value per charger.
CHARGER_FIELDS = ("need_kwh", "slots_left", "max_kw", "lendable_kwh")


class _Observation(NamedTuple):
    buy_price: float
    sell_price: float
    hour_of_week: float  # local hours since Monday 00:00
    slot: int  # within the episode
    pv_kw: Floats
    demand_kw: Floats
    flexible_kw: Floats
    stored_kwh: Floats
    queue: Floats
    shed_budget: Floats  # β × episode slots, less the shedding ratios so far


class Observation(Extended, _Observation):
    """An observation in physical units. Arrays hold one value per station, unless they say otherwise."""

    need_kwh: Floats = ABSENT  # per charger: what its vehicle still needs
    slots_left: Floats = ABSENT  # per charger, with this one; 0 where it is free
    drawable_kw: Floats = ABSENT  # [station, laxity class], with charging="station"
    needed_kwh: Floats = ABSENT  # likewise
    peak_kw: Floats = ABSENT  # [station, demand charge]: the highest import so far
    peak_counts: Floats = ABSENT  # per demand charge: 1 if this slot counts
    forecast: Floats = ABSENT  # [series, hour ahead]: prices and kW, as in `codec.forecast_series`
    max_kw: Floats = ABSENT  # per charger: its vehicle's own rate; 0 where it is free
    lendable_kwh: Floats = ABSENT  # per charger: what its vehicle can still give
    lendable_kw: Floats = ABSENT  # what the station's vehicles can give now, with charging="station"
    window_kwh: Floats = ABSENT  # [station, demand charge]: imported so far in the open window


class _Reading(NamedTuple):
    slot: int
    buy: float
    sell: float
    stations: Floats  # [station, PV ... BUDGET]; energies in kWh per slot


class Reading(Extended, _Reading):
    """An observation in the units of the equations, as controllers use it. The rest is as in `Observation`."""

    need_kwh: Floats = ABSENT
    slots_left: Floats = ABSENT
    drawable_kw: Floats = ABSENT
    needed_kwh: Floats = ABSENT
    peak_kw: Floats = ABSENT
    peak_counts: Floats = ABSENT
    max_kw: Floats = ABSENT
    lendable_kwh: Floats = ABSENT
    lendable_kw: Floats = ABSENT
    window_kwh: Floats = ABSENT


class _Action(NamedTuple):
    battery_kw: Floats  # per station; positive charges
    shed_ratio: Floats  # per station
    flow_kw: Floats  # per link; positive when its first station buys. Empty unless sharing is "links".


class Action(Extended, _Action):
    """An action in physical units."""

    vehicle_kw: Floats | None = None  # per charger, or per station with charging="station"; negative gives
    curtail_ratio: Floats | None = None  # per station: the share of its PV


class _Decision(NamedTuple):
    battery_kwh: Floats  # per station; positive charges
    shed_ratio: Floats  # per station
    flow_kwh: Floats  # per link; positive when its first station buys


class Decision(Extended, _Decision):
    """One slot's decisions, in kWh per slot. None charges no vehicle, and curtails nothing."""

    vehicle_kwh: Floats | None = None  # per charger; negative gives, where vehicles lend
    curtail_ratio: Floats | None = None  # per station: the share of its PV
