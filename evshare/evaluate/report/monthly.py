"""The sections of the page for bills by the month."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from evshare.evaluate.report import answer
from evshare.evaluate.report.page import Section
from evshare.evaluate.report.style import GREY, MOST_PANELS, OTHER_COLOURS, PALE, finished, panels, short
from evshare.evaluate.scoring import monthly_text
from evshare.evaluate.scoring.comparison import Comparison
from evshare.evaluate.scoring.quantities import COMPONENTS, Component, money
from evshare.evaluate.scoring.service import caveat

BILL_PARTS = {"demand_charge": COMPONENTS["demand_charge"], "fixed_charge": Component("fixed charges", PALE)}
MOST_LABELS = 13
MOST_STATEMENTS = 100  # stations


def add_months(section: Section, result: Comparison) -> None:
    if result.by_month is None:
        return
    policy, currency = answer.featured(result), result.scenario.currency
    months = result.by_month.groupby(["policy", "month"], sort=False)
    sums = months.sum()
    bills, days = sums["bill"], months["days"].max()[policy].sum()
    words = (
        f"Under {policy}, the bills of these {days:,.0f} days come to {money(bills[policy].sum())} {currency}"
    )
    if policy in result.bill_savings:
        words += f", against {money(result.bill_savings[policy]['uncontrolled'])} uncontrolled"
        words += " and with no meters netted" * (monthly_text.unnetted_start(result) is not None)
    elif (plain := result.uncontrolled_label) and plain != policy:
        words += f", against {money(bills[plain].sum())} uncontrolled"
    section.text(
        " ".join([f"{words}{caveat(result, policy, 'and')}.", *monthly_text.savings_sentences(result)]),
        "lead",
    )
    if result.system.grid.rows:
        penalty = f"{money(result.total(policy, 'excess_cost'))} {currency}"
        section.text(
            f"The price of excess is a penalty, and is in no bill. Under {policy} it comes to {penalty}."
        )
    caption = "The bill of each month, for all stations together."
    section.figure("months", _bills(result, policy, sums), caption)
    if result.savings:
        basis = "on the bills" if result.bill_savings else "in adjusted cost"
        caption = f"What each part saves {basis}, when it is added to those on its left."
        section.figure("savings", _savings(result), caption)
    section.table(
        monthly_text.month_bills(result), f"Each month's bill for all stations together, in {currency}"
    )


def add_statements(section: Section, result: Comparison) -> None:
    if result.by_month is None:
        return
    policy, names = monthly_text.stated_policy(result, answer.featured(result)), result.scenario.names
    section.text(
        f"What each station pays under {policy}, in {result.scenario.currency}. Each amount is rounded to the cent. "
        "The file statements.csv has every policy"
        + f" and station; these are the first {MOST_STATEMENTS} of {len(names):,}"
        * (len(names) > MOST_STATEMENTS)
        + "."
    )
    header, *rows = monthly_text.statement_rows(result, policy)
    for name in names[:MOST_STATEMENTS]:
        own = [header[1:], *(row[1:] for row in rows if row[0] == name)]
        section.table(own, name, folded=len(names) > MOST_PANELS)
    section.text(" ".join(monthly_text.statement_legend(result, policy)), "small")


def _bills(result: Comparison, policy: str, sums: pd.DataFrame) -> Figure:
    """`sums` has a row for each policy and month."""
    own, (axes,) = sums.loc[policy], panels(1, 1.7)
    at, parts = np.arange(len(own)), own[[key for key in BILL_PARTS if key in own]]
    energy = (own["bill"] - parts.sum(axis=1)).to_numpy()
    axes.bar(at, energy, color=COMPONENTS["grid"].colour)[0].set_gid(COMPONENTS["grid"].label)
    bottom = energy.clip(min=0)
    for key in parts:
        axes.bar(at, own[key], bottom=bottom, color=BILL_PARTS[key].colour)[0].set_gid(BILL_PARTS[key].label)
        bottom = bottom + own[key].to_numpy()
    if (plain := result.uncontrolled_label) and plain != policy:
        axes.plot(at, sums.loc[plain, "bill"], "_", color=GREY, markersize=10, mew=1.5, gid="uncontrolled")
    every = -(-len(at) // MOST_LABELS)
    axes.set_xticks(at[::every], own.index[::every], rotation=45, ha="right", rotation_mode="anchor")
    axes.grid(visible=False, axis="x")
    return finished(axes, title=short(policy), ylabel=f"Bill ({short(result.scenario.currency, 10)})")


def _savings(result: Comparison) -> Figure:
    ((policy, steps),) = monthly_text.saving_steps(result).items()
    costs, (axes,) = np.array(list(steps.values())), panels(1, 1.85)
    names = [monthly_text.step_name(result, step).replace(" ", "\n") for step in steps]
    names[0] += ",\nalone" * result.system.nets_meters  # its meters would be netted too
    heights = np.array([costs[0], *np.diff(costs), costs[-1]])
    colours = [GREY, *np.where(np.diff(costs) <= 0, OTHER_COLOURS[1], OTHER_COLOURS[2]), OTHER_COLOURS[0]]
    bottoms = np.array([0, *costs[:-1], 0])
    axes.bar(at := np.arange(len(heights)), heights, bottom=bottoms, color=colours)
    for k, top in enumerate(np.maximum(bottoms, bottoms + heights)):
        label = f"{heights[k]:{'+' * (0 < k < len(costs))},.0f}"
        axes.annotate(label, (k, top), (0, 2), textcoords="offset points", ha="center")
    axes.set_xticks(at, [*names, short(policy, 14)])
    axes.set_ylabel(f"{'Bill' if result.bill_savings else 'Cost'} ({short(result.scenario.currency, 10)})")
    axes.set_ylim(top=axes.get_ylim()[1] + 0.08 * np.ptp(axes.get_ylim()))
    axes.grid(visible=False, axis="x")
    return finished(axes)
