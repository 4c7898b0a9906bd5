"""What a connected vehicle may really do, judged by vehicles that have left its station after like statements.

A past vehicle stands for it with a weight that falls with the distance between their statements and times of arrival.
Its truth is scaled to this statement, as far as truths follow statements at the station. Only those count that would
still be here, and still be charging.
"""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.data import Stays
from evshare.envs import EVShareEnv
from evshare.envs.devices.drivers import MISJUDGES
from evshare.envs.quantities import Reading
from evshare.planning.outlook import history_slots
from evshare.planning.vehicle_pools import Visits

DRAWS = 64  # for each vehicle; a multiple of the futures
LIKE_RATIO, LIKE_HOURS = (
    0.25,
    1.5,
)  # statements within this logarithm, and arrivals within this time, are alike
# Made-up drivers count too, together as much as PRIOR past ones. They matter where few past ones are alike.
PRIOR = 2.0
PRIOR_STAYS = np.exp(np.linspace(-1.2, 1.2, 16))
PRIOR_ENERGIES = np.array([0.8, 0.4, 1.1, 0.6] * 4)
FEW = 50  # vehicles at a station
CAUTION = 0.7  # see `Drivers.trusted`


class Draws(NamedTuple):
    """[vehicle, draw], from the present slot on. The draws of a vehicle are equally likely."""

    charger: Ints  # [vehicle]
    slots_left: Ints
    need_kwh: Floats


class Drivers(NamedTuple):
    """What one station's past says. Pairs are (stay in slots, kWh), as logarithms."""

    stated: Floats  # [2, vehicle]
    true: Floats
    first: Ints
    slope: Floats  # [2, 1]: of the true on the stated
    trusted: float  # the share of a stay that a plan counts on. It knows each future's truth, and the station does not.

    @classmethod
    def of(cls, left: Stays) -> "Drivers":
        stated, true = (
            _logs(left.stated_stop - left.first, left.stated_kwh),
            _logs(left.stop - left.first, left.kwh),
        )
        count = len(left.kwh)
        x, y = (each - each.sum(axis=1, keepdims=True) / max(count, 1) for each in (stated, true))
        slope = np.clip((np.sum(x * y, axis=1) + 1) / (np.sum(x * x, axis=1) + 1), 0, 1)[:, None]
        error = (np.abs(y[0] - slope[0] * x[0]).sum() + PRIOR * np.abs(np.log(PRIOR_STAYS)).mean()) / (
            count + PRIOR
        )
        return cls(stated, true, left.first, slope, float(np.exp(-CAUTION * error)))

    def like(self, first: int, stated: Floats, slot_hours: float) -> tuple[Floats, Floats]:
        """[(stay in slots, kWh), candidate] and their weights, for a vehicle's [2, 1] statement."""
        gap, hours = stated - self.stated, ((self.first - first) * slot_hours + 12) % 24 - 12
        weights = (1 + np.sum(gap**2, axis=0) / LIKE_RATIO**2 + (hours / LIKE_HOURS) ** 2) ** -2.0
        prior = PRIOR * (weights @ weights / weights.sum() if len(weights) else 1.0) / len(PRIOR_STAYS)
        truths = np.hstack(
            [np.exp(self.true + self.slope * gap), np.exp(stated) * [PRIOR_STAYS, PRIOR_ENERGIES]]
        )
        return truths, np.append(weights, np.full(len(PRIOR_STAYS), prior))


def _logs(slots: Ints, kwh: Floats) -> Floats:
    return np.log(np.maximum([slots, kwh], 1e-9))


class Truths:
    """Made at the start of an episode, and told of each slot. `draws` are those of the latest."""

    draws: Draws
    seen: Visits  # those that have left as they were, and the others as stated
    trusted: Floats  # by station, as in `Drivers`

    def __init__(self, env: EVShareEnv) -> None:
        self._env, self._system = env, env.system
        self.is_stated = env.system.params[env.system.charger_stations, MISJUDGES] > 0  # by charger
        self._firsts = np.full(env.system.chargers, np.inf)
        self._stops, self._kwh = np.zeros((2, env.system.chargers, DRAWS))  # as the episode's edges cut them
        self._today, self._known = -1, np.empty(0)

    def _review(self, today: int) -> None:
        """Learn from the vehicles that have left: once a day, and while there are few, whenever one has."""
        left = self._env.departed(history_slots(self._system.slot_hours))
        self.seen = Visits.sure(self._system, left).joined(Visits.sure(self._system, self._here))
        if today == self._today and len(left.kwh) > FEW * self._system.stations:
            return
        self._today = today
        self._drivers = [Drivers.of(left.only(left.station == i)) for i in range(self._system.stations)]
        self.trusted = np.where(
            self._system.params[:, MISJUDGES], [each.trusted for each in self._drivers], 1
        )

    def add(self, reading: Reading, today: int) -> None:
        self._here, taken_kwh = self._env.connected()
        known = np.concatenate([[today], self._here.charger, self._here.first])
        if not np.array_equal(known, self._known):
            self._known = known
            self._review(today)
        is_full = reading.need_kwh[self._here.charger] == 0
        wanted = self.is_stated[self._here.charger] & (~is_full | self._system.lends)
        here, taken_kwh, is_full = self._here.only(wanted), taken_kwh[wanted, None], is_full[wanted, None]
        rates_kwh = self._system.rates_kwh(reading.max_kw)[here.charger, None]

        def possible() -> np.ndarray:
            return (self._stops[here.charger] > reading.slot) & (
                is_full | (self._kwh[here.charger] > taken_kwh)
            )

        for v in np.flatnonzero(
            (self._firsts[here.charger] != here.first) | (possible().mean(axis=1) < 0.5)
        ).tolist():
            self._draw(
                here, v, reading.slot, -1.0 if is_full[v] else taken_kwh[v].item(), rates_kwh[v].item()
            )
        # The draws that are ruled out are replaced by the others in turn.
        is_possible = possible()
        turn = np.arange(DRAWS) * np.maximum(is_possible.sum(axis=1, keepdims=True), 1) // DRAWS
        kept = (
            here.charger[:, None],
            np.take_along_axis(np.argsort(~is_possible, axis=1, kind="stable"), turn, 1),
        )
        slots_left = np.maximum(self._stops[kept] - reading.slot, 1).astype(int)
        self.draws = Draws(here.charger, slots_left, np.where(is_full, 0.0, self._kwh[kept] - taken_kwh))

    def _draw(self, here: Stays, v: int, slot: int, taken_kwh: float, rate_kwh: float) -> None:
        charger, first, end = here.charger[v], here.first[v], self._system.episode_slots
        stated = _logs(here.stated_stop[v : v + 1] - first, here.stated_kwh[v : v + 1])
        (stay, kwh), weights = self._drivers[here.station[v]].like(first, stated, self._system.slot_hours)
        stay = np.maximum(stay.round(), 1)
        stop = np.minimum(first + stay, end)
        kwh = np.minimum(kwh / stay, rate_kwh) * (stop - max(first, 0))
        self._firsts[charger] = first
        if not len(kept := np.flatnonzero((stop > slot) & (kwh > taken_kwh))):  # it is beyond all experience
            self._stops[charger], self._kwh[charger] = slot + 1, taken_kwh + rate_kwh
            return
        kept = kept[np.argsort(stop[kept], kind="stable")]
        shares = np.cumsum(weights[kept])
        chosen = kept[np.searchsorted(shares / shares[-1], (np.arange(DRAWS) + 0.5) / DRAWS)]
        self._stops[charger], self._kwh[charger] = stop[chosen], kwh[chosen]
