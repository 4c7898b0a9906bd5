"""Vehicles as a forecast holds them. `Stays` are the data; these add how many are expected, and in which future."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.data import Stays
from evshare.envs import System
from evshare.envs.devices.vehicle_to_grid import LEND_KWH, ROUND_TRIP
from evshare.envs.devices.vehicles import RATE_KWH
from evshare.envs.quantities import Reading

EVERY_FUTURE = -1


class Visits(NamedTuple):
    """Slots are counted from a plan's first. A vehicle that is only expected has charger −1."""

    station: Ints
    charger: Ints
    first: Ints
    stop: Ints
    kwh: Floats
    vehicles: Floats  # how many it stands for
    future: Ints  # in which it happens, or EVERY_FUTURE
    rate_kwh: Floats  # the most that each of its vehicles takes in a slot
    spare_kwh: Floats  # how far discharging may raise the need of each
    # Where drivers misjudge, it is gone after a share u of its stay with chance u^exponent / 2. Otherwise infinite.
    departure_exponent: Floats

    @classmethod
    def sure(cls, system: System, stays: Stays) -> "Visits":
        own, count = system.params[stays.station], len(stays.kwh)
        rate_kwh = own[:, RATE_KWH] if stays.max_kw is None else stays.max_kw * system.slot_hours
        ones, futures = np.ones(count), np.full(count, EVERY_FUTURE)
        return cls(*stays, ones, futures, rate_kwh, own[:, LEND_KWH], np.inf * ones)

    @classmethod
    def present(cls, system: System, reading: Reading) -> "Visits":
        """Those that are here, and can still take or give something."""
        chargers = np.flatnonzero(
            reading.need_kwh + reading.lendable_kwh if system.lends else reading.need_kwh
        )
        first, stop = np.zeros(len(chargers), int), np.rint(reading.slots_left[chargers]).astype(int)
        stations = system.charger_stations[chargers]
        here = cls.sure(system, Stays(stations, chargers, first, stop, reading.need_kwh[chargers]))
        if system.lends:
            here = here._replace(
                spare_kwh=reading.lendable_kwh[chargers] / system.params[stations, ROUND_TRIP]
            )
        return here._replace(rate_kwh=system.rates_kwh(reading.max_kw)[chargers])

    def only(self, members: np.ndarray | slice) -> "Visits":
        return Visits._make(part[members] for part in self)

    def moved(self, first: Ints) -> "Visits":
        return self._replace(first=first, stop=self.stop + first - self.first)

    def times(self, factor: Floats | float) -> "Visits":
        """With so many times the vehicles."""
        return self._replace(kwh=factor * self.kwh, vehicles=factor * self.vehicles)

    def joined(self, *others: "Visits") -> "Visits":
        return Visits._make(map(np.concatenate, zip(self, *others, strict=True)))
