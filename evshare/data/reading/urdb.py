"""Reads a record of the U.S. Utility Rate Database as periods and demand charges."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats
from evshare.data.model.checked import blaming
from evshare.data.model.tariff_rules import MONTH_DAYS, DemandCharge, Period
from evshare.data.reading import raw
from evshare.data.reading.records import json_document
from evshare.data.reading.urdb_notes import record_notes
from evshare.errors import EvshareError, check_number, check_whole

KW_PER_HP = 0.7457
FIXED_UNITS = {
    "$/day": ("fixed_per_day", 1.0),
    "$/month": ("fixed_per_month", 1.0),
    "$/year": ("fixed_per_month", 1 / 12),
}


class Rate(NamedTuple):
    """Tables are [weekdays or weekends, month, hour]."""

    name: str
    per_kwh: Floats
    per_kw_month: Floats  # of all the demand charges that apply
    periods: list[Period]
    demand_charges: list[DemandCharge]
    notes: list[str]
    window_minutes: float | None = None  # over which the utility averages demand
    fixed: Mapping[str, float] = {}  # by the key of a `Tariff`

    def fixed_words(self) -> list[str]:
        return [f"{amount:,.10g} USD a {key.rpartition('_')[2]}" for key, amount in self.fixed.items()]

    def window_notes(self, slot_minutes: float) -> list[str]:
        if (window := self.window_minutes) is None or window == slot_minutes:
            return []
        return [
            f"The record's demand window is {window:g} minutes, but peaks are taken over one slot. With slots of "
            f"{slot_minutes:g} minutes, demand charges can be too {'high' if slot_minutes < window else 'low'}. "
            f"To bill them as the utility does, set slot_minutes = {window:g}"
            + (", or format = 3." if window % slot_minutes == 0 else ".")
        ]


def is_rate(path: Path) -> bool:
    with blaming(path):
        content = raw.unpacked(path)
    return content.lstrip(b"\xef\xbb\xbf \t\r\n")[:1] in (b"{", b"[") and b'"energyratestr' in content.lower()


def read_rate(path: Path, tier: int | None = None) -> Rate:
    """`tier` counts from 1. A period with fewer tiers gives its last."""
    with blaming(path):
        record = _record(json_document(raw.decode(raw.unpacked(path), None)[0]))
        try:
            return _rate(record, None if tier is None else check_whole("urdb_tier", tier, 1))
        except EvshareError:
            raise
        except (KeyError, IndexError, TypeError, ValueError, AttributeError) as error:
            raise EvshareError(
                f"the record is incomplete or damaged ({type(error).__name__}: {error}). Download it again."
            ) from None


def _lowered(table: dict[str, Any]) -> dict[str, Any]:
    return {key.lower().replace("strux", "structure"): value for key, value in table.items()}


def _record(document: Any) -> dict[str, Any]:
    records = document.get("items", [document]) if isinstance(document, dict) else document
    if isinstance(records, list) and len(records) > 1:
        raise EvshareError(f"it holds {len(records):,} records. Keep the one that applies.")
    record = (
        _lowered(records[0]) if isinstance(records, list) and records and type(records[0]) is dict else {}
    )
    if not record.get("energyratestructure"):
        raise EvshareError(
            "it has no energyratestructure. Give one record of the Utility Rate Database, as JSON."
        )
    return {key + "ule" * key.endswith("sched"): value for key, value in record.items()}


def _rate(record: dict[str, Any], tier: int | None) -> Rate:
    notes: list[str] = []
    _check_energy_units(record, notes)
    per_kwh = _prices(record, "energyratestructure", tier, notes)[_schedule(record, "energy")]
    periods = [
        Period(float(price), **times) for price in np.unique(per_kwh) for times in _times(per_kwh == price)
    ]
    charges, per_kw_month = [], np.zeros(per_kwh.shape)
    for kind in ("flatdemand", "demandrate"):
        if not record.get(f"{kind}structure"):
            continue
        if kind == "flatdemand":
            by_month = _numbers(record, "flatdemandmonths", (12,))
            schedule = np.broadcast_to(by_month[:, None], per_kwh.shape)
        else:
            schedule = _schedule(record, "demand")
        prices = _prices(record, f"{kind}structure", tier, notes) * _to_kw_month(record, kind, notes)
        per_kw_month += prices[schedule]
        for period in np.unique(schedule[prices[schedule] != 0]):
            first, *others = _times(schedule == period)
            charges.append(DemandCharge(float(prices[period]), **first, also=others))
    fixed = _fixed_charges(record, notes)
    notes += record_notes(record)
    titles = ("utility", "utilityname", "name", "ratename")
    name = ": ".join(str(record[key]) for key in titles if record.get(key)) or "A rate"
    window = record.get("demandwindow") if charges else None
    window_minutes = check_number("demandwindow", float(window), 0) if window else None
    notes = list(dict.fromkeys(notes))
    return Rate(name, per_kwh, per_kw_month, periods, charges, notes, window_minutes, fixed)


def _fixed_charges(record: dict[str, Any], notes: list[str]) -> dict[str, float]:
    """Older records have fixedmonthlycharge in place of fixedchargefirstmeter and its unit."""
    if record.get("fixedchargeeaaddl"):
        notes.append(
            "Its fixed charge for further meters is not used: each station pays that of a first meter."
        )
    given = next(filter(record.get, ("fixedchargefirstmeter", "fixedmonthlycharge")), None)
    if given is None:
        return {}
    unit = (given == "fixedchargefirstmeter" and record.get("fixedchargeunits")) or "$/month"
    key, factor = FIXED_UNITS.get(unit.lower().replace(" ", ""), (None, 0))
    if key is None or (amount := check_number(given, float(record[given]))) < 0:
        notes.append(
            f"Its fixed charge, {record[given]} {unit}, is left out: it is no charge per day, month or year. Set "
            "fixed_per_month or fixed_per_day."
        )
        return {}
    return {key: factor * amount}


def _to_kw_month(record: dict[str, Any], kind: str, notes: list[str]) -> float:
    """The factor from the unit of a demand structure to a price per kW and month. Its tiers may state one too."""
    stated = {key: record[key] for key in (f"{kind}unit", f"{kind}units") if record.get(key)}
    own = {
        each["unit"] for period in record[f"{kind}structure"] for each in _tiers(period) if each.get("unit")
    }
    if not stated and not own:
        # That unit is of the sizes of customer that the rate is for, so it can only raise a doubt.
        if (sizes := record.get("demandunits") or "kW").lower() != "kw":
            raise EvshareError(
                f"its demand charge states no unit, and may be per {sizes}, as its demandunits is. Set {kind}unit."
            )
        return 1.0
    named = [*stated.items(), *((f"the unit of the tiers of {kind}structure", unit) for unit in sorted(own))]
    for key, unit in named:
        power, *period = unit.lower().split()
        if power not in ("kw", "hp") or period not in ([], ["daily"]):
            how = "Divide the rates by the site's power factor" if power == "kva" else "Convert the rates"
            raise EvshareError(
                f"its demand charge is per {unit}, and evshare knows only kW. {how}, and set {key} to "
                f'"kW{" daily" * (period == ["daily"])}".'
            )
    unit = named[0][1]
    power, *period = unit.lower().split()
    # Under a structure per "kW daily", a tier's "kW" only says what its end is measured in.
    agreeing = (unit.lower(), power) if stated else (unit.lower(),)
    if other := next((each for _, each in named if each.lower() not in agreeing), None):
        raise EvshareError(f"its {kind}structure is both per {unit} and per {other}. Correct one of the two.")
    if power == "hp":
        notes.append(f"A demand charge per {unit} is converted at {KW_PER_HP} kW per hp.")
    if period:
        notes.append(
            f"A demand charge per {unit} is paid for each day on the peak of the whole episode, or for {MONTH_DAYS} "
            "days on that of a month. If the utility bills each day's own peak, set episode_days = 1."
        )
    return (MONTH_DAYS if period else 1) / (KW_PER_HP if power == "hp" else 1)


def _tiers(period: Any) -> list[dict[str, Any]]:
    return [_lowered(each) for each in (next(iter(period.values())) if type(period) is dict else period)]


def _check_energy_units(record: dict[str, Any], notes: list[str]) -> None:
    """A unit such as "kWh daily" or "kWh/kW" measures where a tier ends. Its price is per kWh all the same."""
    tiers = [each for period in record["energyratestructure"] for each in _tiers(period)]
    for unit in sorted({each["unit"] for each in tiers if each.get("unit")}):
        if not unit.lower().startswith("kwh"):
            raise EvshareError(
                f"its energy is priced per {unit}, and evshare knows only kWh. Convert the rates and their unit."
            )
        if unit.lower() != "kwh":
            notes.append(f"Its tiers of energy are measured in {unit}; their prices are read per kWh.")


def _prices(record: dict[str, Any], key: str, tier: int | None, notes: list[str]) -> Floats:
    """The price of each period of a structure."""
    prices = []
    for number, period in enumerate(record[key]):
        tiers = _tiers(period)
        steps = [sum(check_number(part, each.get(part, 0)) for part in ("rate", "adj")) for each in tiers]
        if len(set(steps)) > 1:
            if tier is None:
                raise EvshareError(
                    f"period {number} of {key} has tiers ({', '.join(f'{step:g}' for step in steps)}), and a "
                    f"price cannot depend on the month's total. Choose one with urdb_tier, from 1 to {len(steps)}."
                )
            notes.append(
                f"Period {number} of {key} is priced at its tier {min(tier, len(steps))} throughout."
            )
        if any(each.get("sell") for each in tiers) and not any("sell" in note for note in notes):
            notes.append("Its sell prices are not used; the key sell sets them.")
        prices.append(steps[min(tier or 1, len(steps)) - 1])
    return np.array(prices, float)


def _numbers(record: dict[str, Any], key: str, shape: tuple[int, ...]) -> np.ndarray:
    numbers = np.array(record[key])
    is_whole = numbers.dtype.kind in "if" and np.all(
        (numbers >= 0) & (numbers < 1e9) & (numbers == numbers.round())
    )
    if numbers.shape != shape or not is_whole:
        raise EvshareError(f"{key} must hold {' × '.join(map(str, shape))} numbers of periods. Correct it.")
    return numbers.astype(int)


def _schedule(record: dict[str, Any], kind: str) -> np.ndarray:
    return np.array([_numbers(record, f"{kind}{days}schedule", (12, 24)) for days in ("weekday", "weekend")])


def _times(applies: Flags) -> list[dict[str, Any]]:
    """Filters that together match just these cells of a table."""
    months: dict[tuple[str, tuple[bool, ...]], list[int]] = defaultdict(list)
    for month, (weekday, weekend) in enumerate(zip(*applies.tolist(), strict=True), 1):
        kinds = {"all": weekday} if weekday == weekend else {"weekdays": weekday, "weekends": weekend}
        for days, hours in kinds.items():
            if any(hours):
                months[days, tuple(hours)].append(month)
    times = []
    for (days, flags), chosen in months.items():
        runs = [list(run) for on, run in groupby(range(24), flags.__getitem__) if on]
        ranges = None if all(flags) else [[run[0], run[-1] + 1] for run in runs]
        times.append({"months": chosen if len(chosen) < 12 else None, "days": days, "hours": ranges})
    return times
