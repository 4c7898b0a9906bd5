"""What a study works with, and what it hands back."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

from evshare.data import Scenario
from evshare.errors import EvshareError
from evshare.evaluate.api import play
from evshare.evaluate.dispatch import Runner
from evshare.evaluate.report.page import Section
from evshare.evaluate.request import labelled_policies
from evshare.evaluate.saving.csv_tables import write_csv
from evshare.evaluate.scoring.comparison import Comparison

B1, B2, B3, B4, PROPOSED = "greedy", "greedy-sharing", "mpc", "offline", "lyapunov-admm"


class Claim(NamedTuple):
    claim: str
    paper: str  # the paper's evidence
    ours: str
    held: bool | None  # None where this scenario cannot show it


@dataclass
class Finding(Section):
    """A study's part of the page, and its verdicts."""

    claims: list[Claim] = field(default_factory=list)
    failure: str | None = None

    def claim(self, claim: str, ours: str, held: Any, paper: str = "in its figure") -> None:
        self.claims.append(Claim(claim, paper, ours, None if held is None else bool(held)))

    def data(self, name: str, table: pd.DataFrame) -> None:
        """Keep the numbers behind a figure or a table, as CSV."""
        write_csv(table.reset_index(), self.figures / f"{name}.csv")


@dataclass(frozen=True)
class Lab:
    scenario: Scenario
    episodes: list[int]
    runner: Runner

    def compare(
        self, *policies: str, options: str = "", sharing: str = "links", regret: bool = False
    ) -> Comparison:
        """`options` apply to each policy, and stay out of its label. A study needs all, so none may fail."""
        labelled = labelled_policies({policy: policy + options for policy in policies})
        result = play(self.scenario, labelled, self.episodes, [0], sharing, self.runner, regret=regret)
        if result.failures:
            raise EvshareError(result.failure_messages()[0])
        return result
