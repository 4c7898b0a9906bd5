"""A comparison in words and plain tables, for the terminal and the report."""

import shlex
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from evshare.data import Scenario
from evshare.data.file_format.snapshot import SNAPSHOT_FILE
from evshare.data.inspecting.tariff_summary import fixed_in_words
from evshare.data.model.feeder_rows import FEEDER
from evshare.evaluate.scoring import monthly_text
from evshare.evaluate.scoring.quantities import (
    COMPONENTS,
    SCORES,
    TRAFFIC,
    Rows,
    column_heading,
    described_scores,
    money,
    percent,
    tenths,
)
from evshare.evaluate.scoring.regret import regret_notes, regret_rows
from evshare.evaluate.scoring.stability import AS_SETTLED, CAPTION, stability_rows
from evshare.evaluate.scoring.tables import BASELINE, Tables

MOST_STATION_ROWS = 6
MOST_STATEMENT_ROWS = 60
MOST_LISTED = 13
MOST_VALUED = 4  # sides of limits that are printed


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def heading(scenario: Scenario, episodes: list[int], seeds: int = 1, most_listed: int = MOST_LISTED) -> str:
    days = scenario.episode_slots / scenario.slots_per_day
    which = f"episode{'s' * (len(episodes) > 1)} {', '.join(map(str, episodes))}"
    if len(episodes) > most_listed:
        which = f"{len(episodes)} episodes from {min(episodes)} to {max(episodes)}"
    if scenario.is_whole:
        which = f"played whole from {scenario.time_of(0):%Y-%m-%d}"
    parts = [
        f"{scenario.name}: {counted(len(scenario.stations), 'station')}",
        f"{which} ({days:.{3 + 2 * (days >= 1000)}g} day{'s' * (days != 1)}{' each' * (len(episodes) > 1)})",
        *[f"mean of {seeds} seeds"] * (seeds > 1),
        f"costs in {scenario.currency}",
    ]
    return "; ".join(parts)


def episode_noun(scenario: Scenario) -> str:
    return {7.0: "week", 1.0: "day"}.get(scenario.episode_slots / scenario.slots_per_day, "episode")


def of_its_devices(table: Rows, result: Tables) -> Rows:
    """Without the columns of what the scenario lacks."""
    return without(
        table,
        *(column_heading(key) for key, each in (COMPONENTS | SCORES).items() if each.needs in result.lacks),
    )


def without(table: Rows, *columns: str) -> Rows:
    return [[cell for name, cell in zip(table[0], row, strict=True) if name not in columns] for row in table]


def without_blanks(table: Rows) -> Rows:
    """Without the columns in which no row has a figure."""
    return without(
        table, *(name for name, *cells in zip(*table, strict=True) if set(cells) == {percent(None)})
    )


def marked(result: Tables, policy: str) -> str:
    return policy + " *" * result.scores(policy)["sees_future"]


def delivered_share(scores: dict[str, Any]) -> float | None:
    """Of the energy that vehicles asked for."""
    return scores["delivered_kwh"] / scores["requested_kwh"] if scores["requested_kwh"] else None


def delivered(scores: dict[str, Any]) -> str:
    return percent(delivered_share(scores))


def verdict(keeps_constraints: bool, short_kwh: float | None, has_excess: bool = False) -> str:
    """Leaving vehicles short breaks no constraint, nor does excess. But neither must read as if all were well."""
    if not keeps_constraints:
        return "BROKEN"
    return "delivers less" if short_kwh else "has excess" if has_excess else "kept"


def score_table(result: Tables, policies: Sequence[str], keys: Sequence[str]) -> Rows:
    """A row for each policy, and a column for each of these keys of `SCORES`."""
    slots = result.scenario.episode_slots * len(result.episodes) * len(result.seeds)
    rows = [["policy", *map(column_heading, keys)]]
    for policy in policies:
        scores = result.scores(policy)
        scores["delivered"] = delivered_share(scores)
        scores["projected"] = scores["projected_slots"] / slots
        scores["violations"] = sum(result.violations(policy).values())
        scores["promises"] = verdict(
            result.keeps_constraints(policy), result.short_kwh(policy), result.excess_kwh(policy) > 0
        )
        rows.append([marked(result, policy), *(SCORES[key].text(scores[key]) for key in keys)])
    return rows


def leading_scores(result: Tables) -> list[str]:
    """Those that follow the cost. With a shared grid, the two that `flattery` warns of come last."""
    shared = [key for key in ("excess_kwh", "min_voltage_pu") if key in result.runs[0].scores]
    return ["gap", *shared, "saving", "captured"] if shared else ["saving", "gap", "captured"]


def summary_table(result: Tables) -> Rows:
    keys = [
        "total_cost",
        "adjusted_cost",
        *leading_scores(result),
        *["delivered"] * bool(result.system.chargers),
    ]
    keys += ["shared_kwh", "max_shed_ratio", "keeps_shed_limit", "violations", "projected", "seconds"]
    return score_table(result, result.policies, keys)


def energy_table(result: Tables) -> Rows | None:
    """The scores of the devices that the scenario has, if any goes beyond the paper's."""
    summary, has_vehicles = result.summary, bool(result.system.chargers)
    elsewhere = [
        *SCORES,
        *result.violations(result.baseline),
        *(f"{name}_cost" for name in result.components),
    ]
    keys = ["requested_kwh", "delivered_kwh"] * has_vehicles + ["peak_kw"] * (not result.is_the_papers_model)
    keys += ["lent_kwh", "curtailed_kwh", "lost_load_kwh", "carbon_kg", "carbon_cost"]
    keys += ["excess_hours", "max_voltage_pu", "feeder_losses_kwh"]
    keys += ["vehicles", "vehicles_short"] * has_vehicles + [
        key for key in summary.columns if key not in elsewhere
    ]
    table = summary[[key for key in keys if key in summary]].dropna(axis=1)
    return None if table.empty else as_rows(table, lambda key: described_scores(keys)[key].text)


def traffic_table(result: Tables) -> Rows | None:
    """Where there are two or more markets to compare that count their rounds and messages."""
    counting = [policy for policy in result.policies if TRAFFIC[0] in result.runs_of(policy)[0].scores]
    return score_table(result, counting, ["adjusted_cost", *TRAFFIC]) if len(counting) > 1 else None


def as_rows(table: pd.DataFrame, text_of: Callable[[str], Callable[[Any], str]] = lambda _: money) -> Rows:
    """With the index in the first columns. `text_of` gives each column's format."""
    formats, names = list(map(text_of, table.columns)), table.index.to_frame().to_numpy().tolist()
    rows = [[column_heading(str(key)) for key in (*table.index.names, *table.columns)]]
    for name, values in zip(names, table.to_numpy(), strict=True):
        rows.append([*name, *(text(value) for text, value in zip(formats, values, strict=True))])
    return rows


def cost_table(result: Tables, by_station: bool) -> Rows:
    costs = result.by_station[[*result.components, "total_cost"]]
    return as_rows(costs if by_station else costs.groupby("policy", sort=False).sum())


def extra_over_alone(bills: pd.DataFrame) -> pd.DataFrame:
    """For each rule, how much more each station pays than alone, to the cent."""
    rules = bills.drop(columns=["alone", "shapley_error"], errors="ignore")
    return rules.sub(bills["alone"], axis=0).round(2)


def losers_table(bills: pd.DataFrame) -> Rows:
    """For each policy: the community's gain, and how many stations each rule leaves worse off than alone."""
    extra = extra_over_alone(bills)
    rows = [["policy", "gain", *(f"worse off: {rule.replace('_', ' ')}" for rule in extra)]]
    for policy, own in bills.groupby("policy", sort=False):
        losers = (extra.loc[own.index] > 0).sum()
        rows.append([policy, money((own["alone"] - own["mid_market"]).sum()), *map(str, losers)])
    return rows


def limit_values_table(result: Tables, most: int | None = None) -> tuple[str, Rows] | None:
    """A caption and a table, with the side of a limit that is worth most first."""
    if (values := result.limit_values) is None:
        return None
    rows = [["limit", "side", "hours at limit", "worth per kW", "per kW and month"]]
    ordered = values.sort_values(["worth_per_kw", "hours_at_limit"], ascending=False, kind="stable")
    for names, hours, *worth, is_exact in ordered[:most].itertuples():
        rows.append([*names, tenths(hours), *("at most " * (not is_exact) + money(each) for each in worth)])
    caption = (
        "What 1 kW more of a limit would save the optimum, which knows the future: in all, and per 30 days."
    )
    if FEEDER in [row[0] for row in rows] and result.scenario.feeder:
        caption += "\nFor the feeder's voltages, that is 1 kW more at the worst-placed station."
    if len(rows) - 1 < len(values):
        caption += f"\nThese are the {len(rows) - 1} of {len(values):,} that are worth most."
    return caption, rows


def price_ranges(result: Tables) -> pd.DataFrame | None:
    """Each station's local price over all slots."""
    if (prices := result.local_prices) is None:
        return None
    return pd.DataFrame({"lowest": prices.min(), "mean": prices.mean(), "highest": prices.max()})


def price_sentence(result: Tables) -> str:
    ranges, scenario = price_ranges(result), result.scenario
    assert ranges is not None
    buy = np.mean([scenario.episode_window(episode).buy for episode in result.episodes])
    low, high = (f"{price:.4g}" for price in (ranges["mean"].min(), ranges["mean"].max()))
    span = (
        low
        if low == high
        else f"from {low} at {ranges['mean'].idxmin()} to {high} at {ranges['mean'].idxmax()}"
    )
    return f"The optimum's mean local price is {span}, against {buy:.4g} {scenario.currency} per kWh from the grid."


def flattery(result: Tables) -> list[str]:
    """A sentence on each score that is measured from a policy that pays for excess."""
    starts = {
        "captured": ("uncontrolled", result.uncontrolled_excess_kwh),
        "saving": (BASELINE, BASELINE in result.policies and result.excess_kwh(BASELINE)),
    }
    lines = [
        f"{key.capitalize()} flatters, as {policy} pays for {some_kwh(kwh)} of excess."
        for key, (policy, kwh) in starts.items()
        if kwh and result.summary[key].notna().any()
    ]
    return [*lines, "Judge by the gap and the excess."] if lines else []


def some_kwh(kwh: float) -> str:
    """An amount that is not nothing must not read as 0.0."""
    return f"{tenths(kwh) if kwh >= 1 else format(kwh, '.2g')} kWh"


def rerun_command(result: Tables) -> str | None:
    """For the policies that were given by name."""
    if not result.specs:
        return None
    lists: dict[str, Any] = {
        "policies": result.specs.values(),
        "episodes": result.episodes,
        "seeds": result.seeds,
    }
    flags = {"scenario": SNAPSHOT_FILE, "sharing": result.sharing}
    if result.charging != "chargers":
        flags["charging"] = result.charging
    if result.forecast_hours:
        flags |= {"forecast_hours": str(result.forecast_hours), "forecast": result.forecast}
    flags |= {flag: ",".join(map(str, values)) for flag, values in lists.items()}
    asked = str(result.billing.get("bills_for", flags["policies"])).split(",")
    if billed := [name for name in asked if name in result.specs.values()]:
        flags |= result.billing | ({"bills_for": ",".join(billed)} if "bills_for" in result.billing else {})
    words = (word for flag, value in flags.items() for word in (f"--{flag.replace('_', '-')}", str(value)))
    return shlex.join(["evshare", "compare", *words, *["--regret"] * (result.regret is not None)])


def legend(result: Tables) -> list[str]:
    lines = ["Adjusted cost credits the energy left in the batteries."]
    if result.summary["saving"].notna().any():
        lines.append("Saving is against greedy.")
    if result.lower_bound is None:
        lines.append("Add the offline policy to see the gap to the lower bound.")
    elif result.lower_bound <= result.nil_cost:
        lines.append(f"The lower bound, {money(result.lower_bound)}, is not positive, so there is no gap.")
    else:
        lines.append(f"Gap is to the lower bound, {money(result.lower_bound)}.")
    if result.summary["captured"].notna().any():
        lines.append("Captured is the share of the possible saving over uncontrolled.")
    if result.system.grid.rows:
        unbilled = "; monthly bills leave it out" * result.system.is_monthly
        lines.append(f"Excess is the energy past the shared limits. Costs include its price{unbilled}.")
    lines += flattery(result)
    if result.scenario.feeder:
        lines.append(
            "Voltages are per unit, by AC flow. Feeder losses are those that the stations add, unbilled."
        )
    if result.scenario.tariff.carbon_price:
        lines.append("Costs include the carbon price, which nobody is paid; bills leave it out.")
    if fixed := fixed_in_words(result.scenario):
        where = (
            "The monthly bills have them" if result.system.is_monthly else "For bills, add --episodes whole"
        )
        lines.append(f"Costs leave out the fixed charges: {fixed}. {where}.")
    if result.summary["sees_future"].any():
        lines.append("* sees the future.")
    return lines


def aligned(table: Sequence[Sequence[str]], left: int = 1) -> str:
    """A table as text, with the first `left` columns flush left."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(widths[k]) if k < left else cell.rjust(widths[k]) for k, cell in enumerate(row)
        ).rstrip()
        for row in table
    )


def _monthly_blocks(result: Tables, policy: str) -> Iterator[str]:
    said = list(monthly_text.savings_sentences(result))
    if (start := monthly_text.unnetted_start(result)) is not None:
        said.insert(1, f"They start from {money(start)}: uncontrolled, with no meters netted.")
    if not said and result.scenario.is_whole and policy != result.uncontrolled_label:
        said = [
            "With savings=True (--savings), it works out what smart charging, the battery and sharing each save."
        ]
    yield "\n".join([aligned(monthly_text.month_bills(result)), *said])
    if (stations := len(result.scenario.stations)) <= MOST_STATEMENT_ROWS:
        fits = stations * (len(monthly_text.month_names(result)) + 1) <= MOST_STATEMENT_ROWS
        table = aligned(monthly_text.statement_rows(result, policy, by_month=fits), left=2)
        yield "\n".join(
            [f"Statements under {policy}:", table, *monthly_text.statement_legend(result, policy)]
        )


def describe(result: Tables, featured: str, caveats: Sequence[str] = ()) -> str:
    """Statements are the `featured` policy's. `caveats` stand under the savings that they qualify."""
    on_regret = list(regret_notes(result))
    notes = [text for text in result.notes if text not in (*caveats, *on_regret)]
    by_station = len(result.scenario.stations) <= MOST_STATION_ROWS

    def shown(table: Rows, left: int = 1) -> str:
        return aligned(table if result.is_the_papers_model else of_its_devices(table, result), left)

    blocks = [
        "\n".join([heading(result.scenario, result.episodes, len(result.seeds)), *notes]),
        shown(cost_table(result, by_station), left=1 + by_station),
        *([shown(energy)] if (energy := energy_table(result)) else []),
        shown(summary_table(result)),
        "\n".join([*caveats, *legend(result)]),
    ]
    if traffic := traffic_table(result):
        blocks.append(aligned(traffic))
    if valued := limit_values_table(result, MOST_VALUED):
        blocks.append("\n".join([aligned(valued[1], left=2), valued[0], price_sentence(result)]))
    if result.by_month is not None:
        blocks += _monthly_blocks(result, monthly_text.stated_policy(result, featured))
    if result.bills is not None:
        title = "The total cost under each rule, with wear and penalties, and no fixed charges:\n"
        blocks += [title * result.system.is_monthly + aligned(as_rows(result.bills), left=2)] * by_station
        blocks.append(aligned(losers_table(result.bills)))
    if (stability := result.stability) is not None:
        blocks += [
            aligned(stability_rows(stability, result.scenario.names), left=3),
            f"{CAPTION}\n{AS_SETTLED}",
        ]
    if result.regret is not None:
        blocks += [aligned(regret_rows(result, MOST_STATION_ROWS), left=2), "\n".join(on_regret)]
    blocks += [f"{policy} FAILED: {why}" for policy, why in result.failures.items()]
    return "\n\n".join(blocks)
