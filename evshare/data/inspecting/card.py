"""How a scenario shows itself in a notebook."""

from collections.abc import Iterable
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from evshare.data.inspecting.grid_summary import grid_lines
from evshare.data.inspecting.tariff_summary import brief_tariff_lines

MOST_ROWS = 12


def card(title: str, table: pd.DataFrame, lines: Iterable[str] = (), **options: Any) -> str:
    """A title, a table and small print, as HTML in which every name is text. `options` are for `to_html`."""
    body = table.to_html(border=0, na_rep="", float_format="{:,.1f}".format, **options)
    small_print = "".join(f"<br>{escape(line)}" for line in lines).removeprefix("<br>")
    # The classes keep Jupyter from reading what lies between two dollar signs as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(title)}</b></p>{body}'
        f'<p style="font-size: smaller">{small_print}</p></div>'
    )


def scenario_card(scenario: Any) -> str:
    """`scenario` is a `Scenario`, which imports this module."""
    requested_kwh = np.bincount(scenario.stays.station, scenario.stays.kwh, len(scenario.stations))
    rows = {
        station.name: {
            "mean demand (kW)": np.mean(station.demand_kw) or None,
            "mean for vehicles (kW)": kwh / (scenario.slots * scenario.slot_hours) or None,
            "chargers": f"{chargers} × {station.vehicles.charger_kw:g} kW" if station.vehicles else None,
            "mean PV (kW)": np.mean(station.pv_kw) or None,
            "battery (kWh)": station.battery and station.battery.max_kwh,
            "battery (kW)": station.battery and station.battery.discharge_kw,
            "import limit (kW)": station.import_limit_kw,
            "devices": ", ".join(device.kind() for device in station.devices) or None,
        }
        for station, kwh, chargers in zip(
            scenario.stations[:MOST_ROWS], requested_kwh, scenario.chargers, strict=False
        )
    }
    table = pd.DataFrame.from_dict(rows, orient="index").dropna(axis=1, how="all").fillna(np.nan)
    lines = [
        f"{len(scenario.episodes())} episodes of {scenario.episode_slots / scenario.slots_per_day:.4g} days from "
        f"{scenario.time_of(0):%Y-%m-%d} ({scenario.timezone}), in {scenario.slot_minutes:g}-minute slots. "
        f"Test episodes: {len(scenario.episodes('test'))}.",
        *brief_tariff_lines(scenario, MOST_ROWS),
        *[f"The table holds the first {MOST_ROWS} stations."] * (len(scenario.stations) > MOST_ROWS),
        *grid_lines(scenario, MOST_ROWS),
        *scenario.notes,
    ]
    sharing = "sharing over the grid" if scenario.nets_meters else f"links: {len(scenario.links):,}"
    return card(f"{scenario.name}; stations: {len(scenario.stations):,}; {sharing}", table, lines)
