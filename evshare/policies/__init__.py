"""The policy protocol, the market, and the online controllers that bid in it."""

from evshare.policies.admm import AdmmSettings
from evshare.policies.base import BasePolicy, Decision, Policy
from evshare.policies.lyapunov import LyapunovPolicy

__all__ = ["AdmmSettings", "BasePolicy", "Decision", "LyapunovPolicy", "Policy"]
