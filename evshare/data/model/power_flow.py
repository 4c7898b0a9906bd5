"""AC power flows on a feeder, by power-grid-model. The step never runs one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.data.model.feeder import Feeder
from evshare.errors import EvshareError

BATCH_VALUES = 500_000  # cases × buses that are solved at once
STIFF_VA = 1e30  # the source's short-circuit power, so that the root keeps its voltage


class Flows(NamedTuple):
    voltage_pu: Floats  # [case, bus]
    line_kw: Floats  # [case, line]: what enters it at its near end
    losses_kw: Floats  # [case]


def ac_flows(
    feeder: Feeder, load_share: Floats, buses: Ints, station_kw: Floats, case_name: Callable[[int], str]
) -> Flows:
    """For each case: a share of the other loads, and [case, station] imports at `buses`, with no reactive power.

    `case_name` completes "does not converge ..." for a case's number.
    """
    import power_grid_model as pgm  # only a feeder needs it

    lines, count = feeder.lines, len(feeder.lines)
    ids = iter(np.split(np.arange(3 * count + len(buses) + 2), np.cumsum([count + 1, count, 1])))

    def table(kind: str, **columns: object) -> np.ndarray:
        made = pgm.initialize_array("input", kind, len(own := next(ids)))
        for key, values in (columns | {"id": own}).items():
            made[key] = values
        return made

    far = 1 + np.arange(count)
    ends = {"from_node": lines.near_ends, "to_node": far, "from_status": 1, "to_status": 1}
    grid = {
        "node": table("node", u_rated=1e3 * feeder.kv),
        "line": table("line", **ends, r1=lines.r_ohm, x1=lines.x_ohm, c1=0, tan1=0),
        "source": table("source", node=0, status=1, u_ref=1.0, sk=STIFF_VA),
        "sym_load": table("sym_load", node=np.append(far, buses), status=1, type=pgm.LoadGenType.const_power),
    }
    model, size, parts = pgm.PowerGridModel(grid), max(BATCH_VALUES // count, 1), []
    for first in range(0, len(load_share), size):
        share, kw = load_share[first : first + size, None], station_kw[first : first + size]
        loads = {
            "p_specified": 1e3 * np.hstack([share * lines.load_kw, kw]),
            "q_specified": 1e3 * np.hstack([share * lines.load_kvar, 0 * kw]),
        }
        try:
            found = model.calculate_power_flow(
                update_data={"sym_load": loads},
                error_tolerance=1e-10,
                max_iterations=50,
                output_component_types={"node": ["u_pu"], "line": ["p_from", "p_to"]},
            )
        except pgm.errors.PowerGridBatchError as error:
            raise EvshareError(
                f"the AC power flow does not converge {case_name(first + int(error.failed_scenarios[0]))}. "
                "Check kv, and that impedances are in ohms and loads in kW."
            ) from None
        p_from, p_to = found["line"]["p_from"] / 1e3, found["line"]["p_to"] / 1e3
        parts.append((found["node"]["u_pu"], p_from, (p_from + p_to).sum(axis=1)))
    return Flows(*map(np.concatenate, zip(*parts, strict=True)))
