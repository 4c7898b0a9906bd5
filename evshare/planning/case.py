"""What a planner gives the program, and the plan that it gets back."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats
from evshare.data.model.scenario import Window
from evshare.data.model.terms import Terms
from evshare.planning.charges import Charges
from evshare.planning.grid_limits import Rooms
from evshare.planning.sparse_model import SURE
from evshare.planning.steps import Steps
from evshare.planning.vehicle_pools import Pools


class Hedges(NamedTuple):
    """What stands for the errors of a forecast. The two credits may be [station]."""

    early_credit: float | Floats = 0.0  # a credit for each slot that a kWh spends in a vehicle
    reserve: float | Floats = 0.0  # the same in a battery
    unmet_margin: float = 0.0  # see `hedged`
    blind_slots: float = 0.0  # how long it takes to learn which future is the true one


class Case(NamedTuple):
    """What a plan is made for. It minimises cost, less `end_value` for each kWh that the batteries gain."""

    steps: Steps
    window: Window  # each step's mean prices and summed energies, perhaps with a first axis of futures
    # By slot, from the plan's first. Where a price is not known, that of `window` stands for it.
    terms: Terms
    start_kwh: Floats
    end_value: float | Floats  # for all stations, or for each
    most_ratio: Floats  # r is at most this in each slot,
    budget: Floats  # and Σr at most this, at each station
    pools: Pools | None = None
    charges: Charges | None = None
    hedges: Hedges = Hedges()
    chances: Floats = SURE  # of the futures
    first_slot: int = 0  # where the steps start, so that a warm start can tell how far they have moved
    unit_price: float | None = None  # a price difference that matters; by default, buy less sell
    is_fresh: bool = True  # whether the futures are not those of the plan before
    shares_first: bool = True  # whether the futures share the first step's decisions
    # Asks for the margins at this slot's start. The plan is then only nearly feasible.
    margins_slot: int | None = None
    # Of users' own devices: each state as [station], and each input as [slot, station] from the plan's first.
    devices: Mapping[str, Floats] = {}
    rooms: Rooms | None = None  # of a shared grid
    passed_kwh: Floats | float = 0.0  # [step, 1]: what trades that the system does not know may move
    imports: Flags | None = None  # [step, station]: the meters' presumed sides; see `call_auction`
    pv_is_sized: Flags | bool = (
        False  # [station]: whether its PV is only the most that may be built; see `sizes`
    )

    @property
    def net_demand_kwh(self) -> Floats:
        """Demand, less the PV that is there for sure."""
        return self.window.demand_kwh - np.where(self.pv_is_sized, 0.0, self.window.pv_kwh)

    @property
    def opening_worth(self) -> float:
        """Of the energy that the batteries start with."""
        return float((self.end_value * self.start_kwh).sum())


class Plan(NamedTuple):
    """An optimum, as a mean over the futures. Arrays are [step, station], unless they say otherwise."""

    objective: float
    stored_kwh: Floats  # after each step
    shed_ratio: Floats
    vehicle_kwh: Floats  # [step, charger]; negative where it gives
    bought_kwh: Floats
    peaks_kw: Floats  # [future, station, charge]
    prices: Floats  # [future, step, station]: of a kWh at the station
    stored_value: Floats  # of a kWh in the battery
    shed_price: Floats  # [station]: of a unit of shedding budget
    device_kwh: dict[str, Floats]  # by field of a `Decision`: what own devices take in each slot of a step
    margins: Floats | None = None  # [2, station]: the last two, smoothed, at the case's `margins_slot`
    meter_kwh: Floats | None = None  # with a shared grid
    room_prices: Floats | None = None  # [step, row of the case's `rooms`]: what a kWh more of room would save

    @property
    def ceiling_kw(self) -> Floats:
        """[station, charge]: the peak that every future pays for."""
        return self.peaks_kw.min(axis=0)
