"""The stations' `Terms` in the present slot, for compiled code and for controllers."""

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import inlined
from evshare.data.model.quantity import Input
from evshare.data.model.terms import Terms
from evshare.envs.batch import ROW, Batch
from evshare.envs.fields import declare
from evshare.envs.quantities import Reading

BUY, SELL, IMPORT_KWH, EXPORT_KWH = (declare(name, Input()) for name in Terms._fields)


def present_terms(known: Terms, reading: Reading) -> Floats:
    """[term, station]: the limits of the episode's table, and the prices that are observed."""
    now, slot = np.empty((len(known), known.buy.shape[1])), min(reading.slot, len(known.buy) - 1)
    now[0], now[1], now[2], now[3] = reading.buy, reading.sell, known.import_kwh[slot], known.export_kwh[slot]
    return now


@inlined
def term(batch: Batch, env: int, i: int, which: int) -> float:
    """A price or a limit of station i in the environment's present slot, as in `term(batch, env, i, BUY)`.

    It reads any other input that each station has, too.
    """
    return batch.inputs[batch.cursor[env, ROW], batch.at[which] + i]
