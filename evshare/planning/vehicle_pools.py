"""Vehicles as the program takes them: in pools, each with one request and a most that it can take in each step."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled
from evshare.envs import System
from evshare.envs.devices.vehicle_to_grid import GIVE_KWH
from evshare.forecasting.visits import EVERY_FUTURE
from evshare.forecasting.visits import Visits as Visits
from evshare.planning.steps import Steps

SPANS = 1 << 9  # a pool's number tells so many spans of arrival apart, and as many of departure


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
    # [(most given, least gained, most gained), future, turn], with vehicle-to-grid. Gains are since the plan's start.
    discharge_kwh: Floats

    @property
    def lending_kwh(self) -> Floats:
        return self.discharge_kwh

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
        spans = first_step, stop_step, stop[pool]
        _fill(pools, visits, pool, step_0, spans, steps.edges, system.params[:, GIVE_KWH].copy())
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
    """In a step, a vehicle can take min(rate × its slots there, its request and what it may have discharged).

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
                most_kwh, exponent = min(rate * slots, kwh + spare), visits.departure_exponent[v]
                pools.most_kwh[future, turn] += most_kwh
                if slots and exponent < np.inf:
                    u = (max(comes, edges[step]) + (slots - 1) / 2 - comes) / (goes - comes)
                    pools.risked_kwh[future, turn] += most_kwh * u**exponent / 2
                if give:
                    pools.discharge_kwh[0, future, turn] += min(give * slots, kwh + spare)
                    pools.discharge_kwh[1, future, turn] -= spare
                    pools.discharge_kwh[2, future, turn] += kwh
