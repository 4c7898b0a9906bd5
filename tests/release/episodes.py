"""The scenarios that a release is recorded on, and seeded episodes through each face of the environment."""

from dataclasses import replace
from datetime import datetime, timedelta
from importlib import import_module

import gymnasium as gym
import numpy as np

import evshare
from evshare import Battery, DemandCharge, Link, Period, Scenario, Sharing, Station, Tariff, Vehicles

ENV_ID = "evshare/EVShare-v0"
STEPS, KEPT_EVERY = 40, 3  # past the end of an episode of 36 slots


def small(name, episode_days):
    return replace(evshare.data.synthetic_scenario(name, 3, weeks=2), episode_days=episode_days)


def site():
    """Three unequal stations with every device, in twelve episodes of 36 hours. No clock or season changes."""
    rng, start, slots = np.random.default_rng(7), datetime(2024, 1, 8), 12 * 36
    sun = np.sin((np.arange(slots) % 24 - 6) / 12 * np.pi).clip(min=0) * rng.uniform(0.5, 1, slots)

    def vehicles(count, charger_kw, **keys):
        arrival_h = rng.uniform(0, slots, count)
        times = (
            [start + timedelta(minutes=round(60 * h)) for h in hours]
            for hours in (arrival_h, arrival_h + rng.uniform(1, 9, count))
        )
        return Vehicles(list(zip(*times, rng.uniform(3, 40, count), strict=True)), charger_kw, **keys)

    battery = Battery(max_kwh=60, min_kwh=5, charge_kw=12, discharge_kw=15)
    stations = [
        Station(
            "A", rng.uniform(0, 18, slots), 0, battery, 0.4, vehicles=vehicles(50, 11), import_limit_kw=14
        ),
        Station("B", 2, 45 * sun, vehicles=vehicles(30, 7, unmet_cost=0.9), export_limit_kw=12),
        Station("C", rng.uniform(2, 9, slots), 10 * sun, replace(battery, wear_cost=0.02), curtail=True),
    ]
    tariff = Tariff(
        rng.uniform(-0.02, 0.3, slots),
        0.04,
        0.03,
        periods=[Period(buy=0.4, days="weekdays", hours=[17, 20])],
        demand_charges=[DemandCharge(9), DemandCharge(14, months=[1, 2], hours=[8, 20])],
        carbon=rng.uniform(0.1, 0.5, slots),
        carbon_price=0.05,
    )
    links = [Link("A", "B", 10), Link("B", "C", 6)]
    return Scenario(stations, tariff, links, "site", 60, start, "Europe/Berlin", episode_days=1.5)


def real_life(over="links"):
    """`site` with all of format 3. The month ends in episode 3, and the clock changes in episode 9."""
    base, rng = site(), np.random.default_rng(8)
    start = datetime(2024, 2, 24, 18)

    def lifelike(vehicles, **keys):
        log = vehicles.sessions
        shift_s, stay_s = (start - datetime(2024, 1, 8)).total_seconds(), log.departure_s - log.arrival_s
        log = replace(
            log,
            arrival_s=log.arrival_s + shift_s,
            departure_s=log.departure_s + shift_s,
            stated_departure_s=log.arrival_s + shift_s + stay_s * rng.uniform(0.3, 1.8, len(log)),
            max_kw=rng.uniform(4, 12, len(log)),
        )
        return replace(vehicles, sessions=log, **keys)

    a, b, c = base.stations
    stations = [
        replace(a, vehicles=lifelike(a.vehicles, misjudge="typical")),
        replace(b, vehicles=lifelike(b.vehicles, discharge_kw=4, lend_kwh=6, wear_cost=0.01)),
        c,
    ]
    charges = [DemandCharge(9, window_minutes=120), DemandCharge(14, months=[3], hours=[8, 20])]
    tariff = replace(base.tariff, demand_charges=charges, billing="month", published_at=13)
    joined = {"links": base.links} if over == "links" else {"sharing": Sharing("grid", fee=0.02)}
    times = {"slot_minutes": 60, "start": start, "timezone": "America/Denver", "episode_days": 1.5}
    return Scenario(stations, tariff, name="real-life", **joined, **times)


def _papers(**keys):
    return {"scenario": small("volatile", 0.25), **keys}


RANDOM = {"starts": "random", "split": "all"}
PAPER_CASES = {
    "links": lambda: _papers(sharing="links"),
    "auto": lambda: _papers(sharing="auto"),
    "off": lambda: _papers(sharing="off"),
    "forecasts": lambda: _papers(forecast_hours=2, **RANDOM),
}
CASES = PAPER_CASES | {
    "chargers": lambda: {"scenario": site(), "forecast_hours": 1, "forecast": "exact"},
    "station": lambda: {"scenario": site(), "charging": "station", "forecast_hours": 2, **RANDOM},
    "noisy": lambda: {"scenario": site(), "sharing": "auto", "forecast_hours": 1, "forecast": "noisy"},
    "workplace": lambda: {"scenario": "workplace", "episode_days": 0.25, **RANDOM},
    "real-life": lambda: {"scenario": real_life(), "forecast_hours": 3, "split": "test"},
    "community": lambda: {"scenario": real_life("grid"), "charging": "station", **RANDOM},
}
TASKS = [f"{name}-v0" for name in ("Paper", "Workplace", "BusDepot", "Apartments", "BusinessPark")]
TASK_STEPS = 170  # past the end of a week


def _drawn(rng, shape):
    return rng.uniform(-1.1, 1.1, shape).astype(np.float32)


def _gymnasium(env, rng, steps=STEPS):
    yield {"space": [env.observation_space.low, env.observation_space.high], "reset": env.reset(seed=5)}
    for _ in range(steps):
        yield {"step": (step := env.step(_drawn(rng, env.action_space.shape)))}
        if not hasattr(env, "num_envs") and step[3]:
            yield {"reset": env.reset()}


def _pettingzoo(env, rng):
    yield {"reset": env.reset(seed=5)}
    while env.agents:
        yield {"step": env.step({name: _drawn(rng, env.action_space(name).shape) for name in env.agents})}


def _stable_baselines(envs, rng):
    envs.seed(5)
    yield {"reset": envs.reset()}
    for _ in range(STEPS):
        yield {"step": envs.step(_drawn(rng, (envs.num_envs, *envs.action_space.shape)))}


def _vector(mode):
    return lambda **keys: gym.make_vec(ENV_ID, 2, autoreset_mode=mode, **keys)


FACES = {
    "single": (_gymnasium, lambda **keys: gym.make(ENV_ID, **keys)),
    "next-step": (_gymnasium, _vector("NextStep")),
    "same-step": (_gymnasium, _vector("SameStep")),
    "bids": (_gymnasium, lambda **keys: evshare.policies.BidWrapper(gym.make(ENV_ID, **keys))),
    "direct": (_gymnasium, lambda **keys: evshare.policies.DirectWrapper(gym.make(ENV_ID, **keys))),
    "batched-bids": (_gymnasium, lambda **keys: evshare.policies.BidWrapper(_vector("SameStep")(**keys))),
    "batched-direct": (
        _gymnasium,
        lambda **keys: evshare.policies.DirectWrapper(_vector("NextStep")(**keys)),
    ),
    "ceilings": (_gymnasium, lambda **keys: evshare.policies.CeilingWrapper(gym.make(ENV_ID, **keys))),
    "pettingzoo": (_pettingzoo, lambda **keys: import_module("evshare.envs.multiagent").parallel_env(**keys)),
    "sb3": (_stable_baselines, lambda **keys: import_module("evshare.train").EVShareVecEnv(2, **keys)),
}


def pairs():
    """Each face with each case that it takes. `workplace` is large, so it goes through two."""
    for face in FACES:
        for case in PAPER_CASES if "direct" in face else CASES:
            if case != "workplace" or face in ("single", "bids"):
                yield face, case
    yield from ((face, task) for face in ("task", "batched-task") for task in TASKS)


def _leaves(value, path):
    if isinstance(value, dict):
        for key in value:
            yield from _leaves(value[key], f"{path}/{key}")
    elif isinstance(value, tuple | list) or getattr(value, "dtype", None) == np.dtype(object):
        for k, inner in enumerate(value):
            yield from _leaves(inner, f"{path}/{k}")
    else:
        yield path, np.asarray(value, float)


def task_episode(task, batched):
    """Every reward of a week and two steps more. The rest in every eleventh step, which walks round the clock."""
    env = gym.make_vec(f"evshare/{task}", 2) if batched else gym.make(f"evshare/{task}")
    events = list(_gymnasium(env, np.random.default_rng(0), TASK_STEPS))
    kept = {t: event for t, event in enumerate(events) if t % 11 == 0 or t > TASK_STEPS - 4}
    rewards = np.array([event["step"][1] for event in events if "step" in event])
    return dict(_leaves({"rewards": rewards} | kept, task))


def episode(face, case):
    """By path, what a face returns for seeded actions: in every third step, and around the episode's end."""
    if case in TASKS:
        return task_episode(case, face == "batched-task")
    play, make = FACES[face]
    events = play(make(**CASES[case]()), np.random.default_rng(0))
    kept = ((t, event) for t, event in enumerate(events) if t % KEPT_EVERY == 0 or t > STEPS - 6)
    return {path: values for t, event in kept for path, values in _leaves(event, str(t))}
