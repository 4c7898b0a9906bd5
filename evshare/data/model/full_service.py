"""The price of unmet charging at which no vehicle is left short to save money."""

import math
from dataclasses import replace

from evshare.data.model import limits
from evshare.data.model.grid_rows import IMPORT
from evshare.data.model.parts import MIN_SPREAD, Station
from evshare.data.model.scenario import Scenario
from evshare.data.model.tariff_rules import MONTH_DAYS
from evshare.errors import some

OPENING = "For full_service,"


def full_service_cost(scenario: Scenario, least_months: float = 0.0) -> float:
    """An `unmet_cost` at which refusing a kWh does not pay, even if that kWh raises every peak and is past every limit.

    It is twice the price of such a kWh, to cover a battery's losses, and is rounded up to one digit.
    """
    episode_months = scenario.episode_slots / scenario.slots_per_day / MONTH_DAYS
    if scenario.tariff.billing == "month":
        episode_months = min(episode_months, 1)
    per_kw = max(episode_months, least_months) * sum(
        charge.per_kw_month for charge in scenario.demand_charges
    )
    dearest = scenario.prices(0, scenario.slots)[0].max() + scenario.grid.rows.surcharges(IMPORT).max()
    twice = 2 * max(dearest + per_kw / scenario.slot_hours, MIN_SPREAD)
    digit = 10.0 ** math.floor(math.log10(twice))
    return round(math.ceil(twice / digit - 1e-9) * digit, 12)


def at_unmet_cost(station: Station, unmet_cost: float) -> Station:
    return replace(station, vehicles=station.vehicles and replace(station.vehicles, unmet_cost=unmet_cost))


def in_full_service(scenario: Scenario, names: list[str]) -> Scenario:
    """With that price at these stations. It counts a whole month's demand charges, so it holds for `whole()` too."""
    cost = min(full_service_cost(scenario, least_months=1), limits.PENALTY_PER_KWH)
    where = "" if len(names) == sum(map(bool, scenario.chargers)) else f" at {some(names)}"
    price = f"{cost:.15g} {scenario.currency} per kWh{where}"
    text = f"{OPENING} unmet_cost is {price}, at which leaving a vehicle short never pays."
    stations = [at_unmet_cost(each, cost) if each.name in names else each for each in scenario.stations]
    return replace(scenario, stations=stations, notes=[*scenario.notes, text])
