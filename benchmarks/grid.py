"""What a feeder costs in time: beside the same stations without one, and at a thousand buses."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np

import evshare
from benchmarks.stepping import ENV_ID, stepper
from benchmarks.timing import Figures, Row, best_seconds, measure

ENVS, STEPS = 1024, 200
KV, OWN_FALL_PU = 20.0, 0.035  # of the large feeder, under its own loads at their peak
BUSY_WEEK = 2  # a training week in winter, when the voltage binds most


def with_and_without() -> dict[str, evshare.Scenario]:
    scenario = evshare.load_scenario("ieee33")
    return {"feeder": scenario, "none": replace(scenario, feeder=None)}


def batch() -> Figures:
    """Random actions, with one for each station's vehicles: that step is quickest, so the feeder shows most."""
    options = {"num_envs": ENVS, "charging": "station"}
    works = {
        name: stepper(gym.make_vec(ENV_ID, scenario=each, **options), STEPS)
        for name, each in with_and_without().items()
    }
    return best_seconds(works, 7)


def played(scenario: evshare.Scenario, policy: str, episode: int) -> float:
    """The kWh of excess. The evaluator's audit and AC flows are part of the work."""
    return evshare.compare(scenario, policy, episode).scores(policy).get("excess_kwh", 0.0)


def adaptive_week() -> Figures:
    works = {name: partial(played, each, "adaptive", BUSY_WEEK) for name, each in with_and_without().items()}
    return best_seconds(works, 4)


def large_feeder(buses: int, stations: int, over_grid: bool = False) -> evshare.Scenario:
    """Synthetic: `workplace` stations at random buses of a random tree, whose voltage binds on working days."""
    base, rng = evshare.data.synthetic_scenario("workplace", stations, weeks=2), np.random.default_rng(0)
    far = np.arange(1, buses)
    # Most lines go on from the last bus, and the others start a branch.
    near = np.where(rng.random(buses - 1) < 0.9, far - 1, rng.integers(far))
    load_kw, beyond_kw, fall = (
        rng.uniform(0, 40 * stations / buses, buses - 1),
        np.zeros(buses),
        np.zeros(buses),
    )
    for bus in far[::-1]:
        beyond_kw[bus] += load_kw[bus - 1]
        beyond_kw[near[bus - 1]] += beyond_kw[bus]
    # Thinner lines carry less, so that many branches reach the lowest voltage together.
    r_ohm = beyond_kw[1:] ** -0.5
    for bus in far:
        fall[bus] = fall[near[bus - 1]] + r_ohm[bus - 1] * beyond_kw[bus] / (1e3 * KV**2)
    r_ohm *= OWN_FALL_PU / fall.max()
    lines = {"from": near, "to": far, "r_ohm": r_ohm, "x_ohm": 0.7 * r_ohm, "load_kw": load_kw}
    hour = np.arange(base.slots) * base.slot_hours % 24
    feeder = evshare.Feeder(lines, KV, 0.7 + 0.3 * np.sin((hour - 9) * np.pi / 12))
    placed = [
        replace(each, bus=int(bus), import_limit_kw=each.import_limit_kw or 200)
        for each, bus in zip(base.stations, rng.choice(far, stations, replace=False), strict=True)
    ]
    sharing = {"links": (), "sharing": evshare.Sharing("grid", 0.02)} if over_grid else {}
    return replace(base, stations=placed, feeder=feeder, **sharing)


def large_week(over_grid: bool) -> Figures:
    """It includes building the scenario, with its power flows."""
    warnings.simplefilter("ignore")
    played(replace(large_feeder(30, 4, over_grid), episode_days=1), "lyapunov-admm", 1)
    return best_seconds(
        {"seconds": lambda: played(large_feeder(1000, 100, over_grid), "lyapunov-admm", 1)}, 1
    )


def grid_rows() -> Iterator[Row]:
    took = measure(batch)
    ratio, rate = took["none"] / took["feeder"], ENVS * STEPS / 1e6
    result = f"{rate / took['feeder']:.2f} M steps/s, {ratio:.2f}×"
    baseline = f"no feeder {rate / took['none']:.2f} M"
    yield "1,024 copies of `ieee33`", result, baseline, "0.5×", ratio >= 0.5, took["megabytes"]

    took = measure(adaptive_week)
    ratio = took["feeder"] / took["none"]
    result, baseline = f"{took['feeder']:.1f} s, {ratio:.1f}×", f"no feeder {took['none']:.1f} s"
    yield "`adaptive`, a week of `ieee33`", result, baseline, "2×", ratio <= 2, took["megabytes"]

    for over_grid, how in ((False, "with links"), (True, "sharing over the grid")):
        took = measure(large_week, over_grid)
        met = took["seconds"] <= 60 and took["megabytes"] <= 2000
        work = f"`lyapunov-admm`, a week, 1,000 buses and 100 stations {how}"
        yield work, f"{took['seconds']:.0f} s", "", "60 s, 2 GB", met, took["megabytes"]
