"""The base of the controllers that differ only in what they bid."""

from typing import Any

import gymnasium as gym

from evshare.arrays import Floats
from evshare.envs.network import Network
from evshare.policies.base import BasePolicy
from evshare.policies.market.admm import AdmmMarket
from evshare.policies.market.central import CentralMarket, Market
from evshare.policies.market.settings import AdmmSettings
from evshare.policies.scale import Scale


def make_market(network: Network, admm: AdmmSettings | None) -> Market:
    return AdmmMarket(network, admm) if admm else CentralMarket(network)


class MarketPolicy(BasePolicy):
    """Clears its bids centrally, or by ADMM where it is given settings for that."""

    def __init__(self, env: gym.Env[Any, Any], admm: AdmmSettings | None = None) -> None:
        super().__init__(env)
        self.market = make_market(self.system.network, admm)
        self.scale = Scale(self.system)

    @property
    def rho(self) -> float | None:
        """ADMM's penalty per kWh, as a multiple of buy − sell."""
        return self.market.rho if isinstance(self.market, AdmmMarket) else None

    @property
    def iterations(self) -> list[int]:
        """The ADMM iterations of each slot of the episode so far."""
        return self.market.iterations if isinstance(self.market, AdmmMarket) else []

    def start(self) -> None:
        self.market.start(self.env.episode)
        self.scale.start(self.env)
        self.resize()

    def resize(self) -> None:
        """Fit whatever has a unit to `scale`, which has changed."""
        self.market.resize(self.scale.station_kwh)

    def act(self, observation: Floats) -> Floats:
        if self.scale.follows:
            self.scale.add(self.codec.read(observation))
            self.resize()
        return super().act(observation)

    def diagnostics(self) -> dict[str, float]:
        return self.market.diagnostics()

    def close(self) -> None:
        self.market.close()
