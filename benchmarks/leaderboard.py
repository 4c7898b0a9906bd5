"""Prints each policy's gap and captured saving on the test weeks of some scenarios, as Markdown tables.

python benchmarks/leaderboard.py paper volatile [FILE ...]

Where a policy gives vehicles less than uncontrolled does, its cell says what share of their requests it delivers.
"""

import argparse
import sys
from pathlib import Path

import evshare
from evshare.evaluate import Comparison
from evshare.evaluate.scoring.text import delivered, money, percent

POLICIES = (
    "uncontrolled",
    "llf",
    "greedy",
    "greedy-sharing",
    "mpc",
    "lyapunov",
    "lyapunov-admm",
    "lyapunov-admm:message_loss=0.2",
    "ppo",
    "mpc-day-ahead",
    "adaptive-admm",
    "adaptive",
    "offline",
)


def cell(result: Comparison, policy: str, score: str) -> str:
    if policy in result.failures:
        return "cannot run"
    broken = "" if result.keeps_constraints(policy) else ", breaks a constraint"
    scores = result.scores(policy)
    if score == "excess_kwh":
        voltage = f", {scores['min_voltage_pu']:.4f} pu" if "min_voltage_pu" in scores else ""
        return f"{scores[score]:,.1f}{voltage}"
    short = f" (delivers {delivered(scores)})" if result.short_kwh(policy) else ""
    return percent(scores[score], 2 if score == "gap" else 1) + short + broken


def table(results: list[Comparison], policies: list[str], score: str) -> str:
    rows = [["Policy", "Sees the future", *(result.scenario.name for result in results)]]
    rows.append(["---", "---", *["--:"] * len(results)])
    for policy in policies:
        sees = any(r.scores(policy)["sees_future"] for r in results if policy in r.policies)
        rows.append([f"`{policy}`", "yes" * sees, *(cell(result, policy, score) for result in results)])
    rows.append(["Lower bound", "", *(f"{money(r.lower_bound or 0)} {r.scenario.currency}" for r in results)])
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=["paper", "volatile"])
    parser.add_argument("--policies", default=",".join(POLICIES), help="offline is always added")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--out", type=Path, help="keep the results here, so that a run can be resumed")
    asked = parser.parse_args()
    names = list(dict.fromkeys([*asked.policies.split(","), "offline"]))
    try:
        scenarios = [evshare.load_scenario(name) for name in asked.scenarios]
        outs = [asked.out and asked.out / scenario.name for scenario in scenarios]
        compared = [
            evshare.compare(scenario, names, "test", jobs=asked.jobs, out=out, progress=True)
            for scenario, out in zip(scenarios, outs, strict=True)
        ]
    except evshare.EvshareError as error:
        sys.exit(f"Error: {error}")
    for title, score in (("Saving captured", "captured"), ("Gap to the lower bound", "gap")):
        print(f"{title}\n\n{table(compared, names, score)}\n")
    if on_grids := [result for result in compared if result.system.grid.rows]:
        print(f"Excess in kWh, and the lowest voltage\n\n{table(on_grids, names, 'excess_kwh')}\n")
