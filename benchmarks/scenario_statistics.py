"""Prints statistics of the training weeks of some scenarios, side by side, as a Markdown table.

python benchmarks/scenario_statistics.py paper volatile [FILE ...]
python benchmarks/scenario_statistics.py workplace [FILE ...]

If the first scenario has vehicles, the statistics are theirs.
"""

import sys

import numpy as np

from evshare import Scenario, load_scenario
from evshare.arrays import Floats

Rows = dict[str, tuple]  # values, and the digits to show


def autocorrelation(weeks: Floats, lag: int) -> float:
    return np.corrcoef(weeks[:, lag:].ravel(), weeks[:, :-lag].ravel())[0, 1]


def series_statistics(scenario: Scenario) -> Rows:
    windows = [scenario.episode_window(k) for k in scenario.episodes("train")]
    buy, _, pv, demand, _, week_s = (np.array(field) for field in zip(*windows, strict=True))
    pv, demand = pv / scenario.slot_hours, demand / scenario.slot_hours
    hour, weekend, per_hour = week_s % 86400 / 3600, week_s >= 5 * 86400, round(1 / scenario.slot_hours)
    calm = buy.clip(-0.05, 0.3)
    stations = range(len(scenario.stations))
    weekly_pv = np.sort(pv.mean(axis=1), axis=0)
    return {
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


def vehicle_statistics(scenario: Scenario) -> Rows:
    """A station counts in the weeks in which it has a vehicle: a log may start late."""
    rows: Rows = {}
    slots, hours = scenario.episode_slots, scenario.slot_hours
    weeks = [
        (scenario.stays.cut(k * slots, (k + 1) * slots), scenario.episode_window(k))
        for k in scenario.episodes("train")
    ]
    for i in range(len(scenario.stations)):
        used = [(stays, stays.station == i, window) for stays, window in weeks if i in stays.station]
        week_s = np.concatenate([window.week_s[stays.first[here]] for stays, here, window in used])
        stay_h = np.concatenate([(stays.stop - stays.first)[here] * hours for stays, here, _ in used])
        kwh = np.concatenate([stays.kwh[here] for stays, here, _ in used])
        t = np.arange(slots)[:, None]
        in_use = [((stays.first[here] <= t) & (t < stays.stop[here])).sum(axis=1) for stays, here, _ in used]
        arrival_h = week_s % 86400 / 3600
        own = {
            "Sessions a week": (len(kwh) / len(used), 0),
            "Requested a week (kWh)": (kwh.sum() / len(used), 0),
            "Sessions at weekends (%)": (100 * np.mean(week_s >= 5 * 86400), 0),
            "Arrival, median (h)": (np.median(arrival_h), 1),
            "Arrival, s.d. (h)": (arrival_h.std(), 1),
            "Stay, mean (h)": (stay_h.mean(), 1),
            "Stay, s.d. (h)": (stay_h.std(), 1),
            "Request, mean (kWh)": (kwh.mean(), 1),
            "Request, s.d. (kWh)": (kwh.std(), 1),
            "Laxity on arrival, median (h)": (
                np.median(stay_h - kwh / scenario.stations[i].vehicles.charger_kw),
                1,
            ),
            "Chargers in use, mean": (np.mean(in_use), 1),
            "Chargers in use, most": (np.max(in_use), 0),
            "Mean PV (kW)": (np.mean([window.pv_kwh[:, i] for _, window in weeks]) / hours, 1),
        }
        for name, (value, digits) in own.items():
            rows.setdefault(name, ([], digits))[0].append(value)
    return rows


def cells(rows: Rows) -> dict[str, str]:
    return {name: ", ".join(f"{v:.{digits}f}" for v in values) for name, (values, digits) in rows.items()}


if __name__ == "__main__":
    scenarios = [load_scenario(name) for name in sys.argv[1:] or ["paper", "volatile"]]
    statistics = vehicle_statistics if any(scenarios[0].chargers) else series_statistics
    columns = {scenario.name: cells(statistics(scenario)) for scenario in scenarios}
    print("| Statistic | " + " | ".join(columns) + " |\n|---" + "|---" * len(columns) + "|")
    for row in next(iter(columns.values())):
        print(f"| {row} | " + " | ".join(column[row] for column in columns.values()) + " |")
