"""The weight V: what it does to cost and shedding, and the bound of Proposition 2."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from evshare.envs.devices.demand import BETA
from evshare.evaluate.report.style import (
    LIMIT,
    MOST_PANELS,
    OTHER_COLOURS,
    finished,
    panels,
    policy_looks,
    short,
)
from evshare.evaluate.scoring.comparison import Comparison
from evshare.evaluate.scoring.text import money, percent
from evshare.evaluate.studies.lab import B4, PROPOSED, Finding, Lab
from evshare.evaluate.studies.scenarios import independent_states

V_SHARES = (0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0)
V_LABEL = "V, as a share of V_max"


def _at_each_v(policy: str) -> list[str]:
    """With w held at its default for V_max. Left to follow V, it would hide V's effect on shedding."""
    return [f"{policy}:V_share={share}:w_share={1 / share}" for share in V_SHARES]


def _sweep_table(result: Comparison, policies: list[str], columns: list[str]) -> pd.DataFrame:
    return result.summary.loc[policies, columns].set_axis(pd.Index(V_SHARES, name="V_share"))


def v_sweep(lab: Lab, found: Finding) -> None:
    result = lab.compare(*(policies := _at_each_v(PROPOSED)))
    table = _sweep_table(result, policies, ["total_cost", "adjusted_cost"])
    ratios = np.array([result.total(policy, "mean_shed_ratio") for policy in policies]) / len(lab.episodes)
    beta = result.system.params[:, BETA]
    table["distance_from_beta"] = distance = np.abs(ratios - beta).mean(axis=1)
    found.text("Only V changes: the weight w of the shedding queue keeps the value that it has at V_max.")
    found.figure(
        "v-shedding", _ratio_figure(lab.scenario.names, ratios, beta), "The final shedding ratio against V."
    )
    found.figure("v-cost", _cost_figure(table, lab.scenario.currency), "Cost against V.")
    found.data(
        "v-sweep", table.join(pd.DataFrame(ratios, table.index, lab.scenario.names).add_prefix("ratio of "))
    )

    cost = table["adjusted_cost"].to_numpy()
    steps = f"of {len(V_SHARES) - 1} steps from V_max / {1 / V_SHARES[0]:g} to V_max"
    ours = f"it falls in {np.sum(np.diff(cost) < 0)} {steps}: from {money(cost[0])} to {money(cost[-1])}"
    found.claim("A larger V lowers the cost", ours, np.all(np.diff(cost) < 0) if np.ptp(cost) else None)
    falls = np.sum(np.diff(distance) < 0)
    ours = f"the mean distance falls in {falls} {steps}: from {distance[0]:.3f} to {distance[-1]:.3f}"
    held = np.all(np.diff(distance) < 0) if ratios.any() else None
    found.claim("A larger V brings the shedding ratio nearer to β", ours, held)


def _ratio_figure(names: tuple[str, ...], ratios: np.ndarray, beta: np.ndarray) -> Figure:
    (axes,) = panels()
    if len(names) > MOST_PANELS:
        names, beta = ("highest", "mean of the stations", "lowest"), beta.mean(keepdims=True)
        ratios = np.column_stack([pick(ratios, axis=1) for pick in (np.max, np.mean, np.min)])
    for name, ratio, colour in zip(names, ratios.T, OTHER_COLOURS, strict=False):
        axes.plot(V_SHARES, ratio, "o-", color=colour, gid=name)
    for level in np.unique(beta):
        axes.axhline(level, gid="promise β", **LIMIT)
    return finished(axes, xlabel=V_LABEL, ylabel="Mean shedding ratio", ylim=(0, None))


def _cost_figure(table: pd.DataFrame, currency: str) -> Figure:
    (axes,) = panels()
    for column, style in (("adjusted_cost", "o-"), ("total_cost", "s:")):
        colour = policy_looks([PROPOSED])[PROPOSED]["color"]
        axes.plot(V_SHARES, table[column], style, color=colour, gid=column.replace("_", " "))
    return finished(axes, xlabel=V_LABEL, ylabel=f"Cost ({short(currency)})")


def proposition_2(lab: Lab, found: Finding) -> None:
    scenario, policies = independent_states(lab.scenario), _at_each_v("lyapunov:enforce_bounds=false")
    result = Lab(scenario, [0], lab.runner).compare(*policies, B4)
    table = (_sweep_table(result, policies, ["adjusted_cost"]) - result.lower_bound) / scenario.slots
    table = table.rename(columns={"adjusted_cost": "excess_per_slot"})
    table["bound"] = [result.runs_of(policy)[0].diagnostics["gap_bound"] for policy in policies]
    found.text(
        f"The paper proves this bound, and does not test it. Here {scenario.slots:,} states are drawn independently "
        "from the scenario's training slots whose prices lie in the controller's range. The excess is measured "
        "from the offline optimum of the same draws, which no online policy beats, so it errs on the high side."
    )
    (axes,) = panels()
    axes.plot(V_SHARES, table["bound"], gid="the bound A / V", **LIMIT)
    look = policy_looks(["lyapunov"])["lyapunov"]
    axes.plot(V_SHARES, table["excess_per_slot"], marker="o", gid="measured", **look)
    axes.set_yscale("log")
    # The usual labels are mathematics, which is off.
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:g}")
    axes.yaxis.set_minor_formatter("")
    figure = finished(
        axes, xlabel=V_LABEL, ylabel=f"Cost above the optimum\n({short(scenario.currency)} per slot)"
    )
    found.figure("proposition-2", figure, "Mean cost above the optimum on independent states, and its bound.")
    found.data("proposition-2", table)
    used = (table["excess_per_slot"] / table["bound"]).max()
    ours = f"at {len(V_SHARES)} values of V, the excess is at most {percent(used, 0)} of the bound"
    found.claim(
        "On i.i.d. states, cost is within A / V of the optimum (Proposition 2)", ours, used <= 1, "a proof"
    )
