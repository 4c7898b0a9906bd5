"""A scenario's limits and feeder together: their rows, and the room that each row has in each slot."""

from typing import Any

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.data.model import limits
from evshare.data.model.checked import blaming, in_slots
from evshare.data.model.feeder_rows import FeederRows
from evshare.data.model.grid_rows import EXPORT, IMPORT, GridRows
from evshare.data.model.local_time import ROUNDING_S
from evshare.data.model.shared_limit import Limit
from evshare.errors import EvshareError, suggest

KEYS = {IMPORT: "import_kw", EXPORT: "export_kw"}


class SharedGrid:
    """Reach it as `scenario.grid`. `rows` holds what does not change with time.

    The rooms follow from a few series: limits, backgrounds and the load share. `notice_slots` says how far ahead each
    may be known. Rooms that are forecast and rooms that are true both come from `margins_kw`.
    """

    def __init__(self, scenario: Any, default_cost: float) -> None:
        self._scenario, self.feeder = scenario, None
        own: list[Limit] = list(scenario.limits)
        sides = [
            (k, side) for k, each in enumerate(own) for side in KEYS if getattr(each, KEYS[side]) is not None
        ]
        limits.check_rows(len(sides), len(scenario.stations))
        limit, side = np.array(sides, int).reshape(-1, 2).T
        covered = np.array([_covered(each, scenario.names) for each in own], float)
        self.rows = GridRows(
            tuple(each.name for each in own),
            np.array([default_cost if each.excess_cost is None else each.excess_cost for each in own]),
            limit,
            side,
            np.full(len(side), -1),
            side[:, None] * covered.reshape(-1, len(scenario.stations))[limit],
        )
        self.own_rows = len(side)  # those of the feeder follow
        if feeder := scenario.feeder:
            with blaming("feeder"):
                cost = default_cost if feeder.excess_cost is None else feeder.excess_cost
                self.feeder = FeederRows(feeder, scenario.stations, cost)
            self.rows = self.rows.joined(self.feeder.rows)
            for name in set(self.feeder.rows.names) & {each.name for each in own}:
                raise EvshareError(f"Limit {name!r} has a name that the feeder uses. Give it another.")
        limits.check_rows(self.rows.rows, len(scenario.stations), scenario.episode_slots)
        self._series = [(part, key) for part in (*own, feeder) if part for key in part.series()]
        self._columns = {owned: k for k, owned in enumerate(self._series)}
        notice_hours = [part.notice_hours if key in KEYS.values() else 0 for part, key in self._series]
        self.notice_slots: Ints = (np.array(notice_hours) / scenario.slot_hours + 1e-9).astype(int)

    def series(self, first: int, stop: int) -> Floats:
        """[slot, series]"""
        found = [in_slots(getattr(part, key), first, stop) for part, key in self._series]
        return np.reshape(found, (len(found), stop - first)).T

    def applies(self, first: int, stop: int) -> Flags:
        """[slot, limit], by its months, days and hours."""
        found = np.ones((stop - first, len(self.rows.names)), bool)
        if timed := [(k, each) for k, each in enumerate(self._scenario.limits) if each.is_timed]:
            local_s = self._scenario._local_seconds(first, stop) + ROUNDING_S
            for k, each in timed:
                found[:, k] = each.matches(local_s)
        return found

    def margins_kw(self, series: Floats, applies: Flags, rows: Ints | None = None) -> Floats:
        """[..., row]: each row's room, or less than 0 where other customers alone are past the limit.

        `series` and `applies` are as those methods give them. It is infinite where a limit does not apply, and
        otherwise NaN where it needs a value that is NaN.
        """
        rows = np.arange(self.rows.rows) if rows is None else rows
        own, found = rows[rows < self.own_rows], np.empty((*series.shape[:-1], len(rows)))

        def value(part: Any, key: str) -> Any:
            column = self._columns.get((part, key))
            return getattr(part, key) if column is None else series[..., column]

        for k, (limit, side) in enumerate(zip(self.rows.limit[own], self.rows.side[own], strict=True)):
            part = self._scenario.limits[limit]
            found[..., k] = value(part, KEYS[side]) - side * value(part, "background")
        if self.feeder:
            share = np.asarray(value(self._scenario.feeder, "load_share"))
            margins_kw = self.feeder.margins_kw(np.nan_to_num(share), rows[len(own) :] - self.own_rows)
            found[..., len(own) :] = margins_kw + 0 * share[..., None]
        return np.where(applies[..., self.rows.limit[rows]], found, np.inf)

    def rooms_at_kw(self, series: Floats, applies: Flags, rows: Ints | None = None) -> Floats:
        """As `margins_kw`. Stations never pay for what the others alone exceed, so no room is below 0."""
        return np.maximum(self.margins_kw(series, applies, rows), 0)

    def rooms_kw(self, first: int, stop: int, rows: Ints | None = None) -> Floats:
        """[slot, row]: the true rooms."""
        return self.rooms_at_kw(self.series(first, stop), self.applies(first, stop), rows)


def _covered(limit: Limit, names: tuple[str, ...]) -> list[bool]:
    chosen = set(limit.stations or names)
    for name in sorted(chosen - set(names)):
        raise EvshareError(f"Limit {limit.name!r}: there is no station {name!r}. {suggest(name, names)}")
    return [name in chosen for name in names]
