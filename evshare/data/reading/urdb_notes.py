"""What a record of the Utility Rate Database says beyond its prices: whom it is for, until when, and other charges."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

# By how their keys begin.
NOT_MODELLED = {
    "minimum charges": ("mincharge", "minmonthlycharge", "annualmincharge"),
    "demand ratchets": ("demandratchet", "lookbackpercent"),
    "reactive power": ("demandreact",),
    "coincident demand charges": ("coincidentratestructure",),
    "monthly fuel adjustments": ("fueladjustments",),
    "the rules for exports": ("dgrules", "usenetmetering"),
}
# The keys of the API and of the bulk export, each followed by "min" or "max".
SIZES = {"a peak": ("peakkwcapacity", "demand"), "a monthly use": ("peakkwhusage", "energy")}


def record_notes(record: dict[str, Any]) -> Iterator[str]:
    """`record` has its keys in lower case."""
    left_out = [
        what
        for what, keys in NOT_MODELLED.items()
        if any(key.startswith(keys) and "unit" not in key and _is_set(record[key]) for key in record)
    ]
    if left_out:
        yield f"Not modelled: {', '.join(left_out)}."
    if sizes := list(_sizes(record)):
        yield f"The record is for customers with {' and '.join(sizes)}. Check that each station is one."
    if ends := record.get("enddate"):
        yield f"The record's end date is {_date(ends)}. Bills after that follow another record."


def _is_set(value: Any) -> bool:
    """Whether it holds anything but zeros and blanks."""
    if isinstance(value, dict | list):
        return any(map(_is_set, value.values() if isinstance(value, dict) else value))
    return bool(value)


def _sizes(record: dict[str, Any]) -> Iterator[str]:
    for (what, keys), unit in zip(SIZES.items(), (record.get("demandunits") or "kW", "kWh"), strict=True):
        bounds = [
            f"{words} {float(record[key + end]):,.10g}"
            for end, words in (("min", "at least"), ("max", "at most"))
            for key in keys
            if record.get(key + end)
        ]
        if bounds:
            yield f"{what} of {' and '.join(bounds)} {unit}"


def _date(value: Any) -> str:
    """The API gives Unix seconds, and the bulk export a table that holds text or Unix milliseconds."""
    if isinstance(value, dict):
        value = next(iter(value.values()))
        return _date(value / 1000 if isinstance(value, int | float) else value)
    return str(value)[:10] if isinstance(value, str) else f"{pd.Timestamp(value, unit='s'):%Y-%m-%d}"
