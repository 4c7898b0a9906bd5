"""A distribution of synthetic sites. docs/transfer.md has the ranges in one table, so change the two together.

What a seed gives is part of `AnySite-v0`: another distribution needs another version of that task.
"""

from bisect import bisect_left
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator, default_rng

from evshare.arrays import Floats
from evshare.data.model.parking import Vehicles
from evshare.data.model.parts import Battery, Link, Station, Tariff
from evshare.data.model.scenario import Scenario
from evshare.data.model.shared_limit import Limit
from evshare.data.model.sharing_terms import Sharing
from evshare.data.model.tariff_rules import DemandCharge, Period
from evshare.data.synthetic import weather
from evshare.data.synthetic.site_kinds import Draws
from evshare.errors import check_whole

WEEKS, MOST_STATIONS = 4, 4
SLOTS_PER_HOUR = {12: 0.1, 6: 0.15, 4: 0.5, 2: 0.2, 1: 0.05}  # with their chances
STREAM = 0x517E  # so that no seed shares its stream with a built-in scenario


class Habit(NamedTuple):
    """The ranges of one kind of crowd."""

    chance: float
    arrival_h: tuple[float, float]  # of its mean
    spread_h: tuple[float, float]
    stay_h: tuple[float, float]  # of its median
    busy_share: tuple[float, float]  # of the stay, at full power
    charger_kw: tuple[float, float]
    per_day: tuple[float, float]


HABITS = {
    "by day": Habit(0.30, (6.5, 13), (0.6, 3), (4, 10), (0.12, 0.6), (3.5, 22), (6, 60)),
    "overnight": Habit(0.30, (16, 23), (0.6, 2.5), (6, 14), (0.1, 0.6), (7, 150), (6, 40)),
    "errands": Habit(0.16, (10, 19), (2, 5), (1, 4), (0.3, 0.9), (7, 60), (12, 70)),
    "en route": Habit(0.14, (11, 17), (3, 5), (0.3, 1), (0.7, 1), (50, 250), (30, 140)),
    "for days": Habit(0.10, (8, 18), (2, 6), (20, 100), (0.04, 0.25), (3.5, 11), (3, 15)),
}


class Load(NamedTuple):
    """What a station draws in each slot, by which its equipment is sized."""

    demand_kw: Floats
    vehicles: Vehicles | None
    even_kw: Floats  # with the demand, if each vehicle spreads its request over its stay


def random_site(seed: int) -> Scenario:
    """Four weeks of a synthetic site of one to four stations. `AnySite-v0` plays the last, which is episode 3."""
    rng = default_rng([STREAM, check_whole("seed", seed)])
    per_hour = _pick(rng, SLOTS_PER_HOUR)
    draws, price = Draws(rng, 7 * WEEKS, per_hour), _between(rng, 0.07, 0.35)
    sunshine = _sunshine(draws)
    tariff = _tariff(draws, price, sunshine)
    unmet_cost, misjudges = price * _between(rng, 5, 30), rng.random() < 0.12
    count = _pick(rng, {1: 0.45, 2: 0.2, 3: 0.25, MOST_STATIONS: 0.1})
    loads = [_load(draws, rng.random() < (0.75 if i else 0.92), unmet_cost, misjudges) for i in range(count)]
    stations = [
        _station(draws, f"station {i + 1}", load, price, sunshine, is_first=not i)
        for i, load in enumerate(loads)
    ]
    joints = _joints(rng, stations, loads, price) if count > 1 else {}
    return Scenario(
        stations, tariff, name=f"random-site-{seed}", slot_minutes=60 / per_hour, slots=draws.slots, **joints
    )


def _pick(rng: Generator, chances: dict[Any, float]) -> Any:
    return list(chances)[bisect_left(list(accumulate(chances.values()))[:-1], rng.random())]


def _between(rng: Generator, low: float, high: float) -> float:
    """Uniform in the logarithm."""
    return low * (high / low) ** rng.random()


def _sunshine(draws: Draws) -> Floats:
    """PV as a share of its peak, in any season."""
    rng, slots, per_hour = draws.rng, draws.slots, draws.per_hour
    region = weather.persistent(rng, slots, 20, per_hour)
    clear = weather.clear_sky(slots, per_hour, first_day=int(rng.integers(365)))
    return clear * weather.sky(rng, rng.uniform(0, 3), region, per_hour)


def _tariff(draws: Draws, price: float, sunshine: Floats) -> Tariff:
    rng = draws.rng
    kind = _pick(rng, {"flat": 0.2, "timed": 0.45, "dynamic": 0.35})
    parts = min(draws.per_hour, 2)  # periods begin on the hour or the half hour, but never inside a slot
    dear_from = rng.integers(11 * parts, 18 * parts) / parts
    dear_hours, days = (dear_from, dear_from + rng.integers(3, 7)), _pick(rng, {"weekdays": 0.7, "all": 0.3})
    charges = []
    if kind == "flat" or rng.random() < 0.5:
        window = {"window_minutes": 30} if draws.per_hour > 2 and rng.random() < 0.2 else {}
        charges.append(DemandCharge(price * _between(rng, 40, 250), **window))  # type: ignore[arg-type]
    if kind == "timed" and rng.random() < 0.2:
        charges.append(DemandCharge(price * _between(rng, 30, 150), days=days, hours=dear_hours))
    if kind == "dynamic":
        return _dynamic_tariff(draws, price, sunshine, charges)
    periods, cheap = [], price * rng.uniform(0.35, 0.85)
    if kind == "timed":
        night = rng.integers(21 * parts, 25 * parts) / parts % 24, rng.integers(5 * parts, 9 * parts) / parts
        offered = [
            (0.85, Period(cheap, hours=night)),
            (0.15, Period(price * rng.uniform(0.3, 0.8), hours=(rng.integers(9, 11), rng.integers(14, 16)))),
            (0.80, Period(price * _between(rng, 1.1, 3.2), days=days, hours=dear_hours)),
            (0.35, Period(cheap * rng.uniform(0.6, 1), days="weekends")),
        ]
        periods = [period for chance, period in offered if rng.random() < chance] or [offered[0][1]]
    sell = min([price, *(each.buy or 0 for each in periods)]) * max(rng.uniform(-0.3, 0.9), 0)
    return Tariff(price, sell, periods=periods, demand_charges=charges)


def _dynamic_tariff(draws: Draws, price: float, sunshine: Floats, charges: list[DemandCharge]) -> Tariff:
    rng, per_hour = draws.rng, draws.per_hour
    bumps = (0.5, 7.5, 1.5), (1.2, 18.5, 2), (-0.5, 3, 2.5)  # the largest height, the hour and the width
    shape = 1 + sum(h * rng.uniform(0.2, 1) * draws.bell(at + rng.normal(), width) for h, at, width in bumps)
    shape *= 1 - rng.uniform(0, 0.25) * ~draws.is_weekday
    shape *= np.exp(rng.uniform(0.1, 0.35) * weather.persistent(rng, draws.slots, 30, per_hour))
    shape += rng.uniform(0.03, 0.15) * weather.persistent(rng, draws.slots, 1.5, per_hour)
    shape -= max(rng.uniform(-1, 2.6), 0) * sunshine
    is_real_time = rng.random() < 0.35
    if not is_real_time:
        shape = shape.reshape(-1, per_hour).mean(axis=1).repeat(per_hour)
    elif rng.random() < 0.5:
        for day in np.flatnonzero(rng.random(draws.days) < 0.2):
            first = int((24 * day + rng.normal(18, 1.5)) * per_hour)
            shape[first : first + 1 + int(rng.exponential(0.5) * per_hour)] = _between(rng, 2.5, 5)
    fee_share = rng.uniform(0.1, 0.65)
    wholesale = price * (1 - fee_share) * shape
    sell = wholesale - 0.03 * price if rng.random() < 0.6 else 0.0
    published_at = None if is_real_time or rng.random() < 0.5 else 13.0
    return Tariff(wholesale, sell, price * fee_share, demand_charges=charges, published_at=published_at)


def _load(draws: Draws, has_vehicles: bool, unmet_cost: float, misjudges: bool) -> Load:
    rng, even_kw, vehicles = draws.rng, np.zeros(draws.slots), None
    if has_vehicles:
        habits = [
            _pick(rng, {each: each.chance for each in HABITS.values()}) for _ in range(rng.integers(1, 3))
        ]
        charger_kw = _between(rng, *habits[0].charger_kw)
        arrival_h, stay_h, busy_share = np.hstack([_crowd(draws, habit) for habit in habits])
        stay_h = np.maximum(np.round(stay_h * draws.per_hour), 1) / draws.per_hour
        # No battery takes more than a bus's, whatever the charger could give.
        kwh = np.minimum(charger_kw * stay_h * busy_share, 60 + 2.5 * charger_kw)
        misjudge = "typical" if misjudges else None
        vehicles = draws.vehicles(arrival_h, arrival_h + stay_h, kwh, charger_kw, unmet_cost, misjudge)
        first, stop = ((hours * draws.per_hour).astype(int) for hours in (arrival_h, arrival_h + stay_h))
        steps_kw = np.bincount(np.append(first, stop), np.append(kwh / stay_h, -kwh / stay_h), draws.slots)
        even_kw = steps_kw[: draws.slots].cumsum()
    mean_kw = even_kw.mean() * _between(rng, 0.05, 2) if has_vehicles else _between(rng, 5, 60)
    demand_kw = mean_kw * _demand_shape(draws) * (not has_vehicles or rng.random() < 0.7)
    return Load(demand_kw, vehicles, even_kw + demand_kw)


def _crowd(draws: Draws, habit: Habit) -> Floats:
    """[3, vehicle]: its arrival and its stay in hours, and the share of that which it needs at full power."""
    rng, is_fleet = draws.rng, draws.rng.random() < 0.25
    weekend_ratio = rng.uniform(0, 0.3) if rng.random() < 0.45 else rng.uniform(0.5, 1.4)
    is_off = (np.arange(draws.days) % 7 >= 5) | (rng.random(draws.days) < 0.03)
    usual = _between(rng, *habit.per_day) * np.where(is_off, weekend_ratio, 1)
    busy_days = rng.lognormal(0, rng.uniform(0, 0.2), draws.days)
    counts = np.round(usual).astype(int) if is_fleet else rng.poisson(usual * busy_days)
    day_h = np.repeat(24.0 * np.arange(draws.days), counts)
    n, scatter = len(day_h), rng.uniform(0.05, 0.2) if is_fleet else rng.uniform(0.15, 0.55)
    late_h = rng.normal(0, rng.uniform(*habit.spread_h), n)
    stay_h = _between(rng, *habit.stay_h) * rng.lognormal(0, scatter * rng.uniform(0.4, 1), n)
    # In some crowds, those who come late leave with the others.
    stay_h = np.maximum(stay_h - rng.random() * late_h * (habit.stay_h[0] >= 4), stay_h / 3)
    busy_share = rng.uniform(*habit.busy_share) * rng.lognormal(0, scatter * 1.5 * (habit.stay_h[1] > 1), n)
    return np.array(
        [day_h + (rng.uniform(*habit.arrival_h) + late_h) % 24, stay_h, np.minimum(busy_share, 1)]
    )


def _demand_shape(draws: Draws) -> Floats:
    """With a mean of 1."""
    rng = draws.rng
    shape = sum(rng.uniform(0, 3) * draws.bell(rng.uniform(6, 21), rng.uniform(1, 4)) for _ in range(2))
    shape = 1 + shape * np.where(draws.is_weekday, 1, rng.uniform(0, 1.2))
    noise = weather.persistent(rng, draws.slots, _between(rng, 0.3, 6), draws.per_hour)
    shape = shape * np.exp(rng.uniform(0, 0.3) * noise)
    return shape / shape.mean()


def _station(draws: Draws, name: str, load: Load, price: float, sunshine: Floats, is_first: bool) -> Station:
    rng, mean_kw, peak_kw = draws.rng, load.even_kw.mean(), load.even_kw.max()
    parts: dict[str, Any] = {}
    if rng.random() < 0.5:
        parts["pv_kw"] = mean_kw * _between(rng, 0.7, 8) * sunshine
        if rng.random() < 0.5:
            parts["export_limit_kw"] = mean_kw * max(rng.uniform(-2, 3), 0)
    # Where no load can wait, a site has a battery, or there would be nothing to control.
    if rng.random() < 0.5 or (is_first and not _can_wait(load.vehicles, draws.per_hour)):
        kwh, efficiency = mean_kw * _between(rng, 1, 8), rng.uniform(0.9, 0.98)
        kw = kwh / _between(rng, 1, 4)
        parts["battery"] = Battery(
            max_kwh=kwh,
            min_kwh=kwh * max(rng.uniform(-0.2, 0.2), 0),
            charge_kw=kw,
            discharge_kw=kw,
            charge_efficiency=efficiency,
            discharge_efficiency=efficiency,
            wear_cost=price * _between(rng, 0.02, 0.15),
        )
    if rng.random() < 0.6:
        parts["import_limit_kw"] = max(peak_kw * _between(rng, 0.7, 2.5), 1.1 * load.demand_kw.max())
    if rng.random() < 0.15 and load.demand_kw.any():
        parts["flexible_share"] = share = rng.uniform(0.1, 0.5)
        parts["shed_cost"] = price * _between(rng, 0.5, 4) / (share * load.demand_kw.mean())
    return Station(name, load.demand_kw, vehicles=load.vehicles, **parts)


def _can_wait(vehicles: Vehicles | None, per_hour: int) -> bool:
    """Whether the mean vehicle has an hour and a slot to spare."""
    if vehicles is None:
        return False
    log = vehicles.sessions
    spare_h = (log.departure_s - log.arrival_s) / 3600 - log.energy_kwh / vehicles.charger_kw
    return bool(spare_h.mean() > 1 + 1 / per_hour)


def _joints(rng: Generator, stations: list[Station], loads: list[Load], price: float) -> dict[str, Any]:
    """How the stations are joined, as keywords of `Scenario`."""
    joints: dict[str, Any] = {}
    how = _pick(rng, {"links": 0.65, "grid": 0.2, "not": 0.15})
    if how == "links":
        usual_kw, extra = np.mean([load.even_kw.max() for load in loads]), rng.random() < 0.5
        pairs = {(int(rng.integers(i)), i) for i in range(1, len(stations))}
        pairs |= {(i - 1, i) for i in range(1, len(stations)) if extra}
        joints["links"] = [
            Link(stations[i].name, stations[j].name, usual_kw * _between(rng, 0.15, 1.2))
            for i, j in sorted(pairs)
        ]
    elif how == "grid":
        joints["sharing"] = Sharing(over="grid", fee=price * rng.uniform(0, 0.09))
    if rng.random() < 0.25:
        all_kw, firm_kw = (
            np.sum([getattr(load, key) for load in loads], axis=0) for key in ("even_kw", "demand_kw")
        )
        limit_kw = max(all_kw.max() * rng.uniform(0.75, 1.2), 1.1 * firm_kw.max())
        joints["limits"] = [Limit("transformer", import_kw=limit_kw)]
    return joints
