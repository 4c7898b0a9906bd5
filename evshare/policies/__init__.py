"""The policy protocol, the market, and the online controllers that bid in it."""

from evshare.policies.admm_settings import AdmmSettings
from evshare.policies.base import BasePolicy, Decision, Policy
from evshare.policies.lyapunov import LyapunovPolicy
from evshare.policies.wrappers import BidWrapper, DirectWrapper

__all__ = [
    "AdmmSettings",
    "BasePolicy",
    "BidWrapper",
    "Decision",
    "DirectWrapper",
    "LyapunovPolicy",
    "Policy",
]
