"""Regret: what each station could have gained alone, with the future known and the others held as they played."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from evshare.arrays import Floats
from evshare.data.model.sharing_terms import AUCTION, MID_MARKET, RATIO
from evshare.envs import EVShareEnv
from evshare.errors import EvshareError, check_choice, some
from evshare.evaluate.playing.job import Played
from evshare.evaluate.scoring.quantities import money
from evshare.interests.best_response import Response, best_response

# `best_cost` and `planned_cost`, by station; and any `offers_kw`, by slot and arc.
Responses = dict[str, Floats]
FORESIGHT = (
    "Regret is what a station could have saved alone, with the others' meters, offers and prices held as they were. "
    "It includes the worth of foresight, so an online policy's is never 0. offline has that foresight, so its regret "
    "is all from self-interest."
)
CLOSE = 1e-3  # of a station's costs: a plan that is off by less has no need of a note


def responses_to(outcome: Played, adjusted_costs: Floats) -> Responses:
    env, offers_kw = outcome.env, getattr(outcome.policy, "offers_kw", lambda: None)()
    found = [best_response(env, outcome.trajectory, i, offers_kw)[:2] for i in range(env.system.stations)]
    costs, planned = np.transpose(found)
    offers = {} if offers_kw is None else {"offers_kw": offers_kw.astype(np.float32)}
    return {"best_cost": np.minimum(costs, adjusted_costs), "planned_cost": planned} | offers


def _total(result: Any, policy: str, key: str) -> Any:
    return sum(run.responses[key] for run in result.runs_of(policy)) / len(result.seeds)


def regret_table(result: Any) -> pd.DataFrame | None:
    tables = {}
    for policy in result.policies:
        if all(run.responses for run in result.runs_of(policy)):
            table = result.by_station.loc[policy, ["adjusted_cost"]]
            table["best_cost"] = np.minimum(_total(result, policy, "best_cost"), table["adjusted_cost"])
            tables[policy] = table.assign(regret=table["adjusted_cost"] - table["best_cost"])
    return pd.concat(tables, names=["policy"]) if tables else None


def response_of(result: Any, run: Any, station: str) -> Response:
    check_choice("station", station, result.scenario.names)
    if not run.responses:
        raise EvshareError(f"The regret of {run.label} was not worked out. Pass regret=True to compare.")
    env = EVShareEnv(result.scenario, split="all", sharing=result.sharing)
    env.reset(options={"episode": run.episode})
    return best_response(
        env, run.trajectory(), result.scenario.names.index(station), run.responses.get("offers_kw")
    )


def regret_rows(result: Any, most_stations: float = np.inf) -> list[list[str]]:
    """With offline's regret beside each. For many stations, it has only the sum and the largest."""
    table, offline = result.regret, result.offline_label
    beside = table.loc[offline, "regret"] if offline in table.index else None
    if len(result.scenario.stations) > most_stations:
        rows = [["policy", "most at", "its regret", "regret of all"]]
        for policy, own in table["regret"].groupby("policy", sort=False):
            rows.append([policy, own.idxmax()[1], money(own.max()), money(own.sum())])
        return rows
    rows = [
        ["policy", "station", "adjusted cost", "best cost", "regret", *["offline's"] * (beside is not None)]
    ]
    for (policy, station), *amounts in table.itertuples():
        rows.append(
            [policy, station, *map(money, amounts), *([] if beside is None else [money(beside[station])])]
        )
    return rows


def regret_notes(result: Any) -> Iterator[str]:
    if (table := result.regret) is None:
        return
    yield FORESIGHT
    policies, system, currency = table.index.unique("policy"), result.system, result.scenario.currency
    gaps: dict[tuple[str, str], float] = {}
    for policy in policies:
        gap = table.loc[policy, "best_cost"] - _total(result, policy, "planned_cost")
        size = abs(result.total(policy, "station_costs")).sum(axis=0)
        gaps |= {(policy, name): amount for name, amount in gap[gap > CLOSE * size + result.nil_cost].items()}
    rule, reasons = system.price_rule if result.shares else MID_MARKET, []
    if rule in (RATIO, AUCTION):
        reasons.append(f"the {rule} rule")
    elif result.shares and system.nets_meters and (system.has_own_tariffs or rule != MID_MARKET):
        reasons.append(
            "a call auction of unequal tariffs" if rule == MID_MARKET else "an agreed price over the grid"
        )
    if result.sharing == "auto" and system.links:
        reasons.append('sharing="auto", by taking its flows for offers')
    if reasons or gaps:
        text = (
            f"Regret: the program only approximates {' and '.join(reasons) or 'what a station can do'}. Each "
        )
        text += "best cost is that of a replay, so a station can reach it, and might do better."
        if gaps:
            (policy, name), most = max(gaps.items(), key=lambda each: each[1])
            text += f" The program expected up to {money(most)} {currency} less, at {name} under {policy}."
        yield text
    if broken := [policy for policy in policies if not result.scores(policy)["keeps_shed_limit"]]:
        yield f"Regret understates what {some(broken)} could gain: a best response keeps the shedding promise."
