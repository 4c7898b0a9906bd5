"""What the past says of the inputs of users' own devices."""

import numpy as np

from evshare.arrays import Floats
from evshare.envs import EVShareEnv
from evshare.envs.quantities import Reading
from evshare.forecasting.history import RunningHistory, past_slots
from evshare.forecasting.series import SeriesForecast


class DeviceInputs:
    """Forecasts them as demand is forecast. There is one future, their mean, since an input may scale a variable."""

    def __init__(self, env: EVShareEnv) -> None:
        past = env.past(past_slots(env.system.slot_hours))
        self._names = list(inputs := env.device_inputs(-len(past.buy), 0))
        series = np.column_stack([past.buy, *inputs.values()])  # days are alike if their prices are
        self._history = RunningHistory(series, np.append(past.week_s, env.clock()), env.system.slot_hours)
        self._tariffs = env.system.by_station(past.buy).shape[1]
        self._forecast = SeriesForecast(self._history, tariffs=self._tariffs)

    def add(self, reading: Reading) -> None:
        self._history.append(np.hstack([reading.buy, *(getattr(reading, name) for name in self._names)]))

    def mean(self, slots: int) -> dict[str, Floats]:
        """By name, as [slot, station], from the present slot on. Each stays within the range that has been seen."""
        if not self._names:
            return {}
        seen = self._history.recent(self._history.known)[self._tariffs :]
        ahead = self._forecast.weights() @ self._forecast.futures(slots - 1)[self._tariffs :]
        rows = np.vstack([seen[:, -1], ahead.T]).clip(seen.min(axis=1), seen.max(axis=1))
        return dict(zip(self._names, np.hsplit(rows, len(self._names)), strict=True))
