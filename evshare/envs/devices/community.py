"""Sharing over the public grid: a community nets m = min(Σ imports, Σ exports) of its meters, pro rata.

A shared kWh earns its seller (buy − fee + sell) / 2, and costs its buyer that plus the fee.
"""

from typing import Any

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import borrowing
from evshare.data import Scenario
from evshare.data.model.quantity import Record, State
from evshare.envs.batch import Batch
from evshare.envs.devices.connection import GRID_KW
from evshare.envs.fields import GRID_COST, REWARD, SHARING_COST, Groups, declare, parameters
from evshare.envs.terms import BUY, SELL, term

FEE, COMMUNITY = parameters("fee", "community")  # communities are numbered from 0
# By community, of which there are at most as many as stations.
IMPORTS_KW, EXPORTS_KW = (
    declare(name, State(per="station with netting")) for name in ("imports_kw", "exports_kw")
)
SHARED_KW = declare("shared_kw", Record(per="station with netting"))  # positive for a buyer


def values(scenario: Scenario) -> dict[int, Any]:
    numbers = np.unique(scenario.sharing.communities or [0], return_inverse=True)[1]
    return {FEE: scenario.sharing.fee, COMMUNITY: numbers}


def groups(system: Any, by_station: bool) -> Groups:
    return {"station with netting": np.arange(system.stations)} if system.nets_meters else {}


@borrowing
def settle(batch: Batch, live: range, records: Floats) -> None:
    """Move the shared energy from each station's grid bill to its bill for sharing."""
    params, state, at, stations = batch.params, batch.state, batch.at, len(batch.params)
    for env in live:
        for i in range(stations):
            state[env, at[IMPORTS_KW] + i] = state[env, at[EXPORTS_KW] + i] = 0.0
        for i in range(stations):
            kw = records[env, at[GRID_KW] + i]
            state[env, at[IMPORTS_KW if kw > 0 else EXPORTS_KW] + int(params[i, COMMUNITY])] += abs(kw)
        for i in range(stations):
            kw, fee, own = records[env, at[GRID_KW] + i], params[i, FEE], int(params[i, COMMUNITY])
            imports, exports = state[env, at[IMPORTS_KW] + own], state[env, at[EXPORTS_KW] + own]
            buy, sell = term(batch, env, i, BUY), term(batch, env, i, SELL)
            m = min(imports, exports) * (buy - fee > sell)
            records[env, at[SHARED_KW] + i] = shared = kw * m / (imports if kw > 0 else exports) if m else 0.0
            spared = (buy if kw > 0 else sell) * shared * batch.slot_hours
            cost = ((buy - fee + sell) / 2 + fee * (kw > 0)) * shared * batch.slot_hours
            records[env, at[GRID_COST] + i] -= spared
            records[env, at[SHARING_COST] + i] = cost
            records[env, REWARD] += spared - cost
