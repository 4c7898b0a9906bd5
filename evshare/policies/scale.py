"""How large a community is, judged from the past alone. Defaults that have a unit follow it."""

import numpy as np

from evshare.envs import EVShareEnv, System
from evshare.envs.devices.battery import CHARGE_KWH, DISCHARGE_KWH
from evshare.envs.fields import DEMAND, FLEXIBLE, PV
from evshare.envs.quantities import Reading
from evshare.forecasting.price_scale import Prices
from evshare.forecasting.timetable import Timetable

HISTORY_DAYS = 28


class Scale:
    """Means over stations and the weeks before the episode. Without a day of those, it follows the episode."""

    def __init__(self, system: System) -> None:
        self._battery_kwh = float(system.params[:, [CHARGE_KWH, DISCHARGE_KWH]].mean())
        self._rates_kwh = system.ratings_kwh
        self._slots, self._turnover_kwh, self._flexible_kwh = 0, 0.0, 0.0
        self._system, self.follows = system, True
        self.prices: Prices | None = None  # only where there are vehicles, limits or demand charges

    def start(self, env: EVShareEnv, slot: int = 0) -> None:
        past = env.past(round(HISTORY_DAYS * env.system.slots_per_day), slot)
        self._slots = len(past.buy)
        vehicles_kwh = env.past_stays(self._slots, slot).kwh.sum() if env.system.chargers else 0.0
        self._turnover_kwh = (
            float(np.sum(past.demand_kwh) + np.sum(past.pv_kwh) + vehicles_kwh) / env.system.stations
        )
        self._flexible_kwh = float(np.sum(past.flexible_kwh)) / env.system.stations
        if env.system.is_site:
            first, now = env.first_slot, env.first_slot + slot
            self._export_kwh = env.scenario.terms(first, first + env.system.episode_slots).export_kwh
            timetable, past_kwh = (
                Timetable(env).week_of(slot),
                env.scenario.terms(now - self._slots, now).export_kwh,
            )
            spare_kwh = past.pv_kwh - past.demand_kwh
            self.prices = Prices.of(env.system, timetable, past.buy, past.sell, spare_kwh, past_kwh)
        self.follows = self._slots < env.system.slots_per_day or not self._turnover_kwh

    def add(self, reading: Reading) -> None:
        means = reading.stations.mean(axis=0)
        self._slots += 1
        self._turnover_kwh += means[DEMAND] + means[PV]
        if reading.need_kwh is not None:
            self._turnover_kwh += np.minimum(reading.need_kwh, self._rates_kwh).sum() / len(reading.stations)
        self._flexible_kwh += means[FLEXIBLE]
        if self.prices:
            buy, sell = np.array([[reading.buy], [reading.sell]])
            spare_kwh = reading.stations[None, :, PV] - reading.stations[None, :, DEMAND]
            export_kwh = self._export_kwh[min(reading.slot, self._system.episode_slots - 1)]
            now = Prices.of(self._system, self.prices.timetable, buy, sell, spare_kwh, export_kwh)
            self.prices = self.prices.joined(now)

    @property
    def price_scale(self) -> float | None:
        """What moving a kWh can save, once any price has been seen."""
        return self.prices.price_scale(self._system) if self.prices and len(self.prices.seen) else None

    @property
    def station_kwh(self) -> float:
        """What a station moves in a slot: demand, vehicles, PV and battery power. 1 if nothing moves."""
        return self._battery_kwh + self._turnover_kwh / max(self._slots, 1) or 1.0

    @property
    def flexible_kwh(self) -> float:
        """A station's flexible demand in a slot. Until there has been some, a fifth of `station_kwh`."""
        return self._flexible_kwh / max(self._slots, 1) or self.station_kwh / 5
