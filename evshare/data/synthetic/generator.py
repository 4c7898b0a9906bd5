"""The seeded generator of the built-in scenarios.

The constants are fitted to the training weeks of two measured years; docs/data-sources.md sets the
statistics side by side. Each station draws from a stream of its own, so adding one changes no other.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from evshare.arrays import Floats
from evshare.data.built_in import BUILT_IN
from evshare.data.model import limits
from evshare.data.model.parts import Station, Tariff, ring
from evshare.data.model.scenario import Scenario
from evshare.data.model.slot_grid import DEFAULT_START
from evshare.data.synthetic import grid_sites, site_kinds, workplace
from evshare.data.synthetic.weather import SLOTS_PER_HOUR, clear_sky, hours_of_day, persistent, sky
from evshare.data.variants import filling_in, split_hours
from evshare.errors import EvshareError, check_choice, check_whole

SYNTHETIC = "The data is synthetic."
SLOTS_PER_DAY = 24 * SLOTS_PER_HOUR
MOST_FULLY_LINKED = 100  # larger communities get a ring with RING_NEIGHBOURS links each
RING_NEIGHBOURS = 8
LINK_KW = 50.0
BUY_FEE = 0.05
SELL = 0.01
PAPER_BUY_RANGE = (0.02, 0.25)

Bumps = tuple[tuple[float, float, float], ...]  # (weight, hour, width in hours) of bell curves over a day


class StationKind(NamedTuple):
    """A kind of station."""

    battery_kwh: float
    pv_peak_kw: float
    clearness: float  # mean of the latent sky state; higher is sunnier
    mean_demand_kw: float
    weekday_sessions: float
    weekend_sessions: float
    weekday_arrivals: Bumps
    weekend_arrivals: Bumps


_MIDDAY: Bumps = ((0.55, 10.5, 1.9), (0.45, 16.5, 2.6))
_WORKPLACE = StationKind(100, 60, 1.45, 40, 8.6, 6.4, ((0.42, 8.6, 1.0), (0.58, 13.6, 3.7)), _MIDDAY)
_SUNNY = StationKind(
    200, 200, 3.0, 20, 10.0, 7.2, ((0.3, 8.0, 1.9), (0.42, 13.0, 3.2), (0.28, 18.5, 2.8)), _MIDDAY
)
_EVENING = StationKind(
    200, 60, 0.5, 40, 7.5, 7.0, ((0.55, 10.8, 2.0), (0.45, 17.7, 1.5)), ((0.42, 12.3, 1.5), (0.58, 17.3, 1.9))
)
SITES = (_WORKPLACE, _SUNNY, _EVENING)


def synthetic_scenario(
    name: str = "paper", stations: int = 3, *, seed: int = 0, weeks: int = 52, neighbours: int | None = None
) -> Scenario:
    """Generate a built-in scenario. `stations` and `neighbours` size `paper`, `volatile` and `workplace`, whose
    stations after the third vary the first three in size."""
    name, hours = split_hours(name)
    if hours:
        return filling_in(
            synthetic_scenario(name, stations, seed=seed, weeks=weeks, neighbours=neighbours), hours
        )
    check_choice("built-in scenario", name, BUILT_IN)
    if name == "workplace-drivers":
        plain = synthetic_scenario("workplace", stations, seed=seed, weeks=weeks, neighbours=neighbours)
        return replace(plain, name=name, stations=[workplace.misjudging(each) for each in plain.stations])

    def stream(number: int) -> Generator:
        return np.random.default_rng([check_whole("seed", seed), BUILT_IN.index(name), number])

    if name in (kinds := site_kinds.KINDS | grid_sites.KINDS):
        if (stations, neighbours) != (3, None):
            raise EvshareError(f"{name} has its own stations and links. Leave out stations and neighbours.")
        make, per_hour = kinds[name]
        draws = site_kinds.Draws(stream(0), 7 * check_whole("weeks", weeks, 1), per_hour)
        limits.check_size(1, draws.slots)
        return Scenario(
            **make(draws),
            name=name,
            slot_minutes=60 / per_hour,
            start=DEFAULT_START,
            slots=draws.slots,
            notes=[SYNTHETIC],
        )
    slots = check_whole("weeks", weeks, 1) * 7 * SLOTS_PER_DAY
    limits.check_size(check_whole("stations", stations, 1), slots)
    if neighbours is None:
        neighbours = stations if stations <= MOST_FULLY_LINKED else RING_NEIGHBOURS
    names = [f"CS{i + 1}" for i in range(stations)]
    links = ring(names, workplace.LINK_KW if name == "workplace" else LINK_KW, neighbours)
    cloudless = clear_sky(slots)
    weather = persistent(stream(0), slots, hours=20)
    if name == "workplace":
        is_off = workplace.days_off(stream(1), 7 * weeks)
        members, tariff = [], workplace.TARIFF
        for i in range(stations):
            sunshine = cloudless * sky(rng := stream(2 + i), workplace.CLEARNESS, weather)
            members.append(workplace.station(names[i], i, rng, sunshine, is_off))
    else:
        members = [_station(names[i], i, stream(2 + i), cloudless, weather) for i in range(stations)]
        tariff = _tariff(stream(1), slots, volatile=name == "volatile")
    return Scenario(
        members,
        tariff,
        links,
        name=name,
        slot_minutes=60 / SLOTS_PER_HOUR,
        start=DEFAULT_START,
        notes=[SYNTHETIC],
    )


def _station(name: str, index: int, rng: Generator, cloudless: Floats, weather: Floats) -> Station:
    site = SITES[index % len(SITES)]
    storage, solar, busy = rng.uniform(0.7, 1.3, 3) if index >= len(SITES) else np.ones(3)
    return Station(
        name,
        demand_kw=(busy * _demand_kw(rng, site, len(cloudless))).astype(np.float32),
        pv_kw=(solar * site.pv_peak_kw * cloudless * sky(rng, site.clearness, weather)).astype(np.float32),
        battery=workplace.paper_battery(round(site.battery_kwh * storage), hours=10),
        flexible_share=0.4,
    )


def _demand_kw(rng: Generator, site: StationKind, slots: int) -> Floats:
    """Sessions arrive at random, and each draws a constant power for a log-normal time."""
    days = np.arange(slots // SLOTS_PER_DAY)
    kinds = (
        (days[days % 7 < 5], site.weekday_sessions, site.weekday_arrivals),
        (days[days % 7 >= 5], site.weekend_sessions, site.weekend_arrivals),
    )
    arrivals_h = []
    for these_days, sessions, bumps in kinds:
        day = np.repeat(these_days, rng.poisson(sessions, len(these_days)))
        weight, hour, width = np.array(bumps).T
        bump = rng.choice(len(bumps), len(day), p=weight)
        arrivals_h.append(24 * day + rng.normal(hour[bump], width[bump]) % 24)
    first = (np.concatenate(arrivals_h) * SLOTS_PER_HOUR).astype(int)
    length = np.ceil(rng.lognormal(np.log(1.5), 0.65, len(first)) * SLOTS_PER_HOUR).astype(int)
    # Whole numbers, so that the running sum returns to exactly zero between sessions.
    power = rng.choice([33, 60, 66, 72], len(first), p=[0.45, 0.25, 0.2, 0.1])
    steps = np.bincount(first, power, slots + 1) - np.bincount(
        np.minimum(first + length, slots), power, slots + 1
    )
    load = np.cumsum(steps[:slots])
    return load * site.mean_demand_kw / load.mean()


def _bumps(hours: Floats, bumps: Bumps) -> Floats:
    return np.sum(
        [size * np.exp(-0.5 * ((hours - hour) / width) ** 2) for size, hour, width in bumps], axis=0
    )


def _tariff(rng: Generator, slots: int, volatile: bool) -> Tariff:
    hours, days = hours_of_day(slots), slots // SLOTS_PER_DAY
    weekend = np.arange(slots) // SLOTS_PER_DAY % 7 >= 5
    # The morning peak, the solar dip and the evening peak, stronger on some days than on others.
    shape = _bumps(hours, ((0.028, 7.0, 1.3), (-0.037, 12.0, 2.6), (0.06, 18.4, 1.8)))
    strength = np.exp(0.45 * persistent(rng, slots, 60) - 0.1)
    level = 0.028 * persistent(rng, slots, 110) + 0.024 * persistent(rng, slots, 4)
    buy = 0.128 - 0.025 * weekend + strength * shape + level
    if not volatile:
        wholesale = np.clip(buy, *PAPER_BUY_RANGE) - BUY_FEE
        return Tariff(wholesale, SELL, BUY_FEE, price_range=(SELL, PAPER_BUY_RANGE[1]))
    buy += 0.013 * persistent(rng, slots, 0.25) - 0.008
    for day in np.flatnonzero(rng.random(days) < 0.15):
        for _ in range(1 + rng.poisson(0.6)):
            hour = rng.normal(7.5, 0.8) if rng.random() < 0.12 else rng.normal(17.7, 1.1)
            first = day * SLOTS_PER_DAY + int(hour * SLOTS_PER_HOUR)
            buy[first : first + rng.geometric(0.26)] = np.exp(rng.uniform(np.log(0.5), np.log(11.6)))
    return Tariff(buy - BUY_FEE, SELL, BUY_FEE)
