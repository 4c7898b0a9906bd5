"""The policy protocol, the market, and the online controllers that bid in it."""

from evshare.envs.quantities import Reading
from evshare.importing import lazy_names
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
_ABOVE = dict.fromkeys(("BidWrapper", "CeilingWrapper", "DirectWrapper"), "controls.wrappers")
_ABOVE["MultiAgent"] = "interests.team"
__getattr__ = lazy_names(__name__, _ABOVE)
