"""Vehicles as the program takes them: in pools, each with one request and a most that it can take in each step."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled
from evshare.data.model.parking import Stays
from evshare.envs import System
from evshare.envs.devices.vehicle_to_grid import GIVE_KWH, LEND_KWH, ROUND_TRIP
from evshare.envs.devices.vehicles import RATE_KWH
from evshare.envs.quantities import Reading
from evshare.planning.steps import Steps

EVERY_FUTURE = -1
SPANS = 1 << 9  # a pool's number tells so many spans of arrival apart, and as many of departure


class Visits(NamedTuple):
    """Stays, with slots counted from a plan's first. One that is only expected has charger −1."""

    station: Ints
    charger: Ints
    first: Ints
    stop: Ints
    kwh: Floats
    vehicles: Floats  # how many it stands for
    future: Ints  # in which it happens, or EVERY_FUTURE
    rate_kwh: Floats  # the most that each of its vehicles takes in a slot
    spare_kwh: Floats  # how far lending may raise the need of each
    # Where drivers misjudge, it is gone after a share u of its stay with chance u^firmness / 2. Otherwise infinite.
    firmness: Floats

    @classmethod
    def sure(cls, system: System, stays: Stays) -> "Visits":
        own, count = system.params[stays.station], len(stays.kwh)
        rate_kwh = own[:, RATE_KWH] if stays.max_kw is None else stays.max_kw * system.slot_hours
        return cls(
            *stays,
            np.ones(count),
            np.full(count, EVERY_FUTURE),
            rate_kwh,
            own[:, LEND_KWH],
            np.full(count, np.inf),
        )

    @classmethod
    def present(cls, system: System, reading: Reading) -> "Visits":
        """Those that are here, and can still take or give something."""
        chargers = np.flatnonzero(
            reading.need_kwh + reading.lendable_kwh if system.lends else reading.need_kwh
        )
        first, stop = np.zeros(len(chargers), int), np.rint(reading.slots_left[chargers]).astype(int)
        stations = system.charger_stations[chargers]
        here = cls.sure(system, Stays(stations, chargers, first, stop, reading.need_kwh[chargers]))
        if system.lends:
            here = here._replace(
                spare_kwh=reading.lendable_kwh[chargers] / system.params[stations, ROUND_TRIP]
            )
        return here._replace(rate_kwh=system.rates_kwh(reading.max_kw)[chargers])

    def only(self, members: np.ndarray | slice) -> "Visits":
        return Visits._make(part[members] for part in self)

    def moved(self, first: Ints) -> "Visits":
        return self._replace(first=first, stop=self.stop + first - self.first)

    def times(self, factor: Floats | float) -> "Visits":
        """With so many times the vehicles."""
        return self._replace(kwh=factor * self.kwh, vehicles=factor * self.vehicles)

    def joined(self, *others: "Visits") -> "Visits":
        return Visits._make(map(np.concatenate, zip(self, *others, strict=True)))


class Pools(NamedTuple):
    """A pool has a turn in each step in which one of its vehicles is there."""

    number: Ints  # stays the same from plan to plan
    station: Ints
    charger: Ints  # of a pool that is one known vehicle; otherwise −1
    kwh: Floats  # [future, pool]: the request
    later_kwh: Floats  # [future, pool]: the part that falls, by time, after the last step
    turn_pool: Ints
    turn_step: Ints
    most_kwh: Floats  # [future, turn]
    risked_kwh: Floats  # [future, turn]: that, times the chance that a vehicle has gone early
    # [(most given, least gained, most gained), future, turn], where vehicles lend. Gains are since the plan's start.
    lending_kwh: Floats

    @classmethod
    def of(cls, system: System, visits: Visits, steps: Steps, numbers: Ints, futures: int = 1) -> "Pools":
        """Visits with the same number are pooled. They must be at one station, and start within the steps."""
        number, member, pool, count = np.unique(numbers, True, True, True)
        first, stop = np.full(len(number), len(steps.edges)), np.zeros(len(number), int)
        first_step, stop_step = steps.holding(visits.first), steps.holding(visits.stop - 1) + 1
        np.minimum.at(first, pool, first_step)
        np.maximum.at(stop, pool, stop_step)
        turn_pool = np.repeat(np.arange(len(number)), stop - first)
        step_0 = np.cumsum(stop - first) - stop  # the turn that each pool would have in step 0
        pools = cls(
            number,
            visits.station[member],
            np.where(count == 1, visits.charger[member], -1),
            np.zeros((futures, len(number))),
            np.zeros((futures, len(number))),
            turn_pool,
            np.arange(len(turn_pool)) - step_0[turn_pool],
            np.zeros((futures, len(turn_pool))),
            np.zeros((futures, len(turn_pool))),
            np.zeros((3 * system.lends, futures, len(turn_pool))),
        )
        _fill(
            pools,
            visits,
            pool,
            step_0,
            (first_step, stop_step, stop[pool]),
            steps.edges,
            system.params[:, GIVE_KWH].copy(),
        )
        return pools


def pool_numbers(visits: Visits, first_slot: int, span: int, own: bool = False) -> Ints:
    """One for the vehicles of a station that come in the same `span` of slots, and leave in the same.

    Those that are known to be there are apart from those that are expected. With `own`, each has its own number.
    """
    comes, goes = ((first_slot + slot) // span % SPANS for slot in (visits.first, visits.stop - 1))
    is_known = visits.charger >= 0
    numbers = (visits.station * SPANS + np.where(is_known, 0, comes)) * SPANS + goes
    return 2 * np.where(is_known & own, np.arange(len(numbers)), numbers) + is_known


@compiled
def _fill(
    pools: Pools,
    visits: Visits,
    pool: Ints,
    step_0: Ints,
    spans: tuple[Ints, Ints, Ints],
    edges: Ints,
    give_kwh: Floats,
) -> None:
    """In a step, a vehicle can take min(rate × its slots there, its request and what it may have lent).

    `spans` holds each visit's first step, the one after its last, and the one after its pool's last.
    """
    first, stop, pool_stop = spans
    for v, p in enumerate(pool):
        comes, goes, kwh, own = visits.first[v], visits.stop[v], visits.kwh[v], visits.future[v]
        rate, spare = visits.vehicles[v] * visits.rate_kwh[v], visits.vehicles[v] * visits.spare_kwh[v]
        give = visits.vehicles[v] * give_kwh[visits.station[v]]
        for future in range(len(pools.kwh)) if own == EVERY_FUTURE else range(own, own + 1):
            pools.kwh[future, p] += kwh
            pools.later_kwh[future, p] += kwh * max(goes - edges[-1], 0) / (goes - comes)
            for step in range(first[v], pool_stop[v] if give else stop[v]):
                slots, turn = max(min(goes, edges[step + 1]) - max(comes, edges[step]), 0), step_0[p] + step
                pools.most_kwh[future, turn] += min(rate * slots, kwh + spare)
                if slots and visits.firmness[v] < np.inf:
                    u = (max(comes, edges[step]) + (slots - 1) / 2 - comes) / (goes - comes)
                    pools.risked_kwh[future, turn] += (
                        min(rate * slots, kwh + spare) * u ** visits.firmness[v] / 2
                    )
                if give:
                    pools.lending_kwh[0, future, turn] += min(give * slots, kwh + spare)
                    pools.lending_kwh[1, future, turn] -= spare
                    pools.lending_kwh[2, future, turn] += kwh
