"""The features of a group of linked stations. `AnySiteWrapper` says what each means."""

from itertools import accumulate, chain

from evshare.arrays import Floats
from evshare.compiling import borrowing, inlined
from evshare.controls.any_site import tables as series
from evshare.controls.any_site import usual_peaks
from evshare.controls.any_site.needs import PAID, RISK, UNDER_CEILING, Needs, find_needs
from evshare.controls.any_site.outlook import (
    LEVELS,
    LEVELS_KWH,
    PRICED,
    Outlook,
    look_ahead,
    place_of,
    refusal_terms,
    step_at,
)
from evshare.controls.any_site.tables import Tables
from evshare.controls.ceilings.features import squashed
from evshare.controls.ceilings.profile import Profile
from evshare.envs.batch import SLOT, Batch

_LANES = ("much_cheaper", "cheaper", "little_dearer", "cheaper_than_selling")
OF_THE_OUTLOOK = (
    *(
        "is_there",
        "buy",
        "spread",
        "volatility",
        "is_paid_to_import",
        "lowest_buy",
        "highest_buy",
        "is_announced",
    ),
    *("load_soon", "load_later", "surplus_ahead", "pv_ratio", "arrivals_ratio", "community_surplus"),
    *("has_battery", "battery_hours", "battery_power", "unmet_price", "has_past", "episode_end"),
)
OF_THE_VEHICLES = ("optional", "must", "laxity", "early_leaving", "surplus", "shedding_pace", "limit")
OF_WAITING = (
    *(f"{kind}_{lane}" for lane in _LANES for kind in ("own_share", "share", "shortage")),
    "shortage",
    "risk_at_limit",
)
OF_THE_IMPORTS = (
    "even_import",
    "unaided_import",
    "sure_import",
    "firm_load",
    "firm_past_battery",
    "load_ahead",
)
OF_THE_BATTERY = ("stored", *(f"level_{name}" for name in LEVELS))
OF_THE_PEAKS = (
    "peak_counts",
    "peak_price",
    "refusal_hours",
    "paid_peak",
    "peak_gain",
    "thrift",
    "safe_peak",
    "weeks_left",
)
OF_THE_LINKS = ("cut_off_peak", "cut_off_import", "cut_off_shortage")
_BLOCKS = (
    OF_THE_OUTLOOK,
    OF_THE_VEHICLES,
    OF_WAITING,
    OF_THE_IMPORTS,
    OF_THE_BATTERY,
    OF_THE_PEAKS,
    OF_THE_LINKS,
)
NAMES = tuple(chain(*_BLOCKS))
VEHICLES, _WAITING, _IMPORTS, _BATTERY, _PEAKS, _LINKS, COUNT = accumulate(map(len, _BLOCKS))


@inlined
def _sign(x: float) -> float:
    """Smooth, from −1 to 1."""
    return x / (1 + abs(x))


@inlined
def _ratio(x: float, y: float) -> float:
    """For two values that are not negative: from −2 to 2, and about log(x / y) where they are near."""
    return 2 * (x - y) / (x + y + 1e-30)


@inlined
def _put(features: Floats, first: int, values: tuple[float, ...]) -> None:
    for k in range(len(values)):
        features[first + k] = values[k]


@borrowing
def observe(
    batch: Batch, profile: Profile, tables: Tables, needs: Needs, common: Floats, seen: Floats
) -> None:
    """Fill [environment, group, feature], and `needs`. `common` keeps each group's features of the outlook."""
    for env in range(len(seen)):
        if look_ahead(batch, tables, needs.outlook, env):
            for row in range(tables.groups):
                _of_the_outlook(batch, tables, needs.outlook, env, row, common[row])
        find_needs(batch, profile, tables, needs, env)
        for row in range(tables.groups):
            features = seen[env, row]
            for k in range(VEHICLES):
                features[k] = common[row, k]
            for k in range(VEHICLES, COUNT):
                features[k] = 0.0
            _of_the_loads(batch, needs, env, row, features)
            if needs.rows[env, row].optional_kwh > 0:
                _of_waiting(needs, env, row, features)
            if tables.equipment[row, series.FULL] > 0:
                _of_the_battery(tables, needs, env, row, features)
            if needs.rows[env, row].binding >= 0:
                _of_the_peaks(batch, tables, needs, env, row, features)
        for i, row in enumerate(tables.own_rows):
            if row >= 0:
                _add_cut_off(needs, env, row, tables.rows[i], profile.link_kwh[i], seen[env, tables.rows[i]])


@inlined
def _of_the_outlook(
    batch: Batch, tables: Tables, outlook: Outlook, env: int, row: int, features: Floats
) -> None:
    group, steps, parts = outlook.groups[row], outlook.steps[row], tables.equipment[row]
    (page, slot), hour, size = place_of(batch, tables, env), 1 / batch.slot_hours, group.size_kwh
    lowest = highest = group.buy
    soon = later = surplus = 0.0
    for k in range(step_at(steps, group.steps - 1, 12 * hour, tables.step_slots) + 1):
        ahead, load = steps[k], steps[k].net_kwh + steps[k].even_kwh
        lowest, highest = min(lowest, ahead.buy), max(highest, ahead.buy)
        soon += load * ahead.slots * (ahead.stop_slots <= 3 * hour)
        later, surplus = later + load * ahead.slots, surplus + max(-load, 0.0) * ahead.slots
    in_3_hours = group.step + step_at(steps, group.steps - 1, 3 * hour, tables.step_slots)
    has_battery = 1.0 * (parts[series.FULL] > 0)
    values = (
        1.0,
        squashed((group.buy - group.mean_buy) / group.deviation) / 2,
        squashed((group.buy - group.sell) / group.unit_price),
        3 * group.deviation / group.unit_price,
        1.0 * (group.buy < 0),
        squashed((lowest - group.buy) / group.deviation) / 2,
        squashed((highest - group.buy) / group.deviation) / 2,
        1.0 * (tables.known_from[page, row, in_3_hours, series.BUY] <= slot),
        squashed(soon / (3 * hour * size)) / 2,
        squashed(later / (12 * hour * size)) / 2,
        squashed(surplus / (parts[series.FULL] + 3 * hour * size)),
        _ratio(group.pv_ratio, 1.0),
        2 * _ratio(group.arrivals_ratio, 1.0),
        _sign(max(-tables.present[page, slot, row, series.OTHERS], 0.0) / size),
        has_battery,
        squashed(parts[series.FULL] / (4 * hour * size)),
        squashed(parts[series.GIVING] / (2 * size)),
        _ratio(parts[series.UNMET_PRICE], 10 * group.unit_price) * (parts[series.UNMET_PRICE] > 0),
        1.0 * tables.scales[page, row, group.step, series.HAS_PAST] - 1,
        max(1 - (batch.episode_slots - batch.cursor[env, SLOT]) / (12 * hour), 0.0),
    )
    _put(features, 0, values)


@inlined
def _of_the_loads(batch: Batch, needs: Needs, env: int, row: int, features: Floats) -> None:
    group, need = needs.outlook.groups[row], needs.rows[env, row]
    size, ceiling, firm = group.size_kwh, need.ceiling_kwh, need.net_kwh + need.must_kwh
    unit = ceiling + size / 10
    values = (
        2 * _sign(need.optional_kwh / (2 * size)),
        2 * _sign(need.must_kwh / size),
        2 * _sign(need.laxity_kwh * batch.slot_hours / (6 * need.need_kwh + 1e-30)),
        4 * (1 - group.stayed_share),
        2 * _sign(max(-firm, 0.0) / size),
        squashed(4 * need.pace),
        2 * _sign(2 * size / (need.limit_kwh + 1e-30)),
    )
    _put(features, VEHICLES, values)
    against_ceiling = (
        2 * _sign(3 * (need.even_kwh - ceiling) / unit),
        2 * _sign(3 * (need.unaided_kwh - ceiling) / unit),
        2 * _sign(3 * (need.sure_kwh - ceiling) / unit),
        2 * _sign(2 * (firm - ceiling) / unit),
        2 * _sign(4 * max(firm - ceiling - need.giving_kwh, 0.0) / unit),
        2 * _sign(2 * (need.highest_kwh - ceiling) / unit),
    )
    _put(features, _IMPORTS, against_ceiling)


@inlined
def _of_waiting(needs: Needs, env: int, row: int, features: Floats) -> None:
    need, short_kwh = needs.rows[env, row], needs.shortage_kwh[row]
    per_optional, per_need = 1 / need.optional_kwh, 2 / need.need_kwh
    for lane in range(PRICED):
        own_share = min(needs.undelayed_kwh[row, lane] * per_optional, 1.0)
        share = min(own_share + max(short_kwh[lane], 0.0) * per_optional, 1.0)
        _put(features, _WAITING + 3 * lane, (own_share - 1, share - 1, _sign(short_kwh[lane] * per_need)))
    at_limit = 1 + _sign(2 * short_kwh[RISK] / (need.limit_kwh + 1e-9))
    _put(features, _WAITING + 3 * PRICED, (_sign(short_kwh[UNDER_CEILING] * per_need), at_limit))


@inlined
def _of_the_battery(tables: Tables, needs: Needs, env: int, row: int, features: Floats) -> None:
    parts, stored_kwh = tables.equipment[row], needs.rows[env, row].stored_kwh
    per_kwh = 1 / max(parts[series.GIVING], parts[series.FULL] / 12)
    features[_BATTERY] = 2 * stored_kwh / parts[series.FULL] - 1
    for lane in range(len(LEVELS)):
        level_kwh = needs.outlook.vectors[row, LEVELS_KWH, lane]
        features[_BATTERY + 1 + lane] = min(max((level_kwh - stored_kwh) * per_kwh, -1.0), 1.0)


@inlined
def _of_the_peaks(batch: Batch, tables: Tables, needs: Needs, env: int, row: int, features: Floats) -> None:
    group, need = needs.outlook.groups[row], needs.rows[env, row]
    charge, slack_kwh = needs.outlook.charges[row, need.binding], group.size_kwh / 10
    unmet_margin, firm_slots = refusal_terms(batch, tables, group, row)
    gains, per_kw = tables.gains[group.page, group.fit, row, need.binding], charge.price * batch.slot_hours
    spacings = need.ceiling_kwh / (tables.spacing_kwh[group.page, group.fit, row] + 1e-30)
    j, paid_kwh = int(min(spacings, usual_peaks.CEILINGS - 1)), needs.peaks_kwh[env, row, need.binding, PAID]
    values = (
        1.0,
        _ratio(per_kw, 25 * group.unit_price),
        _ratio(per_kw, 3 * unmet_margin) * (tables.equipment[row, series.UNMET_PRICE] > 0),
        2 * _sign(2 * _ratio(paid_kwh + slack_kwh, charge.usual_kwh + slack_kwh)),
        _ratio(usual_peaks.gain_ratio(gains, j, charge, unmet_margin, firm_slots), 1.0) / 2,
        squashed(3 * _ratio(charge.usual_kwh + slack_kwh, charge.thriftless_kwh + slack_kwh)),
        squashed(3 * _ratio(charge.safe_kwh + slack_kwh, need.ceiling_kwh + slack_kwh)),
        _ratio(max(charge.weeks_left, 0.0), 0.5) / 2,
    )
    _put(features, _PEAKS, values)


@inlined
def _add_cut_off(needs: Needs, env: int, row: int, group_row: int, link_kwh: float, features: Floats) -> None:
    """The group's features are those of its tightest station."""
    need, group = needs.rows[env, row], needs.rows[env, group_row]
    unit_kwh = need.ceiling_kwh + link_kwh
    values = (
        2 * _sign(2 * need.ceiling_kwh / (group.ceiling_kwh + 1e-30)) * (need.binding >= 0),
        2 * _sign(need.unaided_kwh / (need.ceiling_kwh + link_kwh / 4)),
        1 + _sign(need.guarded_kwh / (2 * unit_kwh)),
    )
    for k in range(len(values)):
        features[_LINKS + k] = max(features[_LINKS + k], values[k])
