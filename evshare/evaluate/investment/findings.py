"""What `size` found, as figures. `Sizing` describes them, and shows them."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from evshare.arrays import Floats
from evshare.data import Scenario
from evshare.evaluate.investment.equipment import SIZES
from evshare.evaluate.investment.optimum import Study

FACTORS = (0.0, 0.5, 0.75, 1.0, 1.5, 2.0)


@dataclass(eq=False, repr=False)
class Findings:
    scenario: Scenario
    sizes: pd.DataFrame
    yearly: pd.DataFrame
    optimum_cost: float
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
