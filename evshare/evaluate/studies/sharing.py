"""Who trades with whom, and who gains by it."""

import numpy as np
import pandas as pd

from evshare.catalog import Spec
from evshare.evaluate.bills import MOST_EXACT_STATIONS, Billing
from evshare.evaluate.report.cost_figures import trade
from evshare.evaluate.report.sections import add_bills
from evshare.evaluate.report.slot_figures import SlotFigures
from evshare.evaluate.scoring.text import extra_over_alone, money
from evshare.evaluate.studies import published
from evshare.evaluate.studies.lab import B1, B2, PROPOSED, Finding, Lab

GREATLY = 1.1


def sharing(lab: Lab, found: Finding) -> None:
    shares_more = "The proposed controller shares far more than B2"
    if not lab.scenario.links:
        found.claim(shares_more, "there is no link", None)
        return
    result, names = lab.compare(PROPOSED, B2), lab.scenario.names
    caption = f"What each station takes from its peers in episode {lab.episodes[0]}. Negative is selling."
    found.figure("sharing", SlotFigures(result).sharing(), caption)
    found.figure("trade", trade(result, result.policies), "Energy carried by each link.")

    ours_kwh, greedy_kwh = (result.total(policy, "shared_kwh") for policy in (PROPOSED, B2))
    ours = f"{ours_kwh:,.0f} kWh against {greedy_kwh:,.0f}; the test is {GREATLY - 1:.0%} more"
    found.claim(shares_more, ours, ours_kwh > GREATLY * greedy_kwh)

    windows = map(lab.scenario.episode_window, lab.episodes)
    sunniest = int(np.argmax(sum((window.pv_kwh - window.demand_kwh).sum(axis=0) for window in windows)))
    to_first, to_second = result.total(PROPOSED, "link_kwh")
    bought_kwh = result.system.network.imports((to_first - to_second)[None])[0]
    buyers = np.sum(np.delete(bought_kwh, sunniest) > 0)
    ours = f"{names[sunniest]} sells a net {-bought_kwh[sunniest]:,.0f} kWh; "
    ours += f"{buyers} of {len(names) - 1} others are net buyers"
    claim = "The station with most PV to spare supplies the others"
    found.claim(claim, ours, buyers == len(names) - 1, "CS1 and CS3 import from CS2")


def bills(lab: Lab, found: Finding) -> None:
    result, count = lab.compare(PROPOSED, B1, B2), len(lab.scenario.stations)
    by_station = result.by_station["adjusted_cost"]
    for other in (B1, B2):
        paper, ours = (cost[PROPOSED] < cost[other] for cost in (published.COSTS["total"], by_station))
        claim = f"Each station pays less under the proposed controller than under {published.NAMES[other]}"
        found.claim(claim, f"{ours.sum()} of {count} do", ours.all(), f"{paper.sum()} of 3 do")

    billing = Billing("shapley" if count <= MOST_EXACT_STATIONS else "nash")
    own = billing.tables(result, PROPOSED, Spec.parse(PROPOSED), lab.runner).by_station
    table = pd.concat({PROPOSED: own}, names=["policy"])
    add_bills(found, table, lab.scenario.currency)
    found.data("bills", table)
    saved = -extra_over_alone(table)["mid_market"]
    ours = (
        f"against itself alone, {np.sum(saved > 0)} of {count} gain; the least gain is {money(saved.min())}"
    )
    held = all(saved > 0) if lab.scenario.links else None
    found.claim(
        "Every station gains by sharing at the mid-market price", ours, held, "inferred from B1 and B2"
    )
