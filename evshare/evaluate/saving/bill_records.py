"""The bills and the groups' costs in results.json, and whether they agree with each other and with the runs."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field, FiniteFloat

from evshare.evaluate.saving.validation import Record, adds_up
from evshare.evaluate.scoring.settlement import exact_shapley
from evshare.evaluate.scoring.stability import RULES, group_table, stability_table


class _Bill(Record):
    policy: str
    station: str
    alone: FiniteFloat
    mid_market: FiniteFloat
    nash: FiniteFloat
    shapley: FiniteFloat = 0.0
    shapley_error: FiniteFloat = 0.0
    least_core: FiniteFloat = 0.0


class _Group(Record):
    policy: str
    members: list[str] = Field(min_length=1)
    cost: FiniteFloat


class _Leaver(Record):
    gain: FiniteFloat
    groups_checked: int


class _Statement(Record):
    policy: str
    month: str
    station: str
    alone: FiniteFloat | None = None
    fair_share: FiniteFloat | None = None


class BillRecords(Record):
    bills: Annotated[list[_Bill], Field(min_length=1)] | None
    group_costs: list[_Group] = Field(default_factory=list)  # records from before 0.4 lack these two
    stability: list[_Leaver] | None = None
    statements: list[_Statement] = Field(default_factory=list)

    def fair_shares(self, by_month: pd.DataFrame | None) -> pd.DataFrame | None:
        """Raises ValueError unless they divide each month's bills between its stations."""
        if not (rows := [each.model_dump() for each in self.statements if each.fair_share is not None]):
            return None
        table = pd.DataFrame(rows).set_index(["policy", "month", "station"])
        if by_month is None:
            raise ValueError("it has statements, but no bills by the month")
        bills = by_month["bill"][by_month.index.isin(table.index.unique("policy"), "policy")]
        if not table.index.equals(bills.index):
            raise ValueError("its statements are not those of its months and stations")
        left = (table["fair_share"] - bills).groupby(["policy", "month"]).sum()
        if table.isna().any(axis=None) or not adds_up(left.abs(), 0, bills.abs().sum()):
            raise ValueError("the fair shares of its statements do not divide each month's bills")
        return table

    def bill_tables(
        self, names: Sequence[str], costs: dict[str, float]
    ) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
        """`bills` and `group_costs`. Raises ValueError unless they divide each policy's cost between these stations."""
        if self.bills is None:
            if self.group_costs or self.stability:
                raise ValueError("it has the costs of groups, but no bills")
            return None, None
        table = pd.DataFrame([bill.model_dump(exclude_unset=True) for bill in self.bills])
        for label, own in table.groupby("policy"):
            rules, size = own.filter(RULES), own["alone"].abs().sum()
            if (
                label not in costs
                or list(own["station"]) != list(names)
                or own.isna().any(axis=None)
                or not all(adds_up(rules[rule].to_numpy(), costs[label], size) for rule in rules)
            ):
                raise ValueError(f"the bills of {label} do not divide its cost between the stations")
        bills = table.set_index(["policy", "station"])
        has_groups = self.group_costs or self.stability or "least_core" in bills
        return bills, self._group_costs(bills) if has_groups else None

    def _group_costs(self, bills: pd.DataFrame) -> pd.DataFrame:
        tables = {}
        for label in dict.fromkeys([*bills.index.unique("policy"), *(g.policy for g in self.group_costs)]):
            groups = [(each.members, each.cost) for each in self.group_costs if each.policy == label]
            if label not in bills.index.unique("policy") or not _gave(groups, bills.xs(label)):
                raise ValueError(f"the group_costs of {label} are not those that its bills come from")
            tables[label] = group_table(groups)
        group_costs = pd.concat(tables, names=["policy"])
        table = stability_table(bills, group_costs)
        found = [] if table is None else table[["gain", "groups_checked"]].to_numpy()
        saved = [(each.gain, each.groups_checked) for each in self.stability or ()]
        if len(saved) != len(found) or not np.allclose(saved, found, 0, 1e-9 * bills["alone"].abs().sum()):
            raise ValueError("its stability does not follow from its bills and group_costs")
        return group_costs


def _gave(groups: list[tuple[list[str], float]], bills: pd.DataFrame) -> bool:
    """Whether these are distinct groups of the stations, whose costs give one policy's bills."""
    place, count = {name: i for i, name in enumerate(bills.index)}, len(bills)
    if any(len(place.keys() & members) != len(members) for members, _ in groups):
        return False
    costs = {frozenset(place[name] for name in members): cost for members, cost in groups}
    found = [costs.get(frozenset(each), np.nan) for each in (*([i] for i in range(count)), range(count))]
    saved = [*bills["alone"], bills["mid_market"].sum()]
    if "shapley" in bills and "shapley_error" not in bills:
        found += list(exact_shapley(count, lambda group: costs.get(group, np.nan) if group else 0.0))
        saved += list(bills["shapley"])
    return len(costs) == len(groups) and np.allclose(found, saved, 0, 1e-9 * np.abs(saved).sum())
