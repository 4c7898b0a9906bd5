"""The policy protocol, the market, and the online controllers that bid in it."""

from importlib import import_module
from typing import Any

from evshare.envs.quantities import Reading
from evshare.policies.base import BasePolicy, Decision, Policy
from evshare.policies.bidding import MarketPolicy
from evshare.policies.lyapunov import LyapunovPolicy
from evshare.policies.market.own import demand_kwh, outcome_for
from evshare.policies.market.protocol import Bidder, Clearing, Market
from evshare.policies.market.settings import AdmmSettings

__all__ = [
    "AdmmSettings",
    "BasePolicy",
    "BidWrapper",
    "Bidder",
    "CeilingWrapper",
    "Clearing",
    "Decision",
    "DirectWrapper",
    "LyapunovPolicy",
    "Market",
    "MarketPolicy",
    "MultiAgent",
    "Policy",
    "Reading",
    "demand_kwh",
    "outcome_for",
]

# Released here, and defined in the layers above.
_ABOVE = dict.fromkeys(("BidWrapper", "CeilingWrapper", "DirectWrapper"), "evshare.controls.wrappers")
_ABOVE["MultiAgent"] = "evshare.agents.team"


def __getattr__(name: str) -> Any:
    if name in _ABOVE:
        return getattr(import_module(_ABOVE[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
