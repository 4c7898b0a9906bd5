"""What a group expects of the steps ahead, and the features that follow from that alone.

It is the same for every environment in the same slot of the same episode, so they share it. Step 0 is what is left
of the present step after the present slot.

    expected(k) = usual(k) + Σ (what was seen lately − what was usual then) × exp(−k / its fading time)
"""

from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import borrowing, inlined
from evshare.controls.any_site import tables as series
from evshare.controls.any_site.tables import BUY, DEMAND, EVEN, LIMIT, OTHERS, PV, SELL, Tables
from evshare.controls.any_site.usual_peaks import best_ceiling
from evshare.controls.ceilings.profile import NO_LIMIT_KWH, Records, records
from evshare.envs import System
from evshare.envs.batch import FIRST_SLOT, ROW, SLOT, Batch
from evshare.envs.devices.connection import COUNTS
from evshare.envs.terms import term
from evshare.planning.lanes import LANES, clip, get, put

# It looks so many hours ahead, without a battery and with one; and up to a week, while a vehicle stays that long.
LEAST_HOURS = (12.0, 26.0)
FAST_HOURS, PV_HOURS, SLOW_HOURS = 1.5, 5.0, 30.0
RECENT_STEPS = 6
FIRM_HOURS = 0.5  # demand that passes a ceiling raises the peak by its kWh over this time
# A vector's first lanes each have a threshold of price: these, in deviations from the present buy price, and then the
# present sell price. In the other lanes every price is below the threshold.
MARGINS = (-0.4, -0.02, 0.2)
PRICED = len(MARGINS) + 1
# For each of these, the battery's level up to which a kWh is worth more than the present slot's price for it.
LEVELS = ("buy", "buy_with_margin", "use", "use_with_margin", "sell", "sell_with_margin", "pv", "reserve")
BUSIER, DARKER = 0.25, 0.5  # the reserve is that of a day with so much more load, and so much less PV
THRESHOLDS, WORTHS, BUSY, LEVELS_KWH, VECTORS = range(5)
LARGE = 1e12

STEP = [
    ("stop_slots", "f4"),  # from the start of the present slot to the step's end
    ("slots", "f4"),
    *((name, "f4") for name in ("buy", "sell", "net_kwh", "pv_kwh", "even_kwh", "limit_kwh")),
    ("ceiling_kwh", "f4"),  # the usual one, or the limit
    ("arrivals_due_kwh", "f4"),  # what those that have yet to come must take by its end
    # A sum of ramps, which `add_ramp` fills: how its slope and its offset change within this step.
    ("slope", "f4"),
    ("offset", "f4"),
]
GROUP = [
    ("steps", np.int64),  # how many are filled
    ("page", np.int64),
    ("step", np.int64),
    ("fit", np.int64),
    *((name, float) for name in ("buy", "sell", "size_kwh", "mean_buy", "deviation", "unit_price")),
    *((name, float) for name in ("arrivals_ratio", "pv_ratio", "asked_share", "stayed_share")),
]
CHARGE = [
    ("usual_kwh", float),  # the ceiling that would have been best, for what is left of the period
    ("thriftless_kwh", float),  # the same, if the prices of energy are ignored
    ("safe_kwh", float),  # the same, if a peak cost a tenth
    ("weeks_left", float),
    ("price", float),  # of a kWh a slot
]


class Outlook(NamedTuple):
    steps: Records  # [row, step ahead]
    groups: Records
    charges: Records  # [row, demand charge]
    vectors: Floats  # [row, VECTORS, lane]
    cheaper_slots: Floats  # [row, step ahead, lane]: those below the threshold, up to the step's end
    fading: Floats  # [step ahead, (fast, PV, slow)]
    made_for: Ints  # the episode's first slot, and the row of the inputs

    @classmethod
    def of(cls, system: System, rows: int) -> "Outlook":
        step_slots, day_steps = series.step_lengths(system)
        hours = step_slots * system.slot_hours * np.arange(7 * day_steps)
        vectors = np.full((rows, VECTORS, LANES), LARGE, np.float32)
        vectors[:, BUSY] = np.arange(LANES) == LEVELS.index("reserve")
        return cls(
            records((rows, len(hours)), STEP),
            records(rows, GROUP),
            records((rows, len(system.peak_prices)), CHARGE),
            vectors,
            np.zeros((rows, len(hours), LANES), np.float32),
            np.exp(-hours[:, None] / [FAST_HOURS, PV_HOURS, SLOW_HOURS]).astype(np.float32),
            np.full(2, -1),
        )


@inlined
def place_of(batch: Batch, tables: Tables, env: int) -> tuple[int, int]:
    """The environment's page, and its slot in that."""
    return divmod(batch.cursor[env, ROW], tables.present.shape[1])


@inlined
def step_at(steps: Records, count: int, slots: float, step_slots: int) -> int:
    """The first of `count` steps that ends at least so many slots from now; or else `count`."""
    return min(max(int((slots - steps[0].stop_slots) * (1 / step_slots) + 0.9999), 0), count)


@inlined
def _add_kink(steps: Records, count: int, step_slots: int, at: float, slope: float) -> int:
    k = step_at(steps, count, at, step_slots)
    if k < count:
        steps[k].slope += slope
        steps[k].offset += slope * at
    return k


@inlined
def add_ramp(steps: Records, count: int, step_slots: int, start: float, stop: float, rate: float) -> int:
    """due(T) = rate × ((T − start)⁺ − (T − stop)⁺), for a vehicle that charges last. Returns the step of `stop`."""
    _add_kink(steps, count, step_slots, start, rate)
    return _add_kink(steps, count, step_slots, stop, -rate)


@borrowing
def look_ahead(batch: Batch, tables: Tables, outlook: Outlook, env: int) -> bool:
    """False if it already holds this slot."""
    first, inputs_row = batch.cursor[env, FIRST_SLOT], batch.cursor[env, ROW]
    if outlook.made_for[0] == first and outlook.made_for[1] == inputs_row:
        return False
    outlook.made_for[0], outlook.made_for[1] = first, inputs_row
    for row in range(len(outlook.groups)):
        _open(batch, tables, outlook, env, row)
        _find_ceilings(batch, tables, outlook, env, row)
        _expect(batch, tables, outlook, env, row)
        if row < tables.groups:
            _count_cheaper(outlook, row)
        if row < tables.groups and tables.equipment[row, series.FULL] > 0:
            _find_levels(batch, tables, outlook, env, row)
    return True


@inlined
def _shared_prices(buy: float, sell: float, others_kwh: float, fee: float) -> tuple[float, float]:
    """Over the grid, a kWh comes out of the community's exports, or goes into its imports."""
    if fee < 0 or fee >= buy - sell:
        return buy, sell
    return (sell + fee, sell) if others_kwh < 0 else (buy, buy - fee)


@inlined
def _open(batch: Batch, tables: Tables, outlook: Outlook, env: int, row: int) -> None:
    (page, slot), group, length = place_of(batch, tables, env), outlook.groups[row], tables.step_slots
    group.page, group.step = page, 7 * tables.day_steps + slot // length
    day = slot // (length * tables.day_steps)
    group.fit, trust = tables.fit_of_day[page, day], tables.trust[page, day, row]
    group.asked_share, group.stayed_share = trust[series.ASKED], trust[series.STAYED]
    now, scales = tables.present[page, slot, row], tables.scales[page, row, group.step]
    group.buy, group.sell = _shared_prices(
        now[BUY], now[SELL], now[OTHERS], tables.equipment[row, series.FEE]
    )
    group.size_kwh = max(scales[series.SIZE], now[DEMAND] / 8)
    group.mean_buy, group.deviation = scales[series.MEAN_BUY], scales[series.DEVIATION]
    group.unit_price = abs(group.mean_buy) + group.deviation
    for lane in range(len(MARGINS)):
        outlook.vectors[row, THRESHOLDS, lane] = group.buy + MARGINS[lane] * group.deviation
    outlook.vectors[row, THRESHOLDS, PRICED - 1] = group.sell + MARGINS[1] * group.deviation

    steps, left = outlook.steps[row], max(batch.episode_slots - batch.cursor[env, SLOT], 1)
    hours = LEAST_HOURS[int(row < tables.groups and tables.equipment[row, series.FULL] > 0)]
    reach = min(max(hours / batch.slot_hours, tables.last_stop[page, slot] - slot), left)
    steps[0].stop_slots = length - slot % length
    group.steps = step_at(steps, len(steps) - 1, reach, length) + 1
    for k in range(group.steps):
        steps[k].stop_slots = steps[0].stop_slots + k * length
        steps[k].slots = length if k else steps[0].stop_slots - 1
        steps[k].slope = steps[k].offset = 0.0
    last = steps[group.steps - 1]
    last.slots -= max(last.stop_slots - left, 0.0)


@inlined
def refusal_terms(batch: Batch, tables: Tables, group: Records, row: int) -> tuple[float, float]:
    """What a kWh costs more if it is left unmet than if it is bought; and FIRM_HOURS in slots."""
    unmet_margin = max(tables.equipment[row, series.UNMET_PRICE] - group.mean_buy, group.deviation)
    return unmet_margin, max(FIRM_HOURS / batch.slot_hours, 1.0)


@inlined
def _find_ceilings(batch: Batch, tables: Tables, outlook: Outlook, env: int, row: int) -> None:
    (page, slot), group = place_of(batch, tables, env), outlook.groups[row]
    unmet_margin, firm_slots = refusal_terms(batch, tables, group, row)
    for k in range(outlook.charges.shape[1]):
        charge, busy = outlook.charges[row, k], tables.busy_weeks[page, row, k]
        charge.price = tables.charge_shares[row, k] * batch.peak_prices[env, k] / batch.slot_hours
        charge.usual_kwh = charge.thriftless_kwh = charge.safe_kwh = NO_LIMIT_KWH
        if charge.price > 0:
            stop = min(slot + batch.episode_slots - batch.cursor[env, SLOT], tables.period_stop[page, slot])
            charge.weeks_left = (
                busy[7 * tables.day_steps + (stop - 1) // tables.step_slots + 1] - busy[group.step]
            )
            gains, kwh = tables.gains[page, group.fit, row, k], tables.spacing_kwh[page, group.fit, row]
            charge.usual_kwh = kwh * best_ceiling(gains, charge, unmet_margin, firm_slots, 1.0, 1.0)
            charge.thriftless_kwh = kwh * best_ceiling(gains, charge, unmet_margin, firm_slots, 0.0, 1.0)
            charge.safe_kwh = kwh * best_ceiling(gains, charge, unmet_margin, firm_slots, 0.0, 0.1)


@inlined
def _lately(tables: Tables, group: Records, row: int, which: int, steps: int) -> tuple[float, float]:
    """The means of a series, and of what was usual, over those of the last steps for which both are known."""
    page, actual, usual, count = group.page, 0.0, 0.0, 0
    for step in range(group.step - steps, group.step):
        if tables.has_usual[page, step]:
            actual += tables.actual[page, row, step, which]
            usual += tables.usual[page, row, step, which]
            count += 1
    return actual / max(count, 1), usual / max(count, 1)


@inlined
def _expect(batch: Batch, tables: Tables, outlook: Outlook, env: int, row: int) -> None:
    (page, slot), group, steps = place_of(batch, tables, env), outlook.groups[row], outlook.steps[row]
    now, usuals, day = tables.present[page, slot, row], tables.usual[page, row], tables.day_steps
    like = usuals[group.step] if tables.has_usual[page, group.step] else now
    actual, usual = _lately(tables, group, row, BUY, day // 2)
    drift, slack_kwh = actual - usual, group.size_kwh / 4  # so that a dark or quiet time says little
    actual, usual = _lately(tables, group, row, PV, day)
    weather = min((actual + slack_kwh / 8) / (usual + slack_kwh / 8), 2.0)
    actual, usual = _lately(tables, group, row, PV, RECENT_STEPS)
    prior_kwh = slack_kwh / 2 + like[PV] / 4
    group.pv_ratio = min(
        (actual + now[PV] + (1 + weather) / 2 * prior_kwh) / (usual + like[PV] + prior_kwh), 2.5
    )
    actual, usual = _lately(tables, group, row, series.ARRIVING, RECENT_STEPS)
    group.arrivals_ratio = (actual + 2 * slack_kwh) / (usual + 2 * slack_kwh)

    for k in range(group.steps):
        ahead, step, fading = steps[k], group.step + k, outlook.fading[k]
        # What is usual more than a day ahead is not known yet: last week's stands for it, or else this day's.
        source = step if k < day else step - 7 * day
        source = source if tables.has_usual[page, source] else group.step + k % day
        then = usuals[source] if k and tables.has_usual[page, source] else like
        buy = then[BUY] + drift * (fading[2] - fading[0]) + (now[BUY] - like[BUY]) * fading[0]
        sell = then[SELL] + drift * (fading[2] - fading[0]) + (now[SELL] - like[SELL]) * fading[0]
        knows_buy = k > 0 and tables.known_from[page, row, step, BUY] <= slot
        if knows_buy:
            buy = tables.actual[page, row, step, BUY]
        if k and tables.known_from[page, row, step, SELL] <= slot:
            # The actual one is held below the buy price, and would give that away.
            sell = tables.actual[page, row, step, SELL] if knows_buy else then[SELL]
        others_kwh = then[OTHERS] + (now[OTHERS] - like[OTHERS]) * fading[1]
        ahead.buy, ahead.sell = _shared_prices(
            buy, min(sell, buy), others_kwh, tables.equipment[row, series.FEE]
        )
        lasting = (weather - 1) / 2 * fading[2]
        pv_kwh = then[PV] * (1 + lasting + (group.pv_ratio - 1 - lasting) * fading[1]) if k else now[PV]
        ahead.net_kwh = max(then[DEMAND] + (now[DEMAND] - like[DEMAND]) * fading[0], 0.0) - pv_kwh
        ahead.pv_kwh = pv_kwh
        ahead.even_kwh, ahead.limit_kwh = group.asked_share * then[EVEN], then[LIMIT] if k else now[LIMIT]
        ahead.ceiling_kwh = ahead.limit_kwh
        for c in range(outlook.charges.shape[1]):
            if tables.counts[page, step, c] if k else term(batch, env, c, COUNTS) > 0:
                ahead.ceiling_kwh = min(ahead.ceiling_kwh, outlook.charges[row, c].usual_kwh)
        if then[series.PACE] > 0 and tables.has_usual[page, source]:  # as one vehicle, from the step's middle
            kwh, rate = then[series.ARRIVING], then[series.POWER]
            stop = ahead.stop_slots - ahead.slots / 2 + group.stayed_share * kwh / then[series.PACE]
            start = stop - group.asked_share * kwh / rate
            add_ramp(steps, group.steps, tables.step_slots, start, stop, rate * ahead.slots)
    slope = offset = 0.0
    for k in range(group.steps):
        slope, offset = slope + steps[k].slope, offset + steps[k].offset
        steps[k].arrivals_due_kwh = slope * steps[k].stop_slots - offset


@inlined
def below(price: float, thresholds: Any) -> Any:
    """In each lane, 1 if the price is below the threshold, and else 0."""
    return clip((thresholds - price) * LARGE, 0.0, 1.0)


@inlined
def _count_cheaper(outlook: Outlook, row: int) -> None:
    thresholds = get(outlook.vectors[row], THRESHOLDS)
    slots = thresholds * 0.0
    for k in range(outlook.groups[row].steps):
        ahead = outlook.steps[row, k]
        slots = slots + ahead.slots * below(ahead.sell if ahead.net_kwh < 0 else ahead.buy, thresholds)
        put(outlook.cheaper_slots[row], k, slots)


@inlined
def _find_levels(batch: Batch, tables: Tables, outlook: Outlook, env: int, row: int) -> None:
    """For each lane's worth θ of a kWh that the battery can give, going back from the last step:

    level ← clip(level + what it would give for more than θ − what it could take for less, 0, full)
    """
    group, steps, vectors = outlook.groups[row], outlook.steps[row], outlook.vectors[row]
    parts = tables.equipment[row]
    full, eta, wear = parts[series.FULL], parts[series.ROUND_TRIP], parts[series.WEAR]
    giving, taking = parts[series.GIVING], parts[series.TAKING]
    margin, tie = -MARGINS[0] * group.deviation, -MARGINS[1] * group.deviation  # a tie goes to the present
    bought, used, sold = (group.buy + wear) / eta, group.buy - wear, group.sell - wear
    kept = (group.sell + wear) / eta
    for lane, worth in enumerate(
        (bought - tie, bought + margin, used + tie, used - margin, sold + tie, sold - margin, kept - tie)
    ):
        vectors[WORTHS, lane] = worth
    theta, busier = get(vectors, WORTHS), get(vectors, BUSY)
    low, high = theta * eta - wear, theta + wear  # it takes below the one price, and gives above the other
    # Adjusted cost credits what is stored at the end. Short of that, half of it stands for the days not seen.
    has_end = steps[group.steps - 1].stop_slots >= batch.episode_slots - batch.cursor[env, SLOT]
    last_worth = tables.scales[group.page, row, group.step, series.MEDIAN_BUY] / np.sqrt(eta)
    level = (1 - below(last_worth, theta)) * (full if has_end else full / 2)
    for k in range(group.steps - 1, -1, -1):
        ahead = steps[k]
        usual = ahead.net_kwh + ahead.even_kwh
        load = usual + busier * (BUSIER * (usual + ahead.pv_kwh) + DARKER * ahead.pv_kwh)
        # The meter that the battery aims at: at least `least`, at most `most`, and else the load.
        least = (below(ahead.sell, low) - 1) * LARGE + below(ahead.buy, low) * ahead.ceiling_kwh
        most = (below(ahead.sell, high) - 1) * LARGE + below(ahead.buy, high) * ahead.ceiling_kwh
        given = clip(load - clip(load, least, most), -taking, giving)
        level = clip(level + (given - (1 - eta) * clip(given, -LARGE, 0.0)) * ahead.slots, 0.0, full)
    put(vectors, LEVELS_KWH, level)
