"""Netting a community's meters, as more rows for the operator of a shared grid.

With one tariff it is one row, Σ n ≤ 0, with an excess cost of bid − ask. In general there is one between each two
neighbouring quotes, at the cost of their distance. It holds the importers that bid above it and the exporters that ask
below it, so each station's side must be presumed. A meter on the other side is taken to do worse than it does.
"""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats
from evshare.data.model.grid_rows import IMPORT, GridRows
from evshare.policies.market.meter_prices import BID, SELL, Meters


class Netting(NamedTuple):
    rows: GridRows  # none where meters are not netted
    netted: Floats  # [station]: how far its price is below its bid while no row has a price

    @classmethod
    def of(cls, meters: Meters, quotes: Floats, imports: Flags) -> "Netting":
        bids, asks = quotes[BID], quotes[SELL]
        costs, weights, floors = [np.empty(0)], [np.empty((0, len(bids)))], asks.copy()
        for own in range((meters.community.max() + 1) * np.isfinite(meters.fee)):
            members = meters.community == own
            edges = np.unique(quotes[[BID, SELL]][:, members])
            edges = edges.repeat(2) if len(edges) == 1 else edges
            costs.append(np.diff(edges))
            weights.append(members & np.where(imports, bids >= edges[1:, None], asks <= edges[:-1, None]))
            floors[members & imports] = edges[0]
        count = len(cost := np.concatenate(costs))
        rows = np.arange(count), np.full(count, IMPORT), np.full(count, -1), np.vstack(weights)
        return cls(GridRows(("netting",) * count, cost, *rows), bids - floors)

    def beside(self, grid: GridRows, room_kwh: Floats) -> tuple[GridRows, Floats]:
        """All rows, and their rooms."""
        return grid.joined(self.rows), np.append(room_kwh, np.zeros(self.rows.rows))

    def holds_at_bids(self, meter_kwh: Floats) -> bool:
        """Whether meters like these leave each station's price at its bid."""
        weights = self.rows.weights
        return np.allclose(
            (self.rows.excess_costs * (weights @ meter_kwh >= 0)) @ weights, self.netted, 1e-9, 0
        )
