"""What each group of linked stations has seen, and what is usual for it, in steps of about half an hour.

No action changes these tables, so they are filled a page at a time. They hold the whole page, and it is `outlook`
that reads nothing before its time.
"""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.controls.ceilings.profile import link_kwh_of
from evshare.envs import System
from evshare.envs.devices import battery, vehicles
from evshare.envs.devices.connection import RATED_IMPORT_KWH
from evshare.envs.simulator import Simulator

STEP_HOURS = 0.5
SURE_LINKS = 0.85  # the share of its links that a station counts on
NEVER = 2**30
ASKED, STAYED = range(2)
# The series, in kWh per slot or per kWh. OTHERS is the net load of a community that shares over the grid. The vehicles
# that arrive in a slot ask for ARRIVING, which is PACE a slot if spread over their stays, and can take POWER. EVEN is
# the pace of all that are there.
BUY, SELL, DEMAND, PV, LIMIT, OTHERS, ARRIVING, PACE, POWER, EVEN, SERIES = range(11)
# Of the week before a step: the turnover, the price with its deviation and median, and the readable share.
SIZE, MEAN_BUY, DEVIATION, MEDIAN_BUY, HAS_PAST, SCALES = range(6)
# Of a group's equipment. The battery's energy is what it can give, and its powers are kWh per slot.
FULL, GIVING, TAKING, ROUND_TRIP, WEAR, UNMET_PRICE, MOST, FEE, PARTS = range(9)


class Members(NamedTuple):
    """Which stations each row holds, as in `Tables`."""

    groups: int
    rows: Ints
    own_rows: Ints

    @classmethod
    def of(cls, simulator: Simulator, groups: Ints) -> "Members":
        system, params = simulator.system, simulator.system.params.T
        rows, link_kwh = np.unique(groups, return_inverse=True)[1], link_kwh_of(simulator)
        most_kwh = params[vehicles.CHARGERS] * params[vehicles.RATE_KWH] + 2 * params[battery.CHARGE_KWH]
        is_bound = np.isfinite(params[RATED_IMPORT_KWH]) | bool(len(system.peak_prices))
        has_row, count = is_bound & (link_kwh > 0) & (link_kwh < most_kwh), int(rows.max()) + 1
        return cls(count, rows, np.where(has_row, count + has_row.cumsum() - 1, -1))

    @property
    def count(self) -> int:  # type: ignore[override]
        return max(self.groups, int(self.own_rows.max()) + 1)

    def sums(self, by_station: Floats) -> Floats:
        """Over the last axis. It is a new array unless no station is linked."""
        if self.groups == len(self.rows):
            return by_station
        found = np.zeros((*by_station.shape[:-1], self.count), np.result_type(by_station, np.float32))
        for i, row in enumerate(self.rows):
            found[..., row] += by_station[..., i]
        found[..., self.groups :] = by_station[..., self.own_rows >= 0]
        return found

    def means(self, by_station: Floats) -> Floats:
        return self.sums(by_station) / self.sums(np.ones(len(self.rows)))


def step_lengths(system: System) -> tuple[int, int]:
    """The slots in a step, and the steps in a day."""
    step_slots = max(round(STEP_HOURS / system.slot_hours), 1)
    return step_slots, max(round(system.slots_per_day / step_slots), 1)


class Tables(NamedTuple):
    """Steps are counted from a week before their page.

    The first rows are the groups of linked stations. Then each station whose links may be too weak has a row of its
    own, in which what they carry counts as PV.
    """

    step_slots: int
    day_steps: int
    groups: int
    rows: Ints  # of each station's group
    own_rows: Ints  # of each station itself, or −1
    equipment: Floats  # [row, PARTS]; FEE is negative unless it shares over the grid
    charge_shares: Floats  # [row, demand charge]: the mean share that its stations pay
    present: Floats  # [page, slot, row, series]
    last_stop: Ints  # [page, slot]: when the vehicles that have come will all have left, by what they stated
    period_stop: Ints  # [page, slot]: the end of its billing period
    actual: Floats  # [page, row, step, series]
    usual: Floats  # the same, from the days before that step
    has_usual: Flags  # [page, step]
    known_from: Ints  # [page, row, step, BUY or SELL]: the page's slot from which that price is announced
    scales: Floats  # [page, row, step, SCALES]
    counts: Flags  # [page, step, demand charge]
    busy_weeks: Floats  # [page, row, demand charge, step]: the counted load before it, in weeks like the last
    trust: Floats  # [page, day, row, ASKED or STAYED]: the share of what drivers state that can be counted on
    fit_of_day: Ints  # [page, day]
    spacing_kwh: Floats  # [page, fit, row], of the ceilings that were tried; 0 with no past
    gains: Floats  # [page, fit, row, demand charge, GAINS, ceiling]
    alone_kwh: Floats  # [page, fit, station]: about the peak that it would have without its links


def equipment_of(simulator: Simulator, members: Members) -> Floats:
    system, params = simulator.system, simulator.system.params.T
    full = (params[battery.MAX_KWH] - params[battery.MIN_KWH]) * params[battery.ETA_DISCHARGE]
    charging = params[vehicles.CHARGERS] * params[vehicles.RATE_KWH]
    round_trip = params[battery.ETA_CHARGE] * params[battery.ETA_DISCHARGE]
    found = members.sums(
        np.array(
            [
                *(full, params[battery.DISCHARGE_KWH], params[battery.CHARGE_KWH]),
                *(full * round_trip, full * params[battery.WEAR], charging * params[vehicles.UNMET_PRICE]),
                *(charging, charging),
            ]
        ),
    )
    found[[ROUND_TRIP, WEAR]] /= found[FULL] + 1e-300
    found[ROUND_TRIP, found[FULL] == 0] = 1
    found[UNMET_PRICE] /= found[MOST] + 1e-300
    found[MOST] += found[TAKING]
    found[FEE] = simulator.scenario.sharing.fee if system.nets_meters else -1
    return found.T.copy()
