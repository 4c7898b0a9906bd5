"""Model predictive control: the paper's baseline B3 by default, and stronger forms by option."""

from collections import deque
from typing import Any

import gymnasium as gym
import numpy as np

from evshare.baselines.following import follow
from evshare.baselines.forecasts import ExactForecast, Forecast, NoisyForecast, PastForecast
from evshare.baselines.program import Charges, Program
from evshare.data.vehicles import Stays
from evshare.envs.devices.demand import BETA
from evshare.envs.fields import BUDGET, ROUNDING, STORED
from evshare.envs.quantities import Reading
from evshare.errors import check_choice, check_number, check_whole
from evshare.policies import BasePolicy, Decision
from evshare.policies.ramps import Ramps

PAPER_HORIZON = 6


class MpcPolicy(BasePolicy):
    """Minimises cost over this slot and the next `horizon` (or `horizon_hours`), and applies the first.

    `forecast` is "exact", "noisy" (with a relative error of `noise`) or "past". `terminal_value` is what a
    kWh left at the end of the window is worth: a price, or "median" for the median of the latest
    episode's length of prices. `shedding` is "slot" for r ≤ β in every slot, or "budget" to let the
    window spend its share of what is left of the episode's budget where it likes.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        horizon: int | None = None,
        horizon_hours: float | None = None,
        forecast: str = "exact",
        noise: float = 0.2,
        terminal_value: float | str = 0.0,
        shedding: str = "slot",
        seed: int = 0,
    ) -> None:
        super().__init__(env)
        if horizon is None and horizon_hours is not None:
            horizon = round(check_number("horizon_hours", horizon_hours, 0) / self.system.slot_hours)
        self.horizon = PAPER_HORIZON if horizon is None else check_whole("horizon", horizon)
        check_choice("forecast", forecast, ("exact", "noisy", "past"))
        check_choice("shedding", shedding, ("slot", "budget"))
        if terminal_value != "median":
            check_number("terminal_value, unless it is 'median',", terminal_value)
        self._forecast_kind, self._terminal_value, self._shedding = forecast, terminal_value, shedding
        self._noise, self._seed = check_number("noise", noise, 0), check_whole("seed", seed)
        slots = min(self.horizon + 1, self.system.episode_slots)
        self._program = Program(self.system, slots, quick=self.horizon > PAPER_HORIZON)

    def start(self) -> None:
        self._forecast = self._make_forecast()
        self._ramps, self._peak_slots = Ramps.of(self.env), self.env.peak_slots()
        self._prices = deque(self.env.past(self.system.episode_slots).buy, self.system.episode_slots)

    def _make_forecast(self) -> Forecast:
        if self._forecast_kind == "past":
            return PastForecast(self.env, self._program.slots)
        if self._forecast_kind == "noisy":
            return NoisyForecast(self.env, self._noise, self._seed)
        return ExactForecast(self.env)

    def decide(self, reading: Reading) -> Decision:
        slots_left = max(self.system.episode_slots - reading.slot, 1)
        slots = min(self._program.slots, slots_left)
        self._prices.append(reading.buy)
        end_value = float(
            np.median(self._prices) if self._terminal_value == "median" else self._terminal_value
        )
        most_ratio = self.system.params[:, BETA]
        budget = most_ratio * slots
        if self._shedding == "budget":
            most_ratio = np.ones(self.system.stations)
            budget = np.maximum(reading.stations[:, BUDGET], 0) * (1 - ROUNDING) * slots / slots_left
        window = self._forecast.window(reading, slots)
        plan = self._program.solve(
            window,
            reading.stations[:, STORED],
            most_ratio,
            budget,
            end_value,
            self._stays(reading, slots),
            self._charges(reading, slots),
        )
        return follow(self.system, self._ramps, reading, plan, 0)

    def _stays(self, reading: Reading, slots: int) -> Stays | None:
        """The vehicles that are here, and those that are forecast to come."""
        if not self.system.chargers:
            return None
        chargers = np.flatnonzero(reading.need_kwh)
        first, stop = np.zeros(len(chargers), int), reading.slots_left[chargers].astype(int)
        here = Stays(
            self.system.charger_stations[chargers], chargers, first, stop, reading.need_kwh[chargers]
        )
        coming = self._forecast.arrivals(reading, slots)
        return Stays._make(map(np.concatenate, zip(here, coming, strict=True))) if coming else here

    def _charges(self, reading: Reading, slots: int) -> Charges | None:
        """A higher peak also serves the slots after the plan, so the plan bears only its share of the price."""
        if not len(prices := self.system.peak_prices):
            return None
        now = min(reading.slot, self.system.episode_slots - 1)
        counts = self._peak_slots[now : now + slots]
        share = self._ramps.peak_steps[now] * counts.sum(axis=0) * self.system.slot_hours
        return Charges(counts, np.minimum(share, prices), reading.peak_kw)
