"""Whether a group of stations would pay less on its own than it is billed: the tables, and the same in words."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from evshare.evaluate.scoring.quantities import money

RULES = ("mid_market", "nash", "shapley", "least_core")  # the columns of bills that divide the cost
NOISE = 1e-5  # of the costs alone: reruns that should cost the same differ by less
TIE = 1e-9  # likewise: gains that are equal but for rounding
MOST_NAMED = 6
MOST_SPELT_OUT = 30  # stations; beyond, their groups number over a billion
CAPTION = (
    "Under each rule, the group that gains most by leaving. At 0 or less, no checked group has a reason to."
)
AS_SETTLED = "Mid market is the bill as the trades were settled, whatever set their price."


def group_table(groups: Iterable[tuple[Sequence[str], float]]) -> pd.DataFrame:
    """A row for each group's members and cost. A name can hold a plus sign, so programs should read `members`."""
    table = pd.DataFrame([(tuple(members), cost) for members, cost in groups], columns=["members", "cost"])
    return table.set_axis(pd.Index(table["members"].map(" + ".join), name="group"))


def stability_table(bills: pd.DataFrame, group_costs: pd.DataFrame) -> pd.DataFrame | None:
    """For each policy and rule, the group that gains most by leaving; of equals, the first listed."""
    rows = {}
    for policy, groups in group_costs.groupby("policy", sort=False):
        own = bills.xs(policy)
        parts = groups[groups["members"].map(len) < len(own)].droplevel("policy")
        if parts.empty:
            return None  # one station has nobody to leave
        place = {name: i for i, name in enumerate(own.index)}
        places = [[place[name] for name in members] for members in parts["members"]]
        for rule in own.columns.intersection(RULES):
            amounts = own[rule].to_numpy()
            billed = np.array([amounts[each].sum() for each in places])
            gains = billed - parts["cost"].to_numpy()
            k = np.argmax(gains >= gains.max() - TIE * own["alone"].abs().sum())
            members, cost = parts.iloc[k]
            rows[policy, rule] = parts.index[k], members, billed[k], cost, gains[k], len(parts)
    columns = ["group", "members", "billed", "cost", "gain", "groups_checked"]
    index = pd.MultiIndex.from_tuples(list(rows), names=["policy", "rule"])
    return pd.DataFrame(list(rows.values()), index, columns)


def stability_rows(stability: pd.DataFrame, names: Sequence[str]) -> list[list[str]]:
    rows = [["policy", "rule", "group", "billed", "on its own", "gain by leaving", "groups checked"]]
    for (policy, rule), _, members, *amounts, checked in stability.itertuples():
        words = [policy, rule.replace("_", " "), _named(members, names)]
        rows.append([*words, *map(money, amounts), _of_all(checked, len(names))])
    return rows


def stability_notes(
    stability: pd.DataFrame, bills: pd.DataFrame, currency: str, nil_cost: float
) -> Iterator[str]:
    """A note on each policy with bills that some group would leave, and one on the groups that were not checked."""
    names = list(bills.index.unique("station"))
    for policy, rules in stability.groupby("policy", sort=False):
        noise = max(nil_cost, NOISE * bills.xs(policy)["alone"].abs().sum())
        unstable = rules[rules["gain"] > noise].droplevel("policy")
        if unstable.empty:
            continue
        cases = [
            f"{_named(row.members, names)} by {_some_money(row.gain)} {currency} under {row.Index}"
            for row in unstable.itertuples()
        ]
        if "least_core" not in bills:
            remedy = 'bills="core" (--bills core) finds the bills that leave any group least to gain.'
        elif "least_core" in unstable.index:
            remedy = "No way of dividing this cost is stable."
        else:
            remedy = "Under least_core, no checked group would."
        yield f"{policy}: a group of stations would pay less on its own: {'; '.join(cases)}. {remedy}"
    yield from unchecked(stability, len(names))


def unchecked(stability: pd.DataFrame, stations: int) -> Iterator[str]:
    """What was checked, unless that is every group. It is the same for each policy."""
    checked, rules = int(stability["groups_checked"].iloc[0]), stability.index.unique("rule")
    if checked == 2**stations - 2:
        return
    which, fix = "single stations only", 'bills="core" (--bills core) checks larger ones too.'
    if "shapley" in rules:
        which = "single stations, " + "all but any one, " * ("least_core" in rules)
        which += "and those before or after any point in a sampled order of joining"
        fix = "least_core rests on the checked ones alone. " * ("least_core" in rules)
        fix += "Raise shapley_samples to check more."
    yield (
        f"The bills were checked against {_of_all(checked, stations)} groups that could leave: {which}. "
        f"An unchecked group could gain more. {fix}"
    )


def _of_all(checked: int, stations: int) -> str:
    """Nobody and everybody are not groups that could leave."""
    return f"{checked:,} of " + (
        f"{2**stations - 2:,}" if stations <= MOST_SPELT_OUT else f"2^{stations} - 2"
    )


def _named(members: Sequence[str], names: Sequence[str]) -> str:
    if len(members) <= MOST_NAMED:
        return " + ".join(members)
    if len(others := [name for name in names if name not in members]) <= MOST_NAMED:
        return f"all but {', '.join(others)}"
    return f"{' + '.join(members[: MOST_NAMED - 1])} + {len(members) - MOST_NAMED + 1:,} more"


def _some_money(amount: float) -> str:
    """An amount that is not nothing must not read as 0.00."""
    return money(amount) if amount >= 0.01 else f"{amount:.2g}"
