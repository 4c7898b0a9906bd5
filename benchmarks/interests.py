"""What it costs in time to train one station among others, and to work out regret."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import gymnasium as gym

import evshare
from benchmarks.stepping import ENV_ID, stepper
from benchmarks.timing import Figures, Row, best_seconds, measure
from evshare.evaluate import rollout
from evshare.interests.best_response import best_response
from evshare.interests.station_env import station_env

WEEK = 26


def over_the_grid(name: str, price: str = "mid-market") -> evshare.Scenario:
    return replace(evshare.load_scenario(name), links=(), sharing=evshare.Sharing("grid", 0.02, price=price))


def one_station(name: str) -> Figures:
    """The first of the repeats plays the episode for the first time."""
    scenario = over_the_grid(name)
    envs = {
        "station": station_env(scenario, scenario.names[0], split=[WEEK]),
        "plain": gym.make(ENV_ID, scenario=scenario, split=[WEEK]),
    }
    return best_seconds({key: stepper(env, 3 * scenario.episode_slots) for key, env in envs.items()}, 8)


def regret(name: str, price: str) -> Figures:
    """The bound is `offline`'s solve alone, without its play."""
    env = evshare.envs.EVShareEnv(over_the_grid(name, price), split=[WEEK])
    played = rollout(env, offline := evshare.make_policy("offline", env), WEEK)
    works = {str(i): partial(best_response, env, played, i) for i in range(env.system.stations)}
    took = best_seconds(works | {"bound": offline.start}, 3)
    return {"bound": took["bound"], "regret": sum(took[key] for key in works) / len(works)}


def interest_rows() -> Iterator[Row]:
    for name in ("paper", "workplace"):
        took = measure(one_station, name)
        ratio, rate = took["plain"] / took["station"], 3 * 1008 / 1e3
        result, baseline = (
            f"{rate / took['station']:.0f} k steps/s, {ratio:.2f}×",
            f"{rate / took['plain']:.0f} k",
        )
        yield (
            f"`station_env`, `{name}` over the grid",
            result,
            f"plain {baseline}",
            "0.33×",
            ratio >= 1 / 3,
            took["megabytes"],
        )

    for name, price in (("paper", "mid-market"), ("workplace", "mid-market"), ("workplace", "auction")):
        took = measure(regret, name, price)
        ratio = took["regret"] / took["bound"]
        result, baseline = f"{took['regret']:.2f} s, {ratio:.2f}×", f"the bound {took['bound']:.2f} s"
        yield (
            f"Regret for each station, `{name}`, {price}",
            result,
            baseline,
            "1×",
            ratio <= 1,
            took["megabytes"],
        )
