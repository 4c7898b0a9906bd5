"""The policy protocol, the market, and the online controllers that bid in it."""

from evshare.envs.quantities import Reading
from evshare.policies.base import BasePolicy, Decision, Policy
from evshare.policies.ceilings.wrapper import CeilingWrapper
from evshare.policies.learned.wrappers import BidWrapper, DirectWrapper
from evshare.policies.lyapunov import LyapunovPolicy
from evshare.policies.market.settings import AdmmSettings
from evshare.policies.team import MultiAgent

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
