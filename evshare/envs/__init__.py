"""The dynamics, written once, and the interfaces on top of them."""

from evshare.envs.codec import Action, Codec, Observation
from evshare.envs.env import EVShareEnv
from evshare.envs.system import System

__all__ = ["Action", "Codec", "EVShareEnv", "Observation", "System"]
