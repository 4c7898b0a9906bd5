"""What `compare` returns."""

from typing import Any

from evshare.evaluate.scoring.service import shortfalls
from evshare.evaluate.scoring.tables import Tables
from evshare.evaluate.scoring.text import describe

KIND, FORMAT = "results", 3


class Comparison(Tables):
    """The `Tables` of a comparison, which also print as text and as JSON."""

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "kind": KIND,
            "format": FORMAT if self.scenario.format == FORMAT else 1 + self.system.is_real,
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
        } | self._monthly()

    def _monthly(self) -> dict[str, Any]:
        if self.by_month is None:
            return {}
        return {"by_month": self.by_month.reset_index().to_dict("records"), "savings": self.savings}

    def _details(self, policy: str) -> dict[str, Any]:
        return {
            "stations": self.by_station.loc[policy].to_dict("index"),
            "runs": [
                {"episode": run.episode, "seed": run.seed, **run.scores, "diagnostics": run.diagnostics}
                for run in self.runs_of(policy)
            ],
        }

    def __repr__(self) -> str:
        return describe(self, shortfalls(self))
