"""Simple rules, which any controller should beat."""

from typing import Any

import gymnasium as gym
import numpy as np

from evshare.arrays import Floats, Ints
from evshare.baselines.load_manager import within_room
from evshare.compiling import compiled
from evshare.envs.devices.battery import CHARGE_KWH, DISCHARGE_KWH
from evshare.envs.devices.drivers import MISJUDGES
from evshare.envs.devices.vehicles import CHARGERS, FIRST_CHARGER, GIVE_KWH, RATE_KWH, allocate, laxity_slots
from evshare.envs.fields import DEMAND, PV, per_slot
from evshare.envs.own_devices import settle_devices
from evshare.envs.quantities import Reading
from evshare.errors import check_whole
from evshare.policies import BasePolicy, Decision


class IdlePolicy(BasePolicy):
    """No battery, no shedding and no trade: the grid covers the demand, and no vehicle or other device runs."""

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
        if not self.system.is_real:  # further draws would change what a seed gave at the paper's stations
            return decision
        rates_kwh, gives_kwh = params[self.system.charger_stations][:, [RATE_KWH, GIVE_KWH]].T
        curtail_ratio = self._rng.uniform(-1, 1, len(params))
        kwh = self._rng.uniform(-rates_kwh, rates_kwh)
        decision = decision._replace(
            vehicle_kwh=np.where(kwh > 0, kwh, kwh * gives_kwh / rates_kwh), curtail_ratio=curtail_ratio
        )
        for kind in self.system.devices:
            drawn = self.codec.decode_action(self._rng.uniform(-1, 1, self.codec.action_size))
            kwh = getattr(drawn, kind.setpoint()) * self.system.slot_hours
            decision = decision._replace(**{per_slot(kind.setpoint()): kwh})
        return decision


class UncontrolledPolicy(BasePolicy):
    """Every vehicle charges at once, cut pro rata at the import limit. Batteries idle, nothing is shed or shared,
    and PV is curtailed only past the export limit. Users' own devices take their default, before the vehicles.
    It ignores a shared grid."""

    keeps_room = False

    def sort_key(self, reading: Reading) -> Floats | None:
        """For each charger; the lowest is served first. None serves all pro rata."""
        return None

    def decide(self, reading: Reading) -> Decision:
        system, wanted_kwh, key, order = self.system, np.empty(0), None, np.empty(0, int)
        own, reading = settle_devices(system.devices, system.slot_hours, reading)
        if system.chargers:
            wanted_kwh = np.minimum(reading.need_kwh, system.rates_kwh(reading.max_kw))
            key = self.sort_key(reading)
            order = order if key is None else np.lexsort((key, system.charger_stations))
        terms, slot = self._opening_terms(), min(reading.slot, system.episode_slots - 1)
        if system.grid.rows and self.keeps_room:
            order = order if key is None else np.argsort(key, kind="stable")
            vehicle_kwh, curtail_ratio = within_room(system, reading, terms.at(slot), wanted_kwh, order)
        else:
            limits_kwh = terms.import_kwh[slot], terms.export_kwh[slot]
            vehicle_kwh, curtail_ratio = _charge_at_once(
                system.params, reading.stations, *limits_kwh, wanted_kwh, order
            )
        if system.misjudges and not len(order):  # only the connection knows what they really take
            vehicle_kwh = np.where(system.params[system.charger_stations, MISJUDGES], wanted_kwh, vehicle_kwh)
        idle = np.zeros(system.stations), np.zeros(system.stations), np.zeros(system.links)
        return Decision(*idle, vehicle_kwh=vehicle_kwh, curtail_ratio=curtail_ratio, **own)


class EarliestDeadlinePolicy(UncontrolledPolicy):
    """As uncontrolled, but the room of a connection or a shared limit goes to the vehicles that leave first."""

    keeps_room = True

    def sort_key(self, reading: Reading) -> Floats:
        return reading.slots_left


class LeastLaxityPolicy(UncontrolledPolicy):
    """As uncontrolled, but the room of a connection or a shared limit goes to the vehicles with least time to spare."""

    keeps_room = True

    def sort_key(self, reading: Reading) -> Floats:
        return laxity_slots(reading.need_kwh, reading.slots_left, self.system.rates_kwh(reading.max_kw))


@compiled
def _charge_at_once(
    params: Floats, stations: Floats, import_kwh: Floats, export_kwh: Floats, asked_kwh: Floats, order: Ints
) -> tuple[Floats, Floats]:
    """The kWh of each charger and each station's curtailing ratio. An empty `order` cuts pro rata."""
    kwh, curtail_ratio = asked_kwh.copy(), np.zeros(len(params))
    for i in range(len(params)):
        first = int(params[i, FIRST_CHARGER])
        own, grid_kwh = slice(first, first + int(params[i, CHARGERS])), stations[i, DEMAND] - stations[i, PV]
        wanted_kwh, room_kwh = kwh[own].sum(), max(import_kwh[i] - grid_kwh, 0.0)
        if wanted_kwh > room_kwh and len(order):
            allocate(kwh, order[own], room_kwh)
        elif wanted_kwh > room_kwh:
            for charger in range(own.start, own.stop):
                kwh[charger] *= room_kwh / wanted_kwh
        excess_kwh = -grid_kwh - min(wanted_kwh, room_kwh) - export_kwh[i]
        if excess_kwh > 0:
            curtail_ratio[i] = excess_kwh / stations[i, PV]
    return kwh, curtail_ratio
