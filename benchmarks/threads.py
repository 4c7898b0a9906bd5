"""The rows of the speed table for threads, and for the batch of many sites."""

from collections.abc import Iterator
from dataclasses import replace

import gymnasium as gym

import evshare
from benchmarks.stepping import stepper
from benchmarks.timing import Figures, Row, best_seconds, measure
from evshare.controls.any_site.env import MOST_STEPS

LEAST_GAIN, SITES = 1.6, 256


def batch_seconds() -> Figures:
    """A week, with the reset that follows it."""
    works = {str(n): stepper(gym.make_vec("evshare/Workplace-v0", 1024, threads=n), 168 + 1) for n in (1, 2)}
    return best_seconds(works, 10)


def plan_seconds() -> Figures:
    """A Monday and a Tuesday with six weeks behind them."""
    evshare.compare(
        replace(evshare.load_scenario("workplace", 30), episode_days=0.125), "adaptive:threads=2", 59
    )
    scenario = replace(evshare.load_scenario("workplace", 100), episode_days=2)
    works = {str(n): lambda n=n: evshare.compare(scenario, f"adaptive:threads={n}", 21) for n in (1, 2)}
    return best_seconds(works, 2)


def site_actions_per_second() -> Figures:
    """Once the episodes end at all times, so that as many sites are made as are played to their end."""
    work = stepper(gym.make_vec("evshare/AnySite-v0", SITES), MOST_STEPS)
    work()
    return {"actions": SITES * MOST_STEPS / best_seconds({"it": work}, 2)["it"]}


def thread_rows() -> Iterator[Row]:
    works = {
        "1,024 of `Workplace-v0`": batch_seconds,
        "`adaptive`, 100 stations of `workplace`": plan_seconds,
    }
    for name, seconds in works.items():
        took = measure(seconds)
        gain = took["1"] / took["2"]
        result, baseline = f"{took['2']:.2f} s, {gain:.2f}×", f"one thread {took['1']:.2f} s"
        yield (
            f"{name}, two threads",
            result,
            baseline,
            f"{LEAST_GAIN}×",
            gain >= LEAST_GAIN,
            took["megabytes"],
        )
    rate = measure(site_actions_per_second)
    result = f"{rate['actions']:,.0f} actions/s"
    yield f"{SITES} of `AnySite-v0`", result, "", "50,000", rate["actions"] >= 50_000, rate["megabytes"]
