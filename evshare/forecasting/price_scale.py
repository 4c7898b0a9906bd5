"""A scale of price for controllers: what moving a kWh in time, or between stations, can save."""

from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats
from evshare.data.model.scenario import MIN_SPREAD
from evshare.envs import System
from evshare.envs.devices.connection import CURTAILS

PEAK_USE = 0.25  # the share of the hours left in which a higher peak is expected to be of use


def own_peak_prices(system: System) -> Any:
    """Per kW, summed over the demand charges; [station] where their tariffs differ."""
    return system.charge_shares @ system.peak_prices if system.has_own_tariffs else system.peak_prices.sum()


class Prices(NamedTuple):
    """What is known of a site's prices. The sell price counts only in slots in which PV is spare.

    Each is [slot], or [slot, station] where their tariffs differ.
    """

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
        earned = np.where(export_kwh > 0, system.by_station(sell), 0.0)
        earned = np.where(system.params[:, CURTAILS] > 0, np.maximum(earned, 0), earned)
        earned = np.where(spare_kwh > 0, earned, np.inf)
        return cls(timetable, buy, np.minimum(earned if system.has_own_tariffs else earned.min(axis=1), buy))

    def joined(self, later: "Prices") -> "Prices":
        return Prices(
            self.timetable, np.append(self.seen, later.seen, 0), np.append(self.cheapest, later.cheapest, 0)
        )

    @property
    def buy(self) -> Floats:
        """A sample of the episode's buy prices."""
        is_unknown = np.isnan(self.timetable).any(axis=0)
        if is_unknown.all() or not is_unknown.any():
            return self.seen if is_unknown.all() else self.timetable
        # One table holds both kinds, so a timetable is given by as many of its quantiles as slots have been seen.
        ranks = ((np.arange(len(self.seen)) + 0.5) / len(self.seen) * len(self.timetable)).astype(int)
        return np.where(is_unknown, self.seen, np.sort(self.timetable, axis=0)[ranks])

    def own_scales(self, system: System) -> Any:
        """Per kWh: the swing of the buy price, the demand charges spread over their hours of use, and the mean
        loss on spare PV. Where those leave nothing to save, it is a tenth of the price. One for each tariff."""
        buy = self.buy
        swing = 2 * np.clip(buy, *np.percentile(buy, [1, 99], axis=0)).std(axis=0)
        peaks = own_peak_prices(system) / (PEAK_USE * system.episode_slots * system.slot_hours)
        scales, size = swing + peaks + np.mean(self.seen - self.cheapest, axis=0), np.abs(buy).mean(axis=0)
        scales = np.where(scales > 1e-4 * size, scales, np.where(size, 0.1 * size, MIN_SPREAD))
        return scales if scales.ndim else float(scales)

    def price_scale(self, system: System) -> float:
        """The community's: the mean of the stations' own, and the swing from one's usual buy price to another's."""
        own = self.own_scales(system)
        return float(own.mean() + 2 * np.median(self.buy, axis=0).std()) if system.has_own_tariffs else own
