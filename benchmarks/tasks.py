"""The rows of the speed table for the named tasks."""

from collections.abc import Iterator

import gymnasium as gym

import evshare
from benchmarks.stepping import ENV_ID, stepper
from benchmarks.timing import Figures, Row, best_seconds, measure
from evshare.controls.parallel_batch import parallel_batch

ENVS, GAMES, SLOTS, HELD = 1024, 256, 1008, 6


def slots_per_second() -> Figures:
    """A week of each, with the reset that follows it."""
    works = {
        "task": stepper(gym.make_vec("evshare/Workplace-v1", ENVS), SLOTS // HELD + 1),
        "bare": stepper(gym.make_vec(ENV_ID, ENVS, scenario="workplace", charging="station"), SLOTS + 1),
    }
    return {name: ENVS * SLOTS / seconds for name, seconds in best_seconds(works, 8).items()}


def game_slots_per_second() -> Figures:
    """Likewise, with each station's observations and rewards."""
    game = parallel_batch("evshare/Community-v0", GAMES)
    bare = gym.make_vec(ENV_ID, GAMES, scenario="community", charging="station")
    slots = bare.system.episode_slots
    works = {"task": stepper(game, 168 + 1), "bare": stepper(bare, slots + 1)}
    return {name: GAMES * slots / seconds for name, seconds in best_seconds(works, 12).items()}


def steps_per_second() -> Figures:
    """With the resets, once every training week has been seen."""
    task = gym.make("evshare/Workplace-v1")
    for episode in task.unwrapped.scenario.episodes("train"):
        task.reset(options={"episode": episode})
    steps = 4 * SLOTS // HELD
    works = {"task": stepper(task, steps), "cartpole": stepper(gym.make("CartPole-v1"), steps)}
    return {name: steps / seconds for name, seconds in best_seconds(works, 100).items()}


def week_seconds() -> Figures:
    """The `seconds` of a comparison, which hold the making of the environment and of the policy too."""
    names = ["ppo-workplace", "generalist", "adaptive"]
    results = [evshare.compare("workplace", names, 3) for _ in range(4)]
    return {name: min(result.total(name, "seconds") for result in results) for name in names}


def task_rows() -> Iterator[Row]:
    rate = measure(steps_per_second)
    ratio = rate["task"] / rate["cartpole"]
    result, baseline = f"{rate['task']:,.0f} steps/s, {ratio:.2f}×", f"CartPole {rate['cartpole']:,.0f}"
    yield "One `Workplace-v1`", result, baseline, "0.15×", ratio >= 0.15, rate["megabytes"]
    batches = {"1,024 of `Workplace-v1`": slots_per_second, "256 of `Community-v0`": game_slots_per_second}
    for name, rates in batches.items():
        rate = measure(rates)
        share = rate["task"] / rate["bare"]
        result, baseline = f"{rate['task']:,.0f} slots/s, {share:.0%}", f"the bare batch {rate['bare']:,.0f}"
        yield name, result, baseline, "40%", share >= 0.4, rate["megabytes"]
    took = measure(week_seconds)
    for name, least in (("ppo-workplace", 20), ("generalist", 10)):
        ratio = took["adaptive"] / took[name]
        result, baseline = f"{took[name]:.3f} s, {ratio:.0f}×", f"`adaptive` {took['adaptive']:.2f} s"
        yield f"`{name}`, a week", result, baseline, f"{least}×", ratio >= least, took["megabytes"]
