"""The page of a comparison, section by section."""

from pathlib import Path

import pandas as pd

from evshare.data.synthetic.generator import SYNTHETIC
from evshare.evaluate.report import answer, cost_figures, glossary, supply
from evshare.evaluate.report.explorer import timeline_block
from evshare.evaluate.report.feeder_figure import feeder_tree
from evshare.evaluate.report.grid_figures import GridFigures, contrasted
from evshare.evaluate.report.monthly import add_months, add_statements
from evshare.evaluate.report.page import Section, write_page
from evshare.evaluate.report.slot_figures import SlotFigures, inputs_by_episode
from evshare.evaluate.report.style import MOST_PANELS, MOST_POINTS, drawing, policy_looks
from evshare.evaluate.scoring import regret, stability, text
from evshare.evaluate.scoring.comparison import Comparison
from evshare.evaluate.scoring.quantities import SCORES

FEW_EPISODES = 8  # below this, a percentile bootstrap is too sure of itself
MOST_TRADING_PANELS = 2
MOST_VALUED = 12  # sides of limits


def write_comparison_page(result: Comparison, file: Path, figures: Path) -> None:
    first = (add_months, add_statements) if result.scenario.is_whole else ()
    titles = sorted(SECTIONS, key=lambda title: SECTIONS[title] not in first)
    sections = [Section(title, figures) for title in titles]
    with drawing():
        for section in sections:
            SECTIONS[section.title](section, result)
    subtitle = text.heading(result.scenario, result.episodes, len(result.seeds), most_listed=4)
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
    if len(result.policies) > 1:
        caption = "The ranking. Left is cheaper."
        if len(result.episodes) > 1:
            caption += f" Each tick is one {text.episode_noun(result.scenario)}."
            caption += " With so few, the intervals are too narrow." * (len(result.episodes) < FEW_EPISODES)
        caption += " * sees the future." * bool(result.summary["sees_future"].any())
        section.figure("paired-differences", cost_figures.paired_differences(result), caption)
    costs = cost_figures.by_component(result)
    caption = "Where the money goes. Each bar adds up to the adjusted cost"
    caption += (
        ", which values the change in stored energy at the median price" * ("stored_credit" in costs) + "."
    )
    section.figure("cost-components", cost_figures.components(costs, result.scenario.currency), caption)
    about = {
        text.marked(result, label): glossary.POLICIES[spec].about
        for label, spec in result.specs.items()
        if spec in glossary.POLICIES and label in result.policies
    }
    section.table(answer.ranking_table(result), "", colours=swatches(result), about=about, folded=False)
    section.text(" ".join(text.legend(result)), "small")


def _shared_grid(section: Section, result: Comparison) -> None:
    if (by_limit := result.by_limit) is not None:
        section.text(
            " ".join(answer.on_the_grid(result, policy, policy) for policy in contrasted(result)[::-1])
        )
        count = len(result.system.grid.names)
        caption = f"The stations' load on each limit in {_first_episode(result)}, against the room that it leaves them."
        caption += " For the feeder, its voltage by AC flow." * bool((result.system.grid.bus >= 0).any())
        caption += f" Only the worst {MOST_PANELS} of {count:,} limits are shown." * (count > MOST_PANELS)
        caption += " Each point is the mean of several slots." * (result.scenario.episode_slots > MOST_POINTS)
        section.figure("limits", GridFigures(result).limits(), caption)
    if result.scenario.feeder:
        caption = (
            "The feeder, with the lowest voltage of each bus over all episodes. Lengths are not to scale."
        )
        section.figure("feeder", feeder_tree(result), caption)
    if valued := text.limit_values_table(result, MOST_VALUED):
        caption = (
            "What one more kWh of demand at a station would cost the optimum, which knows the future, in "
        )
        section.figure(
            "local-prices", GridFigures(result).local_prices(), f"{caption}episode {result.episodes[0]}."
        )
        section.table(valued[1], valued[0], 2)
        section.text(text.price_sentence(result), "small")
    elif by_limit is not None and "offline" not in result.specs.values():
        section.text("To see what more of each limit would be worth, add the offline policy.", "small")
    if by_limit is not None and len(exceeded := by_limit[by_limit["excess_hours"] > 0]):
        rows = text.as_rows(exceeded, lambda key: SCORES[key].text)
        section.table(rows, "The limits that each policy exceeds", 2, colours=swatches(result), folded=True)


def _timeline(section: Section, result: Comparison) -> None:
    first = result.policies.index(answer.featured(result))
    section.blocks.append(timeline_block(result) | {"policy": first})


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


def _tables(section: Section, result: Comparison) -> None:
    def add(table: text.Rows, caption: str, left: int = 1) -> None:
        section.table(
            text.of_its_devices(table, result), caption, left, colours=swatches(result), folded=True
        )

    cancelling = set(result.components) - set(result.community_components)
    add(
        text.without(text.cost_table(result, False), *cancelling),
        "Cost by component, for all stations together",
    )
    add(text.cost_table(result, True), "Cost by component, for each station; a negative cost is income", 2)
    if energy := text.energy_table(result):
        add(energy, "Energy over all episodes, and the highest import of any station")
    if traffic := text.traffic_table(result):
        add(traffic, "The rounds and messages of each distributed market")
    if min(len(result.episodes), len(result.policies)) > 1:
        for baseline in dict.fromkeys([result.baseline, answer.featured(result)]):
            rows = [["policy", "mean", "95% interval", "cheaper in"]]
            for policy, mean, low, high, wins in result.paired(baseline).itertuples():
                interval = f"{text.money(low)} to {text.money(high)}"
                rows.append([policy, text.money(mean), interval, f"{wins} of {len(result.episodes)}"])
            noun = text.episode_noun(result.scenario)
            add(rows, f"Adjusted cost per {noun}, less that of {baseline}, with bootstrap intervals")
    add(
        text.summary_table(result),
        "The audit: violations of bounds, balance, limits and bills, and the share of actions that were projected",
    )


def add_inputs(section: Section, result: Comparison) -> None:
    caption = f"Prices, charging demand and PV in episode {result.episodes[0]}."
    caption += " A vehicle's request is spread over its stay." * bool(result.system.chargers)
    section.figure("inputs", SlotFigures(result).inputs(), caption)
    if len(result.episodes) > 1:
        section.figure("inputs-by-episode", inputs_by_episode(result), "The inputs of each episode.")


def _traders(result: Comparison) -> list[str]:
    """The policies that share energy. The best come first, and those that see the future last."""
    sharing = [policy for policy in answer.ranked(result) if result.total(policy, "shared_kwh") > 1e-6]
    return sorted(sharing, key=lambda policy: result.scores(policy)["sees_future"])


def _busiest_only(result: Comparison) -> str:
    is_cut = len(result.scenario.stations) > supply.MOST_TRADERS
    return f" Only the {supply.MOST_TRADERS} stations that trade most are shown." * is_cut


def _add_sharing_by_slot(section: Section, result: Comparison) -> None:
    caption = f"What each station takes from its peers in {_first_episode(result)}. Negative is selling."
    section.figure("sharing", SlotFigures(result, _traders(result)[:MOST_TRADING_PANELS]).sharing(), caption)


def _sharing(section: Section, result: Comparison) -> None:
    if "sharing" in result.lacks:
        return
    if not (traders := _traders(result)):
        section.text("No energy was shared.")
        return
    if sentence := answer.worth_of_sharing(result, traders[0]):
        section.text(sentence)
    if result.scenario.nets_meters:
        kwh, fee = result.total(traders[0], "shared_kwh"), result.scenario.sharing.fee
        section.text(
            f"The stations share over the public grid. Under {traders[0]}, {kwh:,.0f} kWh are netted between their "
            f"meters, for {text.money(kwh * fee)} {result.scenario.currency} in fees."
        )
    else:
        caption = "Who supplies whom, over all episodes." + _busiest_only(result)
        caption += f" At most {supply.MOST_ARROWS} flows are drawn." * (
            2 * result.system.links > supply.MOST_ARROWS
        )
        section.figure("supply", supply.supply(result, traders[0]), caption)
    if result.bills is not None:
        add_bills(section, result.bills, result.scenario.currency, folded=True)
        _add_stability(section, result)
        return
    _add_sharing_by_slot(section, result)
    section.text("To see what sharing is worth to each station, add --bills nash, shapley or core.", "small")


def _regret(section: Section, result: Comparison) -> None:
    if result.regret is not None:
        lead, *caveats = regret.regret_notes(result)
        section.text(lead)
        section.table(regret.regret_rows(result), "Each station's regret", 2, colours=swatches(result))
        for sentence in caveats:
            section.text(sentence, "small")


def _details(section: Section, result: Comparison) -> None:
    _tables(section, result)
    slots, when = SlotFigures(result), _first_episode(result)
    add_inputs(section, result)
    if min(len(result.episodes), len(result.policies)) > 1:
        figure = cost_figures.episode_differences(result)
        section.figure("episode-differences", figure, "The difference in cost, episode by episode.")
    if result.system.has_battery.any():
        caption = f"Stored energy against its bounds and the price, in {when}."
        section.figure("stored-energy", slots.stored_energy(), caption)
    if result.scenario.episode_window(result.episodes[0]).flexible_kwh.any():
        caption = f"The running mean of the shedding ratio in {when}. The promise is to end at β or below."
        section.figure("shedding", slots.shedding(), caption)
    if traders := _traders(result):
        if result.scenario.links:
            caption = "Energy carried by each link, summed over the episodes." + _busiest_only(result)
            section.figure("trade", cost_figures.trade(result, traders), caption)
        if result.bills is not None:
            _add_sharing_by_slot(section, result)
    section.fold_figures("More figures for papers; each figure of this page is also a PDF and a PNG")


def add_bills(section: Section, bills: pd.DataFrame, currency: str, folded: bool | None = None) -> None:
    caption = "What sharing is worth to each station. Below zero, it is better off alone."
    section.figure("bills", cost_figures.savings(bills, currency), caption)
    section.text(
        "Alone is a station's cost under the same controller with no sharing. "
        f"{stability.AS_SETTLED} "
        "Nash bargaining would split the gain equally. "
        + "A Shapley value is what a station adds to the cost, averaged over the orders of joining. "
        * ("shapley" in bills)
        + "The least core leaves any group of stations as little as possible to gain by leaving. "
        * ("least_core" in bills)
        + "Under each rule, the bills sum to the community's total cost.",
        "small",
    )
    caption = "The gain from sharing, and how many stations pay more than alone"
    section.table(text.losers_table(bills), caption, folded=folded)
    section.table(text.as_rows(bills), "Each station's bill under each rule", 2, folded=folded)


def _add_stability(section: Section, result: Comparison) -> None:
    if (table := result.stability) is not None:
        names = result.scenario.names
        section.table(stability.stability_rows(table, names), stability.CAPTION, 3)
        for sentence in stability.unchecked(table, len(names)):
            section.text(sentence, "small")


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
    "The shared grid": _shared_grid,
    "Month by month": add_months,  # these two come first of all, for a span that is played whole
    "Each station's statements": add_statements,
    "Timeline": _timeline,
    "Who shares with whom": _sharing,
    "What each station could gain alone": _regret,
    "Cost over time": add_cumulative_cost,
    "Details": _details,
    "Data and method": _origin,
}
