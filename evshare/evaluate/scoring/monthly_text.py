"""Bills by the month in words and plain tables: the stations' sum, each one's statements, and what each part saves."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from evshare.data.inspecting.tariff_summary import charge_times
from evshare.evaluate.scoring.quantities import Rows, column_heading, money
from evshare.evaluate.scoring.tables import Tables

RULES = {"nash": "Nash bargaining", "shapley": "Shapley values", "core": "the least core"}


def month_names(result: Tables) -> dict[str, str]:
    """A month that is played in part says so."""
    assert result.by_month is not None
    played = result.by_month["days"].groupby("month").max()
    return {
        name: f"{name} ({days:.3g} day{'s' * (round(days, 2) != 1)})"
        if days < pd.Period(name).days_in_month - 0.05
        else name
        for name, days in zip(played.index, played.tolist(), strict=True)
    }


def month_bills(result: Tables) -> Rows:
    """What all stations together pay in each month under each policy."""
    assert result.by_month is not None
    bills = result.by_month["bill"].groupby(["month", "policy"]).sum().unstack()[result.policies]
    bills = bills.rename(month_names(result))
    bills.loc["total"] = bills.sum()
    return [["bill", *result.policies], *([name, *map(money, row)] for name, row in bills.iterrows())]


def stated_policy(result: Tables, featured: str) -> str:
    """The one whose statements are shown: the featured one, unless only others have fair shares."""
    split = [] if result.fair_shares is None else list(result.fair_shares.index.unique("policy"))
    return split[0] if split and featured not in split else featured


def _own(result: Tables, policy: str) -> pd.DataFrame:
    """Without the columns that hold nothing at any station."""
    assert result.statements is not None
    own = result.statements.loc[policy].dropna(axis=1)
    return own.drop(columns=[key for key in ("fixed_charge", "trades") if not own[key].round(2).any()])


def statement_rows(result: Tables, policy: str, by_month: bool = True) -> Rows:
    """Station by station: each month, and their total."""
    own, months = _own(result, policy), month_names(result) if by_month else {}
    rows = [["station", "month", *map(column_heading, own.columns)]]
    for station in result.scenario.names:
        lines = own.xs(station, level="station")
        rows += [[station, name, *map(money, lines.loc[month])] for month, name in months.items()]
        rows += [[station, "total", *map(money, lines.sum())]] * (len(months) != 1)
    return rows


def statement_legend(result: Tables, policy: str) -> Iterator[str]:
    own, scenario = _own(result, policy), result.scenario
    for number, charge in enumerate(scenario.demand_charges, 1):
        price = "" if scenario.has_own_tariffs else f"{charge.per_kw_month:g} per kW; "
        yield f"Demand charge {number}: {price}{charge_times(charge)}."
    if "trades" in own:
        yield "Trades are what a station pays for shared energy, with any fee. Below zero, it earns."
    if "fair_share" not in own or result.bills is None:
        return
    rule = RULES[str(result.billing["bills"])]
    yield f"Alone is the bill with no sharing. Fair shares divide each month's bills by {rule}."
    yield "To reach its fair share, a station pays the others what it has to settle."
    totals = result.bills.loc[policy].sum()
    if unbilled := round(totals["mid_market"] - totals["alone"] - (own["bill"] - own["alone"]).sum(), 2):
        yield (
            f"Sharing also {'raises' if unbilled > 0 else 'lowers'} wear, penalties and other costs that nobody is "
            f"paid by {money(abs(unbilled))}. Fair shares leave that out."
        )


def step_name(result: Tables, step: str) -> str:
    """Without vehicles, all that is left to control is shedding and curtailing."""
    return (
        "load control" if step == "smart_charging" and not result.system.chargers else step.replace("_", " ")
    )


def saving_steps(result: Tables) -> dict[str, dict[str, float]]:
    """The bill at each step, in whole cents so that the parts add up. Results of 0.3 have only the adjusted cost."""
    steps = result.bill_savings or result.savings
    return {policy: {step: round(cost, 2) for step, cost in costs.items()} for policy, costs in steps.items()}


def savings_sentences(result: Tables) -> Iterator[str]:
    for policy, costs in saving_steps(result).items():
        names = ["the " * (step == "battery") + step_name(result, step) for step in costs]
        saved = zip(names[1:], -np.diff(list(costs.values())), strict=True)
        parts = [
            f"{step} {'saves' if amount >= 0 else 'costs'} {money(abs(amount))}" for step, amount in saved
        ]
        yield f"Added one by one to {policy}, {', '.join(parts[:-1])}{' and ' * (len(parts) > 1)}{parts[-1]}."
        yield (
            "Bills leave out wear, penalties and the energy left in the batteries."
            if result.bill_savings
            else "These parts are in adjusted cost, so they differ from the change in the bills."
        )


def unnetted_start(result: Tables) -> float | None:
    """Where the savings start from `uncontrolled` with no meters netted, which costs more than in the tables."""
    starts = [costs["uncontrolled"] for costs in saving_steps(result).values() if "sharing" in costs]
    return starts[0] if starts and result.scenario.nets_meters else None
