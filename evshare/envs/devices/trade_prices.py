"""The price of a shared kWh, which moves money between stations. With b the buyer's bid and s the seller's ask:

mid-market, auction     (b + s) / 2
agreed                  the slot's agreed price
supply-demand ratio     b s / ((b − s) r + s), with r = min(surplus / deficit, 1); b − (b − s) r unless b, s > 0
"""

from typing import Any

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import borrowing, inlined
from evshare.data import Scenario
from evshare.data.model import sharing_terms
from evshare.data.model.quantity import Input
from evshare.envs.batch import Batch
from evshare.envs.devices.links import FLOW_KWH
from evshare.envs.fields import POSITION_KWH, SHARED, SHARING_COST, Groups, declare, parameters
from evshare.envs.terms import BUY, SELL, term

RULES = (*sharing_terms.NAMED_RULES, sharing_terms.AGREED)
MID_MARKET, RATIO, AUCTION, AGREED = range(len(RULES))
RULE, PRICES_LINKS = parameters("price_rule", "prices_links")  # each is the same at every station
AGREED_PRICE = declare("agreed_price", Input(per="agreement"))


def values(scenario: Scenario) -> dict[int, Any]:
    """With one tariff, the mid-market price is the same on every link, and `connection.settle` has billed it."""
    rule = RULES.index(scenario.sharing.rule)
    return {
        RULE: rule,
        PRICES_LINKS: bool(scenario.links) and (rule != MID_MARKET or scenario.has_own_tariffs),
    }


def groups(system: Any, by_station: bool) -> Groups:
    return {"agreement": np.array([SHARED])} if system.price_rule == sharing_terms.AGREED else {}


@inlined
def price(batch: Batch, env: int, b: float, s: float, surplus: float, deficit: float) -> float:
    """In the environment's present slot."""
    rule = batch.params[0, RULE]
    if rule == AGREED:
        return term(batch, env, 0, AGREED_PRICE)
    if rule != RATIO:
        return (b + s) / 2
    r = surplus / deficit if surplus < deficit else 1.0
    return b * s / ((b - s) * r + s) if min(b, s) > 0 else b - (b - s) * r


@borrowing
def settle_links(batch: Batch, live: range, records: Floats) -> None:
    """Bill each flow at the price between its own buyer and seller."""
    state, at, ends = batch.state, batch.at, batch.network.ends
    for env in live:
        surplus = deficit = 0.0
        for i in range(len(batch.params)):
            surplus += max(-state[env, at[POSITION_KWH] + i], 0.0)
            deficit += max(state[env, at[POSITION_KWH] + i], 0.0)
            records[env, at[SHARING_COST] + i] = 0.0
        for link in range(len(ends)):
            kwh = state[env, at[FLOW_KWH] + link]
            buyer, seller = ends[link, int(kwh < 0)], ends[link, int(kwh >= 0)]
            b, s = term(batch, env, buyer, BUY), term(batch, env, seller, SELL)
            paid = abs(kwh) * price(batch, env, b, s, surplus, deficit)
            records[env, at[SHARING_COST] + buyer] += paid
            records[env, at[SHARING_COST] + seller] -= paid
