"""The control of `GameWrapper`: the ceilings' rule at each station, which sees only itself and the market."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box

from evshare.arrays import Flags, Floats
from evshare.compiling import borrowing
from evshare.controls.ceilings import features, room_features
from evshare.controls.ceilings.control import CeilingControl
from evshare.controls.ceilings.profile import Profile, profile_row
from evshare.envs import fields
from evshare.envs.batch import Batch
from evshare.envs.devices.community import CLEARING_POSITION, COMMUNITY
from evshare.envs.simulator import Simulator
from evshare.errors import EvshareError

NAMES = ("last_meter", "market_imports", "market_exports", "market_price")
METER, IMPORTS, EXPORTS, PRICE, COUNT = range(len(NAMES) + 1)
# These follow from the others' vehicles and loads.
REVEALING = [name for name in room_features.NAMES if "_less_" in name]


class GameControl(CeilingControl):
    names_prices = True

    def __init__(
        self,
        simulator: Simulator,
        hold_minutes: float | None = None,
        reward_scale: float = 1.0,
        stored_credit: bool = True,
        pays_excess: bool = True,
    ) -> None:
        if not simulator.system.nets_meters:
            raise EvshareError(
                "GameWrapper needs stations that share over the grid, since on links the rule would have one import "
                'for another. Give the scenario Sharing(over="grid"), and leave sharing on.'
            )
        super().__init__(simulator, hold_minutes, reward_scale, False, stored_credit, pays_excess)
        stations, names = range(self.system.stations), self.observation_names
        # Past the shared clock and prices, those of no station are the community's sums.
        self._is_private = self.observation_owners == fields.SHARED
        self._is_private[: features.SHARED] = self._is_private[self.forecasts] = False
        self._is_private |= np.isin([name.rpartition("/")[2] for name in names], REVEALING)
        self.observation_names = [*names, *(f"{own}/{name}" for own in self.system.names for name in NAMES)]
        self.observation_owners = np.append(self.observation_owners, np.repeat(stations, COUNT))

    def observation_space(self) -> "Box[Any]":
        before = super().observation_space()
        bound = np.full(COUNT * self.system.stations, features.BOUND, np.float32)
        return Box(np.append(before.low, -bound), np.append(before.high, bound))

    def seen_by(self, station: int) -> Flags:
        seen = super().seen_by(station)
        seen[: len(self._is_private)] &= ~self._is_private
        return seen

    def _completed(self, seen: Floats) -> Floats:
        market = np.empty((self.size, COUNT * self.system.stations), np.float32)
        self._call(_observe_market, market)
        return np.hstack([super()._completed(seen), market])

    @property
    def fit(self) -> dict[str, Any]:
        return super().fit | {"view of the market": "present"}


@borrowing
def _observe_market(batch: Batch, profile: Profile, found: Floats) -> None:
    """What each station's own market did in the last slot. There are no links, so a position is a meter."""
    params, state, at = batch.params, batch.state, batch.at
    for env in range(len(found)):
        usual = profile.stations[profile_row(batch, profile, env)]
        for i in range(len(params)):
            imports_kwh = exports_kwh = size_kwh = 0.0
            for j in range(len(params)):
                if params[j, COMMUNITY] == params[i, COMMUNITY]:
                    kwh = state[env, at[fields.POSITION_KWH] + j]
                    imports_kwh, exports_kwh = imports_kwh + max(kwh, 0.0), exports_kwh + max(-kwh, 0.0)
                    size_kwh += usual[j].size_kwh
            own = found[env, COUNT * i :]
            own[METER] = features.squashed(state[env, at[fields.POSITION_KWH] + i] / usual[i].size_kwh)
            own[IMPORTS] = features.squashed(imports_kwh / size_kwh)
            own[EXPORTS] = features.squashed(exports_kwh / size_kwh)
            own[PRICE] = features.squashed(state[env, at[CLEARING_POSITION] + i])
