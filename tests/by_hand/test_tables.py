"""Every column of every table of a comparison: as returned, as loaded again, and in its files.

The columns must be exactly those that are worked here, so a new one needs its own figure.
"""

import json

import numpy as np
import pandas as pd
import pytest

from evshare import compare
from evshare.evaluate import load_results
from tests.by_hand.community import (
    BUY,
    CARBON,
    DEMAND_KW,
    EPISODES,
    EVENING_CHARGES,
    NAMES,
    PAPERS,
    PV_KW,
    SCRIPT,
    SEEDS,
    SELL,
    community,
    fair_bills,
    mean_adjusted,
    mean_costs,
    table,
)

FILES = {
    "summary": "summary",
    "by_episode": "episodes",
    "by_station": "stations",
    "by_month": "months",
    "bills": "bills",
}
CLEAN = {f"{kind}_violations": 0 for kind in ("battery", "balance", "link", "grid", "vehicle", "cost")}
CLEAN |= {"keeps_shed_limit": True, "sees_future": False}
DEVICES = ("unmet", "demand_charge", "lost_load", "vehicle_wear")


@pytest.fixture(params=["returned", "loaded", "csv"])
def read(saved, request):
    result, folder, _ = saved
    if request.param == "csv":
        return lambda name: pd.read_csv(
            folder / f"{FILES[name]}.csv", index_col=getattr(result, name).index.names
        )
    return (result if request.param == "returned" else load_results(folder)).__getattribute__


def assert_columns(found, expected):
    """`seconds` is the one column that cannot be worked out."""
    assert set(found.keys()) - {"seconds"} == set(expected)
    for key, figures in expected.items():
        assert np.array(found[key], float) == pytest.approx(
            np.array(figures, float), abs=1e-5, nan_ok=True
        ), key


def scores_of_the_script():
    costs, adjusted, baseline = mean_costs("script"), *(mean_adjusted(policy).sum() for policy in PAPERS)
    imported_kw = np.array(
        [5, (4 + 2) / 2, 3, (2.1 + 2.5) / 2, 6, (5 + 6) / 2, (3 + 2) / 2, 2]
    )  # at the meters
    return {
        "total_cost": costs["total_cost"].sum(),
        "adjusted_cost": costs["total_cost"].sum() + 0.25 * 3 + 0.35 * (19.5 - 4.5) / 2,
        "saving": (baseline - adjusted) / baseline,
        "gap": None,
        "captured": None,
        "shared_kwh": 6 * (2 + 2 + 6 + (0 + 2) / 2 + 2),
        "requested_kwh": 24 + 30 + 12 + 12,  # the truth, and not what was stated
        "delivered_kwh": 78 - (0.9 + 6 + 6 + 6) / 2,
        "short_of_uncontrolled_kwh": (0.9 + 6 + 6 + 6) / 2,
        "vehicles": 3 + 2,  # the car counts in both episodes
        "vehicles_short": (1 + 2) / 2,  # to lack 0.9 of 24 kWh is not to be short
        "peak_kw": 4,
        "carbon_kg": 6 * CARBON @ imported_kw,
        "curtailed_kwh": 6 * 2,
        "lost_load_kwh": 6 * 1,
        "lent_kwh": 6 * (1 + 2) / 2,
        "unmet_cost": 0.1 * 9.45,
        "demand_charge_cost": (2.9 * 8 + 0.29 * 6 + 1.45 * 11.5 + 0.145 * 11 + 1.55 * 4.5) / 2,
        "lost_load_cost": 3 * 6,
        "vehicle_wear_cost": 0.05 * 9,
        "projected_slots": 2,  # each seed passes the export limit once
        "max_shed_ratio": 1 / 4,
    } | CLEAN


def test_the_summary(read):
    assert list(read("summary").index) == ["script", "greedy"]
    assert_columns(read("summary").loc["script"], scores_of_the_script())


def test_the_scores_and_their_json(saved):
    result, folder, _ = saved
    assert_columns(result.scores("script"), scores_of_the_script())
    document = json.loads((folder / "results.json").read_text())
    own = document["policies"]["script"]
    assert_columns(pd.DataFrame(own.pop("stations")).T, stations_of("script"))
    runs = pd.DataFrame(own.pop("runs")).drop(columns="diagnostics")
    assert_columns(runs, episodes_of_the_script() | {"episode": [0, 0, 1, 1], "seed": [0, 1, 0, 1]})
    assert_columns(own, scores_of_the_script())
    months = pd.DataFrame(document["by_month"]).set_index(["policy", "month", "station"])
    assert_columns(months.loc["script"], months_of_the_script())
    assert_columns(pd.DataFrame(document["bills"]).set_index(["policy", "station"]), fair_bills())
    uncontrolled = document["uncontrolled_cost"], document["uncontrolled_kwh"]
    assert uncontrolled == pytest.approx((mean_adjusted("greedy").sum(), 78))


def episodes_of_the_script():
    runs = [(episode, paper) for episode in (0, 1) for paper in SEEDS]
    costs = pd.DataFrame(paper.costs(EPISODES[episode]) for episode, paper in runs).map(np.sum)
    return (
        {
            "total_cost": costs["total_cost"],
            "adjusted_cost": costs["total_cost"] + np.array([0.25 * 3, 0.25 * 3, -0.35 * 4.5, 0.35 * 19.5]),
            "shared_kwh": [6 * 4, 6 * 4, 6 * 8, 6 * 10],
            "requested_kwh": [24 + 6, 24 + 6, 42 + 6, 42 + 6],
            "delivered_kwh": [30 - 0.9, 30 - 6, 48 - 6, 48 - 6],
            "vehicles": [2, 2, 3, 3],
            "vehicles_short": [0, 1, 1, 1],
            "peak_kw": [4, 3, 4, 4],
            "carbon_kg": [
                6 * (0.5 + 0.2 * 4 + 0.9 + 0.4 * 2.1),
                6 * (0.5 + 0.2 * 2 + 0.9 + 0.4 * 2.5),
                6 * (3 + 0.1 * 5 + 0.2 * 3 + 0.6),
                6 * (3 + 0.1 * 6 + 0.2 * 2 + 0.6),
            ],
            "curtailed_kwh": [0, 0, 12, 12],
            "lost_load_kwh": [0, 0, 6, 6],
            "lent_kwh": [6, 12, 0, 0],
            "projected_slots": [0, 0, 1, 1],
            "max_shed_ratio": [0, 1 / 4, 0, 0],
        }
        | {f"{name}_cost": costs[name] for name in DEVICES}
        | {key: [value] * 4 for key, value in CLEAN.items()}
    )


def test_by_episode(read):
    own = read("by_episode").loc["script"]
    assert list(own.index) == [(0, 0), (0, 1), (1, 0), (1, 1)]
    assert_columns(own, episodes_of_the_script())


def stations_of(policy):
    shed = [0, 0, 1 / 4 * (policy == "script")]
    return mean_costs(policy) | {"adjusted_cost": mean_adjusted(policy), "max_shed_ratio": shed}


def test_by_station(read):
    assert list(read("by_station").index) == [(policy, name) for policy in PAPERS for name in NAMES]
    for policy in PAPERS:
        assert_columns(read("by_station").loc[policy], stations_of(policy))


def months_of_the_script():
    """A peak is the higher of January's two episodes, and then the mean over the seeds."""
    january, february = mean_costs("script", slice(6)), mean_costs("script", slice(6, 8))
    costs = {name: np.append(january[name], february[name]) for name in january}
    return costs | {
        "days": [1.5] * 3 + [0.5] * 3,
        "imported_kwh": 6 * np.array([(9.1 + 10.5) / 2, 0, (16 + 14) / 2, (2 + 1) / 2, 0, 3]),
        "exported_kwh": 6 * np.array([(1 + 2) / 2, (12 + 14) / 2, 0, 0, 4, 0]),
        "from_peers_kwh": 6 * np.array([4.2 - (1 + 2 / 3) / 2, -(9 + 32 / 3) / 2, 5.8 + 4 / 3 / 2, 0, -2, 2]),
        "delivered_kwh": [54 - (6.9 + 6) / 2, 0, 12, (12 + 6) / 2, 0, 0],
        "peak_kw": [3, 0, 4, (2 + 1) / 2, 0, 2],
        "billed_peak_1_kw": [(2 + 2.5) / 2, 0, 3.5, (1 + 0.5) / 2, 0, 1.5],
        "billed_peak_2_kw": [(1 + 2) / 2, 0, 4, 0, 0, 0],
        "demand_charge_1": costs["demand_charge"] - EVENING_CHARGES.ravel(),
        "demand_charge_2": EVENING_CHARGES.ravel(),
        "bill": costs["grid"] + costs["sharing"] + costs["demand_charge"],
    }


def test_by_month(read):
    own = read("by_month").loc["script"]
    assert list(own.index) == [(month, name) for month in ("2024-01", "2024-02") for name in NAMES]
    assert_columns(own, months_of_the_script())


def test_seeds_that_repeat_the_two_in_another_order_change_only_the_count_of_slots():
    result = compare(community(), {"script": SCRIPT, "greedy": "uncontrolled"}, [1, 0], seeds=[1, 0, 2, 3])
    assert_columns(result.scores("script"), scores_of_the_script() | {"projected_slots": 4})
    assert "12.5%" in str(result).split()  # of 32 slots
    assert_columns(result.by_station.loc["script"], stations_of("script"))
    assert_columns(result.by_month.loc["script"], months_of_the_script())
    assert result.by_episode.loc[("script", 0, 1), "lent_kwh"] == pytest.approx(12)


def test_the_fair_bills(read):
    assert list(read("bills").index) == [("script", name) for name in NAMES]
    assert_columns(read("bills"), fair_bills())


def test_the_costs_over_time(saved):
    result = saved[0]
    costs = {policy: np.array([mean_adjusted(policy, [k]).sum() for k in (0, 1)]) for policy in PAPERS}
    assert_columns(result.episode_costs, costs)
    less = costs["script"] - costs["greedy"]
    paired = {"mean": less.mean(), "low": less.min(), "high": less.max(), "cheaper_in": 2}
    assert_columns(result.paired().loc["script"], paired)
    so_far = {p: [mean_costs(p, slice(stop))["total_cost"].sum() for stop in (4, 6, 8)] for p in PAPERS}
    assert_columns(result.cumulative_cost.loc[[1, 1.5, 2]], so_far)


def test_the_slots_of_a_run(saved):
    """The second episode with the second seed. A slot pays for what it adds to a peak."""
    result, folder, _ = saved
    paper, stem = SEEDS[1], folder / "trajectories/1-script-episode1-seed1"
    powers = {
        "pv_kw": table(roof=PV_KW),
        "demand_kw": table(cafe=DEMAND_KW),
        "flexible_kw": table(cafe=DEMAND_KW) / 2,
        "requested_battery_kw": paper.battery_kw,
        "requested_shed_ratio": paper.shed_ratio,
        "requested_curtailed_kw": table(),
        "vehicle_kw": table(paper.van_kw, 0, paper.car_kw),
    }
    done = "battery_kw stored_kwh shed_ratio unmet_kwh grid_kw curtailed_kw lost_load_kw shared_kw"
    powers |= {key: getattr(paper, key) for key in done.split()}
    expected = {key: each[4:] for key, each in powers.items()}
    slots = [paper.costs(slice(slot, slot + 1)) for slot in range(4, 8)]
    expected |= {f"{name}_cost": [each[name] for each in slots] for name in slots[0] if name != "total_cost"}
    expected["demand_charge_cost"] = [
        [1.45 * 3 / 2, 0, 1.45 * 3 / 2],
        [1.45 * 2 / 2 + 0.145 * 2, 0, 1.45 * 4 / 2 + 0.145 * 4],
        [1.55 * 1 / 2, 0, 1.55 * 1 / 2],
        [0, 0, 1.55 * 2 / 2],
    ]
    frame = result.trajectory("script", 1, 1).to_frame()
    others = {"buy_price": BUY[4:], "sell_price": [SELL] * 4, "charger_kw": [[3, 1], [2, 0], [1, 0], [0, 0]]}
    assert_columns({key: frame[key] for key in frame.columns.unique("quantity")}, expected | others)

    times = [f"2024-{each}:00:00+00:00" for each in ("01-31T12", "01-31T18", "02-01T00", "02-01T06")]
    stations = pd.read_csv(f"{stem}-stations.csv", index_col=["time", "slot", "station"])
    assert list(stations.index) == [(time, slot, name) for slot, time in enumerate(times) for name in NAMES]
    prices = {"buy_price": BUY[4:].repeat(3), "sell_price": [SELL] * 12}
    assert_columns(stations, {key: np.ravel(each) for key, each in expected.items()} | prices)
    chargers = pd.read_csv(f"{stem}-chargers.csv", index_col=["time", "station"])
    assert list(chargers.index) == [
        (times[0], "depot"),
        (times[0], "cafe"),
        (times[1], "depot"),
        (times[2], "depot"),
    ]
    assert_columns(chargers, {"slot": [0, 0, 1, 2], "charger": [0, 1, 0, 0], "vehicle_kw": [3, 1, 2, 1]})
