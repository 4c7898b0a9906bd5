"""What `size` returns."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from evshare.data.inspecting.card import card
from evshare.evaluate.investment import wording
from evshare.evaluate.investment.findings import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KIND, FORMAT = "sizes", 1


class Sizing(Findings):
    """What `size` returns. It prints as text, and amounts are in the scenario's currency.

    Attributes:
        scenario: The `Scenario` as built.
        sizes: A row for each station, with `battery_kwh`, `battery_kw`, `pv_kw` and the `investment`. Equipment that
            had no price is listed as the scenario has it, and is in no investment.
        yearly: What a year costs under `adaptive`, in the rows "none" and "built": the `bill`, `wear_and_penalties`,
            the `annuity` and their `total`. Where they apply, also the share of the vehicles' energy that is
            `delivered`, `excess_kwh` and `lost_load_kwh`.
        optimum_cost: That total as built, with the future known.
        notes: What was assumed, and what is left out.
    """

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
        keys = "episodes", "investment", "saving", "payback_years", "optimum_cost", "notes"
        tables = {"sizes": self.sizes.to_dict("index"), "yearly": self.yearly.to_dict("index")}
        return about | tables | {key: getattr(self, key) for key in keys}

    def _repr_html_(self) -> str:
        header, *rows = wording.size_rows(self)
        lines = [*wording.answer(self), *wording.on_the_optimum(self), *self.notes]
        return card(wording.title(self), pd.DataFrame(rows, columns=header), lines, index=False)

    def __repr__(self) -> str:
        return wording.describe(self)
