"""The prices that a control names in an auction, once the rest of its action is written."""

from evshare.arrays import Floats
from evshare.compiling import compiled
from evshare.controls import rooms
from evshare.controls.ceilings.profile import Records
from evshare.data.model.sharing_terms import AUCTION
from evshare.envs import System
from evshare.envs.batch import SLOT, Batch
from evshare.envs.devices import community


def work_of(system: System) -> rooms.Work | None:
    """Room to work in. None if there is no auction."""
    return rooms.Work.of(system) if system.price_rule == AUCTION else None


@compiled
def name_true_prices(batch: Batch, work: rooms.Work, actions: Floats) -> None:
    """A station that will import bids its most, and one that will export asks its least."""
    for env in range(len(actions)):
        if batch.cursor[env, SLOT] < batch.episode_slots:
            rooms.read_plans(batch, work, env, actions[env])
            rooms.find_positions(work)
            for i, kwh in enumerate(work.position_kwh):
                actions[env, batch.at[community.ENTRY] + i] = -1.0 if kwh < 0 else 1.0


@compiled
def shift_prices(batch: Batch, orders: Records, actions: Floats) -> None:
    """Move each from the true one by its order."""
    for env in range(len(actions)):
        for i in range(len(batch.params)):
            entry = batch.at[community.ENTRY] + i
            actions[env, entry] = min(max(actions[env, entry] + orders[env, i].price_shift, -1.0), 1.0)
