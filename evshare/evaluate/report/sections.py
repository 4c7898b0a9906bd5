"""The page of a comparison, section by section."""

from pathlib import Path

import pandas as pd

from evshare.data.synthetic import SYNTHETIC
from evshare.evaluate.report import answer, cost_figures
from evshare.evaluate.report.page import Section, write_page
from evshare.evaluate.report.slot_figures import SlotFigures, inputs_by_episode
from evshare.evaluate.report.style import drawing, policy_looks
from evshare.evaluate.report.timeline import timeline_block
from evshare.evaluate.scoring import text
from evshare.evaluate.scoring.comparison import Comparison

FEW_EPISODES = 8  # below this, a percentile bootstrap is too sure of itself


def write_comparison_page(result: Comparison, file: Path, figures: Path) -> None:
    sections = []
    with drawing():
        for title, fill in SECTIONS.items():
            sections.append(section := Section(title, figures))
            fill(section, result)
    subtitle = text.heading(result.scenario, result.episodes, len(result.seeds))
    subtitle += f". {SYNTHETIC}" * (SYNTHETIC in result.notes)
    write_page(file, "Policies compared", subtitle, [s for s in sections if s.blocks])


def swatches(result: Comparison) -> dict[str, str]:
    looks = policy_looks(result.policies).items()
    return {name: look["color"] for policy, look in looks for name in (policy, text.marked(result, policy))}


def _first_episode(result: Comparison) -> str:
    return f"episode {result.episodes[0]}" + f", seed {result.seeds[0]}" * (len(result.seeds) > 1)


def _answer(section: Section, result: Comparison) -> None:
    section.text(answer.headline(result), "lead")
    if remarks := answer.remarks(result):
        section.text(" ".join(remarks))
    for line in [*answer.breaches(result), *result.failure_messages()]:
        section.text(line, "warning")
    if min(len(result.episodes), len(result.policies)) > 1:
        caption = (
            f"Cost per episode against {result.baseline}, with its 95% interval. Each tick is one episode."
        )
        section.figure("paired-differences", cost_figures.paired_differences(result), caption)
    costs = (
        result.by_station[list(result.system.components)].groupby("policy").sum().loc[answer.ranked(result)]
    )
    figure = cost_figures.components(costs.loc[:, costs.round(2).any()], result.scenario.currency)
    section.figure("cost-components", figure, "Where the money goes, over all episodes.")
    section.table(answer.ranking_table(result), " ".join(text.legend(result)), colours=swatches(result))


def _timeline(section: Section, result: Comparison) -> None:
    first = result.policies.index(answer.winner(result) or result.baseline)
    section.blocks.append(timeline_block(result) | {"policy": first})


def _of_its_devices(table: text.Table, result: Comparison) -> text.Table:
    """Without the columns of what the scenario lacks."""
    sheds = any(result.scenario.episode_window(episode).flexible_kwh.any() for episode in result.episodes)
    absent = ["shedding", "max shed", "promise"] * (not sheds) + ["battery"] * (
        not result.system.has_battery.any()
    )
    absent += ["sharing", "shared kWh"] * (not result.scenario.links)
    return [[cell for name, cell in zip(table[0], row, strict=True) if name not in absent] for row in table]


def add_cumulative_cost(section: Section, result: Comparison) -> None:
    caption = "Cost so far, with no credit for stored energy." + " The episodes stand end to end." * (
        len(result.episodes) > 1
    )
    section.figure("cumulative-cost", cost_figures.cumulative_cost(result), caption)
    if len(result.policies) > 1:
        figure = cost_figures.cumulative_cost(result, result.baseline)
        section.figure(
            "cost-difference", figure, f"The same, less the cost of {result.baseline}. Lower is cheaper."
        )


def _paired(section: Section, result: Comparison) -> None:
    if min(len(result.episodes), len(result.policies)) < 2:
        return
    section.text(
        "Every policy met the same episodes, so their costs are compared episode by episode. Intervals are 95% "
        "bootstrap intervals of the mean."
        + " With so few episodes they are too narrow."
        * (len(result.episodes) < FEW_EPISODES)
    )
    section.figure(
        "episode-differences", cost_figures.episode_differences(result), "The difference in each episode."
    )
    for baseline in dict.fromkeys([result.baseline, answer.winner(result) or result.baseline]):
        rows = [["policy", "mean", "95% interval", "cheaper in"]]
        for policy, mean, low, high, wins in result.paired(baseline).itertuples():
            interval = f"{text.money(low)} to {text.money(high)}"
            rows.append([policy, text.money(mean), interval, f"{wins} of {len(result.episodes)}"])
        section.table(rows, f"Adjusted cost per episode, less that of {baseline}.", colours=swatches(result))


def _costs(section: Section, result: Comparison) -> None:
    colours = swatches(result)
    section.table(
        _of_its_devices(text.cost_table(result, False), result),
        "All stations. Their payments to each other cancel.",
        colours=colours,
    )
    section.table(
        _of_its_devices(text.cost_table(result, True), result),
        "Each station. A negative cost is income.",
        2,
        colours=colours,
    )


def _energy(section: Section, result: Comparison) -> None:
    if table := text.energy_table(result):
        section.table(
            table,
            "Sums over the episodes. The peak is the highest import of any station.",
            colours=swatches(result),
        )


def add_inputs(section: Section, result: Comparison) -> None:
    caption = f"Prices, charging demand and PV in episode {result.episodes[0]}."
    caption += " A vehicle's request is spread over its stay." * bool(result.system.chargers)
    section.figure("inputs", SlotFigures(result).inputs(), caption)
    if len(result.episodes) > 1:
        section.figure("inputs-by-episode", inputs_by_episode(result), "The inputs of each episode.")


def _constraints(section: Section, result: Comparison) -> None:
    slots, when = SlotFigures(result), _first_episode(result)
    if any(station.battery for station in result.scenario.stations):
        caption = f"Stored energy against its bounds and the price, in {when}."
        section.figure("stored-energy", slots.stored_energy(), caption)
    if not result.system.is_real or result.scenario.episode_window(result.episodes[0]).flexible_kwh.any():
        caption = f"The running mean of the shedding ratio in {when}. The promise is to end at β or below."
        section.figure("shedding", slots.shedding(), caption)
    caption = (
        "The audit of every trajectory. Violations are of battery bounds, energy balance, limits and bills; "
        "projected is the share of slots in which the action had to be changed."
    )
    section.table(_of_its_devices(text.summary_table(result), result), caption, colours=swatches(result))


def _sharing(section: Section, result: Comparison) -> None:
    traders = [policy for policy in result.policies if result.total(policy, "shared_kwh") > 1e-6]
    if not result.scenario.links:
        return
    if not traders:
        section.text("No energy was shared.")
        return
    caption = "Energy carried by each link, summed over the episodes."
    if len(result.scenario.stations) > cost_figures.MOST_TRADERS:
        caption += f" Only the {cost_figures.MOST_TRADERS} stations that trade most are shown."
    section.figure("trade", cost_figures.trade(result, traders), caption)
    caption = f"What each station takes from its peers in {_first_episode(result)}. Negative is selling."
    section.figure("sharing", SlotFigures(result, traders).sharing(), caption)


def add_bills(section: Section, bills: pd.DataFrame, currency: str) -> None:
    section.text(
        "Alone is a station's cost under the same controller with its links closed. Mid-market is what the "
        "environment charges. Nash bargaining splits the community's gain equally; a Shapley value is what a "
        "station adds to the cost, averaged over the orders of joining. Under each rule, the bills sum to the "
        "community's total cost."
    )
    section.figure(
        "bills", cost_figures.savings(bills, currency), "Below zero, a station is better off alone."
    )
    section.table(
        text.losers_table(bills), "The gain from sharing, and how many stations pay more than alone."
    )
    section.table(text.money_table(bills), "Each station's bill under each rule.", 2)


def _bills(section: Section, result: Comparison) -> None:
    if result.bills is not None:
        add_bills(section, result.bills, result.scenario.currency)
    elif result.scenario.links:
        section.text("Add --bills nash or --bills shapley to set each station's bill against its cost alone.")


def _origin(section: Section, result: Comparison) -> None:
    for note in result.notes:
        section.text(note, "small")
    if command := text.rerun_command(result):
        section.text("To run this again, in the folder of these results:", "small")
        section.text(command, "command")
    if objects := [policy for policy in result.policies if policy not in result.specs]:
        section.text(f"Passed in from Python, and not stored: {', '.join(objects)}.", "small")


SECTIONS = {
    "The answer": _answer,
    "Timeline": _timeline,
    "Cumulative cost": add_cumulative_cost,
    "Paired differences": _paired,
    "Cost by component": _costs,
    "Energy and peaks": _energy,
    "Inputs": add_inputs,
    "Limits and audit": _constraints,
    "Who shares with whom": _sharing,
    "Fair bills": _bills,
    "Data and method": _origin,
}
