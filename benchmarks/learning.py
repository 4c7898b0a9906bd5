"""Trains the reference agents of the single-agent tasks, and scores them on the test weeks beside the baselines.

python -m benchmarks.learning --jobs 2 --out learning

It prints two Markdown tables, and writes learning-curves.png into the folder. Run again, it resumes, but fits the
blind schedules anew.
"""

import argparse
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import evshare
from evshare.evaluate import Comparison
from evshare.evaluate.benchmark import TO_BEAT, UNTRAINED, row_of
from evshare.evaluate.scoring.text import percent
from examples import blind_schedule

TASKS = [f"evshare/{name}-v1" for name in ("Paper", "Workplace", "BusDepot", "Apartments", "BusinessPark")]
SEEDS = (0, 1, 2)
METHODS = {task: ("ppo", "sac") if "Workplace" in task else ("ppo",) for task in TASKS}
COLOURS = {"ppo": "#D55E00", "sac": "#009E73", TO_BEAT: "#0072B2", UNTRAINED: "#555555"}
FIXED = [UNTRAINED, TO_BEAT, "uncontrolled", "offline"]
# The online policies that lead a column of docs/leaderboard.md, and the central form of the paper's controller.
CANDIDATES = ["lyapunov", "lyapunov-admm", "mpc-day-ahead", TO_BEAT]


def folder_of(out: Path, task: str, algorithm: str, seed: int) -> Path:
    return out / f"{Path(task).name}-{algorithm}-{seed}"


def train(out: Path, task: str, algorithm: str, seed: int) -> None:
    folder = folder_of(out, task, algorithm, seed)
    if not (folder / "learning-curve.csv").exists():  # which is written last
        flags = ["--scenario", task, "--algorithm", algorithm, "--seed", str(seed), "--out", str(folder)]
        subprocess.run([sys.executable, "-m", "evshare", "train", *flags], check=True, stdout=sys.stderr)


def compare(out: Path, task: str, policies: dict[str, Any], split: str, jobs: int) -> Comparison:
    """With the policies that every score needs."""
    policies, kept = policies | {name: name for name in FIXED}, out / f"{Path(task).name}-{split}"
    return evshare.compare(task, policies, split, jobs=jobs, out=kept, progress=True)


def best_built_in(validation: Comparison) -> str:
    assert not any(validation.scores(name)["sees_future"] for name in CANDIDATES)
    return min(CANDIDATES, key=lambda name: validation.total(name, "adjusted_cost"))


def rows(out: Path, task: str, algorithms: tuple[str, ...], built_in: str, jobs: int) -> list[list[str]]:
    groups = {
        "untrained": {UNTRAINED: UNTRAINED},
        "blind schedule": {f"blind {seed}": blind_schedule.fit(task, seed) for seed in SEEDS},
    }
    for algorithm in algorithms:
        groups[algorithm.upper()] = {
            f"{algorithm} {seed}": f"learned:path={folder_of(out, task, algorithm, seed)}" for seed in SEEDS
        }
    groups |= {f"`{name}`": {name: name} for name in (TO_BEAT, built_in)}
    policies = {label: policy for group in groups.values() for label, policy in group.items()}
    result = compare(out, task, policies, "test", jobs)
    found = []
    for name, group in groups.items():
        row = row_of(result, own := list(group))
        cells = [f"`{Path(task).name}`" * (not found), name]
        cells.append(", ".join(percent(result.scores(label)["captured"]) for label in own) * (len(own) > 1))
        cells.append(f"{percent(row['captured'])} ({100 * row['low']:.1f} to {100 * row['high']:.1f})")
        for other in (UNTRAINED, TO_BEAT):
            paired = row_of(result, own, other)
            less = [100 * paired[f"against_{key}"] for key in ("adaptive", "low", "high")]
            cells.append("{:+.1f} ({:+.1f} to {:+.1f})".format(*less) * (own[0] not in FIXED))
        least = min(row_of(result, [label])["delivered"] for label in own)
        found.append([*cells, "" if pd.isna(least) else percent(least, 2)])
        assert row["keeps_constraints"], f"{name} breaks a constraint on {task}"
    return found


def draw(axes: Axes, out: Path, task: str, result: Comparison) -> None:
    start = result.total("uncontrolled", "adjusted_cost")
    for algorithm in METHODS[task]:
        for seed in SEEDS:
            curve = pd.read_csv(folder_of(out, task, algorithm, seed) / "learning-curve.csv")
            captured = 100 * (start - curve["validation_cost"]) / (start - result.lower_bound)
            label = None if seed else f"{algorithm.upper()}, three seeds"
            axes.plot(curve["steps"] / 1e6, captured, color=COLOURS[algorithm], linewidth=1, label=label)
    for name, label, style in ((TO_BEAT, TO_BEAT, "--"), (UNTRAINED, "untrained", ":")):
        axes.axhline(100 * result.scores(name)["captured"], color=COLOURS[name], linestyle=style, label=label)
    axes.set(title=Path(task).name, xlabel="Actions (millions)", ylabel="Saving captured (%)")


def print_table(header: list[str], labels: int, body: list[list[str]]) -> None:
    rule = ["---"] * labels + ["--:"] * (len(header) - labels)
    print(*(f"| {' | '.join(row)} |" for row in [header, rule, *body]), "", sep="\n")


def main(out: Path, jobs: int, baselines_only: bool) -> None:
    methods = dict.fromkeys(TASKS, ()) if baselines_only else METHODS
    runs = [(out, task, algorithm, seed) for task in TASKS for algorithm in methods[task] for seed in SEEDS]
    with ThreadPoolExecutor(jobs) as pool:
        list(pool.map(lambda run: train(*run), runs))

    candidates = {name: name for name in CANDIDATES}
    validation = {task: compare(out, task, candidates, "validation", jobs) for task in TASKS}
    shares = [
        [f"`{Path(task).name}`", *(percent(result.scores(name)["captured"]) for name in CANDIDATES)]
        for task, result in validation.items()
    ]
    print_table(["Validation weeks", *(f"`{name}`" for name in CANDIDATES)], 1, shares)
    print_table(
        ["Task", "Agent", "Seeds 0, 1, 2", "Captured", "Less untrained", "Less `adaptive`", "Delivered"],
        2,
        [
            row
            for task in TASKS
            for row in rows(out, task, methods[task], best_built_in(validation[task]), jobs)
        ],
    )
    if baselines_only:
        return

    figure = Figure(figsize=(9, 5.2), layout="constrained")
    *panels, spare = figure.subplots(2, 3).ravel()
    for axes, task in zip(panels, TASKS, strict=True):
        draw(axes, out, task, validation[task])
    spare.axis("off")
    fullest = max(panels, key=lambda axes: len(axes.lines))
    spare.legend(
        *fullest.get_legend_handles_labels(), loc="center", frameon=False, title="On the validation weeks"
    )
    figure.savefig(out / "learning-curves.png", dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument("--baselines-only", action="store_true", help="leave out PPO, SAC and their curves")
    main(**vars(parser.parse_args()))
