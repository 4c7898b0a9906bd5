"""A user's own market: the helpers that it needs, and the checks on what it returns."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from evshare.arrays import Floats
from evshare.compiling import compiled
from evshare.envs import System
from evshare.envs.quantities import Reading
from evshare.errors import EvshareError
from evshare.importing import import_named
from evshare.policies.market.curves import KWH, LOW, clearing_price, demand_at, price_bounds, write_outcome
from evshare.policies.market.protocol import PRICE, Bidder, Clearing, Market
from evshare.tracebacks import described

MarketFactory = Callable[[System], Market] | str
SLACK = 1e-6  # of what all segments span: a smaller excess is rounding


def demand_kwh(curves: Floats, prices: ArrayLike) -> Floats:
    """[station]: what each would take from its peers at its price, or at one price for all. Negative is supply.

    A step that lies exactly at the price counts by half.
    """
    return _demands(*_by_station(curves, prices, "prices"))


def outcome_for(curves: Floats, taken_kwh: ArrayLike) -> Floats:
    """The `outcome` of a `Clearing` in which each station makes the best use of what it takes from its peers."""
    return _outcome(*_by_station(curves, taken_kwh, "taken_kwh"))


def _by_station(curves: Floats, values: ArrayLike, name: str) -> tuple[Floats, Floats]:
    if np.shape(curves)[2:] != (3,):
        raise EvshareError(
            f"Curves are [station, segment, 3], as bidder(reading) gives them, not {np.shape(curves)}."
        )
    if np.shape(values) not in ((), (len(curves),)) or not np.isfinite(values).all():
        raise EvshareError(
            f"{name} must be one finite number, or one for each of the {len(curves)} stations."
        )
    return np.ascontiguousarray(curves, float), np.full(len(curves), values, float)


@compiled
def _demands(curves: Floats, prices: Floats) -> Floats:
    kwh = np.empty(len(curves))
    for i in range(len(curves)):
        kwh[i] = demand_at(curves, i, prices[i], 0.5)
    return kwh


@compiled
def _outcome(curves: Floats, taken_kwh: Floats) -> Floats:
    outcome, each = np.empty((len(curves), curves.shape[1] + 1)), np.arange(len(curves))
    for i in range(len(curves)):
        low, high = price_bounds(curves[i : i + 1], 0.0, 0.0, True)
        price, share = clearing_price(curves, each, i, i + 1, taken_kwh[i], 0.0, low, high)
        write_outcome(curves, i, price, share, outcome)
    return outcome


def own_market(factory: MarketFactory, system: System) -> Market:
    """From a class or a function of the system, or from its name as module:name."""
    made = _loaded(factory) if isinstance(factory, str) else factory
    if isinstance(made, type) and "clear" in getattr(made, "__abstractmethods__", ()):
        raise EvshareError(
            f"The market {made.__name__} has no method clear(self, bidder, reading). Write one."
        )
    if not (callable(made) and isinstance(market := made(system), Market)):
        raise EvshareError(
            f"market must be a subclass of evshare.policies.Market, or a function that makes one from the system, "
            f"not {made!r:.60}."
        )
    if not hasattr(market, "surcharges"):  # its own __init__ need not call ours
        Market.__init__(market, system)
    needs = {
        "links": (system.links, "has links"),
        "meters": (system.nets_meters, "shares over the grid"),
        "limits": (system.grid.rows, "has shared limits or a feeder"),
    }
    for need, (is_needed, reason) in needs.items():
        if is_needed and need not in market.clears:
            raise EvshareError(
                f"This scenario {reason}, which the market {type(market).__name__} does not say that it allows for. "
                f'Use another scenario, or once it does, add "{need}" to its attribute clears.'
            )
    return market


def _loaded(path: str) -> Callable[[System], Market]:
    try:
        return import_named(path)
    except Exception as error:
        raise EvshareError(
            f"Cannot load the market {path!r}: {described(error)}. Write package.module:name, where the module is "
            "installed or in the current folder."
        ) from error


def clear_checked(market: Market, system: System, bidder: Bidder, reading: Reading, closed: bool) -> Clearing:
    """Its curves always hold the grid, so that one method serves every scenario."""
    curves = bidder(reading)
    segments = curves.shape[1]
    if not closed:
        reach_kwh = abs(curves[..., KWH]).sum(axis=1) + system.network.capacity_kwh
        grid = np.zeros((len(curves), 2, 3))
        grid[..., :KWH], grid[..., KWH] = [[reading.sell], [reading.buy]], np.outer(reach_kwh, [1, -1])
        curves = np.hstack([curves, grid])
    outcome, flow_kwh = _checked(
        market.clear(lambda _: curves.copy(), reading), curves, system, market, reading.slot
    )
    return Clearing(np.column_stack([outcome[:, :segments], outcome[:, PRICE]]), flow_kwh)


def _checked(cleared: Clearing, curves: Floats, system: System, market: Market, slot: int) -> Clearing:
    def refusal(what: str) -> EvshareError:
        return EvshareError(f"In slot {slot}, the market {type(market).__name__} {what}")

    try:
        outcome, flow_kwh = (np.array(part, float) for part in cleared)
    except (TypeError, ValueError):
        raise refusal(f"returned {cleared!r:.60}. Return Clearing(outcome, flow_kwh).") from None
    if outcome.shape != (shape := (len(curves), curves.shape[1] + 1)):
        raise refusal(
            f"gave an outcome of shape {outcome.shape}, not {shape}. It has a row for each station, with each "
            "segment's kWh and then the price. outcome_for makes one."
        )
    if flow_kwh.shape != (system.links,):
        raise refusal(f"gave flows of shape {flow_kwh.shape}. Give one for each of the {system.links} links.")
    kwh, whole, is_absent = outcome[:, :PRICE], curves[..., KWH], np.isnan(outcome[:, PRICE])
    if not np.isfinite(np.append(kwh, flow_kwh)).all() or kwh[is_absent].any() or np.isinf(outcome).any():
        raise refusal(
            "gave a number that is not finite. Check whether it diverges. Only the price of a station that takes "
            "nothing may be NaN."
        )
    slack_kwh, is_fixed = SLACK * abs(whole).sum(), np.isinf(curves[..., LOW]) & ~is_absent[:, None]
    least, most = (np.where(is_fixed, whole, side(whole, 0)) for side in (np.minimum, np.maximum))
    for i, k in np.argwhere((kwh < least - slack_kwh) | (kwh > most + slack_kwh)):
        raise refusal(
            f"gave segment {k} of station {system.names[i]!r} {kwh[i, k]:.6g} kWh, but its bid is for "
            f"{least[i, k]:.6g} to {most[i, k]:.6g}. outcome_for keeps to the bids."
        )
    for link in np.flatnonzero(abs(flow_kwh) > (limit_kwh := system.network.limit_kwh) * (1 + SLACK)):
        raise refusal(
            f"put {flow_kwh[link]:.6g} kWh on the link {system.link_names[link]}, which carries "
            f"{limit_kwh[link]:.6g} in a slot. Clip the flows to system.network.limit_kwh."
        )
    return Clearing(outcome, flow_kwh)
