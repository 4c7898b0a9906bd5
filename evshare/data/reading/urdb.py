"""Reads a record of the U.S. Utility Rate Database as periods and demand charges."""

from collections import defaultdict
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats
from evshare.data.periods import DemandCharge, Period
from evshare.data.reading import raw
from evshare.data.reading.options import blaming
from evshare.data.reading.records import json_document
from evshare.errors import EvshareError, check_number, check_whole

# By how their keys begin.
NOT_MODELLED = {
    "fixed charges": ("fixedcharge", "fixedmonthlycharge"),
    "minimum charges": ("mincharge", "minmonthlycharge", "annualmincharge"),
    "demand ratchets": ("demandratchet", "lookbackpercent"),
    "reactive power": ("demandreactivepower",),
    "coincident demand charges": ("coincidentratestructure",),
    "monthly fuel adjustments": ("fueladjustments",),
    "the rules for exports": ("dgrules", "usenetmetering"),
}


class Rate(NamedTuple):
    """Tables are [weekdays or weekends, month, hour]."""

    name: str
    per_kwh: Floats
    per_kw_month: Floats  # of all the demand charges that apply
    periods: list[Period]
    demand_charges: list[DemandCharge]
    notes: list[str]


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
    per_kwh = _prices(record, "energyratestructure", tier, notes)[_schedule(record, "energy")]
    periods = [
        Period(float(price), **times) for price in np.unique(per_kwh) for times in _times(per_kwh == price)
    ]
    charges, per_kw_month = [], np.zeros(per_kwh.shape)
    for kind in ("flatdemand", "demandrate"):
        if not record.get(f"{kind}structure"):
            continue
        if (unit := record.get(f"{kind}unit") or record.get("demandunits") or "kW") != "kW":
            raise EvshareError(
                f"its demand charge is per {unit}. Convert the rates to kW, and set {kind}unit."
            )
        if kind == "flatdemand":
            by_month = _numbers(record, "flatdemandmonths", (12,))
            schedule = np.broadcast_to(by_month[:, None], per_kwh.shape)
        else:
            schedule = _schedule(record, "demand")
        prices = _prices(record, f"{kind}structure", tier, notes)
        per_kw_month += prices[schedule]
        for period in np.unique(schedule[prices[schedule] != 0]):
            first, *others = _times(schedule == period)
            charges.append(DemandCharge(float(prices[period]), **first, also=others))
    left_out = [
        what
        for what, keys in NOT_MODELLED.items()
        if any(
            key.startswith(keys) and "unit" not in key and any(np.ravel(record[key]).tolist())
            for key in record
        )
    ]
    if left_out:
        notes.append(f"Not modelled: {', '.join(left_out)}.")
    name = ": ".join(str(record[key]) for key in ("utility", "name") if key in record) or "A rate"
    return Rate(name, per_kwh, per_kw_month, periods, charges, notes)


def _prices(record: dict[str, Any], key: str, tier: int | None, notes: list[str]) -> Floats:
    """The price of each period of a structure."""
    prices = []
    for number, period in enumerate(record[key]):
        tiers = [_lowered(each) for each in (next(iter(period.values())) if type(period) is dict else period)]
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
    if numbers.shape != shape or numbers.dtype.kind != "i" or numbers.min() < 0:
        raise EvshareError(f"{key} must hold {' × '.join(map(str, shape))} numbers of periods. Correct it.")
    return numbers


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
