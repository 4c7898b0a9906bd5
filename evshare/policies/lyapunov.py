"""The online controller of Yan and Chen: each slot solves their problem P3."""

from dataclasses import dataclass, replace
from typing import Any

import gymnasium as gym
import numpy as np

from evshare.arrays import Flags, Floats
from evshare.compiling import compiled
from evshare.data.model.scenario import MIN_SPREAD
from evshare.envs.devices.battery import (
    CHARGE_KWH,
    DISCHARGE_KWH,
    ETA_CHARGE,
    ETA_DISCHARGE,
    MAX_KWH,
    MIN_KWH,
    WEAR,
    battery_room_kwh,
)
from evshare.envs.devices.demand import BETA
from evshare.envs.fields import QUEUE, STORED
from evshare.envs.quantities import Reading
from evshare.envs.system import System
from evshare.errors import EvshareError, check_flag, check_number, note
from evshare.policies.base import Decision, unwrap
from evshare.policies.bid_segments import (
    BID_COLUMNS,
    MOST_SHED_RATIO,
    SHED_PRICE,
    VALUE,
    VALUE_FALL,
    BidSegments,
    affordable_ratio,
    battery_prices,
    own_part,
)
from evshare.policies.bidding import Cleared, MarketPolicy
from evshare.policies.market.curves import own_price
from evshare.policies.market.own import MarketFactory
from evshare.policies.market.protocol import PRICE
from evshare.policies.market.settings import AdmmSettings
from evshare.policies.queues import SCARCE_PRICE, Queues, Scarcity
from evshare.policies.scale import Scale

QUEUE_WEIGHT = 0.0245  # the paper gives no w; this one was chosen on the training weeks of four scenarios
QUEUE_HOURS = 1 / 6  # the slot length that it was chosen at
RANGE_DAYS = 28
FAST_STEP = 0.05  # of the price range: a battery whose value moves by less in a slot is never too fast
SPIKE_PERCENT = 10  # one spike inside the price range would make V tiny and the batteries useless


# Where tariffs differ, a price range and all that follows from it is [station]: each has its own V, w and θ.
PriceRange = tuple[Any, Any]


def _plain(values: Any) -> Any:
    return values if np.ndim(values) else float(values)


def _range(low: Any, high: Any) -> PriceRange:
    return _plain(low), _plain(np.maximum(high, low + MIN_SPREAD))


def usual_price_range(buy: Floats, sell: Floats) -> PriceRange:
    """The lowest sell price and highest buy price seen, without the spikes."""
    return _range(np.percentile(sell, SPIKE_PERCENT, axis=0), np.percentile(buy, 100 - SPIKE_PERCENT, axis=0))


def full_steps_kwh(params: Floats) -> tuple[Floats, Floats]:
    """How far a slot at full power moves each station's stored energy: up, and down."""
    return params[:, ETA_CHARGE] * params[:, CHARGE_KWH], params[:, DISCHARGE_KWH] / params[:, ETA_DISCHARGE]


def largest_v(params: Floats, price_range: PriceRange) -> Any:
    """V_max = min η_c (E_max − E_min − η_c c_max − g_max / η_d) / (c_b^max − c_s^min); 1 with no battery."""
    span = params[:, MAX_KWH] - params[:, MIN_KWH]
    headroom = (params[:, ETA_CHARGE] * (span - sum(full_steps_kwh(params))))[span > 0]
    return _plain(headroom.min() / (price_range[1] - price_range[0])) if len(headroom) else 1.0


def perturbation_kwh(params: Floats, V: Any, highest_price: Any) -> Floats:
    """θ = E_min + g_max / η_d + V (c_b^max + wear) / η_c."""
    reserve = params[:, MIN_KWH] + full_steps_kwh(params)[1]
    return reserve + V * (highest_price + params[:, WEAR]) / params[:, ETA_CHARGE]


def default_w_over_v(system: System, scale: Scale, price_range: PriceRange) -> Any:
    """An hour of shedding raises the price at which a station sheds by a fixed share of the price range."""
    spread = price_range[1] - price_range[0]
    return QUEUE_WEIGHT * spread * scale.flexible_kwh * system.slot_hours / QUEUE_HOURS


def too_fast(params: Floats, V: Any, price_range: PriceRange) -> Flags:
    """The batteries that P3 would charge and discharge in turn, at one and the same price.

    P3 holds v fixed within a slot. That fails where a slot moves v past the band in which a battery rests.
    """
    low, high = price_range
    band = 2 * params[:, WEAR] + abs(high + low) / 2 * (1 / params[:, ETA_DISCHARGE] - params[:, ETA_CHARGE])
    return np.maximum(*full_steps_kwh(params)) / V > np.maximum(band, FAST_STEP * (high - low))


def check_assumption_a1(system: System) -> None:
    step = np.maximum(*full_steps_kwh(system.params))
    span = system.params[:, MAX_KWH] - system.params[:, MIN_KWH]
    for i in np.flatnonzero((2 * step >= span) & system.has_battery):
        raise EvshareError(
            f"The battery of station {system.names[i]!r} breaks assumption A1 of the Lyapunov controller: one "
            f"slot can move {step[i]:.3g} kWh, and its range of {span[i]:.3g} kWh must be over twice that. "
            "Use shorter slots, a lower charge_kw and discharge_kw, or the adaptive policy."
        )


@dataclass(frozen=True, eq=False)
class LyapunovBidder:
    """P3 divided by V: a stored kWh is worth (θ − E) / V, and a unit of shedding ratio costs w H / V."""

    segments: BidSegments
    queues: Queues | None  # where there are vehicles, limits or demand charges
    theta: Floats
    V: Any
    w: Any
    enforce_bounds: bool
    enforce_promise: bool
    value_fall: Floats  # per station: 1 / V where it is damped, else 0

    @property
    def params(self) -> Floats:
        return self.segments.params

    def own_reading(self, i: int, reading: Reading) -> Reading:
        return self.segments.own_reading(i, reading)

    def __call__(self, reading: Reading) -> Floats:
        bids = _bids(self.theta, self.value_fall, self.V, self.w, self.enforce_promise, reading.stations)
        if self.queues:
            return self.queues.curves(self.segments, reading, bids, self.enforce_bounds)
        return self.segments.curves(reading, bids, self.enforce_bounds)

    def for_station(self, i: int) -> "LyapunovBidder":
        return replace(
            self,
            segments=self.segments.for_station(i),
            queues=self.queues and self.queues.for_station(i),
            **{key: own_part(getattr(self, key), i) for key in ("theta", "V", "w", "value_fall")},
        )


class LyapunovPolicy(MarketPolicy):
    """Drift plus penalty, with no forecast.

    `V` defaults to `V_share` × V_max, and `w` to `w_over_V` × V. The price range behind V_max and θ is the
    scenario's `price_range`, or else the usual range of the four weeks before the episode. Prices can
    then leave it, so the battery's bounds stay in the slot problem unless `enforce_bounds` is off.

    `w_over_V` defaults to `w_share` × a value that follows the scenario's prices, sizes and slot length.
    Unless a weight is given, two safeguards are on. `enforce_promise` stops shedding where the budget
    ends, and `damping` keeps the square term of the drift for batteries that are too fast for P3.

    The default w / V is 0.0245 × the width of the price range × a station's mean flexible kWh per slot × the slot's
    length over ten minutes.

    A battery's range must be more than twice what one slot can move, which is the paper's assumption A1. P3 also holds
    the bid fixed within a slot, so a battery that fills in an hour or two would charge and discharge in turn at one
    price. Damping lets the bid fall as the battery fills. It touches only such batteries, and a note says when there
    are any.

    Where tariffs differ and no `price_range` is declared, each station has a range of its own, so the attributes `V`,
    `V_max` and `w` are [station]. The diagnostics then give the least of each.
    """

    def __init__(
        self,
        env: gym.Env[Any, Any],
        V: float | None = None,
        V_share: float | None = None,
        w: float | None = None,
        w_over_V: float | None = None,
        enforce_bounds: bool = True,
        admm: AdmmSettings | None = None,
        w_share: float | None = None,
        enforce_promise: bool | None = None,
        damping: bool | None = None,
        market: MarketFactory | None = None,
    ) -> None:
        check_assumption_a1(unwrap(env).system)
        self._given_V = None if V is None else check_number("V", V, 0, above=True)
        self._given_w = None if w is None else check_number("w", w, 0)
        self._V_share = check_number(
            "V_share (V over V_max)", 1 if V_share is None else V_share, 0, 1, above=True
        )
        self._w_over_V = None if w_over_V is None else check_number("w_over_V", w_over_V, 0)
        self._w_share = 1.0 if w_share is None else check_number("w_share", w_share, 0)
        own_w = any(weight is not None for weight in (w, w_over_V, w_share))
        own_weights = own_w or V is not None or V_share is not None
        self._enforce_promise = (
            not own_w if enforce_promise is None else check_flag("enforce_promise", enforce_promise)
        )
        self._damping = not own_weights if damping is None else check_flag("damping", damping)
        self._enforce_bounds = check_flag("enforce_bounds", enforce_bounds)
        super().__init__(env, admm, market)
        self._bidder: LyapunovBidder | None = None
        self._prices_seen: list[tuple[Any, Any]] | None = None
        self.bound_hits = 0  # station-slots of the episode in which a battery bound changed the decision
        self._told_of_fast_batteries = False
        if self.env.resets:
            self.start()
        elif self.system.price_range:
            self._tune(self.system.price_range)

    @property
    def bidder(self) -> LyapunovBidder:
        if self._bidder is None:
            raise EvshareError(
                "V and θ follow from prices that the policy has yet to see. Reset the environment and the "
                "policy first (in episode 0, take a step too), or declare tariff.price_range."
            )
        return self._bidder

    @property
    def V(self) -> Any:
        return self.bidder.V

    @property
    def w(self) -> Any:
        return self.bidder.w

    @property
    def theta(self) -> Floats:
        return self.bidder.theta

    @property
    def V_max(self) -> Any:
        return largest_v(self.bidder.params, self.price_range)

    @property
    def gap_bound(self) -> float:
        """A / V: on i.i.d. states, the most by which the long-run cost per slot exceeds the optimum."""
        params = self.system.params
        drift = np.maximum(*full_steps_kwh(params)) ** 2 + self.w * (1 + params[:, BETA] ** 2)
        return float(np.sum(drift / 2 / self.V))

    def start(self) -> None:
        super().start()
        self.bound_hits, self._told_of_fast_batteries = 0, False
        self._scarcity = Scarcity(self.system.stations, self.system.slot_hours)
        self._tune_to_past(0)

    def renew(self, slot: int) -> None:
        super().renew(slot)
        self._tune_to_past(slot)

    def _tune_to_past(self, slot: int) -> None:
        self._prices_seen = None
        if self.system.price_range:
            self._tune(self.system.price_range)
            return
        past = self.env.past(round(RANGE_DAYS * self.system.slots_per_day), slot)
        if len(past.buy) >= self.system.slots_per_day:
            self._tune(usual_price_range(past.buy, past.sell))
        else:
            self._prices_seen = list(zip(past.buy, past.sell, strict=True))

    def _tune(self, price_range: PriceRange) -> None:
        params = self.system.params
        queues, prices = None, self.scale.prices
        if prices and len(prices.seen):
            low, high = map(_plain, np.percentile(prices.buy, [SPIKE_PERCENT, 100 - SPIKE_PERCENT], axis=0))
            queues = Queues(low, high, prices.own_scales(self.system))
            # A sell price that is never used must not set the batteries' range.
            if not (self.system.price_range or self._given_V):
                price_range = _range(
                    np.minimum(low, np.percentile(prices.cheapest, SPIKE_PERCENT, axis=0)), high
                )
        V_max = largest_v(params, price_range)
        V = self._given_V or self._V_share * V_max
        if np.any(V_max * (1 + 1e-9) < V) and self.system.has_battery.any():
            low, high, V_max = (own_price(each, int(np.argmin(V_max))) for each in (*price_range, V_max))
            raise EvshareError(
                f"V = {V:g} is above V_max = {V_max:.6g}, the most at which prices from {low:.3g} to "
                f"{high:.3g} keep the batteries in range. Lower V, or set V_share, which is V over V_max."
            )
        w_over_V = self._w_over_V
        if w_over_V is None:
            w_over_V = self._w_share * default_w_over_v(self.system, self.scale, price_range)
        w = w_over_V * V if self._given_w is None else self._given_w
        fast = too_fast(params, V, price_range)
        self.price_range = price_range
        self._bidder = LyapunovBidder(
            self.segments,
            queues,
            perturbation_kwh(params, V, price_range[1]),
            V,
            w,
            self._enforce_bounds,
            self._enforce_promise,
            fast * self._damping / V,
        )
        if fast.any() and not self._told_of_fast_batteries:
            self._told_of_fast_batteries = True
            note(
                "Some batteries are too fast for the paper's slot problem, which would cycle them at a loss. "
                + (
                    "Their bids are damped; damping=false turns that off."
                    if self._damping
                    else "Set damping=true."
                )
            )

    def decide(self, reading: Reading) -> Decision:
        if self._prices_seen is not None:
            self._prices_seen.append((reading.buy, reading.sell))
        if self.scale.follows and (
            self._bidder is None or reading.slot % max(round(1 / self.system.slot_hours), 1) == 0
        ):
            # With no history, follow what has been seen so far, hour by hour.
            seen = self._prices_seen
            self._tune(usual_price_range(*np.swapaxes(seen, 0, 1)) if seen else self.price_range)
        bidder = self.bidder
        if bidder.queues and self.system.grid.rows:
            clearing = self._clear_on_grid(bidder, bidder.queues, reading)
        else:
            clearing = self.market.clear(bidder, reading)
        self.bound_hits += _bound_hits(
            bidder.params, bidder.theta, bidder.V, reading.stations, clearing.outcome
        )
        return clearing.decision

    def _clear_on_grid(self, bidder: LyapunovBidder, queues: Queues, reading: Reading) -> Cleared:
        self.market.outbid(queues.due_price(bidder.segments, reading.buy))
        # A higher θ would overflow a battery whose bounds are not in the slot problem.
        if (shares := self._scarcity.reserve_shares()).any() and self._enforce_bounds:
            rise = np.maximum(np.ptp(self.price_range, axis=0), SCARCE_PRICE * queues.price_scale)
            bidder = replace(bidder, theta=bidder.theta + bidder.V * rise * shares)
        clearing = self.market.clear(bidder, reading)
        self._scarcity.add(self.market.surcharges, queues.price_scale)
        return clearing

    def diagnostics(self) -> dict[str, float]:
        figures = {key: float(np.min(getattr(self, key))) for key in ("V", "V_max", "w", "gap_bound")}
        return figures | {"bound_hits": self.bound_hits} | super().diagnostics()


def bids_for_any_battery(
    system: System, scale: Scale, price_range: tuple[float, float], stations: Floats
) -> Floats:
    """The default controller's bids. A battery that breaks assumption A1 is valued as a slower one."""
    params = system.params
    span, step = params[:, MAX_KWH] - params[:, MIN_KWH], np.maximum(*full_steps_kwh(params))
    slowed = params.copy()
    breaks = (2 * step >= span) & (span > 0)
    slowed[breaks, CHARGE_KWH : DISCHARGE_KWH + 1] *= (span[breaks] / (4 * step[breaks]))[:, None]
    V = largest_v(slowed, price_range)
    theta, w = perturbation_kwh(slowed, V, price_range[1]), V * default_w_over_v(system, scale, price_range)
    return _bids(theta, too_fast(params, V, price_range) / V, V, w, True, stations)


@compiled
def _bids(
    theta: Floats, value_fall: Floats, V: Any, w: Any, enforce_promise: bool, stations: Floats
) -> Floats:
    bids = np.zeros((len(theta), BID_COLUMNS))
    for i in range(len(theta)):
        bids[i, VALUE] = (theta[i] - stations[i, STORED]) / own_price(V, i)
        bids[i, SHED_PRICE] = own_price(w, i) * stations[i, QUEUE] / own_price(V, i)
        bids[i, VALUE_FALL] = value_fall[i]
        bids[i, MOST_SHED_RATIO] = affordable_ratio(stations, i) if enforce_promise else 1.0
    return bids


@compiled
def _bound_hits(params: Floats, theta: Floats, V: Any, stations: Floats, outcome: Floats) -> int:
    hits = 0
    for i in range(len(params)):
        charge, discharge = battery_room_kwh(params, i, stations[i, STORED])
        value = (theta[i] - stations[i, STORED]) / own_price(V, i)
        charge_below, discharge_above = battery_prices(params, i, value)
        hits += (charge < params[i, CHARGE_KWH] and outcome[i, PRICE] < charge_below) or (
            discharge < params[i, DISCHARGE_KWH] and outcome[i, PRICE] > discharge_above
        )
    return hits
