"""How `edf` and `llf` keep a shared grid: vehicles get its room in turn, and PV is curtailed past it."""

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import compiled
from evshare.data.model.terms import Terms
from evshare.envs import System
from evshare.envs.devices.connection import CURTAILS
from evshare.envs.devices.shared_grid import safe_room_kwh
from evshare.envs.quantities import Reading


def within_room(
    system: System, reading: Reading, terms: Terms, wanted_kwh: Floats, order: Ints
) -> tuple[Floats, Floats]:
    """The kWh of each charger, and each station's curtailing ratio. `order` lists the chargers of all stations."""
    weights, room_kwh = system.grid.weights, safe_room_kwh(reading.room_kw, system.slot_hours)
    import_kwh, export_kwh, pv_kwh = terms.import_kwh.copy(), terms.export_kwh.copy(), reading.pv_kwh
    kwh, net_kwh = wanted_kwh.copy(), reading.demand_kwh - pv_kwh
    _give_room(kwh, order, system.charger_stations, net_kwh, import_kwh, export_kwh, weights, room_kwh)

    meter_kwh = net_kwh.clip(-export_kwh, import_kwh)
    over_kwh = weights @ meter_kwh - room_kwh
    pushing = np.maximum(-weights[over_kwh > 0], 0)
    curtailable_kwh = -meter_kwh.clip(max=0) * system.params[:, CURTAILS]
    shares = over_kwh[over_kwh > 0] / np.maximum(pushing @ curtailable_kwh, 1e-100)  # pro rata, for each row
    meter_kwh += curtailable_kwh * (shares[:, None] * (pushing > 0)).max(axis=0, initial=0).clip(max=1)
    return kwh, np.maximum(meter_kwh - net_kwh, 0) / np.maximum(pv_kwh, 1e-100)


@compiled
def _give_room(
    kwh: Floats,
    order: Ints,
    stations: Ints,
    net_kwh: Floats,
    import_kwh: Floats,
    export_kwh: Floats,
    weights: Floats,
    room_kwh: Floats,
) -> None:
    """Cut each charger's `kwh`, in turn, to what its connection and every row have left, and add it to `net_kwh`."""
    left_kwh = room_kwh.copy()
    for i in range(len(net_kwh)):
        for row in range(len(weights)):
            left_kwh[row] -= weights[row, i] * min(max(net_kwh[i], -export_kwh[i]), import_kwh[i])
    for charger in order:
        if kwh[charger] > 0:
            i = stations[charger]
            meter_kwh = max(net_kwh[i], -export_kwh[i])
            rise_kwh = import_kwh[i] - meter_kwh
            for row in range(len(weights)):
                if weights[row, i] > 0:
                    rise_kwh = min(rise_kwh, left_kwh[row] / weights[row, i])
            # PV that would be curtailed moves no meter.
            kwh[charger] = min(kwh[charger], max(rise_kwh, 0.0) + meter_kwh - net_kwh[i])
            net_kwh[i] += kwh[charger]
            for row in range(len(weights)):
                left_kwh[row] -= weights[row, i] * max(net_kwh[i] - meter_kwh, 0.0)
