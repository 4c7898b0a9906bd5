"""What `size` returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from evshare.arrays import Floats
from evshare.data import Scenario
from evshare.data.inspecting.card import card
from evshare.evaluate.investment import wording
from evshare.evaluate.investment.equipment import SIZES
from evshare.evaluate.investment.optimum import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KIND, FORMAT = "sizes", 1
FACTORS = (0.0, 0.5, 0.75, 1.0, 1.5, 2.0)


@dataclass(eq=False, repr=False)
class Sizing:
    """What `size` returns. It prints as text, and amounts are in the scenario's currency.

    Attributes:
        scenario: The `Scenario` as built.
        sizes: A row for each station, with `battery_kwh`, `battery_kw`, `pv_kw` and the `investment`. Equipment that
            had no price is listed as the scenario has it, and is in no investment.
        yearly: What a year costs under `adaptive`, in the rows "none" and "built": the `bill`, `wear_and_penalties`,
            the `annuity` and their `total`. Where they apply, also the share of the vehicles' energy that is
            `delivered`, `excess_kwh` and `lost_load_kwh`.
        optimum_cost: That total as built, with the future known.
        half_size_cost: The same with half of every size.
        notes: What was assumed, and what is left out.
    """

    scenario: Scenario
    sizes: pd.DataFrame
    yearly: pd.DataFrame
    optimum_cost: float
    half_size_cost: float
    notes: list[str]
    study: Study = field(kw_only=True)
    best: Floats = field(kw_only=True)  # [kind, station]: the sizes that were chosen

    @property
    def episodes(self) -> list[int]:
        return self.study.episodes

    @property
    def investment(self) -> float:
        return float(self.sizes["investment"].sum())

    @property
    def saving(self) -> float:
        """By how much the equipment lowers the yearly bill under `adaptive`."""
        return float(self.yearly["bill"]["none"] - self.yearly["bill"]["built"])

    @property
    def payback_years(self) -> float | None:
        """The investment over the saving, with no interest. None if the bill does not fall."""
        return self.investment / self.saving if round(self.saving, 2) > 0 else None

    @cached_property
    def flatness(self) -> pd.DataFrame:
        """`optimum_cost` at other sizes. Each row has a factor on all batteries, or on all PV, while the other stays.

        A size stops at its cap. The first use solves `offline` again for each figure.
        """
        columns, caps = {}, self.study.equipment.caps
        for kind in np.flatnonzero(self.best.any(axis=1)):
            factors = [
                each for each in FACTORS if each <= 1 or (self.best < caps)[kind, self.best[kind] > 0].any()
            ]
            scaled = (
                self.best * np.where(np.arange(len(SIZES)) == kind, each, 1)[:, None] for each in factors
            )
            costs = [self.study.cost_with_foresight(np.minimum(sizes, caps)) for sizes in scaled]
            columns[SIZES[kind]] = pd.Series(costs, factors)
        return pd.DataFrame(columns).rename_axis("factor")

    def plot(self) -> "Figure":
        """How flat the optimum is: `flatness`, less `optimum_cost`."""
        from evshare.evaluate.report.sizing_figure import flatness_figure  # matplotlib is slow to load

        return flatness_figure(self.flatness, self.optimum_cost, self.scenario.currency)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        about = {
            "kind": KIND,
            "format": FORMAT,
            "scenario": self.scenario.name,
            "currency": self.scenario.currency,
        }
        keys = "episodes", "investment", "saving", "payback_years", "optimum_cost", "half_size_cost", "notes"
        tables = {"sizes": self.sizes.to_dict("index"), "yearly": self.yearly.to_dict("index")}
        return about | tables | {key: getattr(self, key) for key in keys}

    def _repr_html_(self) -> str:
        header, *rows = wording.size_rows(self)
        lines = [*wording.answer(self), *wording.on_the_optimum(self), *self.notes]
        return card(wording.title(self), pd.DataFrame(rows, columns=header), lines, index=False)

    def __repr__(self) -> str:
        return wording.describe(self)
