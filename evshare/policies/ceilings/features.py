"""What an agent observes, and the points that its entries are measured from."""

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import borrowing, compiled, inlined
from evshare.envs import terms
from evshare.envs.batch import ROW, SLOT, Batch
from evshare.envs.devices import battery, connection, demand
from evshare.envs.fields import DAY_SIN
from evshare.policies.ceilings import usual
from evshare.policies.ceilings.deadlines import HORIZONS, Site, fill_due, mark_of, survey
from evshare.policies.ceilings.merit_order import paid_kwh, shed_pace

BOUND = 4.0
PRICE_HOURS = (1, 2, 4, 6, 9, 13, 18, 24)
RANK_HOURS = (6, 12)
DUE_HOURS, AHEAD_HOURS = (1, 3, 6, 12), (2, 6, 12, 24)
_DUE, _AHEAD = (tuple(map(usual.HORIZON_HOURS.index, hours)) for hours in (DUE_HOURS, AHEAD_HOURS))

# The features start with the four entries of the clock.
PROGRESS, ENDING, BUY, BUY_OVER_USUAL, SELL, PEAK_PRICE, BUY_AHEAD = range(4, 11)
CHEAPER = BUY_AHEAD + len(PRICE_HOURS)
SHARED_NAMES = (
    *("day_sin", "day_cos", "week_sin", "week_cos", "progress", "ending"),
    *("buy_price", "buy_over_usual", "sell_price", "peak_price"),
    *(f"buy_price+{hours}h" for hours in PRICE_HOURS),
    *(f"cheaper_share+{hours}h" for hours in RANK_HOURS),
)
# What a station has of its own. The powers are kWh per slot, and are observed over its size.
NET, PV, MUST, CAN, PAID, USUAL_PEAK, EVEN, EVEN_WITH_BATTERY, DUE = range(9)
USUAL_NET, USUAL_ARRIVING = DUE + len(_DUE), DUE + len(_DUE) + len(_AHEAD)
POWERS = USUAL_ARRIVING + len(_AHEAD)
STORED, PV_RATIO, ARRIVALS_RATIO, SHED_PACE, OWN = range(POWERS, POWERS + 5)
OWN_NAMES = (
    *("net_demand", "pv", "must_charge", "can_charge"),
    *("paid_peak", "usual_peak", "even_import", "even_with_battery"),
    *(f"due+{hours}h" for hours in DUE_HOURS),
    *(f"usual_{name}+{hours}h" for name in ("net_demand", "arrivals") for hours in AHEAD_HOURS),
    *("stored", "pv_ratio", "arrivals_ratio", "shed_pace"),
)
SHARED = len(SHARED_NAMES)

# Columns of the anchors: the least ceiling that the deadlines need; the even import of the station's group without its
# batteries; and what that group must import by each horizon, with them.
NEEDED, GROUP_EVEN, GROUP_SHORT = range(3)
ANCHORS = GROUP_SHORT + HORIZONS


@compiled
def _squashed(x: float) -> float:
    return x / (1 + abs(x) / BOUND)


@inlined
def _fill_shared(batch: Batch, site: Site, env: int, mark: int, features: Floats) -> None:
    at, row, slot, prices = batch.at, batch.cursor[env, ROW], batch.cursor[env, SLOT], site.prices[mark]
    for k in range(PROGRESS):
        features[k] = batch.templates[row, DAY_SIN + k]
    hours_left = (batch.episode_slots - slot) * batch.slot_hours
    features[PROGRESS], features[ENDING] = slot / batch.episode_slots, max(1 - hours_left / 24, 0.0)
    row -= slot == batch.episode_slots  # no slot follows the last
    buy, sell = batch.inputs[row, at[terms.BUY]], batch.inputs[row, at[terms.SELL]]
    per_price, peak_price = 1 / prices[usual.DEVIATION], 0.0
    for k in range(batch.peak_prices.shape[1]):
        peak_price += batch.peak_prices[env, k] * batch.inputs[row, at[connection.COUNTS] + k]
    features[BUY] = _squashed((buy - prices[usual.MEAN]) * per_price)
    features[BUY_OVER_USUAL] = _squashed((buy - prices[usual.USUAL_NOW]) * per_price)
    features[SELL] = _squashed((sell - prices[usual.MEAN]) * per_price / 4)
    features[PEAK_PRICE] = _squashed(peak_price * per_price / 168)  # spread over a week's hours

    ahead, per_hour = prices[usual.AHEAD :], 1 / (site.mark_slots * batch.slot_hours)
    start = 1
    for k, hours in enumerate(PRICE_HOURS):
        stop = min(max(int(hours * per_hour) + 1, start + 1), len(ahead))
        start, total = min(start, stop - 1), 0.0
        for each in range(start, stop):
            total += ahead[each]
        features[BUY_AHEAD + k], start = _squashed((total / (stop - start) - ahead[0]) * per_price), stop
    for k, hours in enumerate(RANK_HOURS):
        stop, cheaper = min(max(int(hours * per_hour) + 1, 2), len(ahead)), 0.0
        for each in range(1, stop):
            cheaper += min(max((ahead[0] - ahead[each]) * per_price * 4, -1.0), 1.0)
        features[CHEAPER + k] = cheaper / max(stop - 1, 1)


@inlined
def _even(site: Site, short: Floats, slots: float) -> tuple[float, float]:
    """The least even import that covers what is short by each horizon, without the battery and with it.

    The last horizon that counts is the first to reach `slots`.
    """
    without = with_battery = -np.inf
    for h in range(HORIZONS):
        without = max(without, short[h] / site.horizons[h])
        with_battery = max(with_battery, (short[h] - short[HORIZONS]) / site.horizons[h])
        if site.horizons[h] >= slots:
            break
    return without, with_battery


@inlined
def _fill_own(batch: Batch, site: Site, env: int, mark: int, i: int, own: Floats, short: Floats) -> None:
    """Station i's quantities but for the even imports. `short` gets what it lacks by each horizon, and its store."""
    params, at, horizons = batch.params, batch.at, site.horizons
    inputs = batch.inputs[batch.cursor[env, ROW] - (batch.cursor[env, SLOT] == batch.episode_slots)]
    ahead, levels = site.ahead[mark, i], site.levels[mark, i]
    own[MUST], own[CAN] = survey(batch, site, env, mark, i, short)
    fill_due(batch, site, env, mark, i, short)
    own[PV] = inputs[at[demand.PV_KWH] + i]
    own[NET] = inputs[at[demand.DEMAND_KWH] + i] - own[PV]
    paid = paid_kwh(batch, env, i)
    own[PAID], own[USUAL_PEAK] = paid if paid < np.inf else 0.0, levels[usual.PEAK]
    for k, h in enumerate(_DUE):
        own[DUE + k] = short[h] / horizons[h]
    for k, h in enumerate(_AHEAD):
        own[USUAL_NET + k] = (ahead[usual.DEMAND, h] - ahead[usual.PV, h]) / horizons[h]
        own[USUAL_ARRIVING + k] = ahead[usual.ARRIVING, h] / horizons[h]
    for h in range(HORIZONS):
        short[h] += ahead[usual.DEMAND, h] - ahead[usual.PV, h] + ahead[usual.DUE, h]
    stored = batch.state[env, at[battery.STORED_KWH] + i]
    short[HORIZONS] = (stored - params[i, battery.MIN_KWH]) * params[i, battery.ETA_DISCHARGE]

    # Times the size, so that the community's are means that are weighted by it.
    size = levels[usual.SIZE]
    own[STORED] = size * (2 * battery.stored_entry(params, i, stored) - 1) * (params[i, battery.MAX_KWH] > 0)
    own[PV_RATIO] = size * 2 * (levels[usual.PV_RATIO] - 1)
    own[ARRIVALS_RATIO] = size * (levels[usual.ARRIVALS_RATIO] - 1)
    pace = shed_pace(batch, env, i) / (params[i, demand.BETA] + 1e-9)
    own[SHED_PACE] = size * 2 * (pace - 1) * site.sheds[i]


@borrowing
def observe(batch: Batch, site: Site, anchors: Floats, features: Floats, own: Floats, short: Floats) -> None:
    """Fill the features, and the anchors, which are [environment, station, column].

    The last two are room to work in: a row for each station, and then for the community, or for each group.
    """
    n, groups = len(batch.params), site.groups
    for env in range(len(features)):
        mark, left = mark_of(batch, site, env), batch.episode_slots - batch.cursor[env, SLOT]
        levels = site.levels[mark]
        slots = min(left, site.prices[mark, usual.COUNTED_SLOTS], 24 / batch.slot_hours)
        _fill_shared(batch, site, env, mark, features[env])
        for k in range(OWN):
            own[n, k] = 0.0
        for i in range(n):
            _fill_own(batch, site, env, mark, i, own[i], short[i])
            for h in range(HORIZONS + 1):
                short[n + groups[i], h] = short[i, h] + (short[n + groups[i], h] if groups[i] < i else 0.0)
            own[i, EVEN] = own[i, EVEN_WITH_BATTERY] = 0.0
            for k in range(OWN):
                own[n, k] += own[i, k]

        size = 0.0
        for i in range(n):
            group, anchor = short[n + groups[i]], anchors[env, i]
            own[i, EVEN], own[i, EVEN_WITH_BATTERY] = _even(site, short[i], slots)
            anchor[GROUP_EVEN], with_battery = _even(site, group, slots)
            beyond_links = own[i, EVEN_WITH_BATTERY] - site.link_kwh[i]
            anchor[NEEDED] = max(levels[i, usual.SHARE] * with_battery, beyond_links)
            for h in range(HORIZONS):
                counts = h == 0 or site.horizons[h - 1] < slots
                anchor[GROUP_SHORT + h] = (group[h] - group[HORIZONS]) * counts
            if groups[i] == i:
                own[n, EVEN] += anchor[GROUP_EVEN]
                own[n, EVEN_WITH_BATTERY] += with_battery
            size += levels[i, usual.SIZE]
        for i in range(n + (n > 1)):
            per_kwh = 1 / (levels[i, usual.SIZE] if i < n else size)
            for k in range(OWN):
                features[env, SHARED + OWN * i + k] = _squashed(own[i, k] * per_kwh)
