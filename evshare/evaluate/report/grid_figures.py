"""Figures of the shared grid, slot by slot: each limit's load against its room, and the optimum's local prices."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evshare.arrays import Floats
from evshare.data.model.grid_rows import IMPORT, SIDE_NAMES
from evshare.evaluate.playing.frames import limit_columns
from evshare.evaluate.report.answer import featured
from evshare.evaluate.report.slot_figures import SlotFigures
from evshare.evaluate.report.style import GREY, LIMIT, MOST_PANELS, panels, short
from evshare.evaluate.scoring.tables import Tables


def contrasted(result: Tables) -> list[str]:
    """The policy with the most excess, and then the featured one."""
    return list(dict.fromkeys([max(result.policies, key=result.excess_kwh), featured(result)]))


class GridFigures(SlotFigures):
    """Of the first episode and seed of a comparison."""

    def __init__(self, result: Tables) -> None:
        super().__init__(result, contrasted(result))
        for worst in list(self._looks)[:-1]:  # so that the featured policy stands out, whatever its colour
            self._looks[worst] = {"color": "#AAAAAA"}
        self._runs = [result.runs_of(policy)[0] for policy in self._looks]

    def limits(self) -> Figure:
        """Those with the most excess come first, and then those that come closest to it."""
        first = self._result.episodes[0] * self._system.episode_slots
        columns = [limit_columns(self._scenario, first, run.trajectory()._asdict()) for run in self._runs]
        load_kw, excess_kwh = (
            np.array([each[f"limit_{key}"] for each in columns]) for key in ("load_kw", "excess_kwh")
        )
        rooms_kw = {side: columns[0][f"{name}_room_kw"] for side, name in SIDE_NAMES.items()}
        spare_kw = np.min([kw - side * load_kw for side, kw in rooms_kw.items()], axis=(0, 1, 2))
        shown = np.lexsort((np.nan_to_num(spare_kw, nan=-np.inf), -excess_kwh.sum(axis=(0, 1))))[:MOST_PANELS]
        for axes, k in zip(panels(len(shown), 0.9 + 0.9 / len(shown)), shown, strict=True):
            axes.set_title(short(self._system.grid.names[k]))
            if np.isnan(spare_kw[k]):
                self._voltages(axes)
            else:
                self._loads(axes, load_kw[..., k], {side: kw[:, k] for side, kw in rooms_kw.items()})
        return self._finished(axes)

    def _loads(self, axes: Axes, load_kw: Floats, rooms_kw: dict[int, Floats]) -> None:
        for (policy, look), kw in zip(self._looks.items(), load_kw, strict=True):
            self._line(axes, kw, gid=policy, **look)
        for side, kw in rooms_kw.items():
            if side == IMPORT or load_kw.min() < 0 or np.isinf(rooms_kw[IMPORT]).all():
                self._line(
                    axes, np.where(np.isinf(kw), np.nan, side * kw), color="black", linestyle=":", gid="limit"
                )
        axes.set_ylabel("Load (kW)")

    def _voltages(self, axes: Axes) -> None:
        feeder = self._scenario.feeder
        assert feeder is not None
        limits = {"lowest": feeder.min_pu}
        if max(run.scores["max_voltage_pu"] for run in self._runs) > (feeder.root_pu + feeder.max_pu) / 2:
            limits["highest"] = feeder.max_pu
        for end, limit_pu in limits.items():
            for (policy, look), run in zip(self._looks.items(), self._runs, strict=True):
                self._line(axes, run.grid[f"{end}_by_slot_pu"], gid=policy, **look)
            axes.axhline(limit_pu, color="black", linestyle=":", linewidth=0.8, gid="limit")
        axes.set_ylabel(f"{' and '.join(limits).capitalize()}\nvoltage (per unit)")

    def local_prices(self) -> Figure:
        has_own = self._system.has_own_tariffs
        *above, axes = panels(2, 1.3, sharey=True) if has_own else panels(1, 1.8)
        episode = self._result.episodes[0]
        run = next(run for run in self._result.runs if run.episode == episode and "local_prices" in run.grid)
        self._stations(axes, run.grid["local_prices"])
        if has_own:
            self._price(above[0])
        else:
            self._line(axes, self._window.buy, color=GREY, linestyle=LIMIT["linestyle"], gid="buy price")
        gap = "\n" if has_own else " "
        axes.set_ylabel(f"Local price{gap}({short(self._scenario.currency, 10)}/kWh)")
        return self._finished(axes)
