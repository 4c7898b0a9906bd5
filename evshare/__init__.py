"""Energy sharing between EV charging stations: a Gymnasium environment, controllers and an evaluator."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import gymnasium

from evshare import aliases, data
from evshare.data import (
    Battery,
    DemandCharge,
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

aliases.MOVED |= {
    "envs.plant": ("envs.vector",),
    "evaluate.playing.wrapping": ("agents.wrapping",),
    "policies.ceilings.ceiling_agent": ("controls.policy",),
    "policies.ceilings.deadlines": ("controls.ceilings.deadlines",),
    "policies.ceilings.features": ("controls.ceilings.features",),
    "policies.ceilings.merit_order": ("controls.ceilings.merit_order",),
    "policies.ceilings.orders": ("controls.ceilings.orders",),
    "policies.ceilings.past_needs": ("controls.ceilings.past_needs",),
    "policies.ceilings.steering": ("controls.ceilings.control",),
    "policies.ceilings.tasks": ("controls.tasks",),
    "policies.ceilings.usual": ("controls.ceilings.profile",),
    "policies.ceilings.wrapper": ("controls.wrappers",),
    "policies.control": ("controls.bids.control",),
    "policies.fitting": ("agents.spaces",),
    "policies.foreign": ("agents.calling", "agents.sb3_models", "agents.spaces"),
    "policies.functions": ("agents.calling",),
    "policies.learned": ("controls.agent",),
    "policies.learned.acting": ("controls.bids.acting",),
    "policies.learned.agent": ("controls.agent",),
    "policies.learned.control": ("controls.bids.control",),
    "policies.learned.corrections": ("controls.station", "controls.policy"),
    "policies.learned.station": ("controls.station", "controls.policy"),
    "policies.learned.wrappers": ("controls.wrappers",),
    "policies.multiagent": ("agents.team",),
    "policies.team": ("agents.team",),
    "policies.wrappers": ("controls.wrappers",),
    "train.arena": ("train.environment",),
    "train.ceiling_arena": ("train.algorithms", "train.environment"),
    "train.station_arena": ("train.environment",),
}
aliases.install()
gymnasium.register(
    "evshare/EVShare-v0",
    entry_point="evshare.envs.env:EVShareEnv",
    vector_entry_point="evshare.envs.vector:EVShareVectorEnv",
    disable_env_checker=True,  # the environment checks every action itself, and the wrapper costs time
)
for _task in ("Paper", "Workplace", "BusDepot", "Apartments", "BusinessPark"):
    _entry = f"evshare.controls.tasks:{_task}"
    gymnasium.register(f"evshare/{_task}-v0", _entry, vector_entry_point=_entry, disable_env_checker=True)

# Loaded on first use, so that making an environment does not pay for pandas or the solvers.
_LAZY = {"compare": "evshare.evaluate", "make_policy": "evshare.catalog"}


def __getattr__(name: str) -> Any:
    if name in _LAZY:
        return getattr(import_module(_LAZY[name]), name)
    if name in ("envs", "policies", "controls", "baselines", "evaluate"):
        return import_module(f"evshare.{name}")
    raise AttributeError(f"module 'evshare' has no attribute {name!r}")
