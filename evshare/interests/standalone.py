"""One station of an environment, in an environment of its own."""

from collections.abc import Sequence

import numpy as np

from evshare.arrays import Floats
from evshare.data import Limit
from evshare.envs import EVShareEnv
from evshare.envs.devices.battery import INITIAL_KWH


class Standalone:
    """`env` holds the station as its first. With `has_peers`, one link joins it to a stand-in for its neighbours."""

    def __init__(
        self, whole: EVShareEnv, i: int, charging: str, limits: Sequence[Limit] = (), has_peers: bool = False
    ) -> None:
        self.whole, self.i, system = whole, i, whole.system
        peers_kw = system.network.capacity_kwh[i] / system.slot_hours if has_peers else None
        days = system.episode_slots / system.slots_per_day
        self.env = EVShareEnv(
            whole.scenario.alone(i, limits, peers_kw), split="all", charging=charging, episode_days=days
        )

    def reset(self) -> Floats:
        """Begin the episode that the whole environment is in."""
        stored_kwh = np.zeros(self.env.system.stations)
        stored_kwh[0] = self.whole.system.params[self.i, INITIAL_KWH]
        return self.env.reset(options={"start": self.whole.first_slot, "stored_kwh": stored_kwh})[0]

    def as_agent(self, action: Floats, offers: Floats, price: Floats) -> Floats:
        """[..., entry]: its action as a station of the whole, given its entries for each link and for an auction."""
        here, whole, parts = self.env.codec.action, self.whole.codec, []
        for key, owners in whole.action.stations.items():
            if key == "flow":
                parts += [offers] * bool(whole.flows)
            elif key == "price":
                parts.append(price)
            elif key in here.slices:
                parts.append(action[..., here.slices[key]][..., here.stations[key] == 0])
            else:  # such as the charging entry of a station that has no charger
                parts.append(np.zeros((*action.shape[:-1], np.count_nonzero(owners == self.i))))
        return np.concatenate(parts, axis=-1, dtype=np.float32)
