"""Trains the reference agents of the named tasks, scores them on the test weeks, and draws their learning curves.

python -m benchmarks.learning --jobs 2 --out learning

It prints a Markdown table, and writes learning-curves.png into the folder. Run again, it resumes.
"""

import argparse
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import evshare
from evshare.controls.tasks import TASKS
from evshare.evaluate.benchmark import TO_BEAT, UNTRAINED, row_of
from evshare.evaluate.scoring.text import percent

SEEDS = (0, 1, 2)
METHODS = {task: ("ppo", "sac") if "Workplace" in task else ("ppo",) for task in TASKS}
COLOURS = {"ppo": "#D55E00", "sac": "#009E73", TO_BEAT: "#0072B2", UNTRAINED: "#555555"}
FIXED = [UNTRAINED, TO_BEAT, "uncontrolled", "offline"]


def folder_of(out: Path, task: str, algorithm: str, seed: int) -> Path:
    return out / f"{Path(task).name}-{algorithm}-{seed}"


def train(out: Path, task: str, algorithm: str, seed: int) -> None:
    folder = folder_of(out, task, algorithm, seed)
    if not (folder / "learning-curve.csv").exists():  # which is written last
        flags = ["--scenario", task, "--algorithm", algorithm, "--seed", str(seed), "--out", str(folder)]
        subprocess.run([sys.executable, "-m", "evshare", "train", *flags], check=True, stdout=sys.stderr)


def rows(out: Path, task: str, jobs: int) -> list[list[str]]:
    labels = {algorithm: [f"{algorithm} {seed}" for seed in SEEDS] for algorithm in METHODS[task]}
    agents = {
        label: f"learned:path={folder_of(out, task, algorithm, seed)}"
        for algorithm in labels
        for label, seed in zip(labels[algorithm], SEEDS, strict=True)
    }
    policies, kept = agents | {name: name for name in FIXED}, out / f"{Path(task).name}-test"
    result = evshare.compare(TASKS[task].scenario, policies, "test", jobs=jobs, out=kept, progress=True)
    groups = (
        {"untrained": [UNTRAINED]}
        | {name.upper(): own for name, own in labels.items()}
        | {"`adaptive`": [TO_BEAT]}
    )
    found = []
    for name, own in groups.items():
        row = row_of(result, own)
        cells = [f"`{Path(task).name}`" * (not found), name]
        cells.append(", ".join(percent(result.scores(label)["captured"]) for label in own) * (len(own) > 1))
        cells.append(f"{percent(row['captured'])} ({100 * row['low']:.1f} to {100 * row['high']:.1f})")
        for other in (UNTRAINED, TO_BEAT):
            paired = row_of(result, own, other)
            less = [100 * paired[f"against_{key}"] for key in ("adaptive", "low", "high")]
            cells.append("{:+.1f} ({:+.1f} to {:+.1f})".format(*less) * (len(own) > 1))
        least = min(row_of(result, [label])["delivered"] for label in own)
        found.append([*cells, "" if pd.isna(least) else percent(least, 2)])
        assert row["keeps_constraints"], f"{name} breaks a constraint on {task}"
    return found


def draw(axes: Axes, out: Path, task: str, jobs: int) -> None:
    scenario = evshare.load_scenario(TASKS[task].scenario)
    kept = out / f"{Path(task).name}-validation"
    result = evshare.compare(
        scenario, FIXED, scenario.episodes("validation"), jobs=jobs, out=kept, progress=True
    )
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


def main(out: Path, jobs: int) -> None:
    runs = [(out, task, algorithm, seed) for task in TASKS for algorithm in METHODS[task] for seed in SEEDS]
    with ThreadPoolExecutor(jobs) as pool:
        list(pool.map(lambda run: train(*run), runs))
    table = [["Task", "Agent", "Seeds 0, 1, 2", "Captured", "Less untrained", "Less `adaptive`", "Delivered"]]
    table += [["---", "---", *["--:"] * 5], *(row for task in TASKS for row in rows(out, task, jobs))]
    print("\n".join(f"| {' | '.join(row)} |" for row in table))

    figure = Figure(figsize=(9, 5.2), layout="constrained")
    *panels, spare = figure.subplots(2, 3).ravel()
    for axes, task in zip(panels, TASKS, strict=True):
        draw(axes, out, task, jobs)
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
    main(**vars(parser.parse_args()))
