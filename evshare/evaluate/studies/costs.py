"""The five-way comparison of cost."""

import pandas as pd

from evshare.catalog import PAPER_POLICIES
from evshare.evaluate.report.sections import add_cumulative_cost, add_inputs, swatches
from evshare.evaluate.scoring.comparison import Comparison
from evshare.evaluate.scoring.text import as_rows, cost_table, money, percent
from evshare.evaluate.studies import published
from evshare.evaluate.studies.lab import B1, B2, B3, B4, PROPOSED, Finding, Lab


def costs(lab: Lab, found: Finding) -> None:
    result = lab.compare(*PAPER_POLICIES)
    found.text(
        "The paper's data is not published, so compare the orderings and the shares, not the amounts. Claims "
        "are judged on adjusted cost, which credits the energy left in the batteries; the paper has no such credit."
    )
    add_cumulative_cost(found, result)
    add_inputs(found, result)
    colours = swatches(result)
    found.table(_side_by_side(result), "Total cost, and its reduction from B1.", 2, colours=colours)
    found.table(cost_table(result, True), "Ours, by station and component.", 2, colours=colours)
    found.table(
        as_rows(published.COSTS), "The paper's, by station and component.", 2, folded=True, colours=colours
    )
    found.data("costs", result.by_station)
    _judge_totals(found, result.summary["adjusted_cost"])

    lead = (result.cumulative_cost[B2] - result.cumulative_cost[PROPOSED]).to_numpy()
    half_way, end = lead[len(lead) // 2], lead[-1]
    ours = f"in total cost, {money(half_way)} half-way and {money(end)} at the end"
    found.claim("The proposed controller's lead over B2 widens with time", ours, end > max(half_way, 0))


def _reduction(cost: pd.Series) -> pd.Series:
    return (cost[B1] - cost) / abs(cost[B1])


def _side_by_side(result: Comparison) -> list[list[str]]:
    header = ["policy", "in the paper", "its total", "its reduction", "our total", "our reduction"]
    rows = [[*header, "adjusted", "reduction"]]
    sides = published.TOTALS, result.summary["total_cost"], result.summary["adjusted_cost"]
    for policy, name in published.NAMES.items():
        cells = ((money(cost[policy]), percent(_reduction(cost)[policy], 2)) for cost in sides)
        rows.append([policy, name, *(cell for pair in cells for cell in pair)])
    return rows


def _judge_totals(found: Finding, cost: pd.Series) -> None:
    def cheaper(claim: str, policy: str, others: list[str]) -> None:
        paper, ours = (
            ", ".join(f"{money(side[each])} ({published.NAMES[each]})" for each in (policy, *others))
            for side in (published.TOTALS, cost)
        )
        tied = money(cost[policy]) == money(cost[others].min())
        found.claim(claim, ours, None if tied else cost[policy] < cost[others].min(), paper)

    cheaper("Sharing makes B2 cheaper than B1", B2, [B1])
    cheaper("B3 is cheaper than B1 and B2", B3, [B1, B2])
    cheaper("The proposed controller is cheaper than B3", PROPOSED, [B3])
    cheaper("B4 is the cheapest", B4, [B1, B2, B3, PROPOSED])
    paper, ours = (f"{percent(_reduction(side)[PROPOSED], 2)} below B1" for side in (published.TOTALS, cost))
    found.claim("The proposed controller is cheaper than B1", ours, cost[PROPOSED] < cost[B1], paper)
    cheaper("The proposed controller comes closest to B4", PROPOSED, [B1, B2, B3])
