"""How ADMM converges, and what cutting it short saves and costs."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from evshare.catalog import make_policy
from evshare.data import Scenario
from evshare.envs import EVShareEnv
from evshare.evaluate.dispatch import Runner
from evshare.evaluate.report.style import LIMIT, OTHER_COLOURS, finished, panels, policy_looks, short
from evshare.evaluate.scoring.text import counted, money
from evshare.evaluate.studies import published
from evshare.evaluate.studies.lab import PROPOSED, Finding, Lab
from evshare.evaluate.studies.scenarios import resized
from evshare.policies.market.settings import TOLERANCE, AdmmSettings

MOST_ITERATIONS = 2000
CONVERGED = f"{PROPOSED}:max_iterations={MOST_ITERATIONS}"
FORMS = {"converged": CONVERGED, "truncated": PROPOSED}
COLD = ":warm_start=false:repair=grid"
CUT = AdmmSettings.max_iterations
SLIGHT = 0.005  # of the cost
SIZES = (3, 10, 20, 40, 70, 100)
LOOKS = {"converged": {"color": OTHER_COLOURS[0]}, "truncated": policy_looks([PROPOSED])[PROPOSED]}


def convergence(lab: Lab, found: Finding) -> None:
    traces = [trace for episode in lab.episodes for trace in _residuals_kwh(lab.scenario, episode)]
    counts, slow = np.array([len(trace) for trace in traces]), [t for t in traces if len(t) > CUT]
    capped = counted(int(np.sum(counts == MOST_ITERATIONS)), "slot")
    found.text(
        f"ADMM runs until the residual is under {TOLERANCE:.0e} of what a station moves in a slot; the "
        "paper does not give its tolerance. "
        f"The cap, {MOST_ITERATIONS:,} iterations, was reached in {capped}."
    )
    found.figure(
        "iterations", _counts_figure(counts), "Iterations to convergence in each slot, with no truncation."
    )
    found.data("iterations", pd.DataFrame({"iterations": counts}).rename_axis("slot"))
    paper = "a mean of {mean_iterations:g}, at most {max_iterations:g}".format(
        **published.ADMM.loc["converged"]
    )
    ours = f"{np.mean(counts <= CUT):.0%} do; a mean of {counts.mean():.2f}, at most {counts.max():,}"
    held = np.mean(counts <= CUT) > 0.5 if lab.scenario.links else None
    found.claim(f"Most slots converge within {CUT} iterations", ours, held, paper)

    claim = "The residual drops fast, and then slowly"
    if not slow:
        found.claim(claim, f"no slot takes over {CUT} iterations", None)
        return
    found.figure(
        "residuals",
        _residual_figure(slow),
        f"The residual in a quick, a middling and a slow one of the slots that take over {CUT} iterations.",
    )
    early = np.median([(t[0] - t[CUT - 1]) / (CUT - 1) for t in slow])
    late = np.median([(t[CUT - 1] - t[-1]) / (len(t) - CUT) for t in slow])
    ours = f"a median fall of {early:.2g} kWh an iteration up to number {CUT}, and {late:.2g} after it"
    found.claim(claim, ours, early > late)


def _residuals_kwh(scenario: Scenario, episode: int) -> list[list[float]]:
    env = EVShareEnv(scenario, split="all")
    observation, _ = env.reset(options={"episode": episode})
    policy, traces = make_policy(CONVERGED, env), []
    for _ in range(scenario.episode_slots):
        observation = env.step(policy.predict(observation)[0])[0]
        traces.append(policy.market.residuals_kwh)
    return traces


def _counts_figure(counts: np.ndarray) -> Figure:
    (axes,) = panels()
    tops = np.array([1, 2, 3, 4, 8, 16, 64, 256, MOST_ITERATIONS])
    names = [
        f"{low}–\n{top:,}" if low < top else str(top)
        for low, top in zip([1, *tops[:-1] + 1], tops, strict=True)
    ]
    slots = np.bincount(np.searchsorted(tops, counts), minlength=len(tops))
    axes.bar_label(axes.bar(names, slots, **LOOKS["converged"]), fontsize=7)
    axes.grid(False, axis="x")
    return finished(axes, xlabel="Iterations", ylabel="Slots")


def _residual_figure(slow: list[list[float]]) -> Figure:
    by_length = sorted(slow, key=len)
    (axes,) = panels()
    for share, colour in zip((0.1, 0.5, 0.9), OTHER_COLOURS, strict=False):
        trace = by_length[int(share * len(slow))]
        axes.plot(np.arange(len(trace)) + 1, trace, color=colour, gid=f"a slot that takes {len(trace)}")
    axes.axvline(CUT, gid="truncation", **LIMIT)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return finished(axes, xlabel="Iteration", ylabel="Residual (kWh)", ylim=(0, None))


def _timed(scenario: Scenario, episodes: list[int], forms: dict[str, str], repeats: int) -> pd.DataFrame:
    """Here, one run at a time and never from disk, since time is what is measured. The best time counts."""
    lab, rows = Lab(scenario, episodes, Runner()), []
    how = {"adjusted_cost": "sum", "seconds": "sum", "mean_iterations": "mean", "max_iterations": "max"}
    for _ in range(repeats):
        runs = lab.compare(*forms.values()).by_episode.groupby("policy", sort=False)
        rows.append(runs.agg(how).set_axis(pd.Index(forms, name="form")))
    return pd.concat(rows).groupby("form", sort=False).min().rename(columns={"adjusted_cost": "cost"})


def _change(table: pd.DataFrame, column: str) -> float:
    converged, truncated = table.loc[list(FORMS), column]
    return (truncated - converged) / abs(converged) if converged else 0.0


def _rows(source: str, table: pd.DataFrame) -> list[list[str]]:
    return [
        [source, form, money(cost), f"{seconds:.3f}", f"{mean:.2f}", f"{most:,.0f}"]
        for form, cost, seconds, mean, most in table.itertuples()
    ]


def truncation(lab: Lab, found: Finding) -> None:
    cold = {f"{form}, cold start": policy + COLD for form, policy in FORMS.items()}
    table = _timed(lab.scenario, lab.episodes, FORMS | cold, repeats=max(5 // len(lab.episodes), 2))
    header = ["from", "form", "cost", "seconds", "mean iterations", "most"]
    caption = (
        "Our costs are adjusted. Cold start is the paper's variant: slots start afresh, and the grid repairs."
    )
    found.table([header, *_rows("paper", published.ADMM), *_rows("evshare", table)], caption, 2)
    found.data("truncation", table)
    cold_extra = _change(table.loc[list(cold)].set_axis(list(FORMS)), "cost")
    cost_test = f"; the test is {SLIGHT:+.1%}. From a cold start it is {cold_extra:+.2%}"
    for claim, column, most, digits, test in (
        ("Truncation costs little", "cost", SLIGHT, 2, cost_test),
        ("Truncation saves time", "seconds", 0, 0, ""),
        ("Truncation saves iterations", "mean_iterations", 0, 0, ""),
    ):
        paper, ours = (f"{_change(side, column):+.{digits}%}" for side in (published.ADMM, table))
        found.claim(claim, ours + test, _change(table, column) < most if lab.scenario.links else None, paper)


def scaling(lab: Lab, found: Finding) -> None:
    tables = {}
    for count in SIZES:
        scenario = resized(lab.scenario, lab.episodes[0], count)
        tables[count] = _timed(scenario, [scenario.episode_count - 1], FORMS, repeats=2 if count < 50 else 1)
    table = pd.concat(tables, names=["stations"])
    found.text(
        f"Episode {lab.episodes[0]}, with all pairs linked. The communities repeat the scenario's stations, each "
        "round with its demand a day later. Times are for one core, and include the environment."
    )
    found.figure(
        "scaling-time", _by_size(table["seconds"], "Time (s)"), "Time against the number of stations."
    )
    label = f"Adjusted cost ({short(lab.scenario.currency)})"
    found.figure("scaling-cost", _by_size(table["cost"], label), "Cost against the number of stations.")
    extra = [_change(each, "cost") for each in tables.values()]
    rows = [
        [str(count), *(f"{seconds:.2f}" for seconds in each["seconds"]), f"{more:+.3%}"]
        for (count, each), more in zip(tables.items(), extra, strict=True)
    ]
    header = ["stations", "converged (s)", "truncated (s)", "extra cost"]
    found.table([header, *rows], "What truncation saves and costs.")
    found.data("scaling", table)

    paper, ours = (
        f"{side['truncated']:.4g} s against {side['converged']:.4g} s"
        for side in (published.SECONDS_AT_100_STATIONS, tables[SIZES[-1]]["seconds"].round(2))
    )
    found.claim(
        f"Truncation is faster at {SIZES[-1]} stations",
        ours,
        _change(tables[SIZES[-1]], "seconds") < 0,
        paper,
    )
    ours = f"at most {max(extra):+.2%}; the test is {SLIGHT:+.1%}"
    found.claim("Truncation costs little at every size", ours, max(extra) < SLIGHT)


def _by_size(values: pd.Series, label: str) -> Figure:
    (axes,) = panels()
    for form, marker in (("converged", "s"), ("truncated", ".")):
        axes.plot(values.xs(form, level="form"), marker=marker, markersize=6, gid=form, **LOOKS[form])
    return finished(axes, xlabel="Stations", ylabel=label)
