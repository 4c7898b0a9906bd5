"""The place of users' own devices in the compiled step. `OwnDevices` fills it before, and reads it afterwards."""

from typing import Any

import numpy as np

from evshare.compiling import borrowing
from evshare.data.model.quantity import State
from evshare.envs.batch import Batch
from evshare.envs.fields import POSITION_KWH, Groups, declare

# What a station's own devices ask for, and then what is left of that once the connection has had its say.
TAKING_KWH, FEEDING_KWH = (
    declare(name, State(per="station with own devices")) for name in ("taking_kwh", "feeding_kwh")
)


def groups(system: Any, by_station: bool) -> Groups:
    found = {f"own {kind.kind()}": np.array(list(devices)) for kind, devices in system.devices.items()}
    return found | ({"station with own devices": np.arange(system.stations)} if found else {})


@borrowing
def request(batch: Batch, live: range) -> None:
    state, at = batch.state, batch.at
    for env in live:
        for i in range(len(batch.params)):
            state[env, at[POSITION_KWH] + i] += (
                state[env, at[TAKING_KWH] + i] - state[env, at[FEEDING_KWH] + i]
            )
