"""Every table, and every sentence with a figure, in the terminal's text and in the report."""

import re

import numpy as np
import pytest

from tests.by_hand.community import (
    ALL_THREE,
    BUY,
    EPISODES,
    EVENING_CHARGES,
    NAMES,
    PAPERS,
    ROOF_CAFE,
    SELL,
    fair_bills,
    mean_adjusted,
    mean_costs,
    table,
)
from tests.by_hand.pages import Said, amounts, bar_heights, printed_tables, without

COST, BASELINE = (mean_adjusted(policy).sum() for policy in PAPERS)
TOTAL, SAVED = mean_costs("script")["total_cost"].sum(), BASELINE - COST
LESS = [mean_adjusted("script", [k]).sum() - mean_adjusted("greedy", [k]).sum() for k in (0, 1)]
COMPONENTS = "grid|sharing|battery|shedding|unmet|demand charge|lost load|vehicle wear|total"

HEADING = "custom: 3 stations; episodes 0, 1 (1 day each); mean of 2 seeds; costs in EUR"
# The script delivers 68.55 of 78 kWh.
SHORT = "vehicles get 87.9% of the energy that they ask for, against 100.0% under uncontrolled."
SHORTFALL = Said("script costs {:.2f} ({:.1%}) less than greedy, but " + SHORT, SAVED, SAVED / BASELINE)
# Twice the dearest kWh, 0.6 + (89.9 + 8.99) / 30 / 6, and rounded up.
ADVICE = "To demand full service, raise that to 3 EUR per kWh, in the scenario or with --unmet-cost 3."


def bills(policy, slots):
    return sum(mean_costs(policy, slots)[name].sum() for name in ("grid", "sharing", "demand_charge"))


BY_STATION = [f"policy|station|{COMPONENTS}"] + [
    amounts(f"{policy}|{name}", [each[i] for each in mean_costs(policy).values()])
    for policy in PAPERS
    for i, name in enumerate(NAMES)
]
ENERGY = [
    "policy|requested kWh|delivered kWh|peak kW|lent kWh|curtailed kWh|lost load kWh|carbon kg|vehicles|vehicles short",
    Said(
        "script|78.0|{:.1f}|4.0|9.0|12.0|6.0|{:.1f}|5|{:.1f}",
        68.55,
        6 * (0.5 + 0.6 + 0.9 + 0.92 + 3 + 0.55 + 0.5 + 0.6),
        1.5,
    ),
    Said("greedy|78.0|78.0|4.0|0.0|18.0|6.0|{:.1f}|5|0", 6 * (0.6 + 0.8 + 0.3 + 0.8 + 3 + 0.6 + 0.6 + 0.6)),
]
# Of eight slots, the script has one projected, at the export limit. Greedy has two, where vans fill up early.
AUDIT = [
    "policy|total|adjusted|saving|gap|captured|delivered|shared kWh|max shed|promise|violations|projected",
    Said("script|{:.2f}|{:.2f}|{:.1%}|-|-|87.9%|78|0.2500|kept|0|12.5%", TOTAL, COST, SAVED / BASELINE),
    Said("greedy|{:.2f}|{:.2f}|0.0%|-|-|100.0%|72|0.0000|kept|0|25.0%", BASELINE, BASELINE),
]
MONTHS = [
    "bill|script|greedy",
    amounts("2024-01 (1.5 days)", [bills(policy, slice(6)) for policy in PAPERS]),
    amounts("2024-02 (0.5 days)", [bills(policy, slice(6, 8)) for policy in PAPERS]),
    amounts("total", [bills(policy, slice(8)) for policy in PAPERS]),
]
FAIR = ["policy|station|alone|mid market|nash|shapley"] + [
    amounts(f"script|{name}", [each[i] for each in fair_bills().values()]) for i, name in enumerate(NAMES)
]
GAIN = [
    "policy|gain|worse off: mid market|worse off: nash|worse off: shapley",
    Said("script|{:.2f}|0|0|0", ALL_THREE),
]
# Under each rule, the roof and the cafe are the closest to leaving.
PAIR = {rule: each[1:].sum() for rule, each in fair_bills().items()}
OWN = PAIR.pop("alone") - ROOF_CAFE
LEAVING = ["policy|rule|group|billed|on its own|gain by leaving|groups checked"] + [
    Said(
        f"script|{rule.replace('_', ' ')}|roof + cafe|{{:.2f}}|{{:.2f}}|{{:.2f}}|6 of 6",
        billed,
        OWN,
        billed - OWN,
    )
    for rule, billed in PAIR.items()
]


def statements():
    """Each station's rows. In February only the roof and the cafe trade, and each gains 2.88 by it."""
    months = []
    for slots, evening in zip((slice(6), slice(6, 8)), EVENING_CHARGES, strict=True):
        costs = mean_costs("script", slots)
        lines = [costs["grid"], costs["demand_charge"] - evening, evening, costs["sharing"]]
        months.append([*lines, sum(lines)])
    fair = fair_bills()
    gained, settled = fair["alone"] - fair["mid_market"], fair["shapley"] - fair["mid_market"]
    february = np.array([0, 2.88, 2.88])
    for lines, gain, left in zip(months, (gained - february, february), (settled, np.zeros(3)), strict=True):
        lines += [lines[-1] + gain, lines[-1] + left, left]
    names, figures = (
        ("2024-01 (1.5 days)", "2024-02 (0.5 days)", "total"),
        [*np.array(months), np.sum(months, 0)],
    )
    return [[(name, each[:, i]) for name, each in zip(names, figures, strict=True)] for i in range(3)]


LINES = "month|energy|demand charge 1|demand charge 2|trades|bill|alone|fair share|to settle"
CHARGES = [
    "Demand charge 1: 89.9 per kW; at all times; mean over 720 minutes.",
    "Demand charge 2: 8.99 per kW; 18 to 24 h.",
]


def with_figures(sentences):
    return [each for each in sentences if re.search(r"\d", each)]


def test_the_terminals_text(saved):
    opening, stations, energy, audit, legend, *others, _ = printed_tables(str(saved[0]))
    assert opening[0] == HEADING
    stated, rows = others.pop(1), zip(NAMES, statements(), strict=True)
    assert stated[:13] == [
        "Statements under script:",
        f"station|{LINES}",
        *(amounts(f"{name}|{month}", figures) for name, own in rows for month, figures in own),
        *CHARGES,
    ]
    assert with_figures(stated[13:]) == [] and others[1].pop(0).startswith("The total cost under each rule")
    assert [stations, energy, without(audit, "seconds"), *others] == [
        BY_STATION,
        ENERGY,
        AUDIT,
        MONTHS,
        FAIR,
        GAIN,
        LEAVING,
    ]
    assert with_figures(legend) == [SHORTFALL, f"Energy that vehicles lack is priced at unmet_cost. {ADVICE}"]


def test_the_reports_sentences(saved):
    *sentences, command = with_figures(saved[2].sentences)
    assert "--episodes 0,1 --seeds 0,1" in command
    assert sentences == [
        HEADING,
        Said(
            "It costs {:.2f} EUR: {:.2f} ({:.1%}) less than greedy, but " + SHORT,
            COST,
            SAVED,
            SAVED / BASELINE,
        ),
        ADVICE,
        Said(
            "These are adjusted costs: that of script is a total of {:.2f}, plus {:.2f} for the energy that it takes "
            "from the batteries.",
            TOTAL,
            0.25 * 3 + 0.35 * 7.5,
        ),
        Said(
            "Under script, the bills of these 2 days come to {:.2f} EUR, against {:.2f} uncontrolled, and "
            + SHORT,
            *(bills(policy, slice(8)) for policy in PAPERS),
        ),
        *CHARGES,
        "The seed is 0.",
        Said(
            "Under script, sharing saves {:.2f} EUR, and 3 of 3 stations pay less than alone, but " + SHORT,
            ALL_THREE,
        ),
        Said("Under script, 78 kWh are netted between their meters, for {:.2f} EUR in fees.", 78 * 0.04),
        "At 0 or less, no checked group has a reason to.",
        "It pays to leave vehicles short at depot: unmet_cost, 0.1, is below the buy price in 7 of 8 slots.",
        "To prevent that, raise it above 0.6.",
        Said("The edges of the episodes cut 2 stays, with {:.1%} of the energy.", 12 / 78),  # one in each
        SHORTFALL,
        ADVICE,
        Said(
            "script: a group of stations would pay less on its own: roof + cafe by {:.2f} EUR under nash.",
            PAIR["nash"] - OWN,
        ),
    ]


def paired(policy, differences, cheaper_in):
    figures = np.mean(differences), min(differences), max(differences)
    return [
        "policy|mean|95% interval|cheaper in",
        Said(f"{policy}|{{:.2f}}|{{:.2f}} to {{:.2f}}|{cheaper_in} of 2", *figures),
    ]


def test_the_reports_tables(saved):
    ranking, *others, audit = saved[2].tables
    assert without(ranking, "promises", "what it does") == [
        "policy|adjusted cost|saving|delivered",
        Said("script|{:.2f}|{:.1%}|87.9%", COST, SAVED / BASELINE),
        Said("greedy|{:.2f}|0.0%|100.0%", BASELINE),
    ]
    together = [amounts(policy, [each.sum() for each in mean_costs(policy).values()]) for policy in PAPERS]
    costs = [[f"policy|{COMPONENTS}", *together], BY_STATION]
    differences = [paired("script", LESS, 2), paired("greedy", np.negative(LESS), 0)]
    stated = [[LINES, *(amounts(*row) for row in own)] for own in statements()]
    assert others == [MONTHS, *stated, GAIN, FAIR, LEAVING, *costs, ENERGY, *differences]
    assert without(audit, "seconds") == AUDIT


def test_the_reports_bars(saved):
    figures, months = saved[2].figures, (slice(6), slice(6, 8))
    charges = [mean_costs("script", slots)["demand_charge"].sum() for slots in months]
    energy = np.subtract([bills("script", slots) for slots in months], charges)
    assert bar_heights(figures["months"]) == pytest.approx([*energy, *charges])
    assert [bar.get_y() for bar in figures["months"].axes[0].patches] == pytest.approx([0, 0, *energy])
    marks = figures["months"].axes[0].lines[0].get_ydata()
    assert list(marks) == pytest.approx([bills("greedy", slots) for slots in months])
    alone, *rules = fair_bills().values()
    assert bar_heights(figures["bills"]) == pytest.approx(np.ravel(alone - rules), abs=0.00501)
    widths = np.reshape([bar.get_width() for bar in figures["cost-components"].axes[0].patches], (-1, 2))
    assert widths.sum(axis=0) == pytest.approx([COST, BASELINE])


def test_the_reports_timeline(saved):
    """It shows the first seed."""
    index, *episodes = saved[2].timeline
    assert index["episodes"] == ["0, from 2024-01-30", "1, from 2024-01-31"]
    for shown, slots in zip(episodes, EPISODES, strict=True):
        assert (shown["buy"], shown["sell"]) == (list(BUY[slots]), [SELL] * 4)
        for found, (paper, _) in zip(shown["policies"], PAPERS.values(), strict=True):
            tables = {"stored": paper.stored_kwh, "peers": paper.shared_kw, "grid": paper.grid_kw}
            tables["vehicles"] = table(paper.van_kw, 0, paper.car_kw)
            assert found == {key: each[slots].T.round(3).tolist() for key, each in tables.items()}
