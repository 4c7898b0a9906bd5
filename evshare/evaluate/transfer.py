"""The table for an agent of `AnySite-v0`: the saving that it captures at many sites, none of which it trained on."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from evshare.controls.any_site import drawn
from evshare.controls.any_site.env import ID
from evshare.data import Scenario, random_site
from evshare.evaluate.scoring.paired import interval, resamples
from evshare.evaluate.scoring.text import aligned, percent

NAMED = "named sites"
NAMED_SITES = ("paper", "volatile", "workplace", "bus-depot", "motorway-hub", "apartments", "business-park")
UNTRAINED = "any-site"
OVER_SITES = ("sites", "worst", "under_half", "short_of_offline")
Rows = Mapping[str, Mapping[str, Any]]  # by policy, those of one site


def drawn_sites() -> Iterator[Scenario]:
    return map(random_site, drawn.SEEDS["test"])


def summary(by_site: Mapping[str, Rows]) -> dict[str, dict[str, Any]]:
    """By policy, its row over some sites. Those where nothing can be saved are left out."""
    policies = next(iter(by_site.values()))
    return {
        policy: _over_sites({site: rows[policy] for site, rows in by_site.items()}) for policy in policies
    }


def _over_sites(rows: Rows) -> dict[str, Any]:
    for site, row in rows.items():
        if row["failure"]:
            return row | {"failure": f"{row['failure']} (at {site})"}  # type: ignore[operator]
    table = pd.DataFrame(rows).T
    captured = table["captured"].astype(float).dropna()
    found: dict[str, Any] = {
        "sites": len(captured),
        "delivered": table["delivered"].astype(float).mean(),
        "short_of_offline": table["short_of_offline"].astype(float).mean(),
        "keeps_constraints": bool(table["keeps_constraints"].all()),
        "sees_future": bool(table["sees_future"].any()),
        "failure": None,
    }
    if not len(captured):
        return found | {"captured": np.nan}
    found |= {"worst": captured.min(), "worst_site": captured.idxmin(), "under_half": (captured < 0.5).sum()}
    draws = resamples(np.random.default_rng(0), len(captured))
    for keys in (("captured", "low", "high"), ("against_adaptive", "against_low", "against_high")):
        shares = table.loc[captured.index, keys[0]].to_numpy(float)
        found |= zip(keys, (np.median(shares), *interval(np.median(shares[draws], axis=1))), strict=True)
    return found


def is_summary(table: pd.DataFrame) -> Any:
    return table.index.get_level_values(0).isin([ID, NAMED] if "sites" in table else [])


def summary_lines(table: pd.DataFrame) -> Sequence[str]:
    rows = [
        ["sites", "policy", "median", "95% interval", "worst", "under 50%", "less adaptive", "95% interval"]
    ]
    rows[0].append("short of offline")
    remarks = []
    for (sites, policy), row in table.iterrows():
        name = policy + " (sees the future)" * (row["sees_future"] is True)
        if isinstance(row["failure"], str):
            rows.append([sites, name, "cannot run", *[""] * 6])
            remarks.append(f"{sites}: {row['failure']}")
            continue
        median, low, high, worst, less, less_low, less_high = (
            percent(row[key])
            for key in ("captured", "low", "high", "worst", "against_adaptive", "against_low", "against_high")
        )
        under = f"{row['under_half']:.0f} of {row['sites']:.0f}" if row["sites"] else "-"
        short = "-" if np.isnan(row["short_of_offline"]) else f"{row['short_of_offline']:.2%}"
        rows.append(
            [sites, name, median, f"{low} to {high}", worst, under, less, f"{less_low} to {less_high}", short]
        )
        if row["keeps_constraints"] is False:
            remarks.append(f"{sites}: {policy} breaks a constraint at one site or more.")
    return [aligned(rows, left=2), *dict.fromkeys(remarks)]
