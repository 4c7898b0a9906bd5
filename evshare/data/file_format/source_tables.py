"""Reads the sources that a scenario file names, and checks that each suits its key."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evshare.data.file_format.schema import SessionSource
from evshare.data.model.declared import CARBON, IRRADIANCE, PLAIN, POWER, PRICE
from evshare.data.model.local_time import DAY_S
from evshare.data.model.session_table import Sessions
from evshare.data.reading.measured import Measured
from evshare.data.reading.options import FileOptions, VisitOptions, expand
from evshare.data.reading.records import log_keys
from evshare.data.reading.series import measure_series
from evshare.data.reading.sessions import chosen_sites, read_log
from evshare.data.reading.table import TextTable, read_table
from evshare.data.reading.visits import visits
from evshare.data.reading.zones import moment
from evshare.errors import EvshareError, check_number

NIGHT_DRAW = 0.05  # of the peak; an inverter or a sensor at night reads less than this below zero
_NAMES = {PRICE: "a price", POWER: "a power", CARBON: "a mass per kWh", PLAIN: "plain numbers"}
_USUAL_UNITS = {CARBON: "kg_per_kWh", PLAIN: PLAIN}


class Key(NamedTuple):
    """A place in the file that takes a source."""

    owner: str  # "tariff", or a station
    role: str  # the key, after the kind of its device if it has one
    quantity: str = POWER
    is_signed: bool = False  # whether a power may be negative

    def __str__(self) -> str:
        return f"{self.owner} {self.role}"


class SourceReader:
    """Each file is parsed once, however many series it holds."""

    def __init__(self, folder: Path, usual_zone: str | None) -> None:
        self._folder, self._usual_zone = folder, usual_zone
        self._tables: dict[tuple[object, ...], TextTable] = {}

    def _table(self, file: Path, options: FileOptions) -> TextTable:
        key = (file, options.encoding, options.sheet, log_keys(options))
        if key not in self._tables:
            self._tables[key] = read_table(file, options)
        return self._tables[key]

    def measure(self, source: Any, key: Key) -> Measured:
        if key.quantity == PLAIN and source.unit is not None:
            raise EvshareError(
                "it takes plain numbers, as its name does not end in _kw. Use scale in place of unit."
            )
        options = source.part(**source.given(source.part))
        if isinstance(source, SessionSource):
            log = read_log(expand(source.sessions, self._folder), options, self._usual_zone, self._table)
            measured = log.demand(chosen_sites(source.site, log.sites))
        else:
            files, usual_unit = expand(source.file, self._folder), _USUAL_UNITS.get(key.quantity)
            measured = measure_series(files, options, self._usual_zone, self._table, usual_unit)
        return _suited(_shifted(measured, source), key)

    def vehicles(self, source: Any, to_align: bool) -> tuple[Measured, Sessions]:
        """The mean power of the stays, over the days of the whole log, and the sessions themselves."""
        files, options = expand(source.sessions, self._folder), VisitOptions(**source.given(VisitOptions))
        log = read_log(files, options, self._usual_zone, self._table, plugged_in=True)
        sessions, shift_s = visits(log, source.site, bool(source.skip_backwards)), _shift_s(source)
        if self._usual_zone and not to_align:  # a span that the log sets starts at the site's midnight
            log = replace(log, zone=self._usual_zone)
        measured = replace(log.demand(chosen_sites(source.site, log.sites)), notes=sessions.notes)
        return _shifted(measured, source), sessions.moved(np.arange(len(sessions)), shift_s)


def _shift_s(source: Any) -> float:
    return DAY_S * check_number("shift_days", source.shift_days or 0, -36500, 36500)


def _shifted(measured: Measured, source: Any) -> Measured:
    shift_s = _shift_s(source)
    return replace(measured, start_s=measured.start_s + shift_s, end_s=measured.end_s + shift_s)


def _suited(measured: Measured, key: Key) -> Measured:
    if measured.quantity == IRRADIANCE and key.role == "pv":
        raise EvshareError("this is irradiance. Set peak_kw to the output of the panels at 1,000 W/m².")
    if (measured.quantity, key.quantity) == (PRICE, CARBON) and not measured.currency:
        measured = replace(measured, quantity=CARBON).noted("Its unit names no mass, so it is read as kg.")
    if measured.quantity != key.quantity:
        raise EvshareError(
            f"it needs {_NAMES[key.quantity]}, but the values are {measured.quantity}. Check column and unit."
        )
    if key.quantity != POWER or key.is_signed:
        return measured
    return _not_negative(measured, NIGHT_DRAW * (key.role == "pv"))


def _not_negative(measured: Measured, tolerated_share: float) -> Measured:
    values, lowest = measured.values, int(np.argmin(measured.values))
    if values[lowest] < -tolerated_share * max(values.max(), 0):
        raise EvshareError(
            f"it is {values[lowest]:g} kW at {moment(measured.start_s[lowest])}. If that marks a missing value, "
            "empty the cell; if the file counts this power as negative, set scale = -1."
        )
    if count := np.sum(values < 0):
        return replace(measured, values=values.clip(min=0)).noted(
            f"{count:,} small negative readings became zero."
        )
    return measured
