"""The trades of a recorded run, and what they cost, worked out again from its meters and flows.

It shares no code with the step's settlement. A user's own rule settles a run from the same `Trades`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from evshare.arrays import Flags, Floats, Ints
from evshare.data.model.sharing_terms import AGREED, RATIO
from evshare.evaluate.playing.episode import Trajectory
from evshare.evaluate.scoring.audit_basis import SLACK, AuditBasis

DUST = 1e-12  # of what is traded: a bid or an ask that adds less has not met
BLOCK = 100_000  # links × slots that are settled at once, since a trade takes some 200 bytes


class Trades(NamedTuple):
    """A trade is all that one link carries in a slot, or all that one community nets. Arrays are [trade]."""

    slot: Ints
    kwh: Floats
    bid: Floats  # the buyer's price less the fee; over the grid, that of the last pair that met
    ask: Floats
    surplus_kwh: Floats  # of the stations before they trade; over the grid, of the community's
    deficit_kwh: Floats
    bought_kwh: sparse.csr_array  # [trade, station]; negative for a seller

    def payments(self, prices: Floats, fee: float, slots: int) -> Floats:
        """[slot, station]: a seller earns the price, and a buyer pays that and the fee."""
        trades = np.arange(len(self.slot))
        priced, summing = (
            sparse.csr_array((each, (self.slot, trades)), (slots, len(trades)))
            for each in (prices, np.ones(len(trades)))
        )
        return (priced @ self.bought_kwh + fee * summing @ self.bought_kwh.maximum(0)).toarray()


def trades_of(basis: AuditBasis, played: Trajectory) -> Trades:
    return (
        _over_the_grid(basis, played)
        if _is_netted(basis, played)
        else _over_links(basis, played, slice(0, None))
    )


def settle(
    basis: AuditBasis, played: Trajectory, prices_of: Callable[[Trades], Floats], fee: float
) -> tuple[Floats, Floats]:
    """[slot, station]: the payments of a whole run, and the kWh that are netted over the grid."""
    if _is_netted(basis, played):
        trades, count = _over_the_grid(basis, played), len(played.grid_kw)
        # At a price of 1 and with no fee, a payment is the energy itself.
        netted_kwh = trades.payments(np.ones(len(trades.kwh)), 0, count)
        return trades.payments(prices_of(trades), fee, count), netted_kwh
    paid, block = np.zeros(played.grid_kw.shape), BLOCK // max(len(basis.links), 1) + 1
    for start in range(0, len(paid), block):
        slots = slice(start, start + block)
        trades = _over_links(basis, played, slots)
        paid[slots] = trades._replace(slot=trades.slot - start).payments(
            prices_of(trades), fee, len(paid[slots])
        )
    return paid, np.zeros_like(paid)


def _is_netted(basis: AuditBasis, played: Trajectory) -> bool:
    return played.shared_kw is not None and basis.scenario.nets_meters


def _over_links(basis: AuditBasis, played: Trajectory, slots: slice) -> Trades:
    (first, second), kwh = basis.link_ends, played.flow_kw[slots] * basis.scenario.slot_hours
    positions_kwh = played.grid_kw[slots] * basis.scenario.slot_hours + kwh @ (
        basis.summing(first) - basis.summing(second)
    )
    slot, link = np.nonzero(kwh)
    buyer, seller = np.where(kwh[slot, link] > 0, basis.link_ends[:, link], basis.link_ends[::-1, link])
    kwh, (buy, sell) = abs(kwh[slot, link]), basis.prices[:, slots]
    bought_kwh = sparse.diags_array(kwh) @ (basis.summing(buyer) - basis.summing(seller))
    totals_kwh = (np.maximum(side * positions_kwh, 0).sum(axis=1)[slot] for side in (-1, 1))
    return Trades._make(
        [slots.start + slot, kwh, buy[slot, buyer], sell[slot, seller], *totals_kwh, bought_kwh]
    )


def prices_by_rule(basis: AuditBasis, trades: Trades) -> Floats:
    b, s, rule = trades.bid, trades.ask, basis.scenario.sharing.rule
    if rule == AGREED:
        return np.broadcast_to(basis.cut(basis.scenario.sharing.price), basis.stop - basis.first)[trades.slot]
    if rule != RATIO:
        return (b + s) / 2
    is_short = trades.surplus_kwh < trades.deficit_kwh
    r = np.divide(trades.surplus_kwh, trades.deficit_kwh, out=np.ones(len(b)), where=is_short)
    return np.divide(b * s, (b - s) * r + s, out=b - (b - s) * r, where=(b > 0) & (s > 0))


def named_within_range(basis: AuditBasis, played: Trajectory) -> Flags | bool:
    """Whether each price that was named lies between the station's two, or else is its true one."""
    if (named := played.named_price) is None:
        return True
    bids, asks = basis.prices[0] - basis.scenario.sharing.fee, basis.prices[1]
    slack, true = SLACK * (abs(bids) + abs(asks)), np.where(played.grid_kw >= 0, bids, asks)
    return ((asks - slack <= named) & (named <= bids + slack)) | (named == true)


def _over_the_grid(basis: AuditBasis, played: Trajectory) -> Trades:
    scenario, (buy, sell) = basis.scenario, basis.prices
    meters_kwh, quotes = played.grid_kw * scenario.slot_hours, played.named_price
    if quotes is None:
        quotes = np.where(meters_kwh > 0, buy - scenario.sharing.fee, sell)
    numbers, found = np.array(scenario.sharing.communities or [0] * len(scenario.stations)), []
    for members in (np.flatnonzero(numbers == number) for number in np.unique(numbers)):
        *columns, bought_kwh = _call_auction(meters_kwh[:, members], quotes[:, members])
        found.append((*columns, sparse.csr_array(bought_kwh) @ basis.summing(members)))
    *columns, parts = zip(*found, strict=True)
    return Trades._make([*map(np.concatenate, columns), sparse.vstack(parts, "csr")])


def _call_auction(kwh: Floats, quotes: Floats) -> tuple[np.ndarray, ...]:
    """The fields of `Trades` for one community, which trades max over p of min(asked below p, bid above p)."""
    order = np.lexsort((kwh < 0, quotes))  # at one price the bids come first, since they do not meet its asks
    rising, in_order = np.take_along_axis(quotes, order, 1), np.take_along_axis(kwh, order, 1)
    offered = np.maximum(-in_order, 0).cumsum(axis=1)
    wanted = np.maximum(in_order, 0)[:, ::-1].cumsum(axis=1)[:, ::-1]
    slot = np.flatnonzero((m := np.minimum(offered[:, :-1], wanted[:, 1:]).max(axis=1, initial=0)) > 0)
    kwh, quotes, rising, m = kwh[slot], quotes[slot], rising[slot], m[slot, None]
    bid = np.where(wanted[slot] >= m * (1 - DUST), rising, -np.inf).max(axis=1, keepdims=True)
    ask = np.where(offered[slot] >= m * (1 - DUST), rising, np.inf).min(axis=1, keepdims=True)
    bought_kwh = np.zeros_like(kwh)
    for side, last in ((1, bid), (-1, ask)):
        own_kwh = np.maximum(side * kwh, 0)
        better, equal = own_kwh * (side * quotes > side * last), own_kwh * (quotes == last)
        share = (m - better.sum(axis=1, keepdims=True)) / equal.sum(axis=1, keepdims=True)
        bought_kwh += side * (better + equal * np.minimum(share, 1))
    totals_kwh = (np.maximum(side * kwh, 0).sum(axis=1) for side in (-1, 1))
    return slot, m[:, 0], bid[:, 0], ask[:, 0], *totals_kwh, bought_kwh
