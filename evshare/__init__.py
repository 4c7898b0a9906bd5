"""Energy sharing between EV charging stations: a Gymnasium environment, controllers and an evaluator."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import gymnasium

from evshare import aliases, data
from evshare.data import (
    Battery,
    DemandCharge,
    Feeder,
    Limit,
    Link,
    Period,
    Scenario,
    Sharing,
    Station,
    Tariff,
    Vehicles,
    load_scenario,
)
from evshare.errors import EvshareError
from evshare.version import __version__ as __version__

if TYPE_CHECKING:
    from evshare.catalog import make_policy
    from evshare.evaluate import compare

__all__ = [
    "Battery",
    "DemandCharge",
    "EvshareError",
    "Feeder",
    "Limit",
    "Link",
    "Period",
    "Scenario",
    "Sharing",
    "Station",
    "Tariff",
    "Vehicles",
    "compare",
    "data",
    "load_scenario",
    "make_policy",
]

aliases.install()
gymnasium.register(
    "evshare/EVShare-v0",
    entry_point="evshare.envs.env:EVShareEnv",
    vector_entry_point="evshare.envs.vector:EVShareVectorEnv",
    disable_env_checker=True,  # the environment checks every action itself, and the wrapper costs time
)


def _register_task(name: str, maker: str, steps: int | None) -> None:
    entry = f"evshare.controls.tasks:{maker}"
    gymnasium.register(
        f"evshare/{name}", entry, vector_entry_point=entry, max_episode_steps=steps, disable_env_checker=True
    )


for _task in ("Paper", "Workplace", "BusDepot", "Apartments", "BusinessPark"):
    _register_task(f"{_task}-v0", _task, None)  # a length would add a wrapper to what was released
    _register_task(f"{_task}-v1", f"{_task}V1", 168)
for _task in ("Community", "Auction", "Feeder"):
    _register_task(f"{_task}-v0", _task, 168)
_register_task("AnySite-v0", "AnySite", 2016)  # at its shortest slots

# Loaded on first use, so that making an environment does not pay for pandas or the solvers.
_LAZY = {"compare": "evshare.evaluate", "make_policy": "evshare.catalog"}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(import_module(_LAZY[name]), name)
    if name in ("devices", "envs", "policies", "controls", "baselines", "evaluate"):
        return import_module(f"evshare.{name}")
    raise AttributeError(f"module 'evshare' has no attribute {name!r}")
