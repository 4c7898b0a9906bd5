"""A scenario's tariffs and the price of its shared energy, in words and as series."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from evshare.arrays import Floats
from evshare.data.model.declared import CARBON, PRICE
from evshare.data.model.parts import Tariff
from evshare.data.model.sharing_terms import AUCTION, MID_MARKET, RATIO
from evshare.data.model.tariff_rules import DemandCharge, times_in_words
from evshare.errors import some

_RULES = {
    MID_MARKET: "mid-market, half-way between the buyer's and the seller's",
    RATIO: "by the ratio of supply to demand",
    AUCTION: "by auction, in which each station names its own",
}


def _in_force(scenario: Any, most: int) -> Iterator[tuple[Tariff, str, Floats, Floats]]:
    """The first few tariffs, each with the stations that face it, and their buy and sell prices."""
    members: dict[Tariff, list[int]] = {}
    for i, tariff in enumerate(scenario.tariffs):
        members.setdefault(tariff, []).append(i)
    buy, sell = (np.c_[prices] for prices in scenario.prices(0, scenario.slots))
    for tariff, own in islice(members.items(), most):
        yield tariff, some([scenario.names[i] for i in own]), buy[:, own[0]], sell[:, own[0]]


def _span(prices: Floats) -> str:
    return " to ".join(dict.fromkeys(f"{price:.4g}" for price in (prices.min(), prices.max())))


def tariff_lines(scenario: Any, most: int) -> Iterator[str]:
    """For `evshare inspect`."""
    common, currency = scenario.tariff, scenario.currency
    for tariff, whose, buy, sell in _in_force(scenario, most):
        if scenario.has_own_tariffs:
            yield f"tariff of {whose}: buy {_span(buy)} and sell {_span(sell)} {currency} per kWh"
        yield from ("  " * scenario.has_own_tariffs + line for line in _rule_lines(scenario, tariff))
    yield from _on_other_tariffs(scenario, most)
    if fixed := fixed_in_words(scenario):
        yield f"fixed charges: {fixed}"
    if common.carbon_price:
        yield f"carbon price: {common.carbon_price:g} {currency} per kg"
    if common.billing == "month":
        yield "billing: peaks start again on the first of each month"
    if (hour := common.published_at) is not None:
        yield f"published: each day's prices are known from {int(hour)}:{round(hour % 1 * 60):02} on the day before"
    if scenario.nets_meters:
        yield f"sharing: over the grid, for a fee of {scenario.sharing.fee:g} {currency} per kWh"
    yield from _on_shared_price(scenario)


def _rule_lines(scenario: Any, tariff: Tariff) -> Iterator[str]:
    currency = scenario.currency
    for number, period in enumerate(tariff.periods, 1):
        prices = [
            f"{key} {price:g}" for key in ("buy", "sell") if (price := getattr(period, key)) is not None
        ]
        yield f"period {number}: {' and '.join(prices)} {currency} per kWh; {times_in_words(period)}"
    for number, charge in enumerate(tariff.demand_charges, 1):
        yield (
            f"demand charge {number}: {charge.per_kw_month:g} {currency} per kW and month; {charge_times(charge)} "
            f"({scenario.slots_of(charge, 0, scenario.slots).mean():.0%} of slots)"
        )


def charge_times(charge: DemandCharge) -> str:
    times = ", and ".join(map(times_in_words, (charge, *charge.also)))
    return times + (f"; mean over {charge.window_minutes:g} minutes" if charge.window_minutes else "")


def fixed_in_words(scenario: Any) -> str:
    """Empty where there are no fixed charges."""
    members: dict[str, list[str]] = {}
    for name, *amounts in zip(scenario.names, *scenario.fixed_charges([1, 0], [0, 1]), strict=True):
        pairs = zip(amounts, ("month", "day"), strict=True)
        words = " and ".join(f"{amount:,.10g} {scenario.currency} a {per}" for amount, per in pairs if amount)
        members.setdefault(words, []).append(name)
    whose = {words: some(names) if len(members) > 1 else "each station" for words, names in members.items()}
    return some([f"{words} at {names}" for words, names in whose.items() if words])


def brief_tariff_lines(scenario: Any, most: int) -> Iterator[str]:
    """For a scenario's card."""
    for tariff, whose, buy, _ in _in_force(scenario, most):
        charges = ", ".join(f"{each.per_kw_month:g}" for each in tariff.demand_charges)
        yield (
            f"Buy price{f' at {whose}' * scenario.has_own_tariffs}: {buy.min():.3g} to {buy.max():.3g} "
            f"{scenario.currency} per kWh, with a median of {np.median(buy):.3g}."
            + f" Demand charges, per kW and month: {charges}."
            * bool(charges)
        )
    for line in (*_on_other_tariffs(scenario, most), *_on_shared_price(scenario)):
        yield f"{line[0].upper()}{line[1:]}."


def _on_other_tariffs(scenario: Any, most: int) -> Iterator[str]:
    if (hidden := len(set(scenario.tariffs)) - most) > 0:
        yield f"tariffs that are not shown: {hidden:,}"
    if scenario.tariff not in scenario.tariffs:
        yield "every station has a tariff of its own, so none pays the scenario's prices"


def _on_shared_price(scenario: Any) -> Iterator[str]:
    rule, agreed = scenario.sharing.rule, scenario.agreed_prices(0, scenario.slots)
    if (scenario.links or scenario.nets_meters) and (rule != MID_MARKET or scenario.has_own_tariffs):
        words = _RULES[rule] if agreed is None else f"agreed, {_span(agreed)} {scenario.currency}"
        yield f"price of a shared kWh: {words}"


def tariff_series(scenario: Any, most: int) -> dict[str, tuple[Floats, str]]:
    """By name, the values and their quantity."""
    parts = "with fee" + " and carbon price" * bool(scenario.tariff.carbon_price)
    series = {
        f"buy price{f' at {whose}' * scenario.has_own_tariffs}, {parts}": (buy, PRICE)
        for _, whose, buy, _ in _in_force(scenario, most)
    }
    if scenario.sharing.series():
        series["agreed price of a shared kWh"] = scenario.agreed_prices(0, scenario.slots), PRICE
    if (carbon := scenario.carbon(0, scenario.slots)) is not None:
        series["carbon"] = carbon, CARBON
    return series
