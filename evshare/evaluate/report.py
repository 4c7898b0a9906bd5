"""Draws a comparison."""

from pathlib import Path

from matplotlib.figure import Figure

from evshare.evaluate.comparison import Comparison


def write_report(result: Comparison, folder: Path) -> None:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    result.cumulative_cost.plot(
        ax=axes, xlabel="Time (days)", ylabel=f"Cumulative cost ({result.scenario.currency})"
    )
    (folder / "figures").mkdir(exist_ok=True)
    figure.savefig(folder / "figures" / "cumulative-cost.png")
