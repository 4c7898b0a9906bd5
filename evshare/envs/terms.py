"""The stations' `Terms`, as compiled code reads them."""

from evshare.compiling import inlined
from evshare.data.model.terms import Terms
from evshare.envs.batch import ROW, Batch
from evshare.envs.fields import INPUTS

BUY, SELL, IMPORT_KWH, EXPORT_KWH = map(INPUTS.add, Terms._fields)


@inlined
def term(batch: Batch, env: int, i: int, which: int) -> float:
    """A price or a limit of station i in the environment's present slot, as in `term(batch, env, i, BUY)`."""
    return batch.inputs[batch.cursor[env, ROW], batch.at[which] + i]
