"""The policy protocol, the market, and the online controllers that bid in it."""

from importlib import import_module
from typing import Any

from evshare.envs.quantities import Reading
from evshare.policies.base import BasePolicy, Decision, Policy
from evshare.policies.lyapunov import LyapunovPolicy
from evshare.policies.market.settings import AdmmSettings

__all__ = [
    "AdmmSettings",
    "BasePolicy",
    "BidWrapper",
    "CeilingWrapper",
    "Decision",
    "DirectWrapper",
    "LyapunovPolicy",
    "MultiAgent",
    "Policy",
    "Reading",
]

# Released here, and defined in the layers above.
_ABOVE = dict.fromkeys(("BidWrapper", "CeilingWrapper", "DirectWrapper"), "evshare.controls.wrappers")
_ABOVE["MultiAgent"] = "evshare.interests.team"


def __getattr__(name: str) -> Any:
    if name in _ABOVE:
        return getattr(import_module(_ABOVE[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
