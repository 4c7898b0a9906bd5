"""A station's side of ADMM. It reads its own curve and the offers on its own links, and nothing else."""

from typing import Any, Protocol

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled
from evshare.envs.fields import ROUNDING
from evshare.envs.quantities import Reading
from evshare.envs.routing import DUST_KWH
from evshare.policies.market.curves import clearing_price, demand_at, own_price, price_bounds, write_outcome
from evshare.policies.market.protocol import Bidder

# Rows of what a station keeps for each of its links: the limit, its offer e, the agreed flow ε, d / ρ, and how many
# times ρ has been halved.
LIMIT, OFFER, AGREED, SCALED_DUAL, HALVINGS, LEDGER_ROWS = range(6)
FEWEST_HALVINGS, MOST_HALVINGS, IMBALANCE = -1.0, 3.0, 3.0  # see `_balance`
_MOST_PASSES = 60  # as bisection, this exhausts float64


class Stations(Protocol):
    """All stations, as the exchange sees them. Arrays hold one value per arc; NaN is a missing message."""

    def start(self, episode: int) -> None:
        """Begin an episode."""

    def open(self, bidder: Bidder, reading: Reading, price: float, rho: float) -> Floats:
        """Read the meters, and make the first offers of a slot. `price` and `rho` are the same for all stations."""

    def hear(self, heard: Floats, answer: bool) -> Floats:
        """Take in the neighbours' offers, and with `answer` make new ones."""

    def accept(self, imports: Floats) -> tuple[Floats, Floats]:
        """Given the repaired flows: the part of each that the station stands by, and the outcome."""

    def close(self) -> None:
        """Release anything held outside this process."""


class LocalStations:
    """Any number of stations in this process. Station i owns the arcs from `starts[i]` up to `starts[i + 1]`."""

    def __init__(
        self, starts: Ints, limit_kwh: Floats, warm_start: bool, reoptimise: bool, closed: bool
    ) -> None:
        self._starts, self._each = starts, np.arange(len(starts) - 1)
        self._ledger = np.zeros((LEDGER_ROWS, len(limit_kwh)))
        self._ledger[LIMIT] = limit_kwh
        self._warm_start, self._reoptimise, self._closed = warm_start, reoptimise, closed

    def start(self, episode: int) -> None:
        self._ledger[OFFER:] = 0.0

    def open(self, bidder: Bidder, reading: Reading, price: float, rho: float) -> Floats:
        if not self._warm_start:
            self._ledger[OFFER:] = 0.0
        self.curves = bidder(reading)
        self._slot = (
            self._starts,
            self._each,
            self._ledger,
            self.curves,
            reading.buy,
            reading.sell,
            self._closed,
        )
        self._penalty, self._balances = (price, rho), isinstance(reading.buy, np.ndarray)
        _offer(*self._slot, price, rho)
        return self._ledger[OFFER]

    def hear(self, heard: Floats, answer: bool) -> Floats:
        _hear(*self._slot, *self._penalty, heard, answer, self._balances)
        return self._ledger[OFFER]

    def accept(self, imports: Floats) -> tuple[Floats, Floats]:
        kept, outcome = imports.copy(), np.empty((len(self._each), self.curves.shape[1] + 1))
        _accept(*self._slot, self._reoptimise, kept, outcome)
        return kept, outcome

    def close(self) -> None:
        pass


@compiled
def _offer(
    starts: Ints,
    each: Ints,
    ledger: Floats,
    curves: Floats,
    buy: Any,
    sell: Any,
    closed: bool,
    middle: float,
    rho: float,
) -> None:
    """Minimise each station's part of P3 plus Σ ρ/2 (e − ε + d/ρ)².

    At a local price λ, each offer is ε − d/ρ + (λ − middle) / ρ, cut to the link's limit. Taking the
    cuts as fixed makes the links one straight supply line, which clears exactly; repeat until they hold.
    """
    per_price = 1 / rho
    for i in range(len(curves)):
        first, stop = starts[i], starts[i + 1]
        top, bottom = max(own_price(buy, i), middle), min(own_price(sell, i), middle)
        (low, high), price = price_bounds(curves[i : i + 1], top, bottom, closed), middle
        kwh, free = _offer_at(ledger, first, stop, 0.0)
        for attempt in range(_MOST_PASSES):
            slope = free * per_price
            guess, _ = clearing_price(curves, each, i, i + 1, kwh - slope * price, slope, low, high)
            if guess > price:
                low = price
            elif guess < price:
                high = price
            else:
                break
            if attempt >= 3 and attempt % 2:  # the cuts can flip to and fro; halving cannot
                price = (low + high) / 2
                kwh, free = _offer_at(ledger, first, stop, (price - middle) * per_price)
                continue
            expected, price = kwh + slope * (guess - price), guess
            kwh, free = _offer_at(ledger, first, stop, (price - middle) * per_price)
            if abs(kwh - expected) <= DUST_KWH:
                break


@compiled
def _offer_at(ledger: Floats, first: int, stop: int, shift_kwh: float) -> tuple[float, float]:
    """Set the offers on some arcs. Returns their sum, and how much it grows with the shift."""
    total = free = 0.0
    for arc in range(first, stop):
        ease = 2.0 ** ledger[HALVINGS, arc] if ledger[HALVINGS, arc] else 1.0
        wanted = ledger[AGREED, arc] - ledger[SCALED_DUAL, arc] + ease * shift_kwh
        ledger[OFFER, arc] = kwh = min(max(wanted, -ledger[LIMIT, arc]), ledger[LIMIT, arc])
        total += kwh
        free += ease * (kwh == wanted)
    return total, free


@compiled
def _hear(
    starts: Ints,
    each: Ints,
    ledger: Floats,
    curves: Floats,
    buy: Any,
    sell: Any,
    closed: bool,
    middle: float,
    rho: float,
    heard: Floats,
    answer: bool,
    balances: bool,
) -> None:
    # Both ends of a link start with d = 0 and add the same amounts, so ε's term in d_ij − d_ji is always 0.
    for arc in range(len(heard)):
        if not np.isnan(heard[arc]):
            before, ledger[AGREED, arc] = ledger[AGREED, arc], (ledger[OFFER, arc] - heard[arc]) / 2
            ledger[SCALED_DUAL, arc] += (ledger[OFFER, arc] + heard[arc]) / 2
            if balances:
                _balance(ledger, arc, heard[arc], abs(ledger[AGREED, arc] - before))
    if answer:
        _offer(starts, each, ledger, curves, buy, sell, closed, middle, rho)


@compiled
def _balance(ledger: Floats, arc: int, heard: float, moved: float) -> None:
    """Residual balancing: halve ρ while the ends agree but still move, and double it while they stand apart.

    Where tariffs differ, a link swings from full one way to full the other on a small change of price, which no one ρ
    follows in a few rounds. Both ends see the same offers, so they keep the same ρ.
    """
    mine = ledger[OFFER, arc]
    apart = abs(mine + heard) / 2
    step = 1.0 * (moved > IMBALANCE * apart) - (apart > IMBALANCE * moved)
    if (
        max(apart, moved) > ROUNDING * abs(mine - heard) + DUST_KWH
        and FEWEST_HALVINGS <= ledger[HALVINGS, arc] + step <= MOST_HALVINGS
    ):
        ledger[HALVINGS, arc] += step
        ledger[SCALED_DUAL, arc] *= 2.0**step


@compiled
def _accept(
    starts: Ints,
    each: Ints,
    ledger: Floats,
    curves: Floats,
    buy: Any,
    sell: Any,
    closed: bool,
    reoptimise: bool,
    imports: Floats,
    outcome: Floats,
) -> None:
    for i in range(len(curves)):
        bought = sold = offered = 0.0
        for arc in range(starts[i], starts[i + 1]):
            bought += max(imports[arc], 0.0)
            sold += max(-imports[arc], 0.0)
            offered += ledger[OFFER, arc]
        net, (low, high) = (
            offered,
            price_bounds(curves[i : i + 1], own_price(buy, i), own_price(sell, i), closed),
        )
        if reoptimise or closed:  # a grid with limits cannot take up just any difference
            # Withdraw what could only be sold by importing it, or bought by exporting it.
            least, most = min(demand_at(curves, i, high, 1.0), 0.0), max(demand_at(curves, i, low, 0.0), 0.0)
            if closed:  # there that may pay, but no further than the station offered
                least, most = max(least, min(offered, 0.0)), min(most, max(offered, 0.0))
            net = min(max(bought - sold, least), most)
            excess = bought - sold - net
            if abs(excess) > DUST_KWH:
                keep = 1 - abs(excess) / (bought if excess > 0 else sold)
                for arc in range(starts[i], starts[i + 1]):
                    if imports[arc] * excess > 0:
                        imports[arc] *= keep
        price, share = clearing_price(curves, each, i, i + 1, net, 0.0, low, high)
        write_outcome(curves, i, price, share, outcome)
