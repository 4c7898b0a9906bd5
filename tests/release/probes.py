"""What a release offers and does, found through its public names only.

`python -m tests.release.probes FOLDER` records it for the evshare that Python imports. A recording is never
made again: a new release gets a new folder.
"""

import inspect
import json
import pkgutil
import sys
import tempfile
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import gymnasium as gym
import numpy as np
from click.testing import CliRunner

import evshare
from evshare.cli import main

ENV_ID = "evshare/EVShare-v0"
SHARING = ("links", "auto", "off")
STEPS, KEPT_EVERY = 40, 3  # past the end of an episode of 36 slots
# Public because the manual or an example names them.
DOCUMENTED = {
    "evshare.envs.codec": ["DEMAND", "PV"],
    "evshare.envs.multiagent": ["parallel_env"],
    "evshare.envs.vector": ["EVShareVectorEnv"],
    "evshare.policies.bidding": ["MarketPolicy"],
    "evshare.policies.learned": ["Agent"],
    "evshare.catalog": ["CATALOG"],
}
ADMM = "rho=0.1:tolerance_kwh=0.0001:max_iterations=4"
SPELT_OUT = [
    "idle",
    "random:seed=1",
    "greedy:threshold=0.1",
    "greedy-sharing:threshold=0.08",
    "mpc:horizon=3:forecast=exact:terminal_value=0.1:shedding=slot",
    "mpc:horizon=4:forecast=noisy:noise=0.2:seed=1:terminal_value=median:shedding=budget",
    "offline",
    "lyapunov:V_share=1:w_over_V=0.01",
    "lyapunov:V=100:w=3:enforce_bounds=false",
    f"lyapunov-admm:V_share=0.5:w_over_V=0.02:{ADMM}",
    f"lyapunov-admm:V_share=1:w_over_V=0.01:{ADMM}:warm_start=false:repair=grid",
    f"lyapunov-admm:V_share=1:w_over_V=0.01:{ADMM}:message_loss=0.2:outage=0.1:seed=2",
    "ppo",
]


def small(name, episode_days):
    return replace(evshare.data.synthetic_scenario(name, 3, weeks=2), episode_days=episode_days)


def modules():
    found = pkgutil.walk_packages(evshare.__path__, "evshare.")
    return ["evshare", *sorted(module.name for module in found)]


def arguments(function):
    """Each argument's name, kind and default. An empty default means that it is required."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [[p.name, p.kind.name, "" if p.default is p.empty else repr(p.default)] for p in parameters]


def exported(module_name):
    """By name, the arguments of what a module exports, and of the public members of its classes."""
    module, found = import_module(module_name), {}
    for name in [*getattr(module, "__all__", ()), *DOCUMENTED.get(module_name, ())]:
        found[name] = arguments(thing := getattr(module, name))
        owners = [c for c in getattr(thing, "__mro__", ()) if c.__module__.startswith("evshare")]
        for member in {key for owner in owners for key in vars(owner) if not key.startswith("_")}:
            found[f"{name}.{member}"] = arguments(getattr(thing, member))
    return found


def flags():
    return {
        name: {flag: repr(p.default) for p in command.params for flag in (*p.opts, *p.secondary_opts)}
        for name, command in main.commands.items()
    }


def policy_options():
    from evshare.catalog import CATALOG, Spec

    return {name: Spec.parse(name).known_options() for name in CATALOG}


def key_paths(value, path=""):
    if isinstance(value, dict):
        return sorted(
            {p for key, inner in value.items() for p in key_paths(inner, f"{path}/{key}")} or {path}
        )
    if isinstance(value, list) and value:
        return key_paths(value[0], f"{path}[]")
    return [path]


def written():
    """The keys of --json and results.json, the files of --out, and the columns of its tables."""
    from evshare.data.snapshot import write_snapshot

    with tempfile.TemporaryDirectory() as folder:
        write_snapshot(small("paper", 0.25), scenario := Path(folder, "small.npz"))
        words = f"compare --scenario {scenario} --policies greedy,lyapunov-admm,offline --bills nash --json"
        out = Path(folder, "out")
        printed = CliRunner().invoke(main, [*words.split(), "--out", str(out)], catch_exceptions=False).stdout
        tables = {file.relative_to(out).as_posix(): file.read_text() for file in out.rglob("*.csv")}
        return {
            "--json": key_paths(json.loads(printed)),
            "results.json": key_paths(json.loads((out / "results.json").read_text())),
            "files": sorted(path.name for path in out.iterdir()),
        } | {name: text.partition("\n")[0].split(",") for name, text in sorted(tables.items())}


def costs(name):
    result = evshare.compare(small(name, 1), {spec: spec for spec in SPELT_OUT}, [3, 10])
    keys = ("total_cost", "adjusted_cost", "max_shed_ratio", "keeps_shed_limit", "sees_future")
    return {spec: {key: result.scores(spec)[key] for key in keys} for spec in SPELT_OUT} | {
        "bound": {"lower_bound": result.lower_bound}
    }


def _drawn(rng, shape):
    return rng.uniform(-1.1, 1.1, shape).astype(np.float32)


def _gymnasium(env, rng):
    yield {"space": [env.observation_space.low, env.observation_space.high], "reset": env.reset(seed=5)}
    for _ in range(STEPS):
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
    "pettingzoo": (_pettingzoo, lambda **keys: import_module("evshare.envs.multiagent").parallel_env(**keys)),
    "sb3": (_stable_baselines, lambda **keys: import_module("evshare.train").EVShareVecEnv(2, **keys)),
}


def _leaves(value, path):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _leaves(inner, f"{path}/{key}")
    elif isinstance(value, tuple | list) or getattr(value, "dtype", None) == np.dtype(object):
        for k, inner in enumerate(value):
            yield from _leaves(inner, f"{path}/{k}")
    else:
        yield path, np.asarray(value, float)


def episode(face, sharing):
    """By path, what a face returns for seeded actions: in every third step, and around the episode's end."""
    play, make = FACES[face]
    events = play(make(scenario=small("volatile", 0.25), sharing=sharing), np.random.default_rng(0))
    kept = ((t, event) for t, event in enumerate(events) if t % KEPT_EVERY == 0 or t > STEPS - 6)
    return {path: values for t, event in kept for path, values in _leaves(event, str(t))}


def record(folder):
    surface = {"modules": {name: exported(name) for name in modules()}, "flags": flags()}
    surface |= {"policy_options": policy_options(), "written": written()}
    surface |= {"costs": {name: costs(name) for name in ("paper", "volatile")}}
    folder.mkdir()
    (folder / "surface.json").write_text(json.dumps(surface, indent=1, sort_keys=True) + "\n")
    arrays = {}
    for face in FACES:
        for sharing in SHARING:
            played = episode(face, sharing)
            arrays[f"{face} {sharing} shapes"] = json.dumps({k: v.shape for k, v in played.items()}).encode()
            arrays[f"{face} {sharing}"] = np.concatenate([values.ravel() for values in played.values()])
    np.savez_compressed(folder / "episodes.npz", **arrays)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
