"""When a connected vehicle will really leave, and what it really needs, given what its driver stated.

`PastDrivers` turns a statement into weighted guesses, one from each driver who has left that station. `DriverErrors`
draws equally likely ones from those for each connected vehicle, and drops the draws that events rule out.
"""

from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.data import Stays
from evshare.envs import EVShareEnv
from evshare.envs.devices.drivers import MISJUDGES
from evshare.envs.quantities import Reading
from evshare.forecasting.history import past_slots
from evshare.forecasting.past_days import MOST_SAMPLED_DAYS
from evshare.forecasting.visits import Visits

DRAWS = MOST_SAMPLED_DAYS  # for each vehicle, so that each future can take its own
# Statements whose logarithms differ by this much are alike, and so are arrivals this far apart.
LIKE_RATIO, LIKE_HOURS = 0.5, 2.0
# The prior: made-up drivers, as [(stay, kWh), driver] over the statement. Together they weigh as two past ones.
PRIOR_RATIOS = np.array([np.exp(np.linspace(-1.0, 1.0, 16)), [0.8, 0.4, 1.1, 0.6] * 4])
PRIOR_WEIGHTS = np.full(16, 2 / 16)
FEW = 50  # past drivers at each station
EARLY = 0.15  # the quantile of a stay that, with its median, sets its departure exponent


class Draws(NamedTuple):
    """[vehicle, draw], from the present slot on. A vehicle's draws are equally likely, and in order of departure."""

    charger: Ints  # [vehicle]
    slots_left: Ints
    need_kwh: Floats


class PastDrivers(NamedTuple):
    """Those who have left one station."""

    stated: Floats  # [(stay in slots, kWh), driver], as logarithms
    true: Floats
    # In hours elapsed, and so an hour off the clock for those who came before it changed.
    arrival_hour: Floats

    def guesses(self, arrival_hour: float, stated: Floats) -> tuple[Floats, Floats]:
        """[(stay in slots, kWh), guess] for a vehicle with this [2, 1] statement, and their weights.

        Past driver k erred by e_k = true_k − stated_k, and differs from this one by d_k, in statement and time of day:

            weight_k ∝ (1 + |d_k|²)⁻²           guess_k = exp(stated + e_k − slopes · d_k)

        The slopes are those of a weighted regression of e on d, so a statement counts as far as it has proved true.
        """
        hours_apart = (arrival_hour - self.arrival_hour + 12) % 24 - 12
        d = np.vstack([(stated - self.stated) / LIKE_RATIO, hours_apart / LIKE_HOURS])
        weights = (1 + np.sum(d**2, axis=0)) ** -2.0
        weights /= weights.sum()
        e, centred = self.true - self.stated, d - (d @ weights)[:, None]
        # With few like drivers, this keeps the slopes at 0, as for drivers who are off by a constant factor.
        ridge = (weights @ weights + 1e-9) * np.eye(len(d))
        slopes = np.linalg.solve(centred * weights @ centred.T + ridge, centred * weights @ e.T)
        ratios = np.hstack([np.exp(e - slopes.T @ d), PRIOR_RATIOS])
        return np.exp(stated) * ratios, np.append(weights * len(weights), PRIOR_WEIGHTS)

    def usual_exponent(self) -> float:
        """The median departure exponent that the latest drivers would be given on arrival."""
        early_shares = []
        for k in range(len(self.arrival_hour))[-FEW:]:
            (stays, _), weights = self.guesses(self.arrival_hour[k], self.stated[:, [k]])
            early, median = stays[_quantiles(stays, weights, np.array([EARLY, 0.5]))]
            early_shares.append(early / median)
        return float(departure_exponent(np.median(early_shares or [0.5])))


def departure_exponent(early_share: Any) -> Any:
    """The k for which u^k / 2 is the chance of having gone after u median stays, given the u of the chance EARLY."""
    return np.log(2 * EARLY) / np.log(np.minimum(early_share, 0.999))


def _quantiles(values: Floats, weights: Floats, shares: Floats) -> Ints:
    """Which of the values are those weighted quantiles."""
    order = np.argsort(values, kind="stable")
    total = np.cumsum(weights[order])
    return order[np.searchsorted(total / total[-1], shares)]


def _logs(slots: Ints, kwh: Floats) -> Floats:
    return np.log(np.maximum([slots, kwh], 1e-9))


class DriverErrors:
    """Made at the start of an episode, and told of each slot."""

    draws: Draws  # as of the latest slot
    seen: Visits  # those that have left as they were, and the others as stated
    departure_exponents: Floats  # by station, of the vehicles to come

    def __init__(self, env: EVShareEnv) -> None:
        self._env, self._system = env, env.system
        self._misjudges = env.system.params[:, MISJUDGES] > 0  # by station
        self.is_stated = self._misjudges[env.system.charger_stations]  # by charger
        # By charger: the arrival of the vehicle that was last drawn for, and its draws of departure and whole request.
        self._drawn_for = np.full(env.system.chargers, np.inf)
        self._stops, self._requests_kwh = np.zeros((2, env.system.chargers, DRAWS))
        self._today, self._connected = -1, np.empty(0, int)

    def add(self, reading: Reading, today: int) -> None:
        here, taken_kwh = self._env.connected()
        connected = np.append(here.charger, here.first)
        if today != self._today or not np.array_equal(connected, self._connected):
            self._learn(here, is_new_day=today != self._today)
            self._today, self._connected = today, connected
        is_full = reading.need_kwh[here.charger] == 0
        matters = self.is_stated[here.charger] & (~is_full | self._system.lends)  # a full one may discharge
        self.draws = self._draws(reading, here.only(matters), taken_kwh[matters], is_full[matters])

    def _learn(self, here: Stays, is_new_day: bool) -> None:
        """From the drivers who have left: once a day, and while there are few, whenever one comes or goes."""
        system = self._system
        left = self._env.departed(past_slots(system.slot_hours))
        self.seen = Visits.sure(system, left).joined(Visits.sure(system, here))
        if is_new_day or len(left.kwh) <= FEW * system.stations:
            self._drivers = [self._past_drivers(left.only(left.station == i)) for i in range(system.stations)]
        if is_new_day:
            self.departure_exponents = np.full(system.stations, np.inf)
            for i in np.flatnonzero(self._misjudges):
                self.departure_exponents[i] = self._drivers[i].usual_exponent()

    def _past_drivers(self, left: Stays) -> PastDrivers:
        stated = _logs(left.stated_stop - left.first, left.stated_kwh)
        return PastDrivers(
            stated, _logs(left.stop - left.first, left.kwh), left.first * self._system.slot_hours
        )

    def _draws(self, reading: Reading, here: Stays, taken_kwh: Floats, is_full: Flags) -> Draws:
        """A vehicle is drawn for when it comes, and again once half of its draws are ruled out."""
        slot, chargers, rates_kwh = reading.slot, here.charger, self._system.rates_kwh(reading.max_kw)
        # One that is still charging asked for more than it has.
        least_kwh = np.where(is_full, -1.0, taken_kwh)

        def still_possible() -> Flags:
            return (self._stops[chargers] > slot) & (self._requests_kwh[chargers] > least_kwh[:, None])

        is_new = self._drawn_for[chargers] != here.first
        for v in np.flatnonzero(is_new | (still_possible().mean(axis=1) < 0.5)).tolist():
            drawn = self._draw(here, v, slot, least_kwh[v], rates_kwh[chargers[v]])
            self._stops[chargers[v]], self._requests_kwh[chargers[v]] = drawn
        self._drawn_for[chargers] = here.first
        kept = chargers[:, None], _spread_evenly(still_possible())
        need_kwh = np.where(is_full[:, None], 0.0, self._requests_kwh[kept] - taken_kwh[:, None])
        return Draws(chargers, np.maximum(self._stops[kept] - slot, 1).astype(int), need_kwh)

    def _draw(self, here: Stays, v: int, slot: int, least_kwh: float, rate_kwh: float) -> tuple[Any, Any]:
        """Vehicle v's departures and requests: even quantiles, by departure, of the guesses that are still possible."""
        first, stated = here.first[v], _logs(here.stated_stop[[v]] - here.first[v], here.stated_kwh[[v]])
        (stay, kwh), weights = self._drivers[here.station[v]].guesses(first * self._system.slot_hours, stated)
        # The episode's edges cut a stay, and its request in proportion.
        stay = np.maximum(stay.round(), 1)
        stop = np.minimum(first + stay, self._system.episode_slots)
        kwh = np.minimum(kwh / stay, rate_kwh) * (stop - max(first, 0))
        possible = np.flatnonzero((stop > slot) & (kwh > least_kwh))
        if not len(possible):  # it is beyond all experience, and is taken to need one more slot
            return slot + 1, least_kwh + rate_kwh
        chosen = possible[_quantiles(stop[possible], weights[possible], (np.arange(DRAWS) + 0.5) / DRAWS)]
        return stop[chosen], kwh[chosen]


def _spread_evenly(is_possible: Flags) -> Ints:
    """[vehicle, draw]: the numbers of its possible draws, in order, each repeated so that they fill the row."""
    possible_first = np.argsort(~is_possible, axis=1, kind="stable")
    counts = np.maximum(is_possible.sum(axis=1, keepdims=True), 1)
    return np.take_along_axis(possible_first, np.arange(DRAWS) * counts // DRAWS, 1)
