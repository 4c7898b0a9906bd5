"""The forecasts that MPC can plan on. In each, the first slot is what is observed."""

from typing import Protocol

import numpy as np

from evshare.baselines.following import check_on_course
from evshare.data.scenario import MIN_SPREAD, Window
from evshare.data.vehicles import Stays
from evshare.envs import EVShareEnv
from evshare.envs.fields import STORED
from evshare.envs.quantities import Reading
from evshare.policies.adaptive import outlook

ERROR_HOURS = 3.0  # how long the errors of a noisy forecast last, and take to reach their full size


class Forecast(Protocol):
    """Made at the start of an episode, and asked in each slot."""

    def window(self, reading: Reading, slots: int) -> Window: ...

    def arrivals(self, reading: Reading, slots: int) -> Stays | None:
        """The vehicles that come after this slot and within `slots`, with slots counted from this one."""


class ExactForecast:
    def __init__(self, env: EVShareEnv) -> None:
        self._future, self._stays = env.future(), env.future_stays()

    def arrivals(self, reading: Reading, slots: int) -> Stays | None:
        stays = Stays._make(
            part[(self._stays.first > reading.slot) & (self._stays.first < reading.slot + slots)]
            for part in self._stays
        )
        return stays._replace(first=stays.first - reading.slot, stop=stays.stop - reading.slot)

    def window(self, reading: Reading, slots: int) -> Window:
        check_on_course(self._future, reading)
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


class PastForecast:
    """The mean of the futures that the adaptive controller plans on. Without a day of data, the present holds."""

    def __init__(self, env: EVShareEnv, slots: int) -> None:
        system = env.system
        past = env.past(outlook.history_slots(system.slot_hours))
        self._outlook = outlook.Outlook(
            np.column_stack(past[:-1]).T, system.episode_slots, system.slot_hours, slots
        )
        self._week_s, self._slot = env.clock(), -1

    def arrivals(self, reading: Reading, slots: int) -> Stays | None:
        return None

    def window(self, reading: Reading, slots: int) -> Window:
        now = np.concatenate([(reading.buy, reading.sell), reading.stations[:, :STORED].T.ravel()])
        if reading.slot > self._slot:
            self._outlook.add(now)
            self._slot = reading.slot
        rows = np.tile(now, (slots, 1))
        if self._outlook.days:
            rows[1:] = (
                self._outlook.weights(self._week_s[reading.slot]) @ self._outlook.futures(slots - 1)
            ).T
        buy, sell = rows[:, 0], np.minimum(rows[:, 1], rows[:, 0] - MIN_SPREAD)
        pv, demand, flexible = np.hsplit(np.maximum(rows[:, 2:], 0), 3)
        week_s = self._week_s[reading.slot : reading.slot + slots]
        return Window(buy, sell, pv, demand, np.minimum(flexible, demand), week_s)
