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

from evshare.data import Link, Scenario, ScenarioLike, Station, all_pairs, load_scenario
from evshare.errors import EvshareError, check_choice, check_number, note
from evshare.evaluate.api import play
from evshare.evaluate.dispatch import Runner
from evshare.evaluate.request import Numbers, Policies, chosen_episodes, labelled_policies
from evshare.files import check_folder, write_text

BATTERY_SIZES = ("min_kwh", "max_kwh", "initial_kwh", "charge_kw", "discharge_kw")
LIMITS = ("import_limit_kw", "export_limit_kw")
MOST_CASES = 1000


def _times(part: Any, keys: Sequence[str], factor: float) -> Any:
    sizes = {key: getattr(part, key) for key in keys}
    return replace(part, **{key: size * factor for key, size in sizes.items() if size is not None})


def _battery(station: Station, factor: float) -> Station:
    return replace(
        station,
        battery=_times(station.battery, BATTERY_SIZES, factor) if station.battery and factor else None,
    )


def _at_each_station(change: Callable[[Station, float], Station]) -> Callable[[Scenario, float], Scenario]:
    return lambda scenario, factor: replace(
        scenario, stations=[change(each, factor) for each in scenario.stations]
    )


def _links(scenario: Scenario, kw: float) -> Scenario:
    links: Sequence[Link] = scenario.links or all_pairs(scenario.names, kw or 1)
    return replace(scenario, links=[replace(link, limit_kw=kw) for link in links if kw])


CHANGES = {
    "battery": _at_each_station(_battery),
    "pv": _at_each_station(lambda station, factor: _times(station, ["pv_kw"], factor)),
    "connection": _at_each_station(lambda station, factor: _times(station, LIMITS, factor)),
    "link_kw": _links,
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
    **sizes: Sequence[float],
) -> pd.DataFrame:
    """One row for each combination of `sizes`, with costs and energies summed over the episodes.

    `battery`, `pv` and `connection` list factors on every station's own. `link_kw` lists limits for every link,
    or for all pairs where there are none. With `out`, runs are kept there, beside the table and its figure.
    """
    labelled, loaded = labelled_policies(policy), load_scenario(scenario)
    if len(labelled) != 1:
        raise EvshareError("vary plays one policy. Name just one.")
    values = _checked(loaded, sizes)
    numbers, notes = chosen_episodes(loaded, episodes)
    folder = None if out is None else Path(out)
    if folder:
        check_folder(folder)
    runner, rows = Runner(jobs, scheduler, folder, resume, progress), []
    for case in product(*values.values()):
        changed = loaded
        for key, size in zip(values, case, strict=True):
            changed = CHANGES[key](changed, size)
        result = play(changed, labelled, numbers, [0], "links", runner)
        row: dict[str, Any] = dict(zip(values, case, strict=True))
        if result.failures:
            raise EvshareError(f"With {row}: {' '.join(result.failure_messages())}")
        scores = result.scores(label := result.policies[0])
        keys = [
            "adjusted_cost",
            "peak_kw",
            *["requested_kwh", "delivered_kwh"] * bool(result.system.chargers),
        ]
        row |= {key: scores[key] for key in keys} | {"lost_load_kwh": scores.get("lost_load_kwh")}
        rows.append(row | {"keeps_constraints": result.keeps_constraints(label)})
        notes += [text for text in result.notes if text not in loaded.notes]
    for text in dict.fromkeys(notes):
        note(text)
    table = pd.DataFrame(rows).dropna(axis=1, how="all").set_index(list(values))
    table.attrs = {"currency": loaded.currency, "episodes": numbers, "policy": label}
    if folder:
        from evshare.evaluate.report.sizing_figure import write_sizing_figure  # matplotlib is slow to load

        write_text(folder / "sizing.csv", table.to_csv(lineterminator="\n"))
        write_sizing_figure(table, folder)
    return table


def _checked(scenario: Scenario, sizes: dict[str, Sequence[float]]) -> dict[str, list[float]]:
    if not sizes:
        raise EvshareError(
            "Nothing is varied. Give values for battery, pv, connection or link_kw (--link-kw)."
        )
    stations = scenario.stations
    has = {
        "battery": any(station.battery for station in stations),
        "pv": any(np.any(station.pv_kw) for station in stations),
        "connection": any(getattr(station, key) is not None for station in stations for key in LIMITS),
        "link_kw": len(stations) > 1,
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
