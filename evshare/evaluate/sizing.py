"""What to build: one policy on a scenario whose sizes are varied."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evshare.data import Link, Scenario, ScenarioLike, Sharing, Station, all_pairs, load_scenario
from evshare.errors import EvshareError, check_choice, check_number, note
from evshare.evaluate.api import add_uncontrolled, play
from evshare.evaluate.dispatch import Runner
from evshare.evaluate.request import (
    Numbers,
    Policies,
    chosen_episodes,
    for_episodes,
    labelled_policies,
    with_unmet_cost,
)
from evshare.evaluate.scoring.comparison import Comparison
from evshare.evaluate.scoring.service import advice, caveat
from evshare.evaluate.scoring.text import money
from evshare.files import check_folder, write_text
from evshare.tracebacks import policy_error

BATTERY_SIZES = ("min_kwh", "max_kwh", "initial_kwh", "charge_kw", "discharge_kw")
LIMITS = ("import_limit_kw", "export_limit_kw")
MOST_CASES, MOST_NOTED = 1000, 3


def _times(part: Any, keys: Sequence[str], factor: float) -> Any:
    sizes = {key: getattr(part, key) for key in keys}
    return replace(part, **{key: size * factor for key, size in sizes.items() if size is not None})


def _battery(station: Station, factor: float) -> Station:
    battery = _times(station.battery, BATTERY_SIZES, factor) if station.battery and factor else None
    return replace(station, battery=battery)


def _at_each_station(change: Callable[[Station, float], Station]) -> Callable[[Scenario, float], Scenario]:
    return lambda whole, factor: replace(whole, stations=[change(each, factor) for each in whole.stations])


def _links(scenario: Scenario, kw: float) -> Scenario:
    if not kw:
        return replace(scenario, links=(), sharing=Sharing())
    links: Sequence[Link] = scenario.links or all_pairs(scenario.names, kw)
    return replace(scenario, links=[replace(link, limit_kw=kw) for link in links])


CHANGES: dict[str, Callable[[Scenario, float], Scenario]] = {
    "battery": _at_each_station(_battery),
    "pv": _at_each_station(lambda station, factor: _times(station, ["pv_kw"], factor)),
    "connection": _at_each_station(lambda station, factor: _times(station, LIMITS, factor)),
    "link_kw": _links,
    "shared_limits": lambda scenario, factor: replace(
        scenario, limits=[_times(limit, ("import_kw", "export_kw"), factor) for limit in scenario.limits]
    ),
}


def vary(
    scenario: ScenarioLike,
    policy: Policies = "adaptive",
    episodes: Numbers | None = None,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = True,
    progress: bool = False,
    unmet_cost: float | None = None,
    **sizes: Sequence[float],
) -> pd.DataFrame:
    """One row for each combination of `sizes`, with costs and energies summed over the episodes.

    `battery`, `pv` and `connection` list factors on every station's own. `link_kw` lists limits for every link,
    or for all pairs where there are none. `shared_limits` lists factors on every `Limit`, and leaves a feeder as it
    is. With `out`, runs are kept there, beside the table and its figure.

    `total_cost` is all that the stations bear, and `grid_bill` the part of it that the utility gets: energy, demand
    charges and any fee for sharing, and no fixed charge or carbon price. `adjusted_cost` also values the energy left
    in the batteries, which nobody pays for.
    """
    labelled, loaded = labelled_policies(policy), with_unmet_cost(load_scenario(scenario), unmet_cost)
    if len(labelled) != 1:
        raise EvshareError("vary plays one policy. Name just one.")
    values, loaded = _checked(loaded, sizes), for_episodes(loaded, episodes)
    numbers, notes = chosen_episodes(loaded, episodes)
    folder = None if out is None else Path(out)
    if folder:
        check_folder(folder)
    runner, rows, short = Runner(jobs, scheduler, folder, resume, progress), [], []
    for case in product(*values.values()):
        changed, row = loaded, dict[str, Any](zip(values, case, strict=True))
        for key, size in row.items():
            changed = CHANGES[key](changed, size)
        with runner.workers:
            result = play(changed, labelled, numbers, [0], "links", runner)
        named = ", ".join(f"{key} {size:g}" for key, size in row.items())
        if result.failures:
            raise policy_error(
                f"With {named}: {result.failure_messages()[0]}", "".join(result.tracebacks.values())
            )
        if result.system.chargers:
            add_uncontrolled(result)
        rows.append(row | _figures(result, label := result.policies[0]))
        notes += [text for text in result.notes if text not in loaded.notes]
        if ending := caveat(result, label):
            short.append(f"With {named}, {label} costs {money(rows[-1]['total_cost'])} in total{ending}.")
    if len(short) > MOST_NOTED:
        short[MOST_NOTED:] = [
            f"So it is in {len(short) - MOST_NOTED:,} more cases: see short_of_uncontrolled_kwh."
        ]
    notes += [*short, advice(loaded)] if short else []
    for text in dict.fromkeys(notes):
        note(text)
    table = pd.DataFrame(rows).dropna(axis=1, how="all").set_index(list(values))
    table.attrs = {
        "currency": loaded.currency,
        "episodes": numbers,
        "whole": loaded.is_whole,
        "policy": label,
        "notes": list(loaded.notes),
    }
    if folder:
        from evshare.evaluate.report.sizing_figure import write_sizing_figure  # matplotlib is slow to load

        write_text(folder / "sizing.csv", table.to_csv(lineterminator="\n"))
        write_sizing_figure(table, folder)
    return table


def _figures(result: Comparison, label: str) -> dict[str, Any]:
    scores = result.scores(label)
    scores["grid_bill"] = result.grid_bill(label)
    scores["keeps_constraints"] = result.keeps_constraints(label)
    keys = ["adjusted_cost", "total_cost", "grid_bill", "peak_kw", "excess_kwh", "min_voltage_pu"]
    keys += ["requested_kwh", "delivered_kwh", "short_of_uncontrolled_kwh"] * bool(result.system.chargers)
    return {key: scores.get(key) for key in (*keys, "lost_load_kwh", "keeps_constraints")}


def _checked(scenario: Scenario, sizes: dict[str, Sequence[float]]) -> dict[str, list[float]]:
    if not sizes:
        raise EvshareError(
            "Nothing is varied. Give values for battery, pv, connection, link_kw (--link-kw) or shared_limits."
        )
    stations = scenario.stations
    has = {
        "battery": any(station.battery for station in stations),
        "pv": any(np.any(station.pv_kw) for station in stations),
        "connection": any(getattr(station, key) is not None for station in stations for key in LIMITS),
        "link_kw": len(stations) > 1 and not scenario.nets_meters,
        "shared_limits": bool(scenario.limits),
    }
    values = {}
    for key, given in sizes.items():
        check_choice("size", key, CHANGES)
        if not has[key]:
            raise EvshareError(
                f"The scenario has nothing for {key} to change. Add it there, or leave {key} out."
            )
        values[key] = sorted({check_number(key, size, 0) for size in np.ravel(given).tolist()})
    if not 0 < math.prod(map(len, values.values())) <= MOST_CASES:
        raise EvshareError(f"Give at least one value for each size, and at most {MOST_CASES:,} combinations.")
    return values
