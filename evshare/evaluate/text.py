"""A comparison in words and plain tables, for the terminal and the report."""

from collections.abc import Sequence

from evshare.envs.dynamics import COMPONENTS
from evshare.evaluate.comparison import VIOLATIONS, Comparison

Table = list[list[str]]  # the first row is the header
MOST_STATION_ROWS = 6


def percent(share: float | None, digits: int = 1) -> str:
    return "-" if share is None else f"{round(100 * share, digits) + 0:.{digits}f}%"


def money(amount: float) -> str:
    return f"{round(amount, 2) + 0:,.2f}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def heading(result: Comparison) -> str:
    scenario = result.scenario
    days = scenario.episode_slots / scenario.slots_per_day
    return (
        f"{scenario.name}: {counted(len(scenario.stations), 'station')}; "
        f"episode{'s' * (len(result.episodes) > 1)} {', '.join(map(str, result.episodes))} "
        f"({days:.3g} day{'s' * (days != 1)}{' each' * (len(result.episodes) > 1)})"
        + (f"; mean of {len(result.seeds)} seeds" if len(result.seeds) > 1 else "")
        + f"; costs in {scenario.currency}"
    )


def summary_table(result: Comparison) -> Table:
    rows = [["policy", "total", "adjusted", "saving", "gap", "shared kWh", "max shed", "promise"]]
    rows[0] += ["violations", "projected", "seconds"]
    slots = result.scenario.episode_slots * len(result.episodes) * len(result.seeds)
    for policy in result.policies:
        row = result.scores(policy)
        rows.append(
            [
                policy + " *" * row["sees_future"],
                money(row["total_cost"]),
                money(row["adjusted_cost"]),
                percent(row["saving"]),
                percent(row["gap"]),
                f"{row['shared_kwh']:,.0f}",
                f"{row['max_shed_ratio']:.3f}",
                "kept" if row["keeps_shed_limit"] else "BROKEN",
                str(sum(row[key] for key in VIOLATIONS)),
                percent(row["projected_slots"] / slots),
                f"{row['seconds']:.2f}",
            ]
        )
    return rows


def cost_table(result: Comparison, by_station: bool) -> Table:
    costs = result.by_station[[*COMPONENTS, "total_cost"]]
    if not by_station:
        costs = costs.groupby("policy", sort=False).sum()
    header = [*costs.index.names, *COMPONENTS, "total"]
    names = costs.index.to_frame().to_numpy().tolist()
    return [header] + [[*name, *map(money, row)] for name, row in zip(names, costs.to_numpy(), strict=True)]


def legend(result: Comparison) -> list[str]:
    lines = ["Adjusted cost credits the energy left in the batteries. Saving is against greedy."]
    if result.lower_bound is None:
        lines.append("Add the offline policy to see the gap to the lower bound.")
    else:
        lines.append(f"Gap is to the lower bound, {money(result.lower_bound)}.")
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


def describe(result: Comparison) -> str:
    by_station = len(result.scenario.stations) <= MOST_STATION_ROWS
    blocks = [
        "\n".join([heading(result), *result.notes]),
        aligned(cost_table(result, by_station), left=1 + by_station),
        aligned(summary_table(result)),
        "\n".join(legend(result)),
        *(f"{policy} FAILED: {why}" for policy, why in result.failures.items()),
    ]
    return "\n\n".join(blocks)
