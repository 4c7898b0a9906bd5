"""What the past says of the coming hours and days, as sampled futures or as their mean."""

from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.data.model.local_time import DAY_S
from evshare.data.model.scenario import MIN_SPREAD, Window
from evshare.envs import EVShareEnv
from evshare.envs.fields import STORED
from evshare.envs.quantities import Reading
from evshare.forecasting.arrivals import Arrivals
from evshare.forecasting.device_inputs import DeviceInputs
from evshare.forecasting.driver_errors import DriverErrors
from evshare.forecasting.history import RunningHistory, past_slots
from evshare.forecasting.past_days import SAMPLED_DAYS, PastDays
from evshare.forecasting.price_scale import Prices
from evshare.forecasting.rooms import RoomForecast
from evshare.forecasting.series import SeriesForecast
from evshare.forecasting.stated_arrivals import StatedArrivals
from evshare.forecasting.timetable import Timetable

RECENT_DAYS = 14


class Futures(NamedTuple):
    window: Window
    grid_series: Floats  # [..., step, series]: each step's mean of the shared grid's series


class Expectations:
    """Made at the start of an episode, and told of each slot.

    Its series are those of the timetable, and then amounts in a slot: each station's PV, its demand and its flexible
    demand. Those of a shared grid come last. A step is a run of slots, and `spans` holds the length of each.
    """

    def __init__(self, env: EVShareEnv, sampled_days: int = SAMPLED_DAYS) -> None:
        self.system = system = env.system
        past, self._week_s = env.past(past_slots(system.slot_hours)), env.clock()
        self._published, self.calendar = Timetable(env), env.peak_calendar()
        self.timetable = self._published.prices
        self._prices = prices = len(self.timetable)
        series, self._pv = np.column_stack(past[:-1]), slice(prices, prices + system.stations)
        self._own = series.shape[1]
        self.rooms = RoomForecast(env, len(series)) if system.grid.rows else None
        if self.rooms:
            series = np.column_stack([series, self.rooms.past])
        is_pv = np.zeros(series.shape[1], bool)
        is_pv[self._pv] = True
        self._history = RunningHistory(series, np.append(past.week_s, self._week_s), system.slot_hours, is_pv)
        # At real stations, a past day's load is moved to the kind of day ahead.
        self._forecast = SeriesForecast(
            self._history, timetable=self.timetable, tells_weekends=system.is_real, tariffs=prices // 2
        )
        self.days = PastDays(self._history, sampled_days)
        self.driver_errors = errors = DriverErrors(env) if system.misjudges else None
        self.arrivals = None
        if system.chargers:
            seen = system, self.days, env.past_stays(len(series))
            self.arrivals = StatedArrivals(*seen, errors) if errors else Arrivals(*seen)
        span = env.first_slot - len(series), env.first_slot + system.episode_slots
        self._export_kwh = env.scenario.terms(*span).export_kwh
        periods = self.calendar.period_of(np.arange(system.episode_slots))
        # A step must end where one of these changes.
        self.signals = np.column_stack([self.calendar.counts, periods, np.nan_to_num(self.timetable.T)])
        self.terms, self._inputs = env.terms(), DeviceInputs(env) if system.devices else None
        self.slot = -1

    def add(self, reading: Reading) -> None:
        """Being told of a slot again teaches nothing."""
        self._now = np.concatenate(
            [np.ravel((reading.buy, reading.sell)), reading.stations[:, :STORED].T.ravel()]
        )
        if self.rooms:
            self._now = np.append(self._now, self.rooms.add(reading.slot))
        if reading.slot > self.slot:
            self.slot = reading.slot
            self._history.append(self._now)
            if fresh := self._published.follow(reading.slot):  # a series may change in every slot
                self.signals[fresh, -self._prices :] = self._week_s[fresh, None] // 3600 + 1
            if self.arrivals:
                self.arrivals.add(reading)
            if self._inputs:
                self._inputs.add(reading)

    @property
    def today(self) -> int:
        return int(self.days.time_of(self.slot))

    @property
    def has_past(self) -> bool:
        """Whether there is a whole day to sample."""
        return len(self.days.whole(self.today)) > 0

    def stay_slots(self) -> Ints:
        """Of the vehicles that have been seen."""
        return self.arrivals.seen.stop - self.arrivals.seen.first if self.arrivals else np.empty(0, int)

    def slot_of_day(self) -> int:
        return round(self._week_s[self.slot] % DAY_S / (3600 * self.system.slot_hours))

    def end_value(self) -> Any:
        """The week's median buy price, of each tariff. Adjusted cost will credit stored energy at the episode's."""
        buy = self._published.week_of(self.slot)
        seen = self._window(self._history.recent(len(buy)).T).buy
        return np.where(np.isnan(buy).any(axis=0), np.median(seen, axis=0), np.median(buy, axis=0))[()]

    def recent(self) -> Window:
        """The last two weeks, up to the present slot."""
        return self._window(self._history.recent(RECENT_DAYS * self._history.day_slots).T)

    def prices(self) -> Prices:
        past, timetable = self.recent(), self._published.week_of(self.slot)
        export_kwh = self._export_kwh.take(
            self._history.known - np.arange(len(past.buy), 0, -1), 0, mode="clip"
        )
        return Prices.of(
            self.system, timetable, past.buy, past.sell, past.pv_kwh - past.demand_kwh, export_kwh
        )

    def busy_shares(self) -> Floats:
        """For each station, the share of the recent slots that had flexible demand."""
        if not self._forecast.days:
            return np.ones(self.system.stations)
        return np.maximum(np.mean(self.recent().flexible_kwh > 0, axis=0), 0.1)

    def mean(self, slots: int) -> Futures:
        """From the present slot on, over all recent days."""
        ahead = self._forecast.weights() @ self._forecast.futures(slots - 1)
        window = self._window(rows := np.vstack([self._now, ahead.T]))
        return Futures(window._replace(week_s=self._week_s[self.slot :][:slots]), rows[:, self._own :])

    def device_inputs(self, slots: int) -> dict[str, Floats]:
        return self._inputs.mean(slots) if self._inputs else {}

    def sampled(self, spans: Ints) -> Futures:
        """[future, step]. The first step is the present slot; in the others, today's difference from each day fades."""
        ahead = self._forecast.mean_futures(spans[1:])
        rows = np.empty((self.days.futures, len(spans), len(self._now)))
        ages = self.today - self.days.sample(self.today, self.today) if self.has_past else np.ones(1, int)
        rows[:, 0], rows[:, 1:] = self._now, ahead[:, np.minimum(ages, ahead.shape[1]) - 1].transpose(1, 2, 0)
        if self._forecast.days and len(spans) > 1:
            # A bright morning cannot lift a day above a clear sky, and the brightest days show that.
            pv = rows[:, 1:, self._pv]
            np.minimum(pv, self._forecast.highest(self._pv, spans[1:]).T, out=pv)
        rows[..., self._prices : self._own] *= spans[:, None]
        return Futures(self._window(rows), rows[..., self._own :])

    def replayed(self, spans: Ints) -> Futures:
        """[future, step], for any number of days: the sampled days just as they were."""
        slots, firsts = self.slot + np.arange(spans.sum()), np.cumsum(spans) - spans
        days = self.days.time_of(slots).astype(int)
        ages = np.array([day - self.days.sample(day, self.today) for day in range(days[0], days[-1] + 1)])
        # [future, slot]: how far back from the end of what is known.
        back = self.slot + 1 - slots + ages[days - days[0]].T * self._history.day_slots
        past = self._history.recent(self._history.known).T
        rows = np.array([np.add.reduceat(past[-each.clip(1, len(past))], firsts) for each in back])
        known = np.add.reduceat(self.timetable.T[slots], firsts)
        rows[..., : self._prices] = (
            np.where(np.isnan(known), rows[..., : self._prices], known) / spans[:, None]
        )
        return Futures(self._window(rows), rows[..., self._own :] / spans[:, None])

    def _window(self, rows: Floats) -> Window:
        """From [..., series]."""
        buy, sell = rows[..., 0], rows[..., 1]
        if self.system.has_own_tariffs:
            buy, sell = np.split(rows[..., : self._prices], 2, axis=-1)
        sell = np.minimum(sell, buy - MIN_SPREAD)
        pv, demand, flexible = np.split(np.maximum(rows[..., self._prices : self._own], 0), 3, axis=-1)
        return Window(buy, sell, pv, demand, np.minimum(flexible, demand), np.empty(0))
