"""What `compare` returns."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from evshare.data.inspecting.card import card
from evshare.errors import check_choice
from evshare.evaluate.report import answer
from evshare.evaluate.report.latex import latex_bills, latex_regret, latex_table
from evshare.evaluate.scoring.own_rule import Rule, settled, trade_table
from evshare.evaluate.scoring.regret import response_of
from evshare.evaluate.scoring.service import shortfalls
from evshare.evaluate.scoring.tables import Tables
from evshare.evaluate.scoring.text import describe, heading, legend, price_ranges
from evshare.interests.best_response import Response

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KIND, FORMAT = "results", 4


class Comparison(Tables):
    """What `compare` returns: tables of scores, each run's trajectory, and figures and a table for a paper.

    Costs are sums over episodes, and means over seeds. It prints as text, and shows its ranking in a notebook.
    """

    def plot(self, kind: str = "paired-differences") -> "Figure":
        """One of the report's figures, 3.5 inches wide. Save it with its `savefig`; a PDF or an SVG is all vector.

        | `kind` | Shows |
        |---|---|
        | "paired-differences" | the ranking: each policy's cost less the baseline's, with intervals and the bound |
        | "cost-components" | where each policy's money goes |
        | "cumulative-cost", "cost-difference" | cost over time; and the same less the baseline's |
        | "episode-differences" | cost less the baseline's, episode by episode |
        | "inputs", "stored-energy", "shedding", "sharing" | the first episode, slot by slot |
        | "limits", "local-prices" | the same for a shared grid: each limit's load and room; the optimum's prices |
        | "feeder" | its tree, with each bus's lowest voltage |
        """
        from evshare.evaluate.report.plots import plot  # matplotlib is slow to load

        return plot(self, kind)

    def to_latex(self, table: str = "ranking") -> str:
        """The ranking as a `tabular` that needs no package: adjusted cost, gap, saving captured and energy delivered.

        A shared grid adds the excess, and a feeder the lowest voltage. A column with no figures is left out. Footnotes
        mark policies that see the future or break a constraint. For other columns, use pandas on `summary`.

        With bills, `table` can also be "bills" or "stability"; and with regret, "regret".
        """
        check_choice("table", table, ("ranking", "bills", "stability", "regret"))
        if table == "regret":
            return latex_regret(self)
        return latex_table(self) if table == "ranking" else latex_bills(self, table)

    def trades(self, policy: str) -> pd.DataFrame:
        """A row for each slot in which a link carried energy, or a community netted some.

        | Column | Holds |
        |---|---|
        | `episode`, `seed`, `time` | when |
        | `buyer`, `seller` | with links, their names |
        | `kwh`, `price` | what was traded, and what a kWh earned its seller |
        | `bid`, `ask` | the buyer's price less the fee, and the seller's; over the grid, of the last pair that met |
        | `surplus_kwh`, `deficit_kwh` | the stations' totals before they traded |
        """
        return trade_table(self, policy)

    def settle(self, policy: str, rule: Rule) -> pd.DataFrame:
        """Each station's `sharing`, `total_cost` and `adjusted_cost`, had a rule of your own priced the same trades.

        `rule` takes the table of `trades`, and returns a price for each row, or one for all. Buyers still pay the fee.
        """
        return settled(self, policy, rule)

    def best_response(
        self, policy: str, station: str, episode: int | None = None, seed: int | None = None
    ) -> Response:
        """With `regret=True`: what gives a station its best cost in an episode, by default the first.

        It has that `cost`, and `actions`, with a row for each slot. They are the station's own, as in `station_env`
        with an entry for each charger.
        """
        return response_of(self, self.run_of(policy, episode, seed), station)

    def _repr_html_(self) -> str:
        header, *rows = answer.ranking_table(self)
        lines = [
            answer.headline(self),
            *answer.breaches(self),
            *self.failure_messages(),
            " ".join(legend(self)),
        ]
        title = heading(self.scenario, self.episodes, len(self.seeds), most_listed=4)
        return card(title, pd.DataFrame(rows, columns=header), [*lines, *self.notes], index=False)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        always = {
            "kind": KIND,
            "format": self._format(),
            "scenario": self.scenario.name,
            "currency": self.scenario.currency,
            "episodes": self.episodes,
            "seeds": self.seeds,
            "sharing": self.sharing,
            "charging": self.charging,
            "forecast_hours": self.forecast_hours,
            "forecast": self.forecast,
            "uncontrolled_cost": self.uncontrolled_cost,
            "uncontrolled_kwh": self.uncontrolled_kwh,
            "lower_bound": self.lower_bound,
            "policies": {policy: self.scores(policy) | self._details(policy) for policy in self.policies},
            "specs": self.specs,
            "bills": None if self.bills is None else self.bills.reset_index().to_dict("records"),
            "billing": self.billing,
            "failures": self.failures,
            "tracebacks": self.tracebacks,
            "notes": self.notes,
        }
        regret = {} if self.regret is None else {"regret": self.regret.reset_index().to_dict("records")}
        return always | self._monthly() | self._shared_grid() | self._groups() | regret

    def _format(self) -> int:
        """The oldest whose readers get every figure right. They skip keys that they lack, but must not drop a rule."""
        if self.bills is not None and "least_core" in self.bills:
            return max(self.scenario.format, 4)
        if self.scenario.format > 2:
            return self.scenario.format
        return 1 if self.is_the_papers_model else 2

    def _groups(self) -> dict[str, Any]:
        tables = {"group_costs": self.group_costs, "stability": self.stability}
        return {
            key: table.assign(members=table["members"].map(list)).reset_index().to_dict("records")
            for key, table in tables.items()
            if table is not None
        }

    def _shared_grid(self) -> dict[str, Any]:
        if self.by_limit is None:
            return {}
        tables = {
            "by_limit": self.by_limit,
            "limit_values": self.limit_values,
            "local_prices": price_ranges(self),
        }
        return {"uncontrolled_excess_kwh": self.uncontrolled_excess_kwh} | {
            key: None if table is None else table.reset_index().to_dict("records")
            for key, table in tables.items()
        }

    def _monthly(self) -> dict[str, Any]:
        if self.by_month is None or (statements := self.statements) is None:
            return {}
        return {
            "by_month": self.by_month.reset_index().to_dict("records"),
            "statements": statements.replace({np.nan: None}).reset_index().to_dict("records"),
            "savings": self.savings,
            "bill_savings": self.bill_savings,
        }

    def _details(self, policy: str) -> dict[str, Any]:
        return {
            "stations": self.by_station.loc[policy].to_dict("index"),
            "runs": [
                {"episode": run.episode, "seed": run.seed, **run.scores, "diagnostics": run.diagnostics}
                for run in self.runs_of(policy)
            ],
        }

    def __repr__(self) -> str:
        return describe(self, answer.featured(self), shortfalls(self))
