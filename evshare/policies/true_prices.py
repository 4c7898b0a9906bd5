"""What a decision will leave at each meter, and so the price that a truthful station names in an auction."""

import numpy as np

from evshare.arrays import Floats
from evshare.data.model.sharing_terms import AUCTION
from evshare.envs import System
from evshare.envs.action_codec import spread
from evshare.envs.devices.battery import battery_room_kwh
from evshare.envs.devices.connection import CURTAILS
from evshare.envs.fields import per_slot
from evshare.envs.own_devices import settle_devices
from evshare.envs.quantities import Decision, Reading


def positions_kwh(system: System, reading: Reading, decision: Decision) -> Floats:
    """What each station's devices take less what they give, as far as it can know, before any cut at its connection."""

    def asked(name: str, size: int = system.stations) -> Floats:
        value = getattr(decision, name)
        return spread(name, 0.0 if value is None else value, size)

    own = {(name := per_slot(kind.setpoint())): asked(name) for kind in system.devices}
    loaded, params = settle_devices(system.devices, system.slot_hours, reading, own)[1], system.params
    charge, discharge = np.transpose(
        [battery_room_kwh(params, *each) for each in enumerate(reading.stored_kwh)]
    )
    kwh = loaded.demand_kwh - loaded.pv_kwh + asked("battery_kwh").clip(-discharge, charge)
    kwh -= asked("shed_ratio").clip(0, 1) * reading.flexible_kwh
    kwh += asked("curtail_ratio").clip(0, 1) * params[:, CURTAILS] * reading.pv_kwh
    if system.chargers:
        most = np.minimum(reading.need_kwh, system.rates_kwh(reading.max_kw))
        least = -np.minimum(reading.lendable_kwh, system.gives_kwh) if system.lends else 0
        kwh += system.station_sums(asked("vehicle_kwh", system.chargers).clip(least, most))
    return kwh


def with_true_prices(system: System, reading: Reading, decision: Decision) -> Decision:
    """In an auction, unless it names prices itself: an importer bids its most, and an exporter asks its least."""
    if system.price_rule != AUCTION:
        return decision
    decision = decision if isinstance(decision, Decision) else Decision(*decision)
    if decision.price_position is not None:
        return decision
    return decision._replace(price_position=np.where(positions_kwh(system, reading, decision) < 0, -1.0, 1.0))
