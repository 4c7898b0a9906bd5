"""What a connected vehicle may really do, judged by vehicles that have left its station after like statements.

A past vehicle stands for it with a weight that falls with the distance between their statements and times of arrival.
A weighted regression moves its truth by that distance, so statements count as far as they have proved true here. Only
those are drawn that would still be here, and still be charging.
"""

from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.data import Stays
from evshare.envs import EVShareEnv
from evshare.envs.devices.drivers import MISJUDGES
from evshare.envs.quantities import Reading
from evshare.forecasting.series import history_slots
from evshare.planning.vehicle_pools import Visits

DRAWS = 64  # for each vehicle; a multiple of the futures
# Statements whose logarithms differ by this much are alike, and so are arrivals this far apart.
LIKE_RATIO, LIKE_HOURS = 0.5, 2.0
# Made-up drivers count too, as these multiples of the statement, and together as much as PRIOR past ones.
PRIOR = 2.0
PRIOR_RATIOS = np.array([np.exp(np.linspace(-1.0, 1.0, 16)), [0.8, 0.4, 1.1, 0.6] * 4])
FEW = 50  # past vehicles at each station
EARLY = 0.15  # the quantile of a stay that, with its median, sets its firmness


class Draws(NamedTuple):
    """[vehicle, draw], from the present slot on. The draws of a vehicle are equally likely."""

    charger: Ints  # [vehicle]
    slots_left: Ints
    need_kwh: Floats


class Drivers(NamedTuple):
    """One station's past. Pairs are (stay in slots, kWh), as logarithms."""

    stated: Floats  # [2, vehicle]
    true: Floats
    hour: Floats  # of arrival

    @classmethod
    def of(cls, left: Stays, slot_hours: float) -> "Drivers":
        stated, true = (
            _logs(left.stated_stop - left.first, left.stated_kwh),
            _logs(left.stop - left.first, left.kwh),
        )
        return cls(stated, true, left.first * slot_hours)

    def like(self, hour: float, stated: Floats) -> tuple[Floats, Floats]:
        """[(stay in slots, kWh), candidate] and their weights, for a vehicle's [2, 1] statement."""
        gap = np.vstack(
            [(stated - self.stated) / LIKE_RATIO, ((hour - self.hour + 12) % 24 - 12) / LIKE_HOURS]
        )
        weights = (1 + np.sum(gap**2, axis=0)) ** -2.0
        weights /= weights.sum()
        # With few like vehicles, the slopes stay at those of drivers who are off by a constant factor.
        errors, centred = self.true - self.stated, gap - (gap @ weights)[:, None]
        gram = centred * weights @ centred.T + (weights @ weights + 1e-9) * np.eye(len(gap))
        slopes = np.linalg.solve(gram, centred * weights @ errors.T)
        truths = np.exp(stated) * np.hstack([np.exp(errors - slopes.T @ gap), PRIOR_RATIOS])
        return truths, np.append(
            weights * len(weights), np.full(PRIOR_RATIOS.shape[1], PRIOR / PRIOR_RATIOS.shape[1])
        )

    def firmness(self) -> float:
        """The median over the latest vehicles, when they came."""
        shares = []
        for v in range(max(len(self.hour) - FEW, 0), len(self.hour)):
            (stays, _), weights = self.like(self.hour[v], self.stated[:, v : v + 1])
            order = np.argsort(stays)
            shares.append(np.divide(*stays[order[_quantiles(weights[order], np.array([EARLY, 0.5]))]]))
        return float(firmness(np.median(shares or [0.5])))


def firmness(early_share: Any) -> Any:
    """As in `Visits`, given the EARLY quantile of a stay over its median."""
    return np.log(2 * EARLY) / np.log(np.minimum(early_share, 0.999))


def _quantiles(weights: Floats, shares: Floats) -> Ints:
    total = np.cumsum(weights)
    return np.searchsorted(total / total[-1], shares)


def _logs(slots: Ints, kwh: Floats) -> Floats:
    return np.log(np.maximum([slots, kwh], 1e-9))


class Truths:
    """Made at the start of an episode, and told of each slot. `draws` are those of the latest."""

    draws: Draws
    seen: Visits  # those that have left as they were, and the others as stated
    firmness: Floats  # by station, of the vehicles to come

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
        if today != self._today or len(left.kwh) <= FEW * self._system.stations:
            stations = range(self._system.stations)
            self._drivers = [
                Drivers.of(left.only(left.station == i), self._system.slot_hours) for i in stations
            ]
        if today != self._today:
            misjudges = self._system.params[:, MISJUDGES]
            self.firmness = np.array(
                [
                    each.firmness() if own else np.inf
                    for each, own in zip(self._drivers, misjudges, strict=True)
                ]
            )
        self._today = today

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

        is_stale = (self._firsts[here.charger] != here.first) | (possible().mean(axis=1) < 0.5)
        least_kwh = np.where(is_full, -1.0, taken_kwh)  # that a true request must exceed
        for v in np.flatnonzero(is_stale).tolist():
            self._draw(here, v, reading.slot, least_kwh[v].item(), rates_kwh[v].item())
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
        (stay, kwh), weights = self._drivers[here.station[v]].like(first * self._system.slot_hours, stated)
        stay = np.maximum(stay.round(), 1)
        stop = np.minimum(first + stay, end)
        kwh = np.minimum(kwh / stay, rate_kwh) * (stop - max(first, 0))
        self._firsts[charger] = first
        if not len(kept := np.flatnonzero((stop > slot) & (kwh > taken_kwh))):  # it is beyond all experience
            self._stops[charger], self._kwh[charger] = slot + 1, taken_kwh + rate_kwh
            return
        kept = kept[np.argsort(stop[kept], kind="stable")]
        chosen = kept[_quantiles(weights[kept], (np.arange(DRAWS) + 0.5) / DRAWS)]
        self._stops[charger], self._kwh[charger] = stop[chosen], kwh[chosen]
