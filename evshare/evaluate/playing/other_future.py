"""A copy of a scenario that differs only in what no policy may know at some slot."""

from dataclasses import replace
from typing import Any

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.data import Scenario, Vehicles
from evshare.data.model.local_time import ROUNDING_S, time_zone
from evshare.data.model.parking import in_order
from evshare.data.model.shared_grid import KEYS

EXTREME_SHARE = 0.05


def with_other_future(scenario: Scenario, now: int, stop: int, high: bool) -> Scenario:
    """After slot `now` and before `stop`, each series is drawn from its highest or its lowest values, and vehicles
    ask for the most that any does, or stay away. Prices that are published by then, or set by numbers, stay, and so
    do shared limits within their notice.

    What the scenario worked out from all its data is kept too: its chargers, its penalties and drivers' statements.
    """
    rng = np.random.default_rng(now)

    def drawn(values: Floats, first: int) -> Ints:
        """For each slot, where its value comes from."""
        order, sources = np.argsort(values, kind="stable"), np.arange(len(values))
        extremes = (order[::-1] if high else order)[: int(EXTREME_SHARE * len(order)) + 1]
        sources[first:stop] = rng.choice(extremes, max(stop - first, 0))
        return sources

    unknown = int(scenario.published_stops(now, now + 1)[0])

    def repriced(part: Any, **given: Any) -> Any:
        series = {key: each[drawn(each, unknown)] for key, each in part.series().items() if key not in given}
        return replace(part, **series, **given)

    # Stations that face one tariff must go on doing so, and all must keep one series of carbon.
    tariffs = {scenario.tariff: (common := repriced(scenario.tariff))}
    for tariff in scenario.tariffs:
        tariffs[tariff] = tariffs.get(tariff) or repriced(tariff, carbon=common.carbon)
    stations = []
    for i, station in enumerate(scenario.stations):
        sources = {key: drawn(values, now + 1) for key, values in station.series().items()}
        if {"demand_kw", "min_demand_kw"} <= sources.keys():  # the one must stay below the other
            sources["min_demand_kw"] = sources["demand_kw"]
        own: dict[str, Any] = {key: getattr(station, key)[slots] for key, slots in sources.items()}
        own["devices"] = [
            replace(
                each, **dict[str, Any]({key: kw[drawn(kw, now + 1)] for key, kw in each.series().items()})
            )
            for each in station.devices
        ]
        if station.tariff:
            own["tariff"] = tariffs[scenario.tariffs[i]]
        if station.vehicles:
            own["vehicles"] = _other_arrivals(scenario, i, station.vehicles, now, stop, high)
        stations.append(replace(station, **own, lost_load_cost=float(scenario.lost_load_costs[i])))

    def redrawn(part: Any, excess_cost: float | None) -> Any:
        notice = int(getattr(part, "notice_hours", 0) / scenario.slot_hours + 1e-9)
        series = {
            key: each[drawn(each, now + 1 + notice * (key in KEYS.values()))]
            for key, each in part.series().items()
        }
        return replace(part, **series, excess_cost=excess_cost)

    costs = scenario.grid.rows.excess_costs.tolist()  # of the limits, and then of the feeder if it has rows
    return replace(
        scenario,
        stations=stations,
        tariff=common,
        sharing=repriced(scenario.sharing),
        limits=[redrawn(*each) for each in zip(scenario.limits, costs, strict=False)],
        feeder=scenario.feeder and redrawn(scenario.feeder, costs[-1] if costs else None),
    )


def _other_arrivals(
    scenario: Scenario, i: int, vehicles: Vehicles, now: int, stop: int, high: bool
) -> Vehicles:
    log = in_order(vehicles, time_zone(scenario.timezone))
    slots = (log.arrival_s - scenario.start.timestamp() + ROUNDING_S) // (60 * scenario.slot_minutes)
    is_later = (now < slots) & (slots < stop)
    if high:
        asked = {key: kwh for key in ("energy_kwh", "stated_kwh") if (kwh := getattr(log, key)) is not None}
        most: dict[str, Any] = {
            key: np.where(is_later, log.energy_kwh.max(initial=0), kwh) for key, kwh in asked.items()
        }
        log = replace(log, **most)
    else:
        log = log.moved(np.flatnonzero(~is_later))
    kept: dict[str, Any] = {"chargers": scenario.chargers[i], "unmet_cost": float(scenario.unmet_costs[i])}
    return replace(vehicles, sessions=log, misjudge=None, **kept)
