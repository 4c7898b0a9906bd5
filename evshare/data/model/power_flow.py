"""AC power flows on a feeder, by power-grid-model. The step never runs one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.data.model.feeder import Feeder
from evshare.data.model.lines import Lines
from evshare.errors import EvshareError

BATCH_VALUES = 500_000  # cases × buses that are solved at once
STIFF_VA = 1e30  # the source's short-circuit power, so that the root keeps its voltage


class Flows(NamedTuple):
    voltage_pu: Floats  # [case, bus]
    line_kw: Floats  # [case, line]: what enters it at its near end
    losses_kw: Floats  # [case]: in the lines' impedances


def ac_flows(
    feeder: Feeder, load_share: Floats, buses: Ints, station_kw: Floats, case_name: Callable[[int], str]
) -> Flows:
    """For each case: a share of the other loads, and [case, station] imports at `buses`, with no reactive power.

    `case_name` completes "does not converge ..." for a case's number.
    """
    import power_grid_model as pgm  # only a feeder needs it
    from power_grid_model.errors import PowerGridBatchError

    lines, count = feeder.lines, len(feeder.lines)
    # The library takes no line without impedance, so their ends are one node. Nor does it see a ratio: with g the
    # product of those on a bus's path, it solves for v / g, with the impedances z / g² and the shunts y g².
    kept, node = np.unique(lines.nodes, return_inverse=True)
    real, g2, at = kept[1:] - 1, lines.gains[1:] ** 2, np.append(1 + np.arange(count), buses).astype(int)
    shunt_kw, shunt_kvar = (g2 * (0 if each is None else each) for each in (lines.shunt_kw, lines.shunt_kvar))
    shunted, volts = np.flatnonzero((shunt_kw != 0) | (shunt_kvar != 0)), 1e3 * feeder.kv
    ends = {
        "from_node": node[lines.near_ends[real]],
        "to_node": node[real + 1],
        "from_status": 1,
        "to_status": 1,
    }
    admittances = {"g1": 1e3 * shunt_kw[shunted] / volts**2, "b1": -1e3 * shunt_kvar[shunted] / volts**2}
    impedances = {"r1": (lines.r_ohm / g2)[real], "x1": (lines.x_ohm / g2)[real], "c1": 0, "tan1": 0}
    grid: dict[Any, np.ndarray] = {}
    for kind, size, columns in (
        ("node", len(kept), {"u_rated": volts}),
        ("line", len(real), ends | impedances),
        ("source", 1, {"node": 0, "status": 1, "u_ref": feeder.root_pu, "sk": STIFF_VA}),
        ("sym_load", len(at), {"node": node[at], "status": 1, "type": pgm.LoadGenType.const_power}),
        ("shunt", len(shunted), {"node": node[shunted + 1], "status": 1} | admittances),
    ):
        ids = sum(map(len, grid.values())) + np.arange(size)
        grid[kind] = pgm.initialize_array("input", kind, size)
        for key, values in (columns | {"id": ids}).items():
            grid[kind][key] = values

    model: Any = pgm.PowerGridModel(grid)  # whose types want enums for names
    size, parts = max(BATCH_VALUES // count, 1), []
    for first in range(0, len(load_share), size):
        share, kw = load_share[first : first + size, None], station_kw[first : first + size]
        load_kw, load_kvar = (
            np.hstack([share * lines.load_kw, kw]),
            np.hstack([share * lines.load_kvar, 0 * kw]),
        )
        try:
            found = model.calculate_power_flow(
                update_data={"sym_load": {"p_specified": 1e3 * load_kw, "q_specified": 1e3 * load_kvar}},
                error_tolerance=1e-8,  # of Newton's last step, so the error is about its square
                max_iterations=50,
                output_component_types={"node": ["u_pu"], "line": ["p_from", "p_to"]},
            )
        except PowerGridBatchError as error:
            raise EvshareError(
                f"the AC power flow does not converge {case_name(first + int(error.failed_scenarios[0]))}, as the "
                "voltage collapses. Check kv, and that impedances are in ohms and loads in kW."
            ) from None
        u, line_kw, losses_kw = (
            found["node"]["u_pu"][:, node],
            np.zeros((len(share), count)),
            np.zeros(len(share)),
        )
        if len(real):
            line_kw[:, real] = found["line"]["p_from"] / 1e3
            losses_kw = (found["line"]["p_from"] + found["line"]["p_to"]).sum(axis=1) / 1e3
        if len(real) < count:
            drawn_kw = np.pad(shunt_kw, (1, 0)) * u**2
            np.add.at(drawn_kw.T, at, load_kw.T)
            _fill_short_lines(lines, line_kw, drawn_kw)
        parts.append((u * lines.gains, line_kw, losses_kw))
    return Flows(*map(np.concatenate, zip(*parts, strict=True)))


def _fill_short_lines(lines: Lines, line_kw: Floats, drawn_kw: Floats) -> None:
    """A line with no impedance carries what its far bus draws, and what leaves that bus by other lines."""
    for k in reversed(lines.outwards):
        if lines.nodes[k + 1] != k + 1:
            line_kw[:, k] = drawn_kw[:, k + 1]
        drawn_kw[:, lines.near_ends[k]] += line_kw[:, k]
