"""Whether the controller keeps the constraints that its slot problem leaves out."""

import numpy as np
import pandas as pd

from evshare.envs import System
from evshare.envs.devices.battery import MAX_KWH, MIN_KWH
from evshare.envs.devices.demand import BETA
from evshare.evaluate.report.slot_figures import SlotFigures, running_mean
from evshare.evaluate.scoring.text import percent
from evshare.evaluate.studies.lab import PROPOSED, Finding, Lab

EXTREME_PERCENT = 5
MIDDLE = (0.1, 0.9)  # of a battery's range
MOSTLY = 0.9


def batteries(lab: Lab, found: Finding) -> None:
    system = System.of(lab.scenario)
    if not system.has_battery.any():
        found.claim("Batteries stay in range (Proposition 1)", "there is no battery", None)
        return
    result = lab.compare(PROPOSED, options=":enforce_bounds=false")
    found.text(
        "Here the slot problem is the paper's, with no battery bounds. The environment still cuts an action that "
        "would leave the range, so the test is that it never has to. Proposition 1 assumes that prices stay in "
        "the range from which V and θ were set."
    )
    figure = SlotFigures(result).stored_energy()
    found.figure("stored-energy", figure, f"Stored energy and the price, in episode {lab.episodes[0]}.")

    played = [result.trajectory(PROPOSED, episode) for episode in lab.episodes]
    buy = np.concatenate([lab.scenario.episode_window(episode).buy for episode in lab.episodes])
    power_kw = np.concatenate([each.battery_kw for each in played])[:, system.has_battery]
    low, high = system.params[system.has_battery][:, [MIN_KWH, MAX_KWH]].T
    level = (np.concatenate([each.stored_kwh for each in played])[:, system.has_battery] - low) / (high - low)

    cut = result.scores(PROPOSED)["projected_slots"]
    ours = f"an action had to be cut in {cut:,} of {len(buy):,} slots"
    if cut and not system.price_range:
        ours += "; this scenario declares no price range, so prices leave the estimated one"
    found.claim("Batteries stay in range without bounds (Proposition 1)", ours, not cut)

    cheap, dear = np.percentile(buy, [EXTREME_PERCENT, 100 - EXTREME_PERCENT])
    in_cheap, in_dear = (power_kw[slots].sum(axis=1).mean() for slots in (buy <= cheap, buy >= dear))
    ours = (
        f"mean power {in_dear:+.1f} kW in the dearest {EXTREME_PERCENT}% of slots, "
        f"and {in_cheap:+.1f} kW in the cheapest"
    )
    held = in_dear < 0 < in_cheap if cheap < dear else None
    found.claim("Batteries discharge at high prices and charge at low ones", ours, held)

    middling = np.mean((level >= MIDDLE[0]) & (level <= MIDDLE[1]), axis=0).min()
    ours = (
        f"each is between {MIDDLE[0]:.0%} and {MIDDLE[1]:.0%} of its range for {percent(middling)} of the time or "
        f"more; the test is {MOSTLY:.0%}"
    )
    found.claim("Batteries stay at a medium level", ours, middling >= MOSTLY)


def shedding(lab: Lab, found: Finding) -> None:
    result, beta = lab.compare(PROPOSED), System.of(lab.scenario).params[:, BETA]
    caption = f"The running mean of the shedding ratio, in episode {lab.episodes[0]}."
    found.figure("shedding", SlotFigures(result).shedding(), caption)
    means = np.array(
        [running_mean(result.trajectory(PROPOSED, episode).shed_ratio) for episode in lab.episodes]
    )
    columns = {"beta": beta, "highest": means.max(axis=(0, 1)), "final": means[:, -1].max(axis=0)}
    table = pd.DataFrame(columns, pd.Index(lab.scenario.names, name="station"))
    rows = [[name, *(f"{value:.3f}" for value in values)] for name, *values in table.itertuples()]
    caption = "The running mean at its highest, and at the end of the worst episode."
    found.table([["station", "promise", "highest", "at the end"], *rows], caption)
    found.data("shedding", table)

    sheds = means.any()
    over = f"{np.sum(table['highest'] > beta)} of {len(beta)} stations are above β at some time"
    found.claim("Shedding ratios start above β", over, all(table["highest"] > beta) if sheds else None)
    worst = table.iloc[np.argmax(table["final"] - beta)]
    ours = f"the closest ends at {worst['final']:.3f}, with β = {worst['beta']:g}"
    held = result.scores(PROPOSED)["keeps_shed_limit"] if sheds else None
    found.claim("Shedding ratios end at β or below", ours if sheds else "nothing is shed", held)
