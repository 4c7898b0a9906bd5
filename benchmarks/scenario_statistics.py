"""Prints statistics of the training weeks of some scenarios, side by side, as a Markdown table.

python benchmarks/scenario_statistics.py paper volatile [FILE ...]
"""

import sys

import numpy as np

from evshare import Scenario, load_scenario
from evshare.arrays import Floats


def autocorrelation(weeks: Floats, lag: int) -> float:
    return np.corrcoef(weeks[:, lag:].ravel(), weeks[:, :-lag].ravel())[0, 1]


def statistics(scenario: Scenario) -> dict[str, str]:
    windows = [scenario.episode_window(k) for k in scenario.episodes("train")]
    buy, _, pv, demand, _, week_s = (np.array(field) for field in zip(*windows, strict=True))
    pv, demand = pv / scenario.slot_hours, demand / scenario.slot_hours
    hour, weekend, per_hour = week_s % 86400 / 3600, week_s >= 5 * 86400, round(1 / scenario.slot_hours)
    calm = buy.clip(-0.05, 0.3)
    stations = range(len(scenario.stations))
    weekly_pv = np.sort(pv.mean(axis=1), axis=0)
    rows = {
        "Buy price: 10%, median, 90%": (np.percentile(buy, [10, 50, 90]), 3),
        "Buy price: lowest, highest": ([buy.min(), buy.max()], 2),
        "Slots below 0, above 0.5 (%)": ([100 * np.mean(buy < 0), 100 * np.mean(buy > 0.5)], 2),
        "Median price at 3, 12, 18 h": ([np.median(buy[hour // 1 == h]) for h in (3, 12, 18)], 3),
        "Price autocorrelation, 1 h and 24 h": ([autocorrelation(calm, per_hour * h) for h in (1, 24)], 2),
        "Mean PV (kW)": (pv.mean(axis=(0, 1)), 1),
        "PV, best ten weeks over worst ten": (weekly_pv[-10:].sum(axis=0) / weekly_pv[:10].sum(axis=0), 1),
        "PV, s.d. of slot-to-slot change (kW)": (np.diff(pv, axis=1).std(axis=(0, 1)), 1),
        "Mean demand (kW)": (demand.mean(axis=(0, 1)), 0),
        "Demand, s.d. (kW)": (demand.std(axis=(0, 1)), 0),
        "Idle slots (%)": (100 * (demand == 0).mean(axis=(0, 1)), 0),
        "Weekend over weekday demand": (demand[weekend].mean(axis=0) / demand[~weekend].mean(axis=0), 2),
        "Demand after 17 h (%)": (100 * demand[hour >= 17].sum(axis=0) / demand.sum(axis=(0, 1)), 0),
        "Demand autocorrelation, 1 h": ([autocorrelation(demand[..., i], per_hour) for i in stations], 2),
    }
    return {name: ", ".join(f"{v:.{digits}f}" for v in values) for name, (values, digits) in rows.items()}


if __name__ == "__main__":
    columns = {s.name: statistics(s) for s in map(load_scenario, sys.argv[1:] or ["paper", "volatile"])}
    print("| Statistic | " + " | ".join(columns) + " |\n|---" + "|---" * len(columns) + "|")
    for row in next(iter(columns.values())):
        print(f"| {row} | " + " | ".join(column[row] for column in columns.values()) + " |")
