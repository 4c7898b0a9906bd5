"""A feeder's voltages and rated lines as rows on the meters.

With v_j the voltage of bus j under the other loads, S_ji its fall per kW when station i alone imports its limit, and
m_j = max_i S_ji, a bus has the weights S_ji / m_j, and the rooms (v_j − min_pu) / m_j and (max_pu − v_j) / m_j.
"""

from collections.abc import Sequence

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.data.model import limits
from evshare.data.model.feeder import Feeder
from evshare.data.model.grid_rows import EXPORT, IMPORT, GridRows
from evshare.data.model.line_table import bus_name
from evshare.data.model.parts import Station
from evshare.data.model.power_flow import ac_flows
from evshare.errors import EvshareError, suggest

FEEDER = "feeder"  # the name of the limit on voltages
# Rooms are worked out at load shares that are this far apart in asinh, and are cubic in between. That lets a
# forecast have rooms too, as the knots do not depend on the data. It is within 1e-9 per unit of a flow for each slot
# while all voltages are above 0.85, within 1e-7 above 0.7, and worse only at the edge of voltage collapse.
KNOT_STEP = 1 / 128


def station_buses(feeder: Feeder, stations: Sequence[Station]) -> Ints:
    """Each station's place in `feeder.lines.buses`."""
    numbers = feeder.lines.numbers
    for station in stations:
        if station.bus is None or station.import_limit_kw is None:
            key = "bus" if station.bus is None else "import_limit_kw"
            raise EvshareError(f"Station {station.name!r} has no {key}, which a feeder needs. Add it.")
        if (bus := bus_name(station.bus)) not in numbers:
            raise EvshareError(
                f"Station {station.name!r} is on bus {bus}, which the feeder lacks. {suggest(bus, numbers)}"
            )
    return np.array([numbers[bus_name(station.bus)] for station in stations])


class FeederRows:
    """`rows` has two for each bus that a station moves, and two for each rated line with a station beyond it."""

    def __init__(self, feeder: Feeder, stations: Sequence[Station], excess_cost: float) -> None:
        self._feeder, self.buses, lines = feeder, station_buses(feeder, stations), feeder.lines
        limits.check_rows(2 * (len(lines) + int(np.isfinite(lines.rating_kw).sum())), len(stations))
        S = self._falls_per_kw(stations)
        moved, beyond = np.flatnonzero(S.max(axis=1) > 0), lines.feeding(self.buses)
        rated, m = np.flatnonzero(np.isfinite(lines.rating_kw) & beyond.any(axis=1)), S[moved].max(axis=1)
        names = [FEEDER] * bool(len(moved)) + [
            f"line {lines.from_bus[k]}-{lines.to_bus[k]}" for k in rated.tolist()
        ]
        side = np.append(np.repeat([IMPORT, EXPORT], len(moved)), np.tile([IMPORT, EXPORT], len(rated)))
        weights = np.vstack([*[S[moved] / m[:, None]] * 2, beyond[rated].repeat(2, axis=0)])
        self.rows = GridRows(
            tuple(names),
            np.full(len(names), excess_cost),
            np.append(
                np.zeros(2 * len(moved), int), np.arange(len(names) - len(rated), len(names)).repeat(2)
            ),
            side,
            np.append(np.tile(moved, 2), np.full(2 * len(rated), -1)),
            side[:, None] * weights,
        )
        highest = np.max(feeder.load_share)
        shares = np.sinh(KNOT_STEP * np.arange(-2, int(self._knots(highest)[0]) + 2))
        self._shares = shares
        voltage_pu, line_kw, _ = ac_flows(
            feeder,
            shares,
            self.buses[:0],
            np.empty((len(shares), 0)),
            lambda case: (
                f"under its own loads, at a load_share of {shares[case]:.3g} (its highest is {highest:.3g})"
            ),
        )
        v, flow_kw = voltage_pu[:, moved], line_kw[:, rated].repeat(2, axis=1)
        margins_kw = lines.rating_kw[rated].repeat(2) - side[2 * len(moved) :] * flow_kw
        self._knots_kw = np.hstack([(v - feeder.min_pu) / m, (feeder.max_pu - v) / m, margins_kw])

    def _falls_per_kw(self, stations: Sequence[Station]) -> Floats:
        """S, as [bus, station]. The root holds its voltage, so a station moves only the buses of its own trunk."""
        kw = np.array([station.import_limit_kw or 1.0 for station in stations])

        def case_name(case: int) -> str:
            if not case:
                return "under its own loads, at a load_share of 1"
            station = stations[case - 1]
            return f"when station {station.name!r} imports its {kw[case - 1]:g} kW at bus {station.bus}"

        imports_kw, trunks = np.vstack([0 * kw, np.diag(kw)]), self._feeder.lines.trunks
        v = ac_flows(self._feeder, np.ones(len(imports_kw)), self.buses, imports_kw, case_name).voltage_pu
        is_moved = (trunks[:, None] == trunks[self.buses]) & (trunks[self.buses] >= 0)
        return np.maximum(v[0] - v[1:], 0).T / kw * is_moved

    def broken_slots(self, slots: int) -> dict[str, int]:
        """For each limit that the other loads alone may break, in how many of the scenario's slots they do."""
        worst_kw, share = self.rows.by_limit(-self._knots_kw, -np.inf), self._feeder.load_share
        return {
            name: round(np.mean(np.interp(share, self._shares, kw) > 0) * slots)
            for name, kw in zip(self.rows.names, worst_kw.T, strict=True)
            if kw.max() > 0
        }

    @staticmethod
    def _knots(load_share: Floats) -> tuple[Ints, Floats]:
        """The knot at or below each share, and how far the share lies towards the next."""
        knot, t = np.divmod(np.arcsinh(load_share) / KNOT_STEP, 1)
        return knot.astype(int), t

    def margins_kw(self, load_share: Floats, rows: Ints) -> Floats:
        """[..., row]: the room, or less than 0 where the other loads alone break the limit."""
        (knot, t), table = self._knots(load_share), self._knots_kw[:, rows]
        t = t[..., None]
        # Lagrange's cubic through the knots at t = −2, −1, 0 and 1.
        return (
            (t + 1) * t * (1 - t) / 6 * table[knot]
            + (t + 2) * t * (t - 1) / 2 * table[knot + 1]
            + (t + 2) * (t + 1) * (1 - t) / 2 * table[knot + 2]
            + (t + 2) * (t + 1) * t / 6 * table[knot + 3]
        )
