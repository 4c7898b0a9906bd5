"""What known publishers leave unsaid in their files. Each is recognised by its header, and only sets defaults."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from evshare.data.reading.table import TextTable, folded
from evshare.data.reading.zones import offset_name, stated_zone


class Publisher(NamedTuple):
    name: str
    marks: tuple[str, ...]  # each of these patterns matches some column
    column: str = ""  # the pattern of the usual column
    units: Mapping[str, str] = {}  # by pattern
    timezone: str | None = None
    stamp: str | None = None
    where: Mapping[str, object] = {}
    dayfirst: bool | None = None
    published_stamp: str = ""  # `dayfirst` holds only for stamps like this: a spreadsheet may rewrite them
    half_past_is_middle: bool = False  # of hourly files
    zone_field: int | None = None  # where the first row has the hours ahead of UTC
    layout: str = ""  # of the table, where the header alone does not tell


PUBLISHERS = (
    Publisher(
        "AEMO", ("settlementdate", "rrp"), "rrp", {"rrp": "per_MWh", "totaldemand": "MW"}, "UTC+10", "end"
    ),
    Publisher(
        "California ISO",
        ("intervalstarttime gmt", "lmp type"),
        "mw|value|prc",
        {"mw|value|prc": "per_MWh"},
        where={"LMP_TYPE": "LMP"},
    ),
    Publisher(
        "ENTSO-E",
        (r"mtu( \(.*\))?",),
        "day-ahead price.*",
        dayfirst=True,
        published_stamp=r"\d\d/\d\d/\d{4} \d\d:\d\d:00.* - .*",
    ),
    Publisher(
        "SMARD.de",
        ("datum( von)?|(start )?date", r".*(resolutions?|aufl.{1,2}sung(en)?)"),
        timezone="Europe/Berlin",
    ),
    Publisher("NSRDB", ("year", "minute", "ghi"), "ghi", half_past_is_middle=True),
    Publisher("TMY3", (r"date \(mm/dd/yyyy\)", r"etr \(.*"), r"ghi \(.*", zone_field=3),
    Publisher("EnergyPlus", ("year", "hour ending", r"ghi \(w/m2\)"), r"ghi \(.*"),
    Publisher("OMIE", (), "portugal.*", layout="OMIE Portugal"),
    Publisher("OMIE", ("period", r"portugal \(eur/mwh\)", r"spain \(eur/mwh\)"), "spain.*"),
    Publisher("NEM12", ("nmi", "channel", "unit", "value"), "value"),
    Publisher(
        "Open-Meteo",
        ("time", r"((shortwave|direct|diffuse) radiation|(direct normal|global tilted) irradiance) \(.*"),
        r"shortwave radiation \(.*",
        stamp="end",
    ),
    Publisher("PVWatts", ("month", r"ac system output \(w\)"), "ac system output.*"),
    Publisher(
        "PJM",
        ("datetime beginning (utc|ept)", "pnode (id|name)"),
        "total lmp (rt|da)",
        {r".*(lmp|price) (rt|da)": "per_MWh"},
        dayfirst=False,
        published_stamp=r"[1-9]\d?/[1-9]\d?/\d{4} \d\d?:\d\d:\d\d [ap]m",
    ),
)
UNKNOWN = Publisher("", ())


def matching(pattern: str, names: list[str]) -> list[str]:
    return [name for name in names if re.fullmatch(pattern, folded(name))]


def recognise(table: TextTable) -> Publisher:
    possible = (p for p in PUBLISHERS if p.layout in ("", table.layout))
    publisher = next((p for p in possible if all(matching(mark, table.names) for mark in p.marks)), UNKNOWN)
    if not any(matching(publisher.published_stamp, table.sample[name][:1]) for name in table.of_kind("date")):
        publisher = publisher._replace(dayfirst=None)
    if publisher.zone_field is not None and table.preamble:
        publisher = publisher._replace(timezone=stated_zone(table.preamble[0][publisher.zone_field]))
    return publisher


def solar_zone(table: TextTable) -> str | None:
    """The standard time nearest to the longitude above the header, for a typical year that states no zone."""
    for key, sign in ((r"long(itude)?( \(dd\))?", 1), (r"long(itude)? \(deg w\)", -1)):
        if re.fullmatch(r"-?\d+([.,]\d+)?", degrees := table.stated(key) or ""):
            return offset_name(3600 * round(sign * float(degrees.replace(",", ".")) / 15))
    return None
