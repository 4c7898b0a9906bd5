"""What one station would have been billed for another meter or other trades, with the others held as they played.

The step's own settlement does the billing, for all slots of the episode at once.
"""

from typing import Any

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import compiled
from evshare.envs import EVShareEnv
from evshare.envs.batch import ROW, SLOT, Batch
from evshare.envs.devices import community, connection, links
from evshare.envs.dynamics import settle_jointly
from evshare.envs.fields import IMPORTED_KWH, POSITION_KWH
from evshare.envs.network import LINK, SIGN

JOINT_COSTS = ("grid", "sharing", "excess")
NUDGE = 1e-4  # of the range of a station's prices: by this much it outbids another
MOST_NAMED_PRICES = 12  # that are tried in a slot, besides the true one


@compiled
def _settle(batch: Batch, records: Floats) -> None:
    slots = range(np.uint64(0), np.uint64(len(records)))
    connection.settle(batch, slots, records)
    settle_jointly(batch, slots, records)


class HeldMarket:
    """`played` is the `Trajectory` of the episode that `env` is in. Arrays are [slot], unless they say otherwise."""

    def __init__(self, env: EVShareEnv, played: Any, i: int) -> None:
        system, simulator, self._i = env.system, env.simulator, i
        slots, hours, network = system.episode_slots, system.slot_hours, system.network
        cursor = np.repeat(simulator.cursor, slots, axis=0)
        cursor[:, ROW] += np.arange(slots) - cursor[:, SLOT]
        state, actions = np.zeros((slots, simulator.state.shape[1])), np.zeros((slots, env.codec.action_size))
        self._batch = simulator.batch._replace(cursor=cursor, state=state, actions=actions)
        self._records = np.zeros((slots, simulator.record_size))
        self._costs = [
            simulator.costs.slices[name].start + i for name in JOINT_COSTS if name in system.components
        ]

        def field(vectors: Floats, number: int, size: int = system.stations) -> Floats:
            return vectors[:, int(simulator.batch.at[number]) :][:, :size]

        self._positions_kwh, self._imported_kwh = field(state, POSITION_KWH), field(state, IMPORTED_KWH)
        self._flows_kwh, self._arcs = field(state, links.FLOW_KWH, system.links), network.arcs_of(i)
        self._flows_kwh[:] = played.flow_kw * hours
        self._imported_kwh[:] = network.imports(self._flows_kwh)
        self.meters_kwh = played.grid_kw * hours  # [slot, station]
        self._positions_kwh[:] = self.meters_kwh + self._imported_kwh
        self.position_kwh = self._positions_kwh[:, i].copy()
        self._entries: Floats | None = None
        self._tried: Floats = np.zeros((2, 1, slots))
        if played.named_price is not None:
            self._entries = field(actions, community.ENTRY)
            terms = env.scenario.terms(env.first_slot, env.first_slot + slots)
            s, width = terms.sell, np.maximum(terms.buy - env.scenario.sharing.fee - terms.sell, 1e-300)
            self._entries[:] = (2 * (played.named_price - s) / width - 1).clip(-1, 1)
            self._tried = _entries_to_try(
                2 * (np.delete(played.named_price, i, axis=1) - s[:, [i]]) / width[:, [i]] - 1
            )

    def costs(
        self, meter_kwh: Floats, bought_kwh: Floats | float = 0.0, entry: Floats | float = 0.0
    ) -> Floats:
        """[(grid, sharing, any excess), slot], if it buys [slot, link] from its neighbours and names that price."""
        self._flows_kwh[:, self._arcs[:, LINK]] = self._arcs[:, SIGN] * bought_kwh
        self._imported_kwh[:, self._i] = imported_kwh = np.sum(np.atleast_2d(bought_kwh), axis=1)
        self._positions_kwh[:, self._i] = meter_kwh + imported_kwh
        if self._entries is not None:
            self._entries[:, self._i] = entry
        _settle(self._batch, self._records)
        return self._records[:, self._costs].T

    def cheapest(self, meter_kwh: Floats, bought_kwh: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """The sum of those costs, at the best of the prices that it may name; and the entry that names it."""
        entries = np.where(meter_kwh > 0, self._tried[0], self._tried[1])
        costs = np.array([self.costs(meter_kwh, bought_kwh, entry).sum(axis=0) for entry in entries])
        return costs.min(axis=0), np.take_along_axis(entries, costs.argmin(axis=0)[None], 0)[0]

    def link_prices(self, offered_kwh: Floats) -> Floats:
        """[slot, link]: of a kWh of each offer, while the station's position is as it was."""
        prices = np.zeros(offered_kwh.shape)
        for k in np.flatnonzero(offered_kwh.any(axis=0)):
            unit_kwh = np.sign(offered_kwh) * (np.arange(offered_kwh.shape[1]) == k)
            prices[:, k] = self.costs(self.position_kwh - unit_kwh[:, k], unit_kwh)[1] * unit_kwh[:, k]
        return prices


def _entries_to_try(others: Floats) -> Floats:
    """[(as importer, as exporter), try, slot]: the true price, and those that just beat each of [slot, other]."""
    levels = np.sort(others.clip(-1, 1), axis=1)
    rank = np.cumsum(np.diff(levels, prepend=levels[:, :1]) > 0, axis=1, dtype=int)
    distinct = np.repeat(levels[:, :1], rank.max(initial=0) + 1, axis=1)
    np.put_along_axis(distinct, rank, levels, 1)
    count = distinct.shape[1]
    distinct = distinct.T[np.linspace(0, count - 1, min(count, MOST_NAMED_PRICES)).round().astype(int)]
    tried = [np.vstack([np.full(len(others), side), distinct + 2 * side * NUDGE]) for side in (1, -1)]
    return np.clip(tried, -1, 1).astype(np.float32).astype(float)  # as an action holds them
