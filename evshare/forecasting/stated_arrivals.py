"""The vehicles of a plan where drivers misjudge."""

from itertools import count
from math import gcd

import numpy as np

from evshare.data import Stays
from evshare.envs import System
from evshare.envs.quantities import Reading
from evshare.forecasting.arrivals import Arrivals
from evshare.forecasting.driver_errors import DRAWS, EARLY, DriverErrors, departure_exponent
from evshare.forecasting.past_days import PastDays
from evshare.forecasting.visits import Visits


class StatedArrivals(Arrivals):
    """Past days bring what really happened, and each future takes one draw for each vehicle that is here."""

    def __init__(self, system: System, days: PastDays, past: Stays, errors: DriverErrors) -> None:
        super().__init__(system, days, past)
        self._errors = errors

    def add(self, reading: Reading) -> None:
        self._errors.add(reading, int(self._days.time_of(reading.slot)))
        self.seen = self._errors.seen.only(self._errors.seen.first > -self._days.history.start)

    def present(self, reading: Reading) -> Visits:
        """A vehicle stays for its median, with the risk of going early; or longer, for a draw that needs longer."""
        draws, here, futures = self._errors.draws, super().present(reading), self._days.futures
        _, unsure, rows = np.intersect1d(here.charger, draws.charger, return_indices=True)
        future, rows = np.tile(np.arange(futures), len(rows)), rows.repeat(futures)
        drawn = here.only(unsure.repeat(futures))
        # Draws are in order of departure, and no future should get the early ones of all vehicles.
        stride = next(k for k in count(7) if gcd(k, futures) == 1)
        own = ((future + stride * drawn.charger) % futures * DRAWS + DRAWS // 2) // futures
        kwh, slots = draws.need_kwh[rows, own], draws.slots_left[rows, own]
        early, median = draws.slots_left[rows, int(EARLY * DRAWS)], draws.slots_left[rows, DRAWS // 2]
        stop = np.maximum(np.minimum(np.ceil(kwh / drawn.rate_kwh).astype(int), slots), median)
        exponent = departure_exponent(early / median)
        drawn = drawn._replace(stop=stop, kwh=kwh, future=future, departure_exponent=exponent)
        return here.only(~np.isin(here.charger, draws.charger)).joined(drawn)

    def coming(self, slot: int, slots: int) -> Visits:
        visits = super().coming(slot, slots)
        return visits._replace(departure_exponent=self._errors.departure_exponents[visits.station])
