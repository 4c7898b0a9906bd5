"""A scale of price for controllers: what moving a kWh in time, or between stations, can save."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats
from evshare.data.model.scenario import MIN_SPREAD
from evshare.envs import System
from evshare.envs.devices.connection import CURTAILS

PEAK_USE = 0.25  # the share of the hours left in which a higher peak is expected to be of use


class Prices(NamedTuple):
    """What is known of a site's prices. The sell price counts only in slots in which PV is spare."""

    timetable: Floats  # the episode's buy prices, or NaN
    seen: Floats  # the buy prices of past slots
    cheapest: Floats  # in those slots: what a kWh of spare PV earned, or else the buy price

    @classmethod
    def of(
        cls,
        system: System,
        timetable: Floats,
        buy: Floats,
        sell: Floats,
        spare_kwh: Floats,
        export_kwh: Floats,
    ) -> "Prices":
        """`spare_kwh` is PV less demand, and `export_kwh` the limit on exports. Both are [slot, station]."""
        earned = np.where(export_kwh > 0, sell[:, None], 0.0)
        earned = np.where(system.params[:, CURTAILS] > 0, np.maximum(earned, 0), earned)
        return cls(timetable, buy, np.minimum(np.where(spare_kwh > 0, earned, np.inf).min(axis=1), buy))

    def joined(self, later: "Prices") -> "Prices":
        return Prices(
            self.timetable, np.append(self.seen, later.seen), np.append(self.cheapest, later.cheapest)
        )

    @property
    def buy(self) -> Floats:
        """A sample of the episode's buy prices."""
        return self.seen if np.isnan(self.timetable).any() else self.timetable

    def price_scale(self, system: System) -> float:
        """Per kWh: the swing of the buy price, the demand charges spread over their hours of use, and the mean
        loss on spare PV. Where those leave nothing to save, it is a tenth of the price."""
        buy = self.buy
        swing = 2 * np.clip(buy, *np.percentile(buy, [1, 99])).std()
        peaks = system.peak_prices.sum() / (PEAK_USE * system.episode_slots * system.slot_hours)
        price_scale, size = swing + peaks + np.mean(self.seen - self.cheapest), np.abs(buy).mean()
        return float(price_scale if price_scale > 1e-4 * size else 0.1 * size or MIN_SPREAD)
