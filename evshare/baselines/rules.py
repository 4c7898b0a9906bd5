"""Simple rules, which any controller should beat."""

from typing import Any

import gymnasium as gym
import numpy as np

from evshare.arrays import Floats
from evshare.envs.devices.battery import CHARGE_KWH, DISCHARGE_KWH
from evshare.envs.devices.connection import EXPORT_KWH, IMPORT_KWH
from evshare.envs.devices.vehicles import FIRST_CHARGER, RATE_KWH, laxity_slots
from evshare.envs.fields import DEMAND, PV
from evshare.envs.quantities import Reading
from evshare.errors import check_whole
from evshare.policies import BasePolicy, Decision


class IdlePolicy(BasePolicy):
    """No battery, no shedding and no trade: the grid covers the demand, and no vehicle is charged."""

    def decide(self, reading: Reading) -> Decision:
        return Decision(
            np.zeros(self.system.stations), np.zeros(self.system.stations), np.zeros(self.system.links)
        )


class RandomPolicy(BasePolicy):
    """Uniform draws from the action space. A seed and an episode fix the draws."""

    def __init__(self, env: gym.Env[Any, Any], seed: int = 0) -> None:
        super().__init__(env)
        self._seed = check_whole("seed", seed)

    def start(self) -> None:
        self._rng = np.random.default_rng([self._seed, self.env.episode])

    def decide(self, reading: Reading) -> Decision:
        params, limit_kwh = self.system.params, self.system.network.limit_kwh
        battery, shed = self._rng.uniform(-1, 1, (2, len(params)))
        full_kwh = np.where(battery > 0, params[:, CHARGE_KWH], params[:, DISCHARGE_KWH])
        decision = Decision(battery * full_kwh, np.maximum(shed, 0), self._rng.uniform(-limit_kwh, limit_kwh))
        if not self.system.is_real:
            return decision
        rates_kwh = params[self.system.charger_stations, RATE_KWH]
        curtail_ratio = self._rng.uniform(-1, 1, len(params))
        return decision._replace(
            vehicle_kwh=self._rng.uniform(-rates_kwh, rates_kwh).clip(min=0), curtail_ratio=curtail_ratio
        )


class UncontrolledPolicy(BasePolicy):
    """Every vehicle charges at once, cut pro rata at the import limit. Batteries idle, nothing is shed or shared,
    and PV is curtailed only past the export limit."""

    def share_out(self, reading: Reading, wanted_kwh: Floats, room_kwh: Floats) -> Floats:
        """What each charger gets of its station's room."""
        stations = self.system.charger_stations
        total_kwh = np.bincount(stations, wanted_kwh, len(room_kwh))
        return wanted_kwh * (np.minimum(room_kwh, total_kwh) / np.maximum(total_kwh, 1e-300))[stations]

    def decide(self, reading: Reading) -> Decision:
        system, params, pv_kwh = self.system, self.system.params, reading.stations[:, PV]
        grid_kwh, vehicle_kwh = reading.stations[:, DEMAND] - pv_kwh, None
        if system.chargers:
            wanted_kwh = np.minimum(reading.need_kwh, params[system.charger_stations, RATE_KWH])
            vehicle_kwh = self.share_out(reading, wanted_kwh, np.maximum(params[:, IMPORT_KWH] - grid_kwh, 0))
            grid_kwh = grid_kwh + np.bincount(system.charger_stations, vehicle_kwh, system.stations)
        curtail_ratio = np.maximum(-grid_kwh - params[:, EXPORT_KWH], 0) / np.maximum(pv_kwh, 1e-300)
        idle = np.zeros(system.stations)
        return Decision(
            idle, idle, np.zeros(system.links), vehicle_kwh=vehicle_kwh, curtail_ratio=curtail_ratio
        )


class EarliestDeadlinePolicy(UncontrolledPolicy):
    """As uncontrolled, but the connection's room goes to the vehicles that leave first."""

    def sort_key(self, reading: Reading) -> Floats:
        return reading.slots_left

    def share_out(self, reading: Reading, wanted_kwh: Floats, room_kwh: Floats) -> Floats:
        stations = self.system.charger_stations
        order = np.lexsort((self.sort_key(reading), stations))
        before_kwh = np.cumsum(wanted_kwh[order]) - wanted_kwh[order]
        before_kwh -= before_kwh[self.system.params[stations, FIRST_CHARGER].astype(int)]
        kwh = np.empty(len(order))
        kwh[order] = np.clip(room_kwh[stations] - before_kwh, 0, wanted_kwh[order])
        return kwh


class LeastLaxityPolicy(EarliestDeadlinePolicy):
    """As uncontrolled, but the connection's room goes to the vehicles with the least time to spare."""

    def sort_key(self, reading: Reading) -> Floats:
        rates_kwh = self.system.params[self.system.charger_stations, RATE_KWH]
        return laxity_slots(reading.need_kwh, reading.slots_left, rates_kwh)
