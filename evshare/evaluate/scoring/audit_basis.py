"""What the audit holds a run to, read from the scenario in the user's own units.

The step works from `System` and `Window`, in kWh per slot. `AuditBasis` takes nothing from those, so that a slip in
making them cannot hide from the audit.
"""

from calendar import monthrange
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from evshare.arrays import Floats, Ints
from evshare.data import Battery, DemandCharge, Link, Scenario, Station, Stays, Tariff
from evshare.data.model.local_time import ROUNDING_S
from evshare.data.model.scenario import Window
from evshare.envs import System
from evshare.envs.devices import battery, connection, demand

SLACK = 1e-9  # relative; float64 sums of a few terms stay far inside it
# A station without a battery must keep to this one.
_NO_BATTERY = {"charge_efficiency": 1.0, "discharge_efficiency": 1.0}


@dataclass(frozen=True, eq=False)
class AuditBasis:
    """The slots `first` up to `stop` of a scenario. Arrays are by station, or [slot, station]."""

    scenario: Scenario
    first: int
    stop: int
    links: Sequence[Link]  # none where sharing is off

    def station(self, key: str) -> Floats:
        """A limit that is not set is infinite."""
        return _values([getattr(each, key) for each in self.scenario.stations], np.inf)

    def battery(self, key: str) -> Floats:
        given = [each.battery and getattr(each.battery, key) for each in self.scenario.stations]
        return _values(given, _NO_BATTERY.get(key, 0.0))

    def vehicles(self, key: str) -> Floats:
        given = [each.vehicles and getattr(each.vehicles, key) for each in self.scenario.stations]
        return _values(given, float(key == "round_trip"))

    @cached_property
    def prices(self) -> Floats:
        """[(buy, sell), slot, station]"""
        prices = np.reshape(self.scenario.prices(self.first, self.stop), (2, self.stop - self.first, -1))
        return np.broadcast_to(prices, (2, self.stop - self.first, len(self.scenario.stations)))

    def summing(self, stations: Ints) -> sparse.csr_array:
        """[member, station]: multiplying by it sums the members of each station."""
        count, shape = len(stations), (len(stations), len(self.scenario.stations))
        return sparse.csr_array((np.ones(count), (np.arange(count), stations)), shape)

    @property
    def charger_kw(self) -> Floats:
        return self.vehicles("charger_kw")

    @cached_property
    def stays(self) -> Stays:
        return self.scenario.stays.cut(self.first, self.stop)

    def gained_kwh(self, vehicle_kw: Floats) -> Floats:
        """[slot, charger]: by how much each slot lowers a vehicle's need."""
        round_trip = self.vehicles("round_trip")[self.charger_stations]
        return self.scenario.slot_hours * np.where(vehicle_kw < 0, vehicle_kw / round_trip, vehicle_kw)

    def lacking_kwh(self, vehicle_kw: Floats) -> Floats:
        """For each of `stays`, when it leaves."""
        gained = self.gained_kwh(vehicle_kw)
        taken = [
            gained[first:stop, charger].sum() for _, charger, first, stop, _ in zip(*self.stays, strict=True)
        ]
        return np.maximum(self.stays.kwh - taken, 0)

    @cached_property
    def period_starts(self) -> Ints:
        """The slots at which peaks start from zero."""
        months = self.scenario.months(self.first, self.stop) * (self.scenario.tariff.billing == "month")
        return np.flatnonzero(np.diff(months, prepend=-1))

    def billed_months(self, start: int, stop: int, season: Sequence[int]) -> float:
        """How many months of a demand charge these slots of the run, which are one billing period, pay for."""
        scenario, span = self.scenario, (self.first + start, self.first + stop)
        if scenario.tariff.billing != "month":
            return float(np.isin(scenario.months(*span), season).sum() * scenario.slot_hours / 24 / 30)
        begins = scenario.time_of(span[0])
        return (
            self.calendar_days(start, stop)
            / monthrange(begins.year, begins.month)[1]
            * (begins.month in season)
        )

    def calendar_days(self, start: int, stop: int) -> float:
        """How much of their month these slots of the run cover, on the local clock. All its slots cover all of it."""

        def on_the_clock(slot: int) -> datetime:
            now = self.scenario.time_of(slot)
            before = (
                self.scenario.time_of(slot - 1)
                if slot
                else datetime.fromtimestamp(now.timestamp() - 1, now.tzinfo)
            )
            return now.replace(tzinfo=None) if before.month == now.month else datetime(now.year, now.month, 1)

        return max((on_the_clock(self.first + stop) - on_the_clock(self.first + start)) / timedelta(1), 0.0)

    def window_means_kw(self, grid_kw: Floats, charge: DemandCharge) -> Floats:
        """The import so far in each slot's window, over the whole window's length."""
        counts = charge.matches(self.scenario._local_seconds(self.first, self.stop) + ROUNDING_S)
        kw = np.maximum(grid_kw, 0) * counts[:, None]
        if (size := charge.window_slots(self.scenario.slot_minutes) or 1) > 1:
            window, slots = self._windows(size)
            kw = pd.DataFrame(kw).groupby(window).cumsum(skipna=False).to_numpy() / slots[:, None]
        return kw

    def _windows(self, size: int) -> tuple[Ints, Ints]:
        """For each slot, a number for its window, and the slots that the window's mean is over."""
        margin, slot = 2 * size, pd.Timedelta(minutes=self.scenario.slot_minutes)
        clock = self.scenario.times(self.first - margin, self.stop + margin).tz_localize(None).to_series()
        midnight = clock.dt.normalize()
        opened = midnight + (clock - midnight + slot / 1000) // (size * slot) * (size * slot)
        put_back = (slot - clock.diff()).dt.round("s")
        window = ((opened != opened.shift()) | (put_back == size * slot)).cumsum()
        changes = put_back.abs() > pd.Timedelta(0)
        at_change = (changes | changes.shift(-1, fill_value=False)).groupby(window.to_numpy())
        slots = np.where(at_change.transform("any"), at_change.transform("size"), size)
        return window.to_numpy()[margin:-margin], slots[margin:-margin]

    @property
    def charger_stations(self) -> Ints:
        return np.repeat(np.arange(len(self.scenario.stations)), self.scenario.chargers)

    @property
    def link_kw(self) -> Floats:
        return np.array([link.limit_kw for link in self.links])

    @cached_property
    def link_ends(self) -> Ints:
        """[2, link]: the station that buys when the flow is positive, and the one that sells."""
        number = {name: i for i, name in enumerate(self.scenario.names)}
        return (
            np.array([(number[link.first], number[link.second]) for link in self.links], int).reshape(-1, 2).T
        )

    def powers_kw(self) -> tuple[Floats, Floats, Floats]:
        """PV, demand, and the part of the demand that may be shed."""
        pv_kw, demand_kw, flexible_kw = np.empty((3, len(self.scenario.stations), self.stop - self.first))
        for i, each in enumerate(self.scenario.stations):
            pv_kw[i], demand_kw[i] = self.cut(each.pv_kw), self.cut(each.demand_kw)
            if each.min_demand_kw is None:
                flexible_kw[i] = each.flexible_share * demand_kw[i]
            else:
                flexible_kw[i] = demand_kw[i] - self.cut(each.min_demand_kw)
        return pv_kw.T, demand_kw.T, flexible_kw.T

    def cut(self, series: Any) -> Any:
        return series[self.first : self.stop] if np.ndim(series) else series


def _values(given: list[Any], missing: float) -> Floats:
    return np.array([missing if value is None else value for value in given], float)


def scenario_behind(system: System, window: Window) -> Scenario:
    """The limits and powers of one episode, for a caller that has no scenario. It holds no prices."""
    per_hour, stations = 1 / system.slot_hours, []
    for i, (name, own) in enumerate(zip(system.names, system.params, strict=True)):
        store = None
        if system.has_battery[i]:
            store = Battery(
                min_kwh=own[battery.MIN_KWH],
                max_kwh=own[battery.MAX_KWH],
                initial_kwh=own[battery.INITIAL_KWH],
                charge_kw=own[battery.CHARGE_KWH] * per_hour,
                discharge_kw=own[battery.DISCHARGE_KWH] * per_hour,
                charge_efficiency=own[battery.ETA_CHARGE],
                discharge_efficiency=own[battery.ETA_DISCHARGE],
            )
        station = Station(
            name,
            window.demand_kwh[:, i] * per_hour,
            window.pv_kwh[:, i] * per_hour,
            store,
            min_demand_kw=(window.demand_kwh - window.flexible_kwh)[:, i] * per_hour,
            shed_limit=own[demand.BETA],
            import_limit_kw=own[connection.RATED_IMPORT_KWH] * per_hour,
            export_limit_kw=own[connection.RATED_EXPORT_KWH] * per_hour,
            curtail=bool(own[connection.CURTAILS]),
        )
        stations.append(station)
    links = [
        Link(system.names[first], system.names[second], kwh * per_hour)
        for (first, second), kwh in zip(system.network.ends, system.network.limit_kwh, strict=True)
    ]
    return Scenario(stations, Tariff(1.0), links, slot_minutes=60 * system.slot_hours)
