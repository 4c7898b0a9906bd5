"""The base of the controllers that differ only in what they bid."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from evshare.arrays import Floats
from evshare.envs import System
from evshare.envs.devices.community import COMMUNITY, FEE
from evshare.envs.devices.vehicles import CHARGERS, UNMET_PRICE
from evshare.envs.network import Network
from evshare.envs.own_devices import settle_devices
from evshare.envs.quantities import Decision, Reading
from evshare.errors import EvshareError
from evshare.forecasting.timetable import week_slots
from evshare.policies.base import BasePolicy
from evshare.policies.bid_segments import BidSegments, grid_segments
from evshare.policies.market.admm import AdmmMarket
from evshare.policies.market.central import CentralMarket
from evshare.policies.market.meters import MeterMarket, Meters
from evshare.policies.market.own import MarketFactory, clear_checked, own_market
from evshare.policies.market.protocol import Bidder, Market
from evshare.policies.market.settings import AdmmSettings
from evshare.policies.market.shared_grid import CentralGridMarket, DistributedGridMarket
from evshare.policies.scale import Scale


def make_market(network: Network, admm: AdmmSettings | None, closed: bool = False) -> Market:
    return AdmmMarket(network, admm, closed) if admm else CentralMarket(network, closed)


def meters_of(system: System) -> Meters:
    return Meters(
        system.params[0, FEE], system.params[:, COMMUNITY].astype(int), grid_segments(len(system.peak_prices))
    )


def market_of(system: System, closed: bool, admm: AdmmSettings | None = None) -> Market:
    """The market in which the system's stations share."""
    if system.grid.rows:
        meters = meters_of(system) if system.nets_meters else meters_of(system)._replace(fee=np.inf)
        parts = system.grid, system.slot_hours, system.network, meters
        return DistributedGridMarket(*parts, admm) if admm else CentralGridMarket(*parts)
    if system.nets_meters:
        return MeterMarket(meters_of(system), admm)
    return make_market(system.network, admm, closed)


class Cleared(NamedTuple):
    decision: Decision
    outcome: Floats
    flow_kwh: Floats


class DecidingMarket:
    """A market whose clearings come with the decision that they stand for. In all else it is that market."""

    def __init__(
        self,
        system: System,
        segments: BidSegments,
        admm: AdmmSettings | None = None,
        market: MarketFactory | None = None,
    ) -> None:
        self._system, self.is_own = system, market is not None
        if admm and self.is_own:
            raise EvshareError(
                "market takes the place of ADMM. Give it to lyapunov or adaptive, without -admm."
            )
        self.inner = (
            market_of(system, segments.closed, admm) if market is None else own_market(market, system)
        )
        self.segments = segments  # of the episode in hand

    def start(self, episode: int) -> None:
        self.inner.traffic.rounds = self.inner.traffic.messages = 0
        self.inner.start(episode)

    def diagnostics(self) -> dict[str, float]:
        """A market that counts nothing has no traffic to report, which is not to say that it needs none."""
        traffic = asdict(self.inner.traffic)
        return self.inner.diagnostics() | (traffic if any(traffic.values()) else {})

    def clear(
        self, bidder: Bidder, reading: Reading, planned_kwh: Mapping[str, Floats] | None = None
    ) -> Cleared:
        """Users' own devices do not bid. They take `planned_kwh`, or their default, and the bidder sees it as load."""
        own, loaded = settle_devices(self._system.devices, self._system.slot_hours, reading, planned_kwh)
        if self.is_own:
            clearing = clear_checked(self.inner, self._system, bidder, loaded, self.segments.closed)
        else:
            clearing = self.inner.clear(bidder, loaded)
        decision = self.segments.decision(reading, clearing)
        return Cleared(decision._replace(**own) if own else decision, *clearing)

    def price_excess(self, costs: Floats) -> None:
        """From now on, clear as if each limit's excess cost this much per kWh."""
        if self._system.grid.rows:
            self.inner.grid = self.inner.grid._replace(excess_costs=costs)

    def outbid(self, due_price: Floats) -> None:
        """For a policy that bids over its unmet cost for what is due: a limit that is dearer than that stays so."""
        params, costs = self._system.params, self._system.grid.excess_costs[:, None]
        unmet = params[:, UNMET_PRICE]
        counts = (params[:, CHARGERS] > 0) & (unmet > 0) & (unmet <= costs)
        factors = np.where(counts, due_price / np.where(unmet > 0, unmet, 1), 1)
        self.price_excess(costs[:, 0] * factors.max(axis=1, initial=1))

    def __getattr__(self, name: str) -> Any:
        if name == "inner" or name.startswith("__"):  # while it is being copied
            raise AttributeError(name)
        return getattr(self.inner, name)


class MarketPolicy(BasePolicy):
    """The base of a controller that only bids. `lyapunov` and `adaptive` are two.

    Write `decide`: make curves with `self.segments.curves`, and return `self.market.clear(bidder, reading).decision`.
    They are cleared centrally, by ADMM given `admm`, or by a `market` of your own. That is a subclass of `Market`, a
    function that makes one from the system, or the name of either as module:name.
    """

    def __init__(
        self, env: gym.Env[Any, Any], admm: AdmmSettings | None = None, market: MarketFactory | None = None
    ) -> None:
        super().__init__(env)
        self.market = DecidingMarket(self.system, BidSegments.of(self.env), admm, market)
        self.scale = Scale(self.system)

    @property
    def segments(self) -> BidSegments:
        return self.market.segments

    ramps = segments  # its released name

    @property
    def rho(self) -> float | None:
        """ADMM's penalty per kWh, as a multiple of buy − sell."""
        return getattr(self.market, "rho", None)

    @property
    def iterations(self) -> list[int]:
        """The ADMM iterations of each slot of the episode so far."""
        return getattr(self.market, "iterations", [])

    def start(self) -> None:
        self.market.start(self.env.episode)
        self.market.segments = BidSegments.of(self.env)
        self.scale.start(self.env)
        self.resize()

    def resize(self) -> None:
        """Fit whatever has a unit to `scale`, which has changed."""
        is_needed = self.segments.closed and (
            self.rho is not None or self.system.grid.rows or self.market.is_own
        )
        self.market.resize(self.scale.station_kwh, self.scale.price_scale if is_needed else None)

    def follow(self, reading: Reading) -> None:
        if 0 < reading.slot < self.system.episode_slots and reading.slot % week_slots(self.system) == 0:
            self.renew(reading.slot)
        if self.scale.follows:
            self.scale.add(reading)
            self.resize()

    def renew(self, slot: int) -> None:
        """In a long episode, each week is judged by the weeks before it."""
        self.scale.start(self.env, slot)
        self.resize()

    def act(self, observation: Floats) -> Floats:
        self.follow(reading := self.read(observation))
        return self.write(self.decide(reading), reading)

    def diagnostics(self) -> dict[str, float]:
        return self.market.diagnostics()

    def close(self) -> None:
        self.market.close()


class PlanningPolicy(MarketPolicy):
    """Learns from each slot, and then bids. The two are apart so that an agent can correct the bids."""

    def __init__(
        self, env: gym.Env[Any, Any], admm: AdmmSettings | None = None, market: MarketFactory | None = None
    ) -> None:
        if admm and admm.scheduler:
            raise EvshareError("Only lyapunov-admm can run its stations on a cluster. Leave out scheduler.")
        super().__init__(env, admm, market)

    @abstractmethod
    def learn(self, reading: Reading) -> None:
        """Asking twice about one slot teaches nothing."""

    @abstractmethod
    def curves(self, reading: Reading) -> Floats: ...

    def planned_kwh(self, reading: Reading) -> Mapping[str, Floats] | None:
        """For users' own devices. None leaves them to their defaults."""
        return None

    def loaded_curves(self, reading: Reading) -> Floats:
        """The curves that the market is given, with the load of users' own devices."""
        system = self.system
        return self.curves(
            settle_devices(system.devices, system.slot_hours, reading, self.planned_kwh(reading))[1]
        )

    def decide(self, reading: Reading) -> Decision:
        self.learn(reading)
        return self.market.clear(self.curves, reading, self.planned_kwh(reading)).decision
