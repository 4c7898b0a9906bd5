"""What a control adds to the environment's reward, so that a task's return is its score.

    reward_i = scale × (−bill_i + median buy_i × ΔE_i + excess cost_i)

Over an episode the second term sums to the credit of adjusted cost. It is paid as the batteries gain, and not at the
end, so that a learner that discounts or bootstraps sees it too. The third leaves the excess to a constraint.
"""

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import compiled
from evshare.envs.batch import FIRST_SLOT
from evshare.envs.fields import REWARD
from evshare.envs.simulator import Simulator
from evshare.errors import check_flag


class EndPrices:
    """The price at which adjusted cost credits stored energy: the median buy price of each episode in play."""

    def __init__(self, simulator: Simulator) -> None:
        self._simulator, self._episodes = simulator, np.empty(0, int)
        self._by_first_slot: dict[int, Floats] = {}

    def current(self) -> Floats:
        """[environment]; or [environment, station], where the stations' tariffs differ."""
        simulator, known = self._simulator, self._by_first_slot
        if simulator.episode is not self._episodes:  # which is replaced whenever one begins
            firsts = simulator.cursor[:, FIRST_SLOT].tolist()
            for first in set(firsts) - known.keys():
                buy = simulator.scenario.prices(first, first + simulator.system.episode_slots)[0]
                known[first] = np.median(buy, axis=0)
            self._episodes, self._prices = simulator.episode, np.array([known[first] for first in firsts])
        return self._prices


class Additions:
    """The second and third term, in money. Call `open` before a hold, and `close` after it."""

    def __init__(self, simulator: Simulator, stored_credit: bool, pays_excess: bool) -> None:
        self._simulator = simulator
        self._end_prices = EndPrices(simulator) if check_flag("stored_credit", stored_credit) else None
        excess = None if check_flag("pays_excess", pays_excess) else simulator.costs.slices.get("excess")
        self._refunded_at = excess.start if excess else -1
        self.by_station = np.zeros((simulator.size, simulator.system.stations))  # of the last hold
        self._price: Floats = np.zeros((simulator.size, 1))
        self.any = bool(self._end_prices or excess)

    def open(self) -> None:
        self._before_kwh = self._simulator.state_of("stored_kwh").copy()
        if self._end_prices:
            self._price = self._end_prices.current().reshape(len(self._before_kwh), -1)

    def close(self, records: Floats, stored_kwh: Floats, scale: float) -> None:
        """From the hold's records and the energy after it: set `by_station`, and add to the records' rewards."""
        _add(self._price, self._before_kwh, stored_kwh, self._refunded_at, scale, self.by_station, records)


@compiled
def _add(
    price: Floats,
    before_kwh: Floats,
    stored_kwh: Floats,
    refunded_at: int,
    scale: float,
    added: Floats,
    records: Floats,
) -> None:
    for env in range(len(added)):
        for i in range(added.shape[1]):
            added[env, i] = price[env, i % price.shape[1]] * (stored_kwh[env, i] - before_kwh[env, i])
            if refunded_at >= 0:
                added[env, i] += records[env, refunded_at + i]
            records[env, REWARD] += scale * added[env, i]
