"""Shows how a data file or a scenario was understood."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from evshare.data.built_in import BUILT_IN, MEASURED
from evshare.data.file_format.scenario_file import read_with_sources
from evshare.data.inspecting import summary
from evshare.data.inspecting.grid_summary import grid_lines
from evshare.data.inspecting.tariff_summary import tariff_lines
from evshare.data.loading import load_scenario
from evshare.data.model.checked import blaming
from evshare.data.model.remarks import on_cut_stays
from evshare.data.reading import units
from evshare.data.reading.columns import column_unit, foreign_unit
from evshare.data.reading.measured import Measured
from evshare.data.reading.options import SeriesOptions, SessionOptions, expand
from evshare.data.reading.publishers import recognise
from evshare.data.reading.series import chosen_columns, measure_series
from evshare.data.reading.session_columns import session_columns, whole_stamps
from evshare.data.reading.sessions import read_log
from evshare.data.reading.table import TextTable, read_table
from evshare.data.reading.urdb import Rate, is_rate, read_rate
from evshare.data.reading.zones import moment
from evshare.data.variants import split_hours
from evshare.errors import EvshareError

MOST_SHOWN = 12
UNSTATED = "unit not stated"


class Inspection:
    """`lines` come as they are found, so that what is known is shown before any error. Then `draw` works."""

    def __init__(
        self, target: str, series: SeriesOptions, sessions: SessionOptions, tier: int | None = None
    ) -> None:
        self._tier = tier
        self._rate: Rate | None = None
        self._target, self._series, self._sessions = target, series, sessions
        self._found: dict[str, Measured] = {}

    def lines(self) -> Iterator[str]:
        plain = split_hours(self._target)[0]
        if plain in BUILT_IN + MEASURED or Path(plain).suffix.lower() in (".toml", ".npz"):
            yield from self._scenario_lines()
            return
        files = expand(self._target)
        if is_rate(files[0]):
            self._rate = read_rate(files[0], self._tier)
            yield from summary.rate_lines(self._rate)
            return
        with blaming(files[0]):
            table = read_table(files[0], self._series)
        yield f"{files[0]}: {table.layout}; {len(table.cells):,} rows"
        yield "columns: " + ", ".join(table.names)
        yield from self._log_lines(files) if self._is_log(table) else self._series_lines(files, table)

    def _is_log(self, table: TextTable) -> bool:
        """A meter's export may have a start, an end and an energy too, but its intervals follow each other."""
        if self._sessions.energy_column:
            return True
        if self._series.column or recognise(table).name:
            return False
        try:
            columns = session_columns(table, self._sessions)[0]
        except EvshareError:
            return False
        if not {"start", "energy"} <= set(columns) or not set(columns) - {"start", "energy", "site"}:
            return False
        if "end" not in columns:
            return True
        starts, ends = (whole_stamps(table, columns, role) for role in ("start", "end"))
        return ends.isin(starts).mean() < 0.5

    def _log_lines(self, files: list[Path]) -> Iterator[str]:
        log = read_log(files, self._sessions)
        yield f"\nsession log: {len(log.sessions):,} sessions, {log.sessions['kwh'].sum():,.3f} kWh"
        yield from self._described("all sites", log.demand(), with_step=False)
        yield "\nsites:"
        for site, kwh in log.sessions.groupby("site")["kwh"]:
            yield f"  {site}: {len(kwh):,} sessions, {kwh.sum():,.1f} kWh"

    def _series_lines(self, files: list[Path], table: TextTable) -> Iterator[str]:
        publisher = recognise(table)
        with blaming(files[0]):
            kept, columns = chosen_columns(table, self._series, publisher)
        if not columns:
            raise EvshareError(f"{files[0]}: no column holds numbers. Choose one with --column.")
        for column in columns[:MOST_SHOWN]:
            if foreign := foreign_unit(kept, column):
                yield f"\n{column}\n  in {foreign}: a scenario needs scale and unit to convert it"
                continue
            has_unit = self._series.unit or column_unit(kept, column, publisher)
            options = replace(
                self._series,
                column=self._series.column or column,
                unit=self._series.unit if has_unit else "kW",
            )
            measured = measure_series(
                files,
                options,
                read=lambda file, given: table if file == files[0] else read_table(file, given),
            )
            if not has_unit:
                measured = replace(
                    measured,
                    quantity=UNSTATED,
                    facts=measured.facts | {"unit in the file": "not stated; set unit"},
                )
            yield f"\n{column}"
            yield from self._described(column, measured)
        if len(columns) > MOST_SHOWN:
            yield f"\n{len(columns) - MOST_SHOWN} more columns; choose one with --column."

    def _described(self, name: str, measured: Measured, with_step: bool = True) -> Iterator[str]:
        self._found[name] = measured
        hours, values, gaps = (measured.end_s - measured.start_s) / 3600, measured.values, measured.gaps()
        facts = {key: fact for key, fact in measured.facts.items() if fact != name}
        facts |= {
            "zone": measured.zone or "UTC",
            "span": measured.span() + " (a typical year)" * measured.typical_year,
        }
        if with_step:
            steps, counts = np.unique(np.round(60 * hours, 3), return_counts=True)
            facts["step"] = ", ".join(
                f"{counts[k]:,} values of {steps[k]:g} minutes" for k in np.argsort(-counts)[:3]
            )
            facts["gaps"] = (
                f"{len(gaps):,}, {np.diff(gaps).sum() / 3600:,.1f} hours in all, from {moment(gaps[0, 0])}"
                if len(gaps)
                else "none"
            )
        facts["values"] = (
            f"mean {np.average(values, weights=hours):.7g}, from {values.min():.7g} to "
            f"{values.max():.7g} ({measured.quantity})"
        )
        if measured.currency:
            facts["currency"] = measured.currency
        if measured.quantity == units.POWER:
            facts["total"] = f"{values @ hours:,.3f} kWh"
        yield from (f"  {key}: {fact}" for key, fact in facts.items())
        yield from (f"  note: {note}" for note in measured.notes)

    def _scenario_lines(self) -> Iterator[str]:
        is_file = Path(self._target).suffix.lower() == ".toml" and Path(self._target).is_file()
        scenario, sources = (
            read_with_sources(Path(self._target)) if is_file else (load_scenario(self._target), {})
        )
        yield (
            f"{scenario.name}: stations: {len(scenario.stations)}; links: {len(scenario.links)}; "
            f"currency: {scenario.currency}"
        )
        yield (
            f"span: {scenario.time_of(0):%Y-%m-%d %H:%M} to "
            f"{scenario.time_of(scenario.slots):%Y-%m-%d %H:%M}, zone {scenario.timezone}"
        )
        yield (
            f"step: {scenario.slots:,} slots of {scenario.slot_minutes:g} minutes, "
            f"{scenario.episode_slots:,} to an episode"
        )
        for split in ("train", "test"):
            yield f"{split} episodes: {', '.join(map(str, scenario.episodes(split))) or 'none'}"
        yield from tariff_lines(scenario, MOST_SHOWN)
        yield from summary.station_lines(scenario, MOST_SHOWN)
        yield from grid_lines(scenario, MOST_SHOWN)
        cut = on_cut_stays(scenario.stays, scenario.episodes(), scenario.episode_slots)
        yield from (f"note: {note}" for note in (*scenario.notes, *cut))
        for key, measured in sources.items():
            yield f"\n{key}, as read"
            yield from self._described(
                str(key), replace(measured, notes=()), with_step="column" in measured.facts
            )
        self._found = summary.slotted(scenario, MOST_SHOWN)
        yield "\non the slots:"
        for name, measured in self._found.items():
            total = f", {measured.values.sum() * scenario.slot_hours:,.1f} kWh" * (
                measured.quantity == units.POWER
            )
            yield (
                f"  {name}: mean {np.nanmean(measured.values):.4g}, highest {np.nanmax(measured.values):.4g} "
                f"{measured.quantity}{total}"
            )

    def draw(self, path: Path) -> None:
        from evshare.data.inspecting.plotting import draw_rate, draw_series  # loads matplotlib

        if self._rate:
            draw_rate(self._rate, path)
        else:
            draw_series(list(self._found.items())[:MOST_SHOWN], path)
