"""Measures each speed and memory target beside its baseline, and prints a Markdown table.

Each measurement runs in a fresh process, so that its peak memory is its own. Times are the best of a few
repeats after a warm-up, because other work on the machine can only add to them. Exits with 1 on a miss.
"""

import contextlib
import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import evshare

ENV_ID = "evshare/EVShare-v0"
FIRST_STEP = (
    f"import evshare, gymnasium as gym; e = gym.make('{ENV_ID}'); e.reset(); e.step(e.action_space.sample())"
)
Figures = dict[str, float]


def best_seconds(works: dict[str, Callable[[], object]], repeats: int) -> Figures:
    """The works take turns, so that a slow spell of the machine falls on all of them."""
    seconds = dict.fromkeys(works, np.inf)
    for _ in range(repeats):
        for name, work in works.items():
            started = time.perf_counter()
            work()
            seconds[name] = min(seconds[name], time.perf_counter() - started)
    return seconds


def stepper(env: Any, steps: int) -> Callable[[], None]:
    env.reset(seed=0)
    drawn = [env.action_space.sample() for _ in range(64)]
    actions, resets_itself = [drawn[k % 64] for k in range(steps)], hasattr(env, "num_envs")

    def work() -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if not resets_itself and (terminated or truncated):
                env.reset()

    return work


def steps_per_second(envs: int, steps: int) -> Figures:
    make: Any = gym.make if envs == 1 else partial(gym.make_vec, num_envs=envs)
    works = {"ours": stepper(make(ENV_ID), steps), "cartpole": stepper(make("CartPole-v1"), steps)}
    return {
        name: envs * steps / seconds for name, seconds in best_seconds(works, 15 if envs > 1 else 150).items()
    }


def ev2gym() -> Figures:
    import yaml
    from ev2gym.models.ev2gym_env import EV2Gym

    package = Path(str(find_spec("ev2gym").submodule_search_locations[0]))  # type: ignore[union-attr,index]
    settings = yaml.safe_load((package / "example_config_files" / "V2GProfitPlusLoads.yaml").read_text())
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(package.parent),
    ):  # its data paths are relative
        file = Path(folder, "three.yaml")
        file.write_text(yaml.safe_dump(settings | {"number_of_charging_stations": 3}))
        works = {"ev2gym": stepper(EV2Gym(str(file)), 1120), "ours": stepper(gym.make(ENV_ID), 1120)}
        return {name: 1120 / seconds for name, seconds in best_seconds(works, 3).items()}


def week(policy: str, repeats: int, stations: int, neighbours: int | None = None, weeks: int = 1) -> Figures:
    """One episode through the evaluator: the first test week, or the first `weeks` weeks."""
    scenario = evshare.data.synthetic_scenario("paper", stations, weeks=max(weeks, 4), neighbours=neighbours)
    evshare.compare(replace(scenario, episode_days=0.1), policy)
    scenario, costs = replace(scenario, episode_days=7 * weeks), []
    episode = 3 if weeks == 1 else 0

    def work() -> None:
        costs.append(evshare.compare(scenario, policy, episode).total(policy, "adjusted_cost"))

    return best_seconds({"seconds": work}, repeats) | {"cost": costs[0]}


def reading(years: int) -> Figures:
    """Five-minute prices in local time, with both clock changes."""
    import pandas as pd

    times = pd.date_range("2010-01-01", periods=105_120 * years, freq="5min", tz="Europe/Berlin").tz_localize(
        None
    )
    prices = np.random.default_rng(0).normal(80, 40, len(times)).round(2)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "prices.csv")
        pd.DataFrame({"Time (CET)": times, "Node": "A", "EUR/MWh": prices}).to_csv(file, index=False)
        return best_seconds(
            {"seconds": lambda: evshare.data.read_series(file), "pandas": lambda: pd.read_csv(file)}, 3
        )


def start_up() -> Figures:
    codes = {"ours": FIRST_STEP, "bare": "import gymnasium, numba"}
    works = {
        name: partial(subprocess.run, [sys.executable, "-c", code], check=True)
        for name, code in codes.items()
    }
    return best_seconds(works, 4) | {"megabytes": peak_megabytes(resource.RUSAGE_CHILDREN)}


def peak_megabytes(who: int) -> float:
    return resource.getrusage(who).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def measure(function: Callable[..., Figures], *arguments: Any) -> Figures:
    command = [sys.executable, "-m", "benchmarks.speed", function.__name__, json.dumps(arguments)]
    return json.loads(subprocess.check_output(command, cwd=Path(__file__).parent.parent).splitlines()[-1])


Row = tuple[str, str, str, str, bool, float]  # work, result, baseline, target, whether it is met, peak MB


def environment_rows() -> Iterator[Row]:
    for envs, steps, work in ((1, 2016, "One environment, 3 stations"), (1024, 2018, "1,024 environments")):
        rate = measure(steps_per_second, envs, steps)
        ratio = rate["ours"] / rate["cartpole"]
        baseline = f"CartPole {rate['cartpole']:,.0f}"
        yield (
            work,
            f"{rate['ours']:,.0f} steps/s, {ratio:.2f}×",
            baseline,
            "1×",
            ratio >= 1,
            rate["megabytes"],
        )
    if find_spec("ev2gym"):
        rate = measure(ev2gym)
        result = f"{rate['ours'] / rate['ev2gym']:.0f}×"
        yield (
            "Against EV2Gym, 3 stations",
            result,
            f"{rate['ev2gym']:,.0f} steps/s",
            "none",
            True,
            rate["megabytes"],
        )
    took = measure(start_up)
    baseline = f"gymnasium and numba imports {took['bare']:.2f} s"
    yield (
        "Import, make and first step",
        f"{took['ours']:.2f} s",
        baseline,
        "1.5 s",
        took["ours"] <= 1.5,
        took["megabytes"],
    )


def controller_rows() -> Iterator[Row]:
    ours, slow = measure(week, "lyapunov-admm", 15, 3), measure(week, "benchmarks.cvxpy_stations:make", 1, 3)
    ratio = slow["seconds"] / ours["seconds"]
    result = f"{ours['seconds']:.3f} s, {ratio:.0f}×"
    baseline = f"cvxpy steps {slow['seconds']:.1f} s, cost {slow['cost'] / ours['cost'] - 1:+.3%}"
    met = ours["seconds"] <= 0.1 and ratio >= 200
    yield "`lyapunov-admm`, a week, 3 stations", result, baseline, "0.1 s, 200×", met, ours["megabytes"]

    ours, exact = measure(week, "lyapunov-admm", 3, 100), measure(week, "lyapunov", 1, 100)
    extra = ours["cost"] / exact["cost"] - 1
    result, met = f"{ours['seconds']:.2f} s, cost {extra:+.2%}", ours["seconds"] <= 2 and extra <= 0.005
    yield (
        "100 stations, all pairs",
        result,
        f"`lyapunov` {exact['seconds']:.2f} s",
        "2 s, +0.5%",
        met,
        ours["megabytes"],
    )

    small, wide = measure(week, "lyapunov-admm", 5, 100, 8), measure(week, "lyapunov-admm", 3, 1000, 8)
    met = wide["seconds"] <= 5 and wide["megabytes"] <= 1000
    yield "1,000 stations, 8 links each", f"{wide['seconds']:.2f} s", "", "5 s, 1 GB", met, wide["megabytes"]
    baseline = f"100 stations, 8 links each: {small['seconds']:.2f} s, {small['megabytes']:.0f} MB"
    for what, large in (("stations", wide), ("slots", measure(week, "lyapunov-admm", 3, 100, 8, 10))):
        slower, larger = (large[key] / small[key] for key in ("seconds", "megabytes"))
        result = f"{slower:.1f}× time, {larger:.1f}× memory"
        yield f"Ten times the {what}", result, baseline, "12×", max(slower, larger) <= 12, large["megabytes"]

    for policy in ("adaptive", "adaptive-admm"):
        took = measure(week, policy, 3, 3)
        yield (
            f"`{policy}`, a week",
            f"{took['seconds']:.2f} s",
            "",
            "1 s",
            took["seconds"] <= 1,
            took["megabytes"],
        )


def reader_rows() -> Iterator[Row]:
    one, ten = measure(reading, 1), measure(reading, 10)
    baseline = f"bare `read_csv` {one['pandas']:.2f} s"
    yield (
        "Reading a year of 5-minute data",
        f"{one['seconds']:.2f} s",
        baseline,
        "2 s",
        one["seconds"] <= 2,
        one["megabytes"],
    )
    ratio = ten["seconds"] / one["seconds"]
    yield "Reading ten years", f"{ratio:.1f}× time", "one year", "12×", ratio <= 12, ten["megabytes"]


def main() -> int:
    measure(week, "adaptive-admm", 1, 3)  # compile, so that no row pays for it in memory
    measure(week, "lyapunov", 1, 3)
    print("| Work | Result | Baseline | Target | Met | Peak MB |\n|---|---|---|---|---|---|")
    missed = False
    for rows in (environment_rows, controller_rows, reader_rows):
        for *texts, met, megabytes in rows():
            print("| " + " | ".join([*texts, "yes" if met else "NO", f"{megabytes:.0f}"]) + " |", flush=True)
            missed |= not met
    return int(missed)


if __name__ == "__main__":
    if len(sys.argv) == 1:
        sys.exit(main())
    figures = globals()[sys.argv[1]](*json.loads(sys.argv[2]))
    print(json.dumps({"megabytes": peak_megabytes(resource.RUSAGE_SELF)} | figures))
