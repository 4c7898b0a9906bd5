"""The forecasts that MPC can plan on. In each, the first slot is what is observed."""

from typing import Protocol

import numpy as np

from evshare.arrays import Floats
from evshare.baselines.following import check_on_course
from evshare.data.model.parking import Stays
from evshare.data.model.scenario import MIN_SPREAD, Window
from evshare.envs import EVShareEnv, System
from evshare.envs.quantities import Reading
from evshare.planning import outlook
from evshare.policies.adaptive.expectations import Expectations

ERROR_HOURS = 3.0  # how long the errors of a noisy forecast last, and take to reach their full size
PV_SHARE = 0.8  # of the expected PV, where a shortfall would leave vehicles short or raise a peak


class Forecast(Protocol):
    """Made at the start of an episode, and asked for each plan."""

    usual_peak_kw: Floats | None  # [station, charge]: what the episode is expected to need in any case

    def observe(self, reading: Reading) -> None:
        """Called in every slot, before the rest."""

    def window(self, reading: Reading, slots: int) -> Window: ...

    def arrivals(self, reading: Reading, slots: int) -> tuple[Stays, Floats]:
        """The vehicles that come after this slot and within `slots`, with slots counted from this one.

        With each entry comes the number of vehicles that it stands for.
        """


class ExactForecast:
    usual_peak_kw: Floats | None = None

    def __init__(self, env: EVShareEnv) -> None:
        self._future, self._stays = env.future(), env.future_stays()

    def arrivals(self, reading: Reading, slots: int) -> tuple[Stays, Floats]:
        stays = Stays._make(
            part[(self._stays.first > reading.slot) & (self._stays.first < reading.slot + slots)]
            for part in self._stays
        )
        stays = stays._replace(first=stays.first - reading.slot, stop=stays.stop - reading.slot)
        return stays, np.ones(len(stays.kwh))

    def observe(self, reading: Reading) -> None:
        check_on_course(self._future, reading)

    def window(self, reading: Reading, slots: int) -> Window:
        return Window(*(part[reading.slot : reading.slot + slots] for part in self._future))


class NoisyForecast(ExactForecast):
    """The truth times 1 + `noise` × a persistent normal error, for the buy price and each PV and demand.

    A slot's error is drawn once, and fades as the slot comes near. Fresh draws would average out.
    """

    def __init__(self, env: EVShareEnv, noise: float, seed: int) -> None:
        super().__init__(env)
        self._keep = np.exp(-env.system.slot_hours / ERROR_HOURS)
        errors = np.random.default_rng([seed, env.episode]).normal(
            0, noise, (len(self._future.buy), 1 + 2 * env.system.stations)
        )
        for t in range(1, len(errors)):
            errors[t] = self._keep * errors[t - 1] + np.sqrt(1 - self._keep**2) * errors[t]
        self._errors = errors

    def window(self, reading: Reading, slots: int) -> Window:
        true = super().window(reading, slots)
        growth = 1 - self._keep ** np.arange(slots)[:, None]
        factors = np.maximum(1 + growth * self._errors[reading.slot : reading.slot + slots], 0)
        buy, (sun, busy) = true.buy * factors[:, 0], np.hsplit(factors[:, 1:], 2)
        sell = np.minimum(true.sell, buy - MIN_SPREAD)
        return Window(
            buy, sell, true.pv_kwh * sun, true.demand_kwh * busy, true.flexible_kwh * busy, true.week_s
        )


def needs_reserve(system: System) -> bool:
    """Whether a forecast that is too hopeful can leave a vehicle short or raise a peak."""
    return bool(system.chargers or len(system.peak_prices))


class PastForecast:
    """The mean of the futures that the adaptive controller plans on. Without a day of data, the present holds."""

    def __init__(self, env: EVShareEnv, slots: int) -> None:
        system = env.system
        past = env.past(outlook.history_slots(system.slot_hours))
        self._outlook = outlook.Outlook(
            outlook.series_of(past), system.episode_slots, system.slot_hours, slots
        )
        self._week_s, self._slot = env.clock(), -1
        self._outlook.follow_clock(past.week_s, self._week_s, outlook.by_the_clock(system.stations))
        self._expectations = Expectations(env) if needs_reserve(system) else None
        self.usual_peak_kw = None
        if self._expectations and self._expectations.usual_peak_kw.any():
            self.usual_peak_kw = self._expectations.usual_peak_kw

    def arrivals(self, reading: Reading, slots: int) -> tuple[Stays, Floats]:
        assert self._expectations
        return self._expectations.arrivals(reading.slot, slots)

    def busy_shares(self) -> Floats:
        """For each station, the share of the last two weeks' slots that had flexible demand."""
        flexible = np.vsplit(self._outlook.recent(14 * self._outlook.day)[2:], 3)[2]
        return (
            np.maximum(np.mean(flexible > 0, axis=1), 0.1) if self._outlook.days else np.ones(len(flexible))
        )

    def observe(self, reading: Reading) -> None:
        self._now = outlook.present_of(reading)
        if reading.slot > self._slot:
            self._outlook.add(self._now)
            self._slot = reading.slot
            if self._expectations:
                self._expectations.add(reading)

    def window(self, reading: Reading, slots: int) -> Window:
        rows = np.tile(self._now, (slots, 1))
        if self._outlook.days:
            rows[1:] = (
                self._outlook.weights(self._week_s[reading.slot]) @ self._outlook.futures(slots - 1)
            ).T
        buy, sell = rows[:, 0], np.minimum(rows[:, 1], rows[:, 0] - MIN_SPREAD)
        pv, demand, flexible = np.hsplit(np.maximum(rows[:, 2:], 0), 3)
        if self._expectations:
            pv[1:] *= PV_SHARE
        week_s = self._week_s[reading.slot : reading.slot + slots]
        return Window(buy, sell, pv, demand, np.minimum(flexible, demand), week_s)
