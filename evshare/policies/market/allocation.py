"""Gives out one slot's room: the meters at which the stations' bids, less the cost of any excess, are worth most."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.data.model.grid_rows import GridRows
from evshare.envs.network import Network
from evshare.planning.grid_limits import Rooms, add_limits
from evshare.planning.interior_point import solve_exactly
from evshare.planning.sparse_model import Model, Place
from evshare.policies.market.curves import HIGH, KWH, LOW

FEW_ROWS = 8  # up to so many are all held from the start
TOLERANCE = 1e-7  # of a usual meter
TIE_BREAK = 1e-3  # of the unit of price, for each kWh on a link, so that none is passed on without need


class Allocation(NamedTuple):
    meter_kwh: Floats
    surcharges: Floats  # by station: Σ weight × the row's price


class Allocator:
    """Few of a feeder's rows bind at once, so it starts from those that did last time, and adds what they miss."""

    def __init__(self) -> None:
        self._binding = np.empty(0, int)

    def __call__(
        self,
        curves: Floats,
        grid: GridRows,
        room_kwh: Floats,
        wanted_kwh: Floats,
        unit_price: float,
        grid_segments: Ints | None = None,
        network: Network | None = None,
    ) -> Allocation:
        """`wanted_kwh` is a guess of the meters. Prices count from what a kWh through a meter costs at the least.

        Without `grid_segments`, the curves are demands at the meters themselves.
        """
        is_few = np.bincount(grid.limit)[grid.limit] * len(grid.names) <= FEW_ROWS
        rows = np.union1d(np.flatnonzero(is_few), self._binding)
        rows = np.union1d(rows, _worst_rows(grid, grid.weights @ wanted_kwh - room_kwh))
        is_grid = np.isin(np.arange(curves.shape[1]), () if grid_segments is None else grid_segments)
        # No meter or link can carry more than all devices move, so a vast limit need not reach the solver.
        reach_kwh = float(abs(curves[:, ~is_grid, KWH]).sum()) or 1.0
        unit_kwh, curves = reach_kwh / len(curves), curves.copy()
        curves[..., KWH] = curves[..., KWH].clip(-reach_kwh, reach_kwh)
        if is_grid.any():  # what is past a station's own connection, the step will cut
            grid_kwh = curves[:, is_grid, KWH]
            past_kwh = wanted_kwh - wanted_kwh.clip(
                -grid_kwh.clip(min=0).sum(1), -grid_kwh.clip(max=0).sum(1)
            )
            fixed = np.column_stack([*[np.copysign(np.inf, -past_kwh)] * 2, -past_kwh])
            curves, is_grid = np.hstack([curves, fixed[:, None]]), np.append(is_grid, False)
        while True:
            model = Model(unit_kwh, unit_price)
            meters, range_kwh = _add_stations(model, curves, is_grid, network)
            rooms = Rooms(rows, room_kwh[None, rows])
            added = add_limits(model, Place(meters), grid, rooms, [(meters, 1)], range_kwh)
            _, (values,), (prices,) = solve_exactly(model)
            meter_kwh, row_prices = values[meters[0]], added.prices(prices)[0]
            over_kwh = grid.weights @ meter_kwh - room_kwh
            over_kwh -= grid.only(rows).by_limit(over_kwh[rows])[grid.limit] + TOLERANCE * unit_kwh
            if not len(missed := _worst_rows(grid, over_kwh)):
                self._binding = rows[row_prices > 1e-5 * unit_price]
                return Allocation(meter_kwh, row_prices @ grid.weights[rows])
            rows = np.union1d(rows, missed)


def _worst_rows(grid: GridRows, over_kwh: Floats) -> Ints:
    """For each station, the row that is over and that it has most to do with."""
    over = np.flatnonzero(over_kwh > 0)
    return over[(over_kwh[over, None] * grid.weights[over] ** 2).argmax(axis=0)] if len(over) else over


def _add_stations(
    model: Model, curves: Floats, is_grid: Flags, network: Network | None
) -> tuple[Ints, tuple[Floats, Floats]]:
    """Returns the meters and their range, as [1, station].

    Each segment moves away from where a price of zero leaves it, so that the objective holds no large constant.
    """
    stations, low, high, kwh = len(curves), curves[..., LOW], curves[..., HIGH], curves[..., KWH]
    is_metered, sign = (is_grid, -1) if is_grid.any() else (~is_grid, 1)
    most, least = np.maximum(kwh, 0), np.minimum(kwh, 0)
    falls, moves = low > 0, (kwh != 0) & np.isfinite(low)
    start = np.where(falls, most, least)
    ends = (sign * np.where(moves, each, start) @ is_metered for each in (least, most))
    range_kwh = np.sort(list(ends), axis=0)[:, None]
    meters = model.variables(
        Place(np.arange(stations)[None]), *(range_kwh + np.c_[[-1, 1]][..., None] * model.unit_kwh)
    )

    i, segment = np.nonzero(moves)
    length = abs(kwh[moves])
    cost, square = np.where(falls, low, -high)[moves], (high[moves] - low[moves]) / (2 * length)
    moved = model.variables(Place(i), 0, length, cost, square)
    # The devices take what the meter and the links bring; and the grid's segments supply what the meter shows.
    sides = np.array([~is_grid, is_grid][: 1 + is_grid.any()])
    balance = model.rows(Place(np.zeros((len(sides), stations), int)), -(sides @ start.T))
    model.add(balance[is_grid[segment].astype(int), i], moved, np.where(falls[moves], -1, 1))
    model.add(balance, meters, np.array([[-1], [1]])[: len(sides)])
    if network is not None and len(network.ends):
        limit_kwh = np.minimum(network.limit_kwh, stations * model.unit_kwh)
        flows = model.variables(Place(network.ends.T), 0, limit_kwh, TIE_BREAK * model.unit_price)
        model.add(balance[0, network.ends.T], flows, -1)
        model.add(balance[0, network.ends.T[::-1]], flows)
    return meters, (range_kwh[0], range_kwh[1])
