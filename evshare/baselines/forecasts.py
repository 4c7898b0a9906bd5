"""The forecasts that MPC can plan on. In each, the first slot is what is observed."""

from typing import Protocol

import numpy as np

from evshare.arrays import Floats
from evshare.baselines.following import check_on_course
from evshare.data.model.scenario import MIN_SPREAD, Window
from evshare.envs import EVShareEnv, System
from evshare.envs.quantities import Reading
from evshare.forecasting.expectations import Expectations
from evshare.forecasting.past_days import CHANCES
from evshare.planning.rolling import needed_peaks_kw
from evshare.planning.vehicle_pools import EVERY_FUTURE, Visits
from evshare.planning.warm_pdhg import WarmPdhg

ERROR_HOURS = 3.0  # how long the errors of a noisy forecast last, and take to reach their full size
NEED_QUANTILE, STAY_QUANTILE = 0.7, 0.2  # of the draws for a vehicle whose driver may misjudge
PV_SHARE = 0.8  # of the expected PV, where a shortfall would leave vehicles short or raise a peak


class Forecast(Protocol):
    """Made at the start of an episode, and asked for each plan."""

    usual_peak_kw: Floats | None  # [station, charge]: what the episode is expected to need in any case

    def observe(self, reading: Reading) -> None:
        """Called in every slot, before the rest."""

    def window(self, reading: Reading, slots: int) -> Window: ...

    def present(self, reading: Reading) -> Visits:
        """The vehicles that are here."""

    def arrivals(self, reading: Reading, slots: int) -> Visits:
        """The vehicles that come after this slot and within `slots`, with slots counted from this one."""


class ExactForecast:
    usual_peak_kw: Floats | None = None

    def __init__(self, env: EVShareEnv) -> None:
        self._env, self._future, self._visits = env, env.future(), Visits.sure(env.system, env.future_stays())

    def present(self, reading: Reading) -> Visits:
        if self._env.system.misjudges:
            need_kwh, slots_left = self._env.true_vehicles()
            reading = reading._replace(need_kwh=need_kwh, slots_left=slots_left)
        return Visits.present(self._env.system, reading)

    def arrivals(self, reading: Reading, slots: int) -> Visits:
        first = self._visits.first - reading.slot
        return self._visits.moved(first).only((first > 0) & (first < slots))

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
    """The mean of the futures that the adaptive controller plans on."""

    def __init__(self, env: EVShareEnv) -> None:
        self._expected, self._descent, self._today = Expectations(env), WarmPdhg(), -1
        self.usual_peak_kw: Floats | None = None

    def present(self, reading: Reading) -> Visits:
        """One plan has one truth for each vehicle, so where drivers misjudge it takes a cautious one."""
        system, truths = self._expected.system, self._expected.truths
        if truths and len((draws := truths.draws).charger):
            need_kwh, slots_left = reading.need_kwh.copy(), reading.slots_left.copy()
            need_kwh[draws.charger] = kwh = np.quantile(draws.need_kwh, NEED_QUANTILE, axis=1)
            needed = np.ceil(kwh / system.rates_kwh(reading.max_kw)[draws.charger])
            slots = np.maximum(np.quantile(draws.slots_left, STAY_QUANTILE, axis=1), needed)
            slots_left[draws.charger] = np.minimum(slots, max(system.episode_slots - reading.slot, 1))
            reading = reading._replace(need_kwh=need_kwh, slots_left=slots_left)
        return Visits.present(system, reading)

    def arrivals(self, reading: Reading, slots: int) -> Visits:
        assert self._expected.arrivals
        visits = self._expected.arrivals.coming(reading.slot, slots)
        chances = np.where(visits.future == EVERY_FUTURE, 1, CHANCES[visits.future])
        return visits.times(chances)._replace(future=np.full(len(chances), EVERY_FUTURE))

    def busy_shares(self) -> Floats:
        """For each station, the share of the last two weeks' slots that had flexible demand."""
        outlook = self._expected.outlook
        flexible = np.vsplit(outlook.recent(14 * outlook.day)[2:], 3)[2]
        return np.maximum(np.mean(flexible > 0, axis=1), 0.1) if outlook.days else np.ones(len(flexible))

    def observe(self, reading: Reading) -> None:
        expected = self._expected
        expected.add(reading)
        if needs_reserve(expected.system) and (expected.today != self._today or not expected.has_past):
            self._today, self.price_scale = expected.today, expected.price_scale()
            is_running = reading.slot < expected.system.episode_slots
            if len(expected.system.peak_prices) and expected.has_past and is_running:
                peaks_kw = needed_peaks_kw(
                    expected, reading, expected.pace(), self.price_scale, self._descent
                )
                self.usual_peak_kw = peaks_kw.mean(axis=0)

    def window(self, reading: Reading, slots: int) -> Window:
        window = self._expected.mean(slots)
        if needs_reserve(self._expected.system):
            window.pv_kwh[1:] *= PV_SHARE
        return window
