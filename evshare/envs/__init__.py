"""The dynamics, written once, and the interfaces on top of them."""

from evshare.envs.codec import Codec
from evshare.envs.env import EVShareEnv
from evshare.envs.quantities import Action, Observation
from evshare.envs.system import System

__all__ = ["Action", "Codec", "EVShareEnv", "Observation", "System"]
