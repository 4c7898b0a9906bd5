"""What a scenario holds, in words and as series, for `evshare inspect`."""

from collections.abc import Iterator

import numpy as np

from evshare.data.inspecting.grid_summary import grid_series
from evshare.data.inspecting.tariff_summary import tariff_series
from evshare.data.model.declared import series_quantities
from evshare.data.model.fingerprint import device_values
from evshare.data.model.parking import Vehicles
from evshare.data.model.parts import Station
from evshare.data.model.scenario import Scenario
from evshare.data.model.tariff_rules import times_in_words
from evshare.data.reading import units
from evshare.data.reading.measured import Measured
from evshare.data.reading.urdb import Rate


def rate_lines(rate: Rate) -> Iterator[str]:
    yield f"tariff record: {rate.name}"
    for period in rate.periods:
        yield f"  {period.buy:g} USD per kWh: {times_in_words(period)}"
    for charge in rate.demand_charges:
        times = ", and ".join(map(times_in_words, (charge, *charge.also)))
        yield f"  {charge.per_kw_month:g} USD per kW and month: {times}"
    yield from (f"  fixed charge: {words}" for words in rate.fixed_words())
    if rate.window_minutes:
        yield f"  demand window: {rate.window_minutes:g} minutes, which is window_minutes in a file of format 3"
    yield from (f"  note: {note}" for note in rate.notes)


def station_lines(scenario: Scenario, most: int) -> Iterator[str]:
    for i, station in enumerate(scenario.stations[:most]):
        if vehicles := station.vehicles:
            kwh = scenario.stays.kwh[scenario.stays.station == i]
            yield (
                f"{station.name} vehicles: {len(kwh):,} request {kwh.sum():,.1f} kWh; chargers: "
                f"{scenario.chargers[i]} of {vehicles.charger_kw:g} kW; unmet energy costs "
                f"{scenario.unmet_costs[i]:.4g} {scenario.currency} per kWh"
            )
            yield from (f"{station.name} {line}" for line in _vehicle_lines(scenario, i, vehicles))
        if connection := _connection(station):
            yield f"{station.name} connection: {connection}"
        for device in station.devices:
            values = (
                f"{key} {'a series' if key in device.series() else value}"
                for key, value in device_values(device).items()
            )
            yield f"{station.name} device {device.kind()}: {', '.join(values)}".removesuffix(": ")


def _vehicle_lines(scenario: Scenario, i: int, vehicles: Vehicles) -> Iterator[str]:
    stays = scenario.stays.only(scenario.stays.station == i)
    if vehicles.misjudges and stays.kwh.any():
        early = (stays.stated_stop - stays.stop) * scenario.slot_hours > 0.5
        yield (
            f"drivers: {early.mean():.0%} leave over half an hour before they said; they ask for "
            f"{stays.stated_kwh.sum() / stays.kwh.sum():.2f} times what they need"
        )
    if vehicles.sessions.max_kw is not None and stays.kwh.any():
        yield "rates: from {:.3g} to {:.3g} kW, median {:.3g}".format(
            *np.percentile(stays.max_kw, [0, 100, 50])
        )
    if vehicles.discharge_kw:
        yield (
            f"vehicle-to-grid: up to {vehicles.giving_kw:g} kW, and {vehicles.lend_kwh:g} kWh below the charge on "
            f"arrival; round trip {vehicles.round_trip:g}; wear costs {vehicles.wear_cost:g} "
            f"{scenario.currency} per kWh"
        )


def _connection(station: Station) -> str:
    limits = (("import", station.import_limit_kw), ("export", station.export_limit_kw))
    words = [f"{way} up to {kw:g} kW" for way, kw in limits if kw is not None]
    return "; ".join(words + ["PV may be curtailed"] * station.curtail)


def slotted(scenario: Scenario, most: int) -> dict[str, Measured]:
    """The series of the tariffs and of the first `most` stations."""
    slots, stays = scenario.slots, scenario.stays
    edges_s = scenario.start.timestamp() + 60 * scenario.slot_minutes * np.arange(slots + 1)
    series = tariff_series(scenario, most // 3) | grid_series(scenario, most // 3)
    for i, station in enumerate(scenario.stations[:most]):
        if station.vehicles:
            here = stays.station == i
            changes = [np.bincount(edge[here], minlength=slots + 1) for edge in (stays.first, stays.stop)]
            series[f"{station.name} chargers in use"] = (np.cumsum(np.subtract(*changes))[:-1], "chargers")
        for role, kw in (("demand", station.demand_kw), ("pv", station.pv_kw)):
            if not station.vehicles or np.any(kw):
                series[f"{station.name} {role}"] = (np.broadcast_to(kw, slots), units.POWER)
        for device in station.devices:
            for key, values in device.series().items():
                series[f"{station.name} {device.kind()}.{key}"] = (
                    values,
                    series_quantities(type(device))[key],
                )
    return {name: Measured(edges_s[:-1], edges_s[1:], *rest) for name, rest in series.items()}
