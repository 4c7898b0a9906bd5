"""The rows of the speed table for the environment, beside CartPole and other simulators.

The EV2Gym row needs that package, and what it does not declare: pandapower, numba, psutil, multicopula and a
setuptools that has `pkg_resources`.

The ACN-Sim row plays the same stays through both simulators: the week from 2019-09-09, in 5-minute slots, under a limit
of 150 kW. It times the slot loop with its scheduler, ACN-Sim's once, and requires the energies to agree within 0.1%.
It needs `evshare download acn-2019`, and `acnportal==0.3.3` with `setuptools<81`, installed here or for the interpreter
that `ACN_PYTHON` names.
"""

import contextlib
import json
import os
import resource
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from datetime import datetime
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

import evshare
from benchmarks.timing import Figures, Row, best_seconds, measure, peak_megabytes

ENV_ID = "evshare/EVShare-v0"
FIRST_STEP = (
    f"import evshare, gymnasium as gym; e = gym.make('{ENV_ID}'); e.reset(); e.step(e.action_space.sample())"
)
ACN_PYTHON = os.environ.get("ACN_PYTHON")  # an interpreter that has acnportal, if this one has not


def has_measured_data() -> bool:
    try:
        return bool(evshare.load_scenario("acn-tou"))
    except evshare.EvshareError:
        return False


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


def steps_per_second(envs: int, steps: int, settings: dict[str, str]) -> Figures:
    make: Any = gym.make if envs == 1 else partial(gym.make_vec, num_envs=envs)
    works = {
        "ours": stepper(make(ENV_ID, **settings), steps),
        "cartpole": stepper(make("CartPole-v1"), steps),
    }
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


def start_up() -> Figures:
    codes = {"ours": FIRST_STEP, "bare": "import gymnasium, numba"}
    works = {
        name: partial(subprocess.run, [sys.executable, "-c", code], check=True)
        for name, code in codes.items()
    }
    return best_seconds(works, 4) | {"megabytes": peak_megabytes(resource.RUSAGE_CHILDREN)}


def jpl_week() -> Figures:
    """`llf` on the same stays in evshare and in ACN-Sim, under a limit of 150 kW."""
    measured = evshare.load_scenario("acn-tou")
    vehicles = measured.stations[measured.names.index("JPL")].vehicles
    assert vehicles
    station = evshare.Station("JPL", 0.0, vehicles=vehicles, import_limit_kw=150)
    grid = {"slot_minutes": 5, "start": datetime(2019, 9, 9), "timezone": measured.timezone, "slots": 2016}
    scenario = evshare.Scenario([station], evshare.Tariff(0.1), **grid)  # type: ignore[arg-type]
    env = gym.make(ENV_ID, scenario=scenario)
    policy, figures = evshare.make_policy("llf", env), {}

    def work() -> None:
        (observation, _), powers_kw = env.reset(), []
        policy.reset()
        for _ in range(scenario.slots):
            observation, *_, info = env.step(policy.act(observation))
            powers_kw.append(info["vehicle_kw"])
        figures["kwh"] = float(np.sum(powers_kw)) * scenario.slot_hours

    week = {
        "stays": list(zip(*(column.tolist() for column in scenario.stays[1:]), strict=True)),
        "charger_kw": vehicles.charger_kw,
        "limit_kw": station.import_limit_kw,
        "slot_minutes": scenario.slot_minutes,
    }
    command = [ACN_PYTHON or sys.executable, str(Path(__file__).with_name("acn_sim.py"))]
    theirs = json.loads(subprocess.check_output(command, input=json.dumps(week), text=True).splitlines()[-1])
    return best_seconds({"seconds": work}, 6) | figures | theirs


def bid_steps_per_second() -> Figures:
    from evshare.policies import BidWrapper

    works = {"ours": stepper(BidWrapper(gym.make_vec(ENV_ID, 1024)), 1009)}  # type: ignore[arg-type]
    works["plain"] = stepper(gym.make_vec(ENV_ID, 1024), 1009)
    return {name: 1024 * 1009 / seconds for name, seconds in best_seconds(works, 4).items()}


def bid_rows() -> Iterator[Row]:
    rate = measure(bid_steps_per_second)
    result, baseline = f"{rate['ours']:,.0f} steps/s", f"without bids {rate['plain']:,.0f}"
    yield (
        "1,024 environments with bids",
        result,
        baseline,
        "1 million",
        rate["ours"] >= 1e6,
        rate["megabytes"],
    )


def workplace_rows() -> Iterator[Row]:
    rate = measure(steps_per_second, 1, 2016, {"scenario": "workplace"})
    ratio = rate["ours"] / rate["cartpole"]
    result, baseline = f"{rate['ours']:,.0f} steps/s, {ratio:.2f}×", f"CartPole {rate['cartpole']:,.0f}"
    yield "One `workplace`", result, baseline, "0.5×", ratio >= 0.5, rate["megabytes"]
    rate = measure(steps_per_second, 1024, 1009, {"scenario": "workplace", "charging": "station"})
    result, baseline = f"{rate['ours']:,.0f} steps/s", f"CartPole {rate['cartpole']:,.0f}"
    met = rate["ours"] >= 1e6
    yield '1,024 of them, `charging="station"`', result, baseline, "1 million", met, rate["megabytes"]


def acn_sim_rows() -> Iterator[Row]:
    if not (has_measured_data() and (ACN_PYTHON or find_spec("acnportal"))):
        print(
            "No row for ACN-Sim: it needs acnportal and the data. See benchmarks/stepping.py.",
            file=sys.stderr,
        )
        return
    took = measure(jpl_week)
    ratio = took["acn_seconds"] / took["seconds"]
    result = f"{took['seconds']:.3f} s, {ratio:.0f}×, {took['kwh']:,.1f} kWh"
    baseline = f"{took['acn_seconds']:.1f} s, {took['acn_kwh']:,.1f} kWh"
    met = ratio >= 30 and abs(took["kwh"] / took["acn_kwh"] - 1) <= 1e-3
    yield "Against ACN-Sim, `llf`, a week at JPL", result, baseline, "30×", met, took["megabytes"]


def environment_rows() -> Iterator[Row]:
    for envs, steps, work in ((1, 2016, "One environment, 3 stations"), (1024, 2018, "1,024 environments")):
        rate = measure(steps_per_second, envs, steps, {})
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
    yield from bid_rows()
    yield from workplace_rows()
    yield from acn_sim_rows()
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
