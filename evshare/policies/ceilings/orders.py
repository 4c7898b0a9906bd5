"""From an agent's entries to the orders that hold until its next action."""

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import borrowing, inlined
from evshare.envs.batch import Batch
from evshare.envs.devices.battery import CHARGE_KWH, DISCHARGE_KWH
from evshare.envs.devices.connection import IMPORT_KWH
from evshare.policies.ceilings import usual
from evshare.policies.ceilings.deadlines import Site, mark_of
from evshare.policies.ceilings.features import GROUP_EVEN, GROUP_SHORT, NEEDED
from evshare.policies.ceilings.merit_order import BATTERY, BOOST, GRID_SHARE, LEVEL, SHEDDING, paid_kwh

CEILING_REACH = 0.6
SHARE_SLOPE = 1.25  # so that an entry short of −1 is enough to wait
SURE_CEILING = 0.9  # the share of the ceiling that later charging counts on
REFILL = 0.3  # of its power: how fast a battery charges at an entry of 0, where a peak or a limit may need it

# Rows of the sums over each group.
ASKED_RISE, OWN_RISES, CEILING, POWER, SUMS = range(5)


@inlined
def _set_levels(
    batch: Batch, site: Site, env: int, anchors: Floats, a: Floats, orders: Floats, sums: Floats
) -> None:
    """Linked stations raise their peaks only as far as their ceilings, taken together, lie above their peaks."""
    params, levels = batch.params, site.levels[mark_of(batch, site, env)]
    for i, group in enumerate(site.groups):
        asked = levels[i, usual.PEAK] + a[LEVEL, i] * CEILING_REACH * levels[i, usual.REACH]
        orders[i, LEVEL] = level = min(max(asked, anchors[i, NEEDED]), params[i, IMPORT_KWH])
        paid = min(paid_kwh(batch, env, i), params[i, IMPORT_KWH])
        sums[ASKED_RISE, group] += level - paid if paid < np.inf else 0.0
        sums[OWN_RISES, group] += max(level - paid, 0.0)
    for i, group in enumerate(site.groups):
        paid = min(paid_kwh(batch, env, i), params[i, IMPORT_KWH])
        if orders[i, LEVEL] > paid:  # one that is not stays, for a demand charge that begins during the hold
            share = max(sums[ASKED_RISE, group], 0.0) / sums[OWN_RISES, group]
            orders[i, LEVEL] = paid + share * (orders[i, LEVEL] - paid)
        sums[CEILING, group] += max(orders[i, LEVEL], paid)
        sums[POWER, group] += params[i, DISCHARGE_KWH]


@borrowing
def give(
    batch: Batch, site: Site, anchors: Floats, entries: Floats, hold: int, orders: Floats, sums: Floats
) -> None:
    """`entries` is [environment, column of the orders, station]. `CeilingWrapper` says what each means."""
    params, has_peaks = batch.params, batch.peak_prices.shape[1] > 0
    for env in range(len(orders)):
        a = entries[env]
        for row in range(SUMS):
            for i in range(len(params)):
                sums[row, i] = 0.0
        _set_levels(batch, site, env, anchors[env], a, orders[env], sums)
        for i, group in enumerate(site.groups):
            own, ceiling, power = orders[env, i], sums[CEILING, group], sums[POWER, group]
            share = 1 + SHARE_SLOPE * a[GRID_SHARE, i]
            if has_peaks and 0 < ceiling < np.inf:  # wait only for as long as the ceiling can catch up
                for h, slots in enumerate(site.horizons):
                    late = anchors[env, i, GROUP_SHORT + h] / ceiling - SURE_CEILING * max(slots - hold, 0)
                    share = max(share, late / min(hold, slots))
            own[GRID_SHARE] = min(max(share, 0.0), 1.0)
            boost = min(max(anchors[env, i, GROUP_EVEN] - ceiling, 0.0) / power, 1.0) if power else 0.0
            own[BOOST] = max(boost + a[GRID_SHARE, i], 0.0) * params[i, DISCHARGE_KWH]
            b = REFILL * (has_peaks or params[i, IMPORT_KWH] < np.inf)
            b += a[BATTERY, i] - b * abs(a[BATTERY, i])
            own[BATTERY] = b * params[i, CHARGE_KWH if b > 0 else DISCHARGE_KWH]
            own[SHEDDING] = 1 + a[SHEDDING, i]
