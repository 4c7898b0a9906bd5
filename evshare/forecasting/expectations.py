"""What the past says of the coming hours and days, as sampled futures or as their mean."""

import numpy as np

from evshare.arrays import Floats
from evshare.data.model.local_time import DAY_S
from evshare.data.model.scenario import MIN_SPREAD, Window
from evshare.envs import EVShareEnv
from evshare.envs.quantities import Reading
from evshare.forecasting import series as outlook
from evshare.forecasting.arrivals import Arrivals
from evshare.forecasting.driver_errors import Truths
from evshare.forecasting.past_days import FUTURES, PastDays
from evshare.forecasting.price_scale import Prices
from evshare.forecasting.stated_arrivals import StatedArrivals
from evshare.forecasting.timetable import Timetable
from evshare.planning.pace import Pace
from evshare.planning.steps import Steps

PRICE_SCALE_DAYS = 14


class Expectations:
    """Made at the start of an episode, and told of each slot."""

    def __init__(self, env: EVShareEnv) -> None:
        self.system = system = env.system
        history = outlook.history_slots(system.slot_hours)
        past, self._week_s = env.past(history), env.clock()
        self._published, self.calendar = Timetable(env), env.peak_calendar()
        self.timetable = self._published.prices
        # At real stations, a past day's load is moved to the kind of day ahead.
        week_s = self._week_s[0] if system.is_real else None
        self.outlook = outlook.Outlook(
            outlook.series_of(past), system.episode_slots, system.slot_hours, 0, week_s, self.timetable
        )
        self.outlook.follow_clock(past.week_s, self._week_s, outlook.by_the_clock(system.stations))
        self.days = PastDays(past.week_s, self._week_s)
        self.truths, self.arrivals = Truths(env) if system.misjudges else None, None
        if system.chargers:
            seen = system, self.days, env.past_stays(history)
            self.arrivals = StatedArrivals(*seen, self.truths) if self.truths else Arrivals(*seen)
        periods = self.calendar.period_of(np.arange(system.episode_slots))
        # A step must end where one of these changes.
        self.signals = np.column_stack([self.calendar.counts, periods, np.nan_to_num(self.timetable.T)])
        self.slot = -1

    def add(self, reading: Reading) -> None:
        """Being told of a slot again teaches nothing."""
        self._now = outlook.present_of(reading)
        if reading.slot > self.slot:
            self.slot = reading.slot
            self.outlook.add(self._now)
            if fresh := self._published.follow(reading.slot):  # a series may change in every slot
                self.signals[fresh, -2:] = self._week_s[fresh, None] // 3600 + 1
            if self.arrivals:
                self.arrivals.add(reading)

    @property
    def today(self) -> int:
        return int(self.days.time_of(self.slot))

    @property
    def has_past(self) -> bool:
        """Whether there is a whole day to sample."""
        return len(self.days.whole(self.today)) > 0

    def pace(self) -> Pace:
        stays = self.arrivals.seen.stop - self.arrivals.seen.first if self.arrivals else np.empty(0, int)
        return Pace.of(stays, self.system.slot_hours)

    def slot_of_day(self) -> int:
        return round(self._week_s[self.slot] % DAY_S / (3600 * self.system.slot_hours))

    def end_value(self) -> float:
        """The week's median buy price. Adjusted cost will credit stored energy at that of the episode."""
        buy = self._published.week_of(self.slot)
        return float(np.median(self.outlook.recent(len(buy))[0] if np.isnan(buy).any() else buy))

    def price_scale(self) -> float:
        past = self._window(self.outlook.recent(PRICE_SCALE_DAYS * self.outlook.day).T)
        spare_kwh = past.pv_kwh - past.demand_kwh
        return Prices.of(
            self.system, self._published.week_of(self.slot), past.buy, past.sell, spare_kwh
        ).price_scale(self.system)

    def mean(self, slots: int) -> Window:
        """From the present slot on, over all recent days."""
        ahead = self.outlook.weights(self._week_s[self.slot]) @ self.outlook.futures(slots - 1)
        return self._window(np.vstack([self._now, ahead.T]))._replace(
            week_s=self._week_s[self.slot :][:slots]
        )

    def sampled(self, steps: Steps) -> Window:
        """[future, step]. The first step is the present slot; in the others, today's difference from each day fades."""
        ahead = self.outlook.mean_futures(steps.slots[1:])
        rows = np.empty((FUTURES, len(steps.slots), len(self._now)))
        ages = np.ones(FUTURES, int)
        if self.has_past:
            ages = self.today - self.days.sample(self.today, self.today)
        rows[:, 0], rows[:, 1:] = self._now, ahead[:, np.minimum(ages, ahead.shape[1]) - 1].transpose(1, 2, 0)
        if self.outlook.days and len(steps.slots) > 1:
            # A bright morning cannot lift a day above a clear sky, and the brightest days show that.
            pv = slice(2, 2 + self.system.stations)
            rows[:, 1:, pv] = np.minimum(rows[:, 1:, pv], self.outlook.highest(pv, steps.slots[1:]).T)
        rows[..., 2:] *= steps.slots[:, None]
        return self._window(rows)

    def replayed(self, steps: Steps) -> Window:
        """[future, step], for any number of days: the sampled days just as they were."""
        slots, today = self.slot + np.arange(steps.edges[-1]), self.today
        days = self.days.time_of(slots).astype(int)
        ages = np.array([day - self.days.sample(day, today) for day in range(days[0], days[-1] + 1)])
        # [future, slot]: how far back from the end of what is known.
        back = self.slot + 1 - slots + ages[days - days[0]].T * self.outlook.day
        past = self.outlook.recent(self.outlook.known).T
        rows = np.array([steps.total(past[-each.clip(1, len(past))]) for each in back])
        known = steps.total(self.timetable.T[slots])
        rows[..., :2] = np.where(np.isnan(known), rows[..., :2], known) / steps.slots[:, None]
        return self._window(rows)

    @staticmethod
    def _window(rows: Floats) -> Window:
        """From [..., series], as `outlook.series_of` orders them."""
        buy, sell = rows[..., 0], np.minimum(rows[..., 1], rows[..., 0] - MIN_SPREAD)
        pv, demand, flexible = np.split(np.maximum(rows[..., 2:], 0), 3, axis=-1)
        return Window(buy, sell, pv, demand, np.minimum(flexible, demand), np.empty(0))
