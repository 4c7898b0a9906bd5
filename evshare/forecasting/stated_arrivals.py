"""The vehicles of a plan where drivers misjudge."""

import numpy as np

from evshare.data import Stays
from evshare.envs import System
from evshare.envs.quantities import Reading
from evshare.forecasting.arrivals import Arrivals
from evshare.forecasting.driver_errors import DRAWS, EARLY, Truths, firmness
from evshare.forecasting.past_days import FUTURES, PastDays
from evshare.planning.vehicle_pools import Visits


class StatedArrivals(Arrivals):
    """Past days bring what really happened, and each future draws a truth for the vehicles that are here."""

    def __init__(self, system: System, days: PastDays, past: Stays, truths: Truths) -> None:
        super().__init__(system, days, past)
        self._truths = truths

    def add(self, reading: Reading) -> None:
        self._truths.add(reading, int(self._days.time_of(reading.slot)))
        self.seen = self._truths.seen.only(self._truths.seen.first > -self._days.past_slots)

    def present(self, reading: Reading) -> Visits:
        """A vehicle stays for its median, with the risk of going early; or longer, for a draw that needs longer."""
        draws, here = self._truths.draws, super().present(reading)
        _, unsure, rows = np.intersect1d(here.charger, draws.charger, return_indices=True)
        future, rows = np.tile(np.arange(FUTURES), len(rows)), rows.repeat(FUTURES)
        drawn = here.only(unsure.repeat(FUTURES))
        # Draws are in order of departure, and no future should get the early ones of all vehicles.
        own = ((future + 7 * drawn.charger) % FUTURES * DRAWS + DRAWS // 2) // FUTURES
        kwh, slots = draws.need_kwh[rows, own], draws.slots_left[rows, own]
        early, median = draws.slots_left[rows, int(EARLY * DRAWS)], draws.slots_left[rows, DRAWS // 2]
        stop = np.maximum(np.minimum(np.ceil(kwh / drawn.rate_kwh).astype(int), slots), median)
        drawn = drawn._replace(stop=stop, kwh=kwh, future=future, firmness=firmness(early / median))
        return here.only(~np.isin(here.charger, draws.charger)).joined(drawn)

    def coming(self, slot: int, slots: int) -> Visits:
        visits = super().coming(slot, slots)
        return visits._replace(firmness=self._truths.firmness[visits.station])
