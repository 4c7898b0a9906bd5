"""A first look: the main policies on the test weeks of two synthetic scenarios."""

import textwrap
from collections.abc import Iterable

from evshare.catalog import PAPER_POLICIES
from evshare.evaluate.report import answer
from evshare.evaluate.scoring.comparison import Comparison
from evshare.evaluate.scoring.text import aligned, heading, money, percent

POLICIES = {
    "paper": [*PAPER_POLICIES, "adaptive"],
    "workplace": ["uncontrolled", "edf", "llf", *PAPER_POLICIES, "adaptive"],
}
COLUMNS = 100
LEGEND = (
    "The data is synthetic. Saving is against greedy, and gap is to the optimum. Captured is the share of the "
    "possible saving over uncontrolled. * sees the future."
)


def _verdict(result: Comparison) -> str:
    name, best = result.scenario.name, answer.winner(result)
    promises = " ".join([*answer.breaches(result), *result.failure_messages()]) or "Every promise was kept."
    if best is None or result.uncontrolled_cost is None:
        return f"{name}: {answer.headline(result)} {promises}"
    scores = result.scores(best)
    saved = f"{money(result.uncontrolled_cost - scores['adjusted_cost'])} {result.scenario.currency}"
    return (
        f"{name}: {best} is the cheapest{' online policy' * (not scores['sees_future'])}. It saves {saved} over "
        f"uncontrolled, {percent(scores['captured'])} of the possible saving. {promises}"
    )


def brief(results: Iterable[Comparison]) -> str:
    """The answers first, and then one short table for each comparison."""
    verdicts, tables = [], []
    for result in results:
        verdicts.append(textwrap.fill(_verdict(result), COLUMNS, subsequent_indent="  "))
        title = heading(result.scenario, result.episodes, most_listed=3)
        tables.append(f"{title}\n{aligned(answer.ranking_table(result))}")
    return "\n\n".join(["\n".join(verdicts), *tables, textwrap.fill(LEGEND, COLUMNS)])
