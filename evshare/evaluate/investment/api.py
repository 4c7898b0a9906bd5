"""`size`: from prices to sizes, and to what they save."""

import calendar
import json
import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evshare.arrays import Floats
from evshare.data import Scenario, ScenarioLike, load_scenario
from evshare.data.file_format.snapshot import write_snapshot
from evshare.evaluate.dispatch import Runner
from evshare.evaluate.investment.equipment import YEAR_DAYS, Caps, Offer, annuity_factor
from evshare.evaluate.investment.optimum import Study
from evshare.evaluate.investment.result import FORMAT, KIND, Sizing
from evshare.evaluate.progress import progress_bar
from evshare.evaluate.report.answer import breaches
from evshare.evaluate.request import Numbers, chosen_episodes, for_episodes, with_unmet_cost
from evshare.evaluate.saving.csv_tables import write_csv
from evshare.evaluate.scoring.comparison import Comparison
from evshare.files import claim_folder, locked, set_aside, write_text
from evshare.planning.sizes import PV

POLICY = "adaptive"
USUAL_EPISODES = 12
SEASON_MONTHS = 3
SIZED, FIGURE = "sized.npz", "flatness"
WRITTEN = ("sizes.json", SIZED, "sizes.csv", f"{FIGURE}.csv", f"{FIGURE}.png", f"{FIGURE}.pdf")
LEFT_OUT = (
    "Left out: ageing, upkeep, replacement, tax and subsidies, any cost of installing that does not grow with the "
    "size, and changes in prices or demand."
)


def size(
    scenario: ScenarioLike,
    episodes: Numbers | None = None,
    battery_per_kwh: float | None = None,
    battery_hours: float = 2,
    pv_per_kw: float | None = None,
    years: float = 10,
    interest: float = 0.05,
    *,
    max_battery_kwh: Caps = None,
    max_pv_kw: Caps = None,
    pv_profile: Any = None,
    pv_column: str | None = None,
    unmet_cost: float | None = None,
    jobs: int = 1,
    out: str | os.PathLike[str] | None = None,
    resume: bool = True,
    progress: bool = False,
) -> Sizing:
    """Find each station's battery and PV that minimise the yearly cost plus their annuity, and what they save.

    The sizes are the best with the future known. The saving is that of `adaptive`, which does not know it, between
    those sizes and none. They replace the scenario's own equipment, but for a kind that is given no price.

    Args:
        scenario: A built-in name, a path or a `Scenario`.
        episodes: As in `compare`. They stand for a year of 365 days. By default, twelve that are spread evenly over
            the scenario's last year.
        battery_per_kwh: What a kWh of `max_kwh` costs, installed and with its inverter.
        battery_hours: A battery's `max_kwh` over its power. It keeps the efficiencies, the wear cost, and the shares of
            `min_kwh` and `initial_kwh` of the station's own battery, if there is one.
        pv_per_kw: What a kW of PV costs, installed.
        years: Over which the equipment is paid off.
        interest: A share of the debt, each year.
        max_battery_kwh: A cap for each station, or a dict that caps some by name.
        max_pv_kw: Likewise.
        pv_profile: What PV scales, in place of each station's own: another station's name, a file of irradiance or
            PV from any year, or a series on the scenario's slots. A dict gives some stations one each. A kW is the
            output at 1,000 W/m² for irradiance, and otherwise a kW of the profile's highest output.
        pv_column: Of that file.
        unmet_cost: Replaces that of every station.
        jobs: How many local processes play the episodes.
        out: A folder for the scenario as built, the tables, the figure and the runs.
        resume: Whether to reuse runs in `out`.
        progress: Whether to show a progress bar on a terminal.
    """
    factor = annuity_factor(years, interest)
    loaded = for_episodes(with_unmet_cost(load_scenario(scenario), unmet_cost), episodes)
    numbers, notes = chosen_episodes(loaded, spread_over_a_year(loaded) if episodes is None else episodes)
    offer = Offer(
        battery_per_kwh, battery_hours, max_battery_kwh, pv_per_kw, max_pv_kw, pv_profile, pv_column
    )
    equipment = offer.at(loaded)
    runner = Runner(jobs, None, None if out is None else Path(out), resume, progress)
    if runner.folder:
        claim_folder(runner.folder, WRITTEN, KIND, FORMAT)

    study = Study(equipment, numbers, factor, runner)
    with progress_bar("finding the sizes", 0, 1, progress):
        best = study.best_sizes()
    built = study.played(POLICY, best)
    none = study.played(POLICY, 0 * best) if best.any() else built
    rows = {"none": _yearly(study, none, 0 * best), "built": _yearly(study, built, best)}
    yearly = pd.DataFrame(rows).T.rename_axis("equipment")
    yearly = yearly.drop(
        columns=[key for key in ("excess_kwh", "lost_load_kwh") if not yearly[key].round(1).any()]
    )
    terms = f"The annuity is {factor:.2%} of the price: {years:g} years at {100 * interest:.4g}%."
    notes = [
        *breaches(built),
        *breaches(none),
        *built.notes,
        *none.notes[len(none.scenario.notes) :],
        *notes,
        *equipment.notes,
    ]
    notes += [*_on_the_year(study), *_on_the_method(study, built), terms, LEFT_OUT]
    sized = replace(built.scenario, name=f"{loaded.name}, sized")
    least, notes = study.cost_with_foresight(best), list(dict.fromkeys(notes))
    sizing = Sizing(sized, _sizes(study, sized, best), yearly, least, notes, study=study, best=best)
    if runner.folder:
        _save(sizing, runner.folder)
    return sizing


def spread_over_a_year(scenario: Scenario) -> list[int]:
    """The middle episode of each twelfth of the last year's, so that no season counts twice."""
    episodes = np.array(scenario.episodes("all"))
    age_days = (episodes.max(initial=0) - episodes) * scenario.episode_slots / scenario.slots_per_day
    recent = episodes[age_days < YEAR_DAYS - 1]
    places = (np.arange(USUAL_EPISODES) + 0.5) * len(recent) / USUAL_EPISODES
    return np.unique(recent[places.astype(int)]).tolist() if len(recent) else []


def _sizes(study: Study, built: Scenario, best: Floats) -> pd.DataFrame:
    batteries = [station.battery for station in built.stations]
    own_kw = [float(np.max(station.pv_kw)) for station in built.stations]
    columns = {
        "battery_kwh": [each.max_kwh if each else 0.0 for each in batteries],
        "battery_kw": [each.discharge_kw if each else 0.0 for each in batteries],
        "pv_kw": best[PV] if study.equipment.is_sized[PV] else own_kw,
        "investment": study.investments(best),
    }
    return pd.DataFrame(columns, pd.Index(built.names, name="station"))


def _yearly(study: Study, result: Comparison, sizes: Floats) -> dict[str, float]:
    """Each episode starts with the batteries part full, so the bill must count what is left in them."""
    scores = result.scores(POLICY)
    unbilled = scores["total_cost"] - result.grid_bill(POLICY)
    row = {
        "bill": study.per_year * (scores["adjusted_cost"] - unbilled) + study.yearly_fixed_charges,
        "wear_and_penalties": study.per_year * unbilled,
        "annuity": study.annuity_factor * float(study.investments(sizes).sum()),
    }
    row["total"] = sum(row.values())
    if scores["requested_kwh"]:
        row["delivered"] = scores["delivered_kwh"] / scores["requested_kwh"]
    return row | {key: study.per_year * scores.get(key, 0.0) for key in ("excess_kwh", "lost_load_kwh")}


def _on_the_year(study: Study) -> Iterator[str]:
    scenario, slots = study.equipment.scenario, study.equipment.scenario.episode_slots
    months = np.unique([scenario.months(k * slots, (k + 1) * slots) for k in study.episodes])
    yield f"A year is taken as {study.per_year:.3g} times these {study.days:.4g} days."
    is_short = len(months) < 12 and scenario.slots / scenario.slots_per_day < YEAR_DAYS - 31
    if is_short or np.diff(months, append=months[0] + 12).max() > SEASON_MONTHS:
        names = ", ".join(calendar.month_name[month] for month in months)
        yield f"They fall in {names} only. Other seasons may call for other sizes."
    if scenario.demand_charges and not scenario.is_whole:
        yield (
            "Demand charges are billed on each episode's own peak, and a month's is at least as high. To size for "
            "monthly bills, use --episodes whole."
        )


def _on_the_method(study: Study, built: Comparison) -> Iterator[str]:
    if built.system.has_battery.any():
        yield "The bill counts the energy that batteries gain or lose in an episode, at its median price."
    if built.scenario.tariff.carbon_price:
        yield "The carbon price is among the penalties, and in no bill."
    if study.is_local:
        yield "With tariffs that differ and meters that are netted, the search is local, so better sizes may exist."


def _save(sizing: Sizing, folder: Path) -> None:
    """The figure comes last, as it takes longest."""
    from evshare.evaluate.report.page import Section  # matplotlib is slow to load

    with locked(folder, KIND):
        document = json.dumps(sizing.to_dict(), indent=1)
        if claim_folder(folder, WRITTEN, KIND, FORMAT) not in (None, json.loads(document)):
            set_aside(folder, WRITTEN)
        write_text(folder / WRITTEN[0], document)  # first: it marks the others as ours
        write_snapshot(sizing.scenario, folder / SIZED)
        write_csv(sizing.sizes.reset_index(), folder / "sizes.csv")
        if sizing.best.any():
            write_csv(sizing.flatness.reset_index(), folder / f"{FIGURE}.csv")
            Section("", folder).figure(FIGURE, sizing.plot(), "")
