"""The notes on sharing: a fee that prevents it, and a price that is idle or makes one side lose."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from evshare.arrays import Flags, Floats
from evshare.data.model.remarks import Remark
from evshare.data.model.sharing_terms import MID_MARKET
from evshare.errors import some

_FEE, _AGREED, _IDLE = OPENINGS = ("The sharing fee,", "The agreed price", "The price of a shared kWh")
TIE = 1e-9  # of a price: a smaller difference is rounding


def on_sharing(scenario: Any) -> Iterator[Remark]:
    sharing, agreed = scenario.sharing, scenario.agreed_prices(0, scenario.slots)
    if sharing.rule != MID_MARKET and not (scenario.nets_meters or scenario.links):
        yield f'{_IDLE} has no effect, as the stations share nothing. Add links, or set over = "grid".', True
        return
    if not sharing.fee and agreed is None:
        return
    buy, sell = (np.c_[prices] for prices in scenario.prices(0, scenario.slots))
    bids = buy - sharing.fee
    if sharing.fee and np.all(bids.max(axis=1) <= sell.min(axis=1)):
        text = f"{sharing.fee:g}, is never below the buy price less the sell price, so nothing is shared."
        yield f"{_FEE} {text}", True
    if agreed is not None:
        yield from _on_agreed_price(scenario, agreed[:, None], bids, sell)


def _on_agreed_price(scenario: Any, price: Floats, bids: Floats, asks: Floats) -> Iterator[Remark]:
    """Over the grid, a station trades only where its price can meet another. A link carries what it is told to."""
    can_buy: Flags | bool = bids > asks.min(axis=1, keepdims=True) if scenario.nets_meters else True
    can_sell: Flags | bool = asks < bids.max(axis=1, keepdims=True) if scenario.nets_meters else True
    less_fee = " less the fee" * bool(scenario.sharing.fee)
    for side, bound, loss in (
        ("seller", "below the sell price", (asks - price) * can_sell),
        ("buyer", f"above the buy price{less_fee}", (price - bids) * can_buy),
    ):
        if (loses := loss > TIE * np.maximum(abs(price), abs(bids))).any():
            names = np.compress(loses.any(axis=0), scenario.names).tolist()
            where = f" of {some(names)}" * scenario.has_own_tariffs
            text = (
                f"{_AGREED} is {bound}{where} in {loses.any(axis=1).sum():,} of {len(loss):,} slots, by up to "
                f"{loss.max():.3g} {scenario.currency} per kWh. A {side} is then worse off than with the grid."
            )
            yield text, False
