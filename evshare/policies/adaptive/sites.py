"""The adaptive controller at stations with vehicles, limits, demand charges, a shared grid or users' own devices."""

from typing import Any

import gymnasium as gym
import numpy as np

from evshare.arrays import Floats
from evshare.envs.devices.battery import CHARGE_KWH, DISCHARGE_KWH
from evshare.envs.quantities import Reading
from evshare.errors import note
from evshare.forecasting.expectations import Expectations
from evshare.forecasting.past_days import SAMPLED_DAYS, check_sampled_days
from evshare.planning.program import RISK_FACTOR, unmet_prices
from evshare.planning.rolling import RollingPlan
from evshare.planning.sparse_model import Solver
from evshare.planning.warm_pdhg import WarmPdhg
from evshare.policies.adaptive.policy import AdaptivePolicy
from evshare.policies.adaptive.unsure_worth import unsure_prices
from evshare.policies.adaptive.worth import Prospects, vehicle_prices
from evshare.policies.base import unwrap
from evshare.policies.bid_segments import (
    BID_COLUMNS,
    MOST_SHED_RATIO,
    SHED_PRICE,
    VALUE,
    VALUE_FALL,
    affordable_ratio,
)
from evshare.policies.bidding import PlanningPolicy
from evshare.policies.market.own import MarketFactory
from evshare.policies.market.settings import AdmmSettings
from evshare.threads import check_threads

TILT = 0.05  # of the price scale: the slope of a bid, which settles ties for the tighter vehicle and for even power
NEVER = 1e9  # slots
DUE_FACTOR = 2.0  # on a plan's unmet price: what cannot wait outbids all that might be lacking later


def make_adaptive(
    env: gym.Env[Any, Any],
    admm: AdmmSettings | None = None,
    sampled_days: int | None = None,
    market: MarketFactory | None = None,
    threads: int = 1,
) -> PlanningPolicy:
    """The form of the adaptive controller that suits the stations. Each has its own default of `sampled_days`."""
    given: dict[str, Any] = {"market": market} | (
        {} if sampled_days is None else {"sampled_days": sampled_days}
    )
    if unwrap(env).system.is_site:
        return SitePolicy(env, admm, threads=threads, **given)
    if check_threads(threads) > 1:
        note(
            "Without vehicles, limits or demand charges, adaptive solves no joint plan, and uses one thread."
        )
    return AdaptivePolicy(env, admm, **given)


class SitePolicy(PlanningPolicy):
    """Plans over sampled past days, and bids what the plan says each device's energy is worth."""

    def __init__(
        self,
        env: gym.Env[Any, Any],
        admm: AdmmSettings | None = None,
        sampled_days: int = SAMPLED_DAYS,
        market: MarketFactory | None = None,
        threads: int = 1,
    ) -> None:
        super().__init__(env, admm, market)
        self._sampled_days, self._threads = check_sampled_days(sampled_days), check_threads(threads)

    def make_solver(self) -> Solver:
        return WarmPdhg(self._threads)

    def start(self) -> None:
        super().start()
        self.rolling = RollingPlan(Expectations(self.env, self._sampled_days), self.make_solver)

    def learn(self, reading: Reading) -> None:
        rolling = self.rolling
        if rolling.expected.slot < reading.slot < self.system.episode_slots and rolling.add(reading):
            self._ahead = Prospects.of(
                rolling.case, rolling.plan, TILT * rolling.daily.own_scales, rolling.daily.pace.stay / 4
            )
            self._due_price = DUE_FACTOR * unmet_prices(self.system, rolling.case)
            if self.system.grid.rows:
                self.market.outbid(self._due_price)

    def planned_kwh(self, reading: Reading) -> dict[str, Floats]:
        return {name: kwh[0] for name, kwh in self.rolling.plan.device_kwh.items()}

    def curves(self, reading: Reading) -> Floats:
        system, params, rolling = self.system, self.system.params, self.rolling
        case, plan = rolling.case, rolling.plan
        bids = np.zeros((system.stations, BID_COLUMNS))
        bids[:, VALUE] = plan.stored_value[case.steps.holding(reading.slot - case.first_slot)]
        power_kwh = np.maximum(params[:, CHARGE_KWH], params[:, DISCHARGE_KWH]).clip(min=1e-100)
        bids[:, VALUE_FALL] = TILT * rolling.daily.own_scales / power_kwh
        bids[:, SHED_PRICE] = plan.shed_price
        bids[:, MOST_SHED_RATIO] = [affordable_ratio(reading.stations, i) for i in range(system.stations)]
        prices = refill_prices = None
        if system.chargers:
            worth = self._vehicle_worth(reading)
            prices, refill_prices = worth[:, :2], worth[:, 1:]
        if errors := rolling.expected.driver_errors:
            # Their worth allows for leaving, so nothing is due by a statement.
            reading = reading._replace(slots_left=np.where(errors.is_stated, NEVER, reading.slots_left))
        peaks = self.segments.planned_peaks(plan, case.first_slot, reading.slot, rolling.daily.pace.replan)
        return self.segments.curves(reading, bids, True, prices, peaks, self._due_price, refill_prices)

    def _vehicle_worth(self, reading: Reading) -> Floats:
        """[charger, 3]: of a vehicle's last kWh after this slot, if it charges now, if it rests, and if it gives."""
        ahead, slot = self._ahead, reading.slot
        fleet, stations = self.segments.fleet(reading), self.system.charger_stations
        unmet_prices = self._due_price / DUE_FACTOR
        spare_kwh = reading.lendable_kwh if self.system.lends else np.zeros(len(stations))
        worth = vehicle_prices(ahead, slot, fleet, spare_kwh, unmet_prices)
        if errors := self.rolling.expected.driver_errors:
            unsure = unsure_prices(
                ahead, slot, errors.draws, stations, fleet.rate_kwh, RISK_FACTOR * unmet_prices
            )
            worth[errors.draws.charger] = unsure[:, [0, 0, 1]] + np.outer(
                ahead.tilt[stations[errors.draws.charger]], [0, 1, 1]
            )
        return np.minimum(worth, 0.99 * self._due_price[stations, None])
