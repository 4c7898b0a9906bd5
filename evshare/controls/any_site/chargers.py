"""Which vehicles get a station's energy, where the action has an entry for each charger.

Least laxity alone would charge a vehicle that could wait for a cheaper slot, ahead of one that leaves before it.
"""

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import borrowing, inlined
from evshare.controls.any_site.needs import DUE, UNDELAYED, Needs
from evshare.controls.any_site.tables import Tables
from evshare.controls.ceilings.deadlines import connected, vehicle_at
from evshare.envs.batch import SLOT, Batch
from evshare.envs.devices import vehicles


@borrowing
def share_out(batch: Batch, tables: Tables, needs: Needs, actions: Floats) -> None:
    """Keep each station's sum. The rule has listed its vehicles by laxity, and each pass takes them in that order."""
    for env in range(len(actions) * (not batch.by_station)):
        if batch.cursor[env, SLOT] < batch.episode_slots:
            for i, row in enumerate(tables.rows):
                # Where the ceiling is short, laxity matters more than the price.
                is_short = needs.rows[env, row].short_kwh > 0
                is_short |= tables.own_rows[i] >= 0 and needs.rows[env, tables.own_rows[i]].short_kwh > 0
                _at_station(
                    batch, env, i, needs.chargers_kwh[env], is_short, actions[env, batch.at[vehicles.ENTRY] :]
                )


@inlined
def _at_station(batch: Batch, env: int, i: int, claims_kwh: Floats, is_short: bool, entries: Floats) -> None:
    rating_kwh, left_kwh = batch.params[i, vehicles.RATE_KWH], 0.0
    for place in connected(batch, env, i):
        charger = np.uint32(batch.state[env, place])
        left_kwh += entries[charger] * rating_kwh
        entries[charger] = 0.0
    for turn in range(3):
        for place in connected(batch, env, i):
            if left_kwh <= 0:
                return
            charger = np.uint32(batch.state[env, place])
            need, _, rate = vehicle_at(batch, env, i, place, 0.0)
            claim = (
                claims_kwh[charger, DUE if turn == 0 or is_short else UNDELAYED]
                if turn < 2
                else min(need, rate)
            )
            kwh = min(max(claim - entries[charger] * rating_kwh, 0.0), left_kwh)
            entries[charger] += kwh / rating_kwh
            left_kwh -= kwh
