"""The gap, the saving captured, the LaTeX table and the benchmark, where the optimum can be seen at a glance.

Days have four slots of six hours, and days 3 and 7 are the test episodes. A van needs 12 kWh by midnight, which is one
slot's worth, and may lend as much. The roof exports 6 kWh in the third slot, which the community nets if it can.
"""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest

from evshare import Scenario, Sharing, Station, Tariff, Vehicles, compare
from evshare.evaluate.benchmark import AGENT, as_text, benchmark
from tests.by_hand.community import by_seed, stay
from tests.by_hand.pages import Said, printed_tables, without

START = datetime(2024, 1, 1)
BUY = [0.3] * 12 + [0.5, 0.3, 0.2, 0.25] + [0.3] * 12 + [0.8, 0.4, 0.3, 0.35]

# The costs of the two days. The shop buys 12 kWh in the first slot. Netted PV costs the sell price and the fee.
SHOP_AND_ROOF = 12 * np.array([0.5, 0.8]) - 6 * 0.05
IN_THE_SUN = 6 * (0.05 + 0.02) + 6 * np.array([0.2, 0.3])
UNCONTROLLED = SHOP_AND_ROOF + 12 * np.array([0.5, 0.8])
# The van gives the shop 6 kWh, for the fee and wear, and buys 7.5 more in the last slot.
BOUND = SHOP_AND_ROOF + IN_THE_SUN - 6 * (np.array([0.5, 0.8]) - 0.02 - 0.03) + 7.5 * np.array([0.25, 0.35])
SUNNY = SHOP_AND_ROOF + IN_THE_SUN
HALF = SHOP_AND_ROOF + 6 * np.array([0.3, 0.4]) + 6 * 1  # 6 kWh in the second slot, and 6 unmet
POSSIBLE = UNCONTROLLED - BOUND


def charging(*kw):
    return by_seed({"vehicle_kw": kw * 8})


AGENTS = {"sunny": charging(0, 0, 2, 0), "half": charging(0, 1, 0, 0)}


@pytest.fixture(scope="module")
def scenario():
    stays = [stay(4 * day, 4 * day + 4, 12, START) for day in range(8)]
    vans = Vehicles(stays, 2, unmet_cost=1, discharge_kw=1, lend_kwh=12, round_trip=0.8, wear_cost=0.03)
    stations = [
        Station("depot", vehicles=vans),
        Station("shop", [2, 0, 0, 0] * 8),
        Station("roof", 0, [0, 0, 1, 0] * 8),
    ]
    timing = {"slot_minutes": 360, "episode_days": 1, "start": START}
    return Scenario(stations, Tariff(BUY, 0.05, published_at=12), sharing=Sharing("grid", 0.02), **timing)


@pytest.fixture(scope="module")
def result(scenario):
    policies = {"greedy": "uncontrolled", "offline": "offline", "adaptive": "adaptive"} | AGENTS
    return compare(scenario, policies, "test", seeds=[0, 1, 2])


def gap_and_captured(costs):
    return costs.sum() / BOUND.sum() - 1, (UNCONTROLLED - costs).sum() / POSSIBLE.sum()


def test_the_gap_and_the_saving_captured(result):
    assert (result.lower_bound, result.uncontrolled_cost) == pytest.approx((BOUND.sum(), UNCONTROLLED.sum()))
    assert list(result.by_episode.loc["offline", "lower_bound"]) == pytest.approx(BOUND.repeat(3))
    for policy, costs in {"greedy": UNCONTROLLED, "offline": BOUND, "sunny": SUNNY, "half": HALF}.items():
        found = tuple(result.summary.loc[policy, ["gap", "captured"]])
        assert found == pytest.approx(gap_and_captured(costs), abs=1e-5), policy
    assert result.scores("offline")["lent_kwh"] == pytest.approx(2 * 6, abs=1e-4)


def test_each_row_of_the_latex_table_holds_its_own_policys_figures(result):
    lines = result.to_latex().replace(r"\%", "%").replace(r"$^{\dagger}$", "").splitlines()
    assert [line.removesuffix(r" \\") for line in lines if "&" in line and "adaptive" not in line] == [
        "Policy & Cost (USD) & Gap & Captured & Delivered",
        Said("offline$^{{*}}$ & {:.2f} & 0.0% & 100.0% & 100.0%", BOUND.sum()),
        Said("sunny & {:.2f} & {:.1%} & {:.1%} & 100.0%", SUNNY.sum(), *gap_and_captured(SUNNY)),
        Said(
            "greedy & {:.2f} & {:.1%} & 0.0% & 100.0%", UNCONTROLLED.sum(), gap_and_captured(UNCONTROLLED)[0]
        ),
        Said("half & {:.2f} & {:.1%} & $-${:.1%} & 50.0%", HALF.sum(), *np.abs(gap_and_captured(HALF))),
    ]


def test_each_column_of_the_benchmark(scenario, result):
    """One resample in 16 draws only the worst episode of the worst seed, and so sets an interval's end."""

    def share_and_interval(start):
        each = (start - np.array([SUNNY, HALF])) / POSSIBLE
        return (start - (SUNNY + HALF) / 2).sum() / POSSIBLE.sum(), each.min(), each.max()

    figures = (
        *share_and_interval(UNCONTROLLED),
        *share_and_interval(result.episode_costs["adaptive"].to_numpy()),
    )
    names = "captured", "low", "high", "against_adaptive", "against_low", "against_high"
    expected = dict(zip(names, figures, strict=True)) | {
        "delivered": (1 + 0.5) / 2,
        "uncontrolled_delivered": 1,
        "short_of_uncontrolled_kwh": (0 + 12) / 2,
    }
    table = benchmark(list(AGENTS.values()), [scenario])
    row = table.loc[("custom", AGENT)].drop("keeps_constraints").to_dict()
    assert row == pytest.approx(expected | {"sees_future": False, "failure": None}, abs=1e-5)
    assert without(printed_tables(as_text(table))[0][:2], "constraints") == [
        "scenario|policy|captured|95% interval|less adaptive|95% interval|delivered",
        Said("custom|your agent|" + "{:.1%}|{:.1%} to {:.1%}|" * 2 + "75.0%", *figures),
    ]


def test_the_benchmark_shows_what_uncontrolled_delivers_behind_a_tight_connection(scenario):
    """It carries 6 of the day's 12 kWh. The agent takes it for one slot, and at this price others may not at all."""
    depot = scenario.stations[0]
    depot = replace(depot, vehicles=replace(depot.vehicles, unmet_cost=0.01), import_limit_kw=0.25)
    row = benchmark([AGENTS["sunny"]], [replace(scenario, stations=[depot, *scenario.stations[1:]])]).iloc[0]
    assert (row["delivered"], row["uncontrolled_delivered"]) == pytest.approx((1.5 / 12, 6 / 12))
