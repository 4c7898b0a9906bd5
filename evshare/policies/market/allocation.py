"""Gives out one slot's room: the meters at which the stations' bids, less the cost of any excess, are worth most."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.data.model.grid_rows import GridRows
from evshare.envs.network import Network
from evshare.planning.certified import is_dense
from evshare.planning.grid_limits import Rooms, add_limits
from evshare.planning.interior_point import solve_exactly
from evshare.planning.sparse_model import Model, Place
from evshare.policies.market.curves import HIGH, KWH, LOW

FEW_ROWS = 8  # limits with about so many rows in all are held from the start
MANY_LINKS = 200  # dense links past this number count as a copper plate, as in the bound
TOLERANCE = 1e-7  # of what a station's devices move
LEAST_PRICE = 1e-5  # of the unit of price: a row with a lower one is slack
TIE_BREAK = 1e-3  # of the unit of price, for each kWh on a link, so that none is passed on without need


class Allocation(NamedTuple):
    meter_kwh: Floats
    row_prices: Floats  # what a kWh more of each row's room would save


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
        """`wanted_kwh` is a first guess, which the devices could keep. The curves' prices should lie around zero.

        Without `grid_segments`, the curves are demands at the meters themselves.
        """
        is_few = np.bincount(grid.limit)[grid.limit] * len(grid.names) <= FEW_ROWS
        guessed = (
            np.flatnonzero(is_few),
            self._binding[self._binding < grid.rows],  # the rows of netting come and go with the quotes
            _worst_rows(grid, grid.weights @ wanted_kwh - room_kwh),
        )
        rows, is_grid = np.unique(np.concatenate(guessed)), np.zeros(curves.shape[1], bool)
        if grid_segments is not None:
            is_grid[grid_segments] = True
        unit_kwh = float(abs(curves[:, ~is_grid, KWH]).sum()) / len(curves) or 1.0
        while True:
            model = Model(unit_kwh, unit_price)
            meters, range_kwh = _add_stations(model, curves, is_grid, wanted_kwh, network)
            added = add_limits(
                model, Place(meters), grid, Rooms(rows, room_kwh[None, rows]), [(meters, 1)], range_kwh
            )
            _, (values,), (prices,) = solve_exactly(model)
            meter_kwh, row_prices = values[meters[0]], np.zeros(grid.rows)
            row_prices[rows] = added.prices(prices)[0]
            unpaid_kwh = grid.unpaid(grid.weights @ meter_kwh - room_kwh, rows)
            if not len(missed := _worst_rows(grid, unpaid_kwh - TOLERANCE * unit_kwh)):
                self._binding = np.flatnonzero(row_prices > LEAST_PRICE * unit_price)
                return Allocation(meter_kwh, row_prices)
            rows = np.union1d(rows, missed)


def _worst_rows(grid: GridRows, over_kwh: Floats) -> Ints:
    """For each station, the row that is over and that it has most to do with."""
    over = np.flatnonzero(over_kwh > 0)
    return over[(over_kwh[over, None] * grid.weights[over] ** 2).argmax(axis=0)] if len(over) else over


def _resells(grid_curves: Floats) -> bool:
    """Whether one station's exports earn more than another's imports cost, so that links fill whatever devices do."""
    prices, kwh = grid_curves[..., LOW], grid_curves[..., KWH]
    return prices[kwh > 0].max(initial=-np.inf) > prices[kwh < 0].min(initial=np.inf)


def _add_stations(
    model: Model, curves: Floats, is_grid: Flags, wanted_kwh: Floats, network: Network | None
) -> tuple[Ints, tuple[Floats, Floats]]:
    """Returns the meters and their range, as [1, station].

    Each segment moves away from where a price of zero leaves it, so that the objective holds no large constant.
    """
    # No meter or link carries more than all devices move, so a vast limit need not reach the solver.
    stations, reach_kwh = len(curves), len(curves) * model.unit_kwh
    if network is not None and _resells(curves[:, is_grid]):
        reach_kwh += network.limit_kwh.sum()
    low, high, kwh = curves[..., LOW], curves[..., HIGH], curves[..., KWH].clip(-reach_kwh, reach_kwh)
    falls, moves, most, least = low > 0, (kwh != 0) & np.isfinite(low), np.maximum(kwh, 0), np.minimum(kwh, 0)
    start = np.where(falls, most, least)
    sign = -1.0 * is_grid if is_grid.any() else np.ones(len(is_grid))  # of each segment in the meter
    lowest, highest = np.sort([np.where(moves, each, start) @ sign for each in (least, most)], axis=0)[
        :, None
    ]
    meters = model.variables(
        Place(np.arange(stations)[None]), lowest - model.unit_kwh, highest + model.unit_kwh
    )

    (i, segment), length = np.nonzero(moves), abs(kwh[moves])
    cost, square = np.where(falls, low, -high)[moves], (high[moves] - low[moves]) / (2 * length)
    moved = model.variables(Place(i), 0, length, cost, square)
    # The devices take what the meter and the links bring, and the grid's segments supply what the meter shows.
    sides = np.array([~is_grid, is_grid][: 1 + is_grid.any()])
    right = -(sides @ start.T)
    if is_grid.any():  # the step will cut what is past a station's own connection
        right[0] += wanted_kwh - wanted_kwh.clip(lowest[0], highest[0])
    balance = model.rows(Place(np.zeros(right.shape, int)), right)
    model.add(balance[is_grid[segment].astype(int), i], moved, np.where(falls[moves], -1, 1))
    model.add(balance, meters, np.array([[-1], [1]])[: len(sides)])
    if network is not None and len(network.ends):
        ends, limit_kwh = balance[0, network.ends.T], network.limit_kwh
        if len(network.ends) > MANY_LINKS and is_dense(network):
            plate = model.rows(Place(np.zeros(1, int)), 0).repeat(stations)
            ends, limit_kwh = np.array([balance[0], plate]), network.capacity_kwh
        flows = model.variables(
            Place(ends), 0, np.minimum(limit_kwh, reach_kwh), TIE_BREAK * model.unit_price
        )
        model.add(ends, flows, -1)
        model.add(ends[::-1], flows)
    return meters, (lowest, highest)
