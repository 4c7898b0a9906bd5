"""What a release offers and does, found through its public names only.

`python -m tests.release.probes FOLDER` records it for the evshare that Python imports. A recording is never
made again: a new release gets a new folder.
"""

import inspect
import json
import pkgutil
import re
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import gymnasium as gym
import numpy as np
from click.testing import CliRunner

import evshare
from evshare.cli import main
from tests.release.episodes import episode, pairs, real_life, site, small

# Public because the manual or an example names them.
DOCUMENTED = {
    "evshare.envs.codec": ["DEMAND", "PV"],
    "evshare.envs.multiagent": ["parallel_env", "EVShareParallelEnv"],
    "evshare.envs.observed_forecasts": ["Outlook"],
    "evshare.envs.quantities": ["Reading", "Decision"],
    "evshare.data.model.stays": ["Stays"],
    "evshare.envs.vector": ["EVShareVectorEnv"],
    "evshare.policies.bidding": ["MarketPolicy"],
    "evshare.policies.learned": ["Agent"],
    "evshare.policies.learned.control": ["Controls"],
    "evshare.catalog": ["CATALOG"],
    "evshare.baselines.offline": ["OfflinePolicy"],
    "evshare.baselines.greedy": ["GreedyPolicy"],
    "evshare.baselines.mpc": ["MpcPolicy"],
    "evshare.baselines.problem": ["offline_problem", "OfflineProblem"],
    "evshare.evaluate.benchmark": ["benchmark"],
    "evshare.evaluate.playing.episode": ["rollout", "Trajectory"],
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
# Where there are vehicles, controllers may get better, so only these are pinned.
RULES = ["idle", "random:seed=1", "uncontrolled", "edf", "llf", "offline"]
SITES = {"site": site, "real-life": real_life, "community": lambda: real_life("grid")}


def modules():
    found = pkgutil.walk_packages(evshare.__path__, "evshare.")
    return ["evshare", *sorted(module.name for module in found)]


def arguments(function):
    """Each argument's name, kind and default. An empty default means that it is required."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [
        [p.name, p.kind.name, "" if p.default is p.empty else re.sub(r" at 0x\w+", "", repr(p.default))]
        for p in parameters
    ]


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


def environment_ids():
    return sorted(name for name in gym.registry if name.startswith("evshare/"))


def key_paths(value, path=""):
    if isinstance(value, dict):
        return sorted(
            {p for key, inner in value.items() for p in key_paths(inner, f"{path}/{key}")} or {path}
        )
    if isinstance(value, list) and value:
        return key_paths(value[0], f"{path}[]")
    return [path]


def _printed(*words):
    return CliRunner().invoke(main, " ".join(map(str, words)).split(), catch_exceptions=False).stdout


def _columns(out):
    tables = {file.relative_to(out).as_posix(): file.read_text() for file in out.rglob("*.csv")}
    return {name: text.partition("\n")[0].split(",") for name, text in sorted(tables.items())}


def _compared(scenario, out, more=""):
    policies = "greedy,lyapunov-admm,offline"
    printed = _printed(
        "compare --scenario", scenario, "--policies", policies, "--bills nash --json --out", out, more
    )
    return {
        "--json": key_paths(json.loads(printed)),
        "results.json": key_paths(json.loads((out / "results.json").read_text())),
        "files": sorted(path.name for path in out.iterdir()),
    } | _columns(out)


def written():
    """The keys of --json and results.json, the files of --out, and the columns of its tables."""
    from evshare.data.file_format.snapshot import write_snapshot

    with tempfile.TemporaryDirectory() as folder:
        write_snapshot(small("paper", 0.25), paper := Path(folder, "small.npz"))
        write_snapshot(site(), real := Path(folder, "site.npz"))
        found = _compared(paper, Path(folder, "out"))
        found |= {f"site: {name}": keys for name, keys in _compared(real, Path(folder, "real")).items()}
        write_snapshot(real_life("grid"), months := Path(folder, "months.npz"))
        whole = _compared(months, Path(folder, "whole"), "--episodes whole")
        found |= {f"whole: {name}": keys for name, keys in whole.items()}
        _printed("vary --policy llf --pv 1,2 --scenario", real, "--out", sizes := Path(folder, "sizes"))
        found |= _columns(sizes) | {"vary: files": sorted(path.name for path in sizes.iterdir())}
        return found | {"benchmark": key_paths(json.loads(_printed("benchmark llf --json --scenario", real)))}


def costs(name):
    keys = ["total_cost", "adjusted_cost", "max_shed_ratio", "keeps_shed_limit", "sees_future"]
    if name in ("paper", "volatile"):
        result = evshare.compare(small(name, 1), {spec: spec for spec in SPELT_OUT}, [3, 10])
        found = {spec: {key: result.scores(spec)[key] for key in keys} for spec in SPELT_OUT}
    else:
        scenario = SITES[name]() if name in SITES else small(name, 1)
        result = evshare.compare(scenario, {spec: spec for spec in RULES}, [3, 10])
        keys += ["requested_kwh", "delivered_kwh", "peak_kw", "carbon_kg", "demand_charge_cost", "unmet_cost"]
        found = {spec: {key: result.scores(spec)[key] for key in keys} for spec in RULES}
        # Many plans are optimal, and they have only this in common.
        found["offline"] = {"adjusted_cost": found["offline"]["adjusted_cost"]}
    return found | {"bound": {"lower_bound": result.lower_bound}}


def record(folder):
    surface = {"modules": {name: exported(name) for name in modules()}, "flags": flags()}
    surface |= {"policy_options": policy_options(), "written": written(), "ids": environment_ids()}
    surface |= {"costs": {name: costs(name) for name in ("paper", "volatile", "workplace", *SITES)}}
    folder.mkdir()
    (folder / "surface.json").write_text(json.dumps(surface, indent=1, sort_keys=True) + "\n")
    arrays = {}
    for face, case in pairs():
        played = episode(face, case)
        arrays[f"{face} {case} shapes"] = json.dumps({k: v.shape for k, v in played.items()}).encode()
        arrays[f"{face} {case}"] = np.concatenate(
            [each.ravel() for each in played.values()], dtype=np.float32
        )
    np.savez_compressed(folder / "episodes.npz", **arrays)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
