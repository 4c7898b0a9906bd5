"""Whether each station has a reason to share, under each price rule, and what self-interest costs the community."""

from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from evshare.data import Scenario, Sharing
from evshare.data.model.sharing_terms import AUCTION, MID_MARKET, RATIO
from evshare.evaluate.report.style import GREY, finished, panels, policy_looks
from evshare.evaluate.scoring.comparison import Comparison
from evshare.evaluate.scoring.regret import FORESIGHT
from evshare.evaluate.scoring.service import against
from evshare.evaluate.scoring.text import money
from evshare.evaluate.studies.lab import B4, PROPOSED, Finding, Lab

TOGETHER, SELFISH = "adaptive", "selfish"
POLICIES = B4, PROPOSED, TOGETHER, SELFISH
CLAIM, EVIDENCE = "Each station has a reason to share, also over the grid", "argued for links"


def price_rules(scenario: Scenario) -> dict[str, str | float]:
    """The agreed price is the median of the training episodes' mid-market prices."""
    windows = map(scenario.episode_window, scenario.episodes_or_all("train")[0])
    usual = np.median([each.buy - scenario.sharing.fee + each.sell for each in windows]) / 2
    agreed = float(f"{usual:.2g}")
    return {
        MID_MARKET: MID_MARKET,
        RATIO: RATIO,
        f"agreed at {agreed:g}": agreed,
        "bill sharing": 0.0,
        AUCTION: AUCTION,
    }


def interests(lab: Lab, found: Finding) -> None:
    if len(lab.scenario.stations) < 2:
        found.claim(CLAIM, "there is one station", None, EVIDENCE)
        return
    netted = replace(lab.scenario, links=(), sharing=Sharing("grid", lab.scenario.sharing.fee))
    alone = replace(lab, scenario=netted).compare(*POLICIES, sharing="off").by_station["adjusted_cost"]
    results = {
        name: replace(lab, scenario=replace(netted, sharing=replace(netted.sharing, price=price))).compare(
            *POLICIES, regret=True
        )
        for name, price in price_rules(netted).items()
    }
    table = pd.concat({name: _by_station(each, alone) for name, each in results.items()}, names=["rule"])
    found.data("interests", table)
    currency, costs = netted.currency, results[MID_MARKET].summary["adjusted_cost"]
    found.text(
        "The stations share over the grid here, as the auction needs that. A station's gain is what it pays less than "
        f"under the same policy with no sharing. {FORESIGHT} Except at mid-market with one tariff, its program only "
        "approximates the rule, so the true regret may be higher."
    )
    found.figure(
        "interests", _figure(table, currency), "Each dot is one station, under one policy and price rule."
    )
    rows = [["price rule", "policy", "stations worse off", "least gain", "largest regret"]]
    for names, own in table.groupby(["rule", "policy"], sort=False):
        rows.append([*names, str(_losers(own)), money(own["gain"].min()), money(own["regret"].max())])
    found.table(rows, f"In {currency}", 2)
    found.text(
        f"With each station for itself, the community pays {money(costs[SELFISH])} {currency}, which is "
        f"{against(costs[SELFISH], costs[TOGETHER], f'under {TOGETHER}')}. With no sharing it pays "
        f"{money(alone[SELFISH].sum())}. These are at the mid-market price."
    )
    losers = {
        rule: _losers(own) for rule, own in table.xs(PROPOSED, level="policy").groupby("rule", sort=False)
    }
    others = ", ".join(
        f"{count} under {rule}" for rule, count in losers.items() if count and rule != MID_MARKET
    )
    ours = (
        f"{losers[MID_MARKET]} of {len(netted.stations)} pay more than alone at the paper's mid-market price"
    )
    found.claim(CLAIM, f"{ours}; {others or 'none under the other rules'}", not losers[MID_MARKET], EVIDENCE)


def _by_station(result: Comparison, alone: pd.Series) -> pd.DataFrame:
    table = result.by_station[["adjusted_cost"]].assign(alone=alone)
    regret = np.nan if result.regret is None else result.regret["regret"]
    return table.assign(gain=table["alone"] - table["adjusted_cost"], regret=regret)


def _losers(table: pd.DataFrame) -> int:
    return int(np.sum(table["gain"].round(2) < 0))


def _figure(table: pd.DataFrame, currency: str) -> Figure:
    rules, looks = list(table.index.unique("rule")), policy_looks(POLICIES)
    axes = panels(2, 1.6)
    for panel, key, title in zip(axes, ("gain", "regret"), ("Gain from sharing", "Regret"), strict=True):
        for k, (policy, marker) in enumerate(zip(POLICIES, "sDo^", strict=True)):
            own = table.xs(policy, level="policy")[key]
            places = np.array([rules.index(rule) for rule, _ in own.index]) + 0.19 * (k - 1.5)
            look = {"marker": marker, "color": looks[policy]["color"], "markersize": 2.8, "linestyle": "none"}
            panel.plot(own.to_numpy(), places, gid=policy, **look)
        panel.axvline(0, color=GREY, linewidth=0.8)
        panel.set(title=title, ylim=(len(rules) - 0.5, -0.5))
        panel.set_yticks(range(len(rules)), [rule.replace("-ratio", "\nratio") for rule in rules])
        panel.set_yticks(np.arange(len(rules)) + 0.5, minor=True)
        panel.tick_params(axis="y", which="both", length=0)
        panel.locator_params(axis="x", nbins=5)
        panel.grid(False, axis="y")
        panel.grid(True, "minor", "y")
    return finished(axes[1], xlabel=currency)
