"""A first look: the main policies on some test weeks of two synthetic scenarios."""

import textwrap
from collections.abc import Iterable
from pathlib import Path

from loky import cpu_count

from evshare.catalog import PAPER_POLICIES
from evshare.data import Scenario, load_scenario
from evshare.evaluate.api import complete, play
from evshare.evaluate.bills import Billing
from evshare.evaluate.dispatch import Runner
from evshare.evaluate.processes import Workers
from evshare.evaluate.report import answer
from evshare.evaluate.request import chosen_episodes, labelled_policies
from evshare.evaluate.saving.folder import check_results_folder, save_results
from evshare.evaluate.scoring.comparison import Comparison
from evshare.evaluate.scoring.service import advice, caveat
from evshare.evaluate.scoring.text import aligned, heading, money, percent

# On a first run, two processes compile different code for the first two policies of the first scenario.
POLICIES = {
    "workplace": [
        "uncontrolled",
        "adaptive",
        "offline",
        "mpc",
        "lyapunov-admm",
        "edf",
        "llf",
        "greedy",
        "greedy-sharing",
    ],
    "paper": ["adaptive", *PAPER_POLICIES],
}
BILLED = "adaptive"
SEASONS = slice(1, None, 3)  # of the test weeks: in February, May, August and October
SLOWEST = "mpc"  # it solves a program in every slot
SHORTENED = (
    "The demo plays {} of the {} test weeks, one in each season. evshare demo --all-weeks plays all, and adds "
    "mpc, which is left out here for its slowness."
)
MOST_JOBS = 8
COLUMNS = 100
LEGEND = (
    "The data is synthetic. Saving is against greedy, and gap is to the optimum. Captured is the share of the "
    "possible saving over uncontrolled. * sees the future."
)


def run(out: Path, all_weeks: bool = False) -> list[Comparison]:
    """Each scenario's results go to a folder of its name.

    `paper` is the lighter one, and has a process of its own. On a first run, that process compiles the controllers
    while the others wait for the step of `workplace`. At the end, the two reports are drawn side by side.
    """
    for name in POLICIES:
        check_results_folder(out / name)
    paper, workplace = load_scenario("paper"), load_scenario("workplace")
    with Workers() as beside:
        process = beside.pool(paper, 1)
        playing = process.submit(_compared, paper, all_weeks, out, jobs=1)
        heavier = _compared(workplace, all_weeks, out, jobs=min(max(cpu_count(), 2), MOST_JOBS))
        drawing = process.submit(save_results, lighter := playing.result(), out / "paper", every_slot=False)
        save_results(heavier, out / "workplace", every_slot=False)
        drawing.result()
    return [lighter, heavier]


def _compared(scenario: Scenario, all_weeks: bool, out: Path, jobs: int) -> Comparison:
    tests, names = scenario.episodes("test"), POLICIES[scenario.name]
    labelled = labelled_policies([name for name in names if all_weeks or name != SLOWEST])
    episodes, notes = chosen_episodes(scenario, tests if all_weeks else tests[SEASONS])
    if not all_weeks:
        notes.append(SHORTENED.format(len(episodes), len(tests)))
    runner = Runner(jobs, folder=out / scenario.name, progress=jobs > 1)
    with runner.workers:
        result = play(scenario, labelled, episodes, [0], "links", runner)
        result.notes += notes
        complete(result, {BILLED: labelled[BILLED]}, Billing("nash"), runner)
    return result


def _verdict(result: Comparison) -> str:
    name, best = result.scenario.name, answer.winner(result)
    promises = " ".join([*answer.breaches(result), *result.failure_messages()]) or "Every promise was kept."
    if best is None or result.uncontrolled_cost is None:
        return f"{name}: {answer.headline(result)} {promises}"
    scores = result.scores(best)
    saved = f"{money(result.uncontrolled_cost - scores['adjusted_cost'])} {result.scenario.currency}"
    return (
        f"{name}: {best} is the cheapest{' online policy' * (not scores['sees_future'])}. It saves {saved} over "
        f"uncontrolled, {percent(scores['captured'])} of the possible saving{caveat(result, best)}. {promises}"
    )


def brief(results: Iterable[Comparison]) -> str:
    """The answers first, and then one short table for each comparison."""
    verdicts, tables, fewer = [], [], list[str]()
    for result in results:
        fewer = [text for text in result.notes if "--all-weeks" in text]
        verdicts.append(textwrap.fill(_verdict(result), COLUMNS, subsequent_indent="  "))
        title = heading(result.scenario, result.episodes, most_listed=4)
        best = answer.featured(result)
        facts = [
            answer.worth_of_sharing(result, BILLED),
            *[advice(result.scenario)] * bool(result.short_kwh(best)),
        ]
        lines = [textwrap.fill(fact, COLUMNS) for fact in facts if fact]
        tables.append("\n".join([title, aligned(answer.ranking_table(result)), *lines]))
    return "\n\n".join(
        [
            "\n".join(verdicts),
            *tables,
            textwrap.fill(" ".join([*fewer, LEGEND]), COLUMNS, break_on_hyphens=False),
        ]
    )
