"""The forecasts that MPC can plan on. Each is made at the start of an episode, and must `observe` every slot.

A `window` starts with the present slot, as observed. `present` gives the vehicles that are here, and `arrivals` those
that come after this slot and within `slots`, with slots counted from this one.
"""

import numpy as np

from evshare.arrays import Floats
from evshare.baselines.following import check_on_course
from evshare.data.model.scenario import MIN_SPREAD, Window
from evshare.envs import EVShareEnv, System
from evshare.envs.quantities import Reading
from evshare.forecasting.expectations import Expectations
from evshare.forecasting.visits import EVERY_FUTURE, Visits
from evshare.planning.grid_limits import Rooms
from evshare.planning.grid_screening import screened
from evshare.planning.rolling import DailyPlan
from evshare.planning.steps import Steps
from evshare.planning.warm_pdhg import WarmPdhg

ERROR_HOURS = 3.0  # how long the errors of a noisy forecast last, and take to reach their full size
NEED_QUANTILE, STAY_QUANTILE = 0.7, 0.2  # of the draws for a vehicle whose driver may misjudge
PV_SHARE = 0.8  # of the expected PV, where a shortfall would leave vehicles short or raise a peak


def episode_rooms(env: EVShareEnv) -> Rooms | None:
    """Of every row, slot by slot, with the future known."""
    system = env.system
    return (
        Rooms(np.arange(system.grid.rows), env.future_rooms() * system.slot_hours)
        if system.grid.rows
        else None
    )


class ExactForecast:
    def __init__(self, env: EVShareEnv) -> None:
        self._env, self._future, self._visits = env, env.future(), Visits.sure(env.system, env.future_stays())
        self.terms, self._inputs = env.future_terms(), env.device_inputs(0, env.system.episode_slots)
        rooms = episode_rooms(env)
        self._rooms = rooms and screened(env.scenario, rooms)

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

    def device_inputs(self, reading: Reading, slots: int) -> dict[str, Floats]:
        return {name: table[reading.slot :][:slots] for name, table in self._inputs.items()}

    def rooms(self, reading: Reading, steps: Steps) -> tuple[Steps, Rooms | None]:
        """The steps may gain edges, where a limit's times begin or end."""
        if not self._rooms:
            return steps, None
        kwh = self._rooms.kwh[reading.slot :][: steps.edges[-1]]
        steps = steps.split(np.isfinite(kwh))
        return steps, self._rooms._replace(kwh=steps.total(kwh))


class NoisyForecast(ExactForecast):
    """The truth times 1 + `noise` × a persistent normal error, for each buy price, and each PV and demand.

    A slot's error is drawn once, and fades as the slot comes near. Fresh draws would average out. The rooms
    of a shared grid are exact, as arrivals are.
    """

    def __init__(self, env: EVShareEnv, noise: float, seed: int) -> None:
        super().__init__(env)
        self._keep = np.exp(-env.system.slot_hours / ERROR_HOURS)
        self._tariffs = env.system.by_station(self._future.buy).shape[1]
        errors = np.random.default_rng([seed, env.episode]).normal(
            0, noise, (len(self._future.buy), self._tariffs + 2 * env.system.stations)
        )
        for t in range(1, len(errors)):
            errors[t] = self._keep * errors[t - 1] + np.sqrt(1 - self._keep**2) * errors[t]
        self._errors, self.terms = errors, self.terms.unpriced()

    def window(self, reading: Reading, slots: int) -> Window:
        true = super().window(reading, slots)
        growth = 1 - self._keep ** np.arange(slots)[:, None]
        factors = np.maximum(1 + growth * self._errors[reading.slot : reading.slot + slots], 0)
        buy = true.buy * factors[:, : self._tariffs].reshape(true.buy.shape)
        sun, busy = np.hsplit(factors[:, self._tariffs :], 2)
        sell = np.minimum(true.sell, buy - MIN_SPREAD)
        return Window(
            buy, sell, true.pv_kwh * sun, true.demand_kwh * busy, true.flexible_kwh * busy, true.week_s
        )


def needs_reserve(system: System) -> bool:
    """Whether a forecast that is too hopeful can leave a vehicle short, raise a peak or overload the grid."""
    return bool(system.chargers or len(system.peak_prices) or system.grid.rows)


class PastForecast:
    """The mean of the futures that the adaptive controller plans on."""

    def __init__(self, env: EVShareEnv) -> None:
        self.expected = Expectations(env)
        self.terms, self.daily = self.expected.terms, DailyPlan(self.expected, WarmPdhg())

    def present(self, reading: Reading) -> Visits:
        """One plan has one guess for each vehicle, so where drivers misjudge it takes a cautious one."""
        system, errors = self.expected.system, self.expected.driver_errors
        if errors and len((draws := errors.draws).charger):
            need_kwh, slots_left = reading.need_kwh.copy(), reading.slots_left.copy()
            need_kwh[draws.charger] = kwh = np.quantile(draws.need_kwh, NEED_QUANTILE, axis=1)
            needed = np.ceil(kwh / system.rates_kwh(reading.max_kw)[draws.charger])
            slots = np.maximum(np.quantile(draws.slots_left, STAY_QUANTILE, axis=1), needed)
            slots_left[draws.charger] = np.minimum(slots, max(system.episode_slots - reading.slot, 1))
            reading = reading._replace(need_kwh=need_kwh, slots_left=slots_left)
        return Visits.present(system, reading)

    def arrivals(self, reading: Reading, slots: int) -> Visits:
        assert self.expected.arrivals
        visits = self.expected.arrivals.coming(reading.slot, slots)
        chances = np.where(visits.future == EVERY_FUTURE, 1, 1 / self.expected.days.futures)
        return visits.times(chances)._replace(future=np.full(len(chances), EVERY_FUTURE))

    def observe(self, reading: Reading) -> None:
        self.expected.add(reading)
        if needs_reserve(self.expected.system):
            self.daily.renew(reading)

    def window(self, reading: Reading, slots: int) -> Window:
        window, self._grid_series = self.expected.mean(slots)
        if needs_reserve(self.expected.system):
            window.pv_kwh[1:] *= PV_SHARE
        return window

    def device_inputs(self, reading: Reading, slots: int) -> dict[str, Floats]:
        return self.expected.device_inputs(slots)

    def rooms(self, reading: Reading, steps: Steps) -> tuple[Steps, Rooms | None]:
        """For the slots of the latest `window`."""
        steps = self.daily.at_rooms(steps)
        return steps, self.daily.rooms(steps, steps.total(self._grid_series) / steps.slots[:, None])
