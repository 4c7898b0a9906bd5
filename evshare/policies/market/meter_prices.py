"""The price π of a community that shares over the grid, and what its stations' meters show at it.

With its bid b = buy − fee and its ask s = sell, an importer's price is min(π, b), and it pays the fee on top. An
exporter's is max(π, s). So an importer trades with the community only while π < b, and an exporter while π > s.
The search tries those quotes, at which the sum of the trades jumps, and then halves what lies between two of them.

Between s and b a station's cost is convex in its meter. Outside, which takes tariffs that differ, it would gain by
importing and exporting at once. It cannot, so it takes the better side.
"""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled
from evshare.envs.quantities import Reading
from evshare.envs.routing import DUST_KWH
from evshare.policies.market.curves import (
    KWH,
    clearing_price,
    price_bounds,
    taken_at,
    worth_at,
    write_outcome,
)

CENTRAL_ROUNDS = 24
MOST_SEARCHES = 32  # of one slot, for stations that are torn between their sides
# SIDE is 1 to count as an importer, −1 as an exporter, and 0 to choose.
BUY, SELL, BID, SIDE, QUOTE_ROWS = range(5)
# Rows of a search, which has a column for each station: the prices around π and the one to ask about next, and the
# station's meter at the first two.
LOW, HIGH, ASKED, AT_LOW, AT_HIGH, SEARCH_ROWS = range(6)


class Meters(NamedTuple):
    fee: float  # infinite where meters are not netted
    community: Ints  # of each station
    grid_segments: Ints  # those of a closed curve that stand for the grid


def quotes_of(reading: Reading, fee: float) -> Floats:
    """[row, station]. Where no bid can meet any ask, a station's bid is taken to be its ask."""
    quotes = np.zeros((QUOTE_ROWS, len(reading.stations)))
    quotes[BUY], quotes[SELL], quotes[BID] = reading.buy, reading.sell, reading.buy - fee
    if fee == np.inf or not isinstance(reading.buy, np.ndarray):
        np.maximum(quotes[BID], quotes[SELL], out=quotes[BID])
    return quotes


@compiled
def _answer(
    meters: Meters, curves: Floats, moved: Floats, each: Ints, quotes: Floats, i: int, own: float
) -> tuple[float, float, float]:
    """Station i's meter at a price of its own, and where its curve clears. That curve is left in `moved`."""
    for segment in meters.grid_segments:
        shift = own - quotes[SELL if curves[i, segment, KWH] > 0 else BID, i]
        for column in range(KWH):
            moved[i, segment, column] = curves[i, segment, column] + shift
    low, high = price_bounds(moved[i : i + 1], quotes[BUY, i], quotes[SELL, i], True)
    (price, share), kwh = clearing_price(moved, each, i, i + 1, 0.0, 0.0, low, high), 0.0
    for segment in meters.grid_segments:
        kwh -= taken_at(moved, i, segment, price, share)
    return kwh, price, share


@compiled
def meters_at(
    meters: Meters, curves: Floats, quotes: Floats, prices: Floats, is_own: bool
) -> tuple[Floats, float]:
    """What each meter would show at π, or with `is_own` at a price of the station's own. Also the worth of it all,
    which is summed only once a side has been fixed."""
    kwh, moved, each, total = np.zeros(len(curves)), curves.copy(), np.arange(len(curves)), 0.0
    is_branch = quotes[SIDE].any()
    for i in range(len(curves)):
        importing = prices[i] if is_own else min(prices[i], quotes[BID, i])
        exporting = prices[i] if is_own else max(prices[i], quotes[SELL, i])
        best = -np.inf
        for side in range(quotes[SIDE, i] < 0, 2):
            meter_kwh, price, share = _answer(
                meters, curves, moved, each, quotes, i, exporting if side else importing
            )
            worth = worth_at(moved, i, price, share) if is_branch or importing != exporting else 0.0
            if worth > best:
                kwh[i], best = meter_kwh, worth
            if quotes[SIDE, i] or importing == exporting:
                break
        total += best
    return kwh, total


@compiled
def new_search(quotes: Floats) -> Floats:
    """It starts at the lowest bid."""
    search = np.full((SEARCH_ROWS, quotes.shape[1]), np.nan)
    search[LOW], search[HIGH], search[ASKED] = -np.inf, np.inf, quotes[BID].min()
    return search


@compiled
def _trades(quotes: Floats, i: int, kwh: float, price: float, above: bool) -> bool:
    """Whether a meter counts towards its community's trade, just above a price or just below it."""
    if (quotes[SIDE, i] or kwh) > 0:
        return price < quotes[BID, i] if above else price <= quotes[BID, i]
    return price >= quotes[SELL, i] if above else price > quotes[SELL, i]


@compiled
def _net_trades(community: Ints, quotes: Floats, kwh: Floats, prices: Floats, above: bool) -> Floats:
    """By community. A missing message counts as nothing."""
    sums = np.zeros(len(kwh))
    for i, own in enumerate(community):
        if not np.isnan(kwh[i]) and _trades(quotes, i, kwh[i], prices[i], above):
            sums[own] += kwh[i]
    return sums


@compiled
def narrow(search: Floats, community: Ints, quotes: Floats, offers: Floats, tolerance_kwh: float) -> bool:
    """Take in the answers of a round. Returns whether any community has to go on."""
    known, again = np.where(np.isnan(offers), search[AT_HIGH], offers), False
    above = _net_trades(community, quotes, known, search[ASKED], True)
    below = _net_trades(community, quotes, known, search[ASKED], False)
    for i, own in enumerate(community):
        if search[LOW, i] == search[HIGH, i]:
            continue
        if below[own] >= -tolerance_kwh:
            search[LOW, i], search[AT_LOW, i] = search[ASKED, i], known[i]
        if above[own] <= tolerance_kwh or below[own] < -tolerance_kwh:
            search[HIGH, i], search[AT_HIGH, i] = search[ASKED, i], known[i]
        if search[LOW, i] == -np.inf or search[HIGH, i] == np.inf:
            search[AT_LOW, i] = search[AT_HIGH, i] = known[i]
        again |= search[LOW, i] < search[HIGH, i]
    _ask_next(search, community, quotes)
    return again


@compiled
def _ask_next(search: Floats, community: Ints, quotes: Floats) -> None:
    """Of the quotes inside the bracket, the one nearest to their mean. With none, its middle."""
    total, count, nearest = np.zeros((3, len(community)))
    nearest[:] = np.inf
    for has_mean in range(2):
        for i, own in enumerate(community):
            for quote in (quotes[SELL, i], quotes[BID, i]):
                if not search[LOW, i] < quote < search[HIGH, i]:
                    continue
                if not has_mean:
                    total[own], count[own] = total[own] + quote, count[own] + 1
                elif abs(quote - total[own] / count[own]) < abs(nearest[own] - total[own] / count[own]):
                    nearest[own] = quote
    for i, own in enumerate(community):
        search[ASKED, i] = nearest[own] if count[own] else (search[LOW, i] + search[HIGH, i]) / 2


@compiled
def agreed_meters(search: Floats, community: Ints, quotes: Floats) -> tuple[Floats, int]:
    """Between each station's two answers, where its community's trades sum to zero; and the most torn one, or −1.

    A torn station jumps from one side, on which it does not trade, to the other. It takes the one that the point
    between its answers lies on.
    """
    more = _net_trades(community, quotes, search[AT_LOW], search[LOW], True)
    less = _net_trades(community, quotes, search[AT_HIGH], search[HIGH], False)
    kwh, torn, widest = np.empty(len(community)), -1, DUST_KWH
    for i, own in enumerate(community):
        share = min(max(more[own] / max(more[own] - less[own], 1e-300), 0.0), 1.0)
        low, high = search[AT_LOW, i], search[AT_HIGH, i]
        kwh[i] = low + share * (high - low)
        if low > 0 > high and not quotes[SIDE, i]:
            if not _trades(quotes, i, low, search[LOW, i], True):
                kwh[i] = low if kwh[i] > 0 else share * high
            elif not _trades(quotes, i, high, search[HIGH, i], False):
                kwh[i] = high if kwh[i] < 0 else (1 - share) * low
            else:
                continue
            if low - high > widest:
                torn, widest = i, low - high
    return kwh, torn


@compiled
def search_meters(meters: Meters, curves: Floats, quotes: Floats) -> tuple[Floats, int, float]:
    """As `agreed_meters`, and with a fixed side, a worth that no meters exceed. They reach it if no station is torn."""
    search, worth = new_search(quotes), 0.0
    for _ in range(CENTRAL_ROUNDS):
        offers, worth = meters_at(meters, curves, quotes, search[ASKED], False)
        if not narrow(search, meters.community, quotes, offers, DUST_KWH):
            break
    kwh, torn = agreed_meters(search, meters.community, quotes)
    return kwh, torn, worth


def best_meters(meters: Meters, curves: Floats, quotes: Floats) -> Floats:
    """Branch and bound on the sides of torn stations, depth first. It is exact unless MOST_SEARCHES cuts it short."""
    waiting, best, searches = [quotes], -np.inf, 0
    best_kwh: Floats = np.empty(0)
    while waiting and (searches < MOST_SEARCHES or not len(best_kwh)):
        kwh, torn, worth = search_meters(meters, curves, quotes := waiting.pop())
        searches += 1
        if worth <= best:
            continue
        if torn < 0:
            best_kwh, best = kwh, worth
            continue
        for side in (-1, 1) if kwh[torn] > 0 else (1, -1):  # the nearer side is searched first
            waiting.append(quotes.copy())
            waiting[-1][SIDE, torn] = side
    return best_kwh


@compiled
def outcome_at(meters: Meters, curves: Floats, quotes: Floats, meter_kwh: Floats) -> Floats:
    """Each station's best use of what its meter is to show."""
    outcome = np.empty((len(curves), curves.shape[1] + 1))
    devices, each = curves.copy(), np.arange(len(curves))
    for i in range(len(curves)):
        for segment in meters.grid_segments:
            devices[i, segment, KWH] = 0.0
        low, high = price_bounds(devices[i : i + 1], quotes[BUY, i], quotes[SELL, i], True)
        price, share = clearing_price(devices, each, i, i + 1, meter_kwh[i], 0.0, low, high)
        write_outcome(devices, i, price, share, outcome)
    return outcome
