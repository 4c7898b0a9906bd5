"""What may be built at each station and at what price, and the scenario with it built."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats
from evshare.data import Battery, Scenario, Station
from evshare.data.model import limits
from evshare.errors import EvshareError, check_choice, check_number, some
from evshare.evaluate.investment.pv_profiles import pv_profiles
from evshare.planning.sizes import BATTERY, PV

SIZES = ("battery_kwh", "pv_kw")
YEAR_DAYS = 365
# Its price pays for it, so wear would count it twice.
NEW_BATTERY = Battery(max_kwh=1, charge_kw=1, discharge_kw=1, wear_cost=0)
Caps = float | Mapping[str, float] | None


def annuity_factor(years: float, interest: float) -> float:
    """What is paid at the end of each year for a loan of 1: i / (1 − (1 + i)^−n), or 1 / n without interest."""
    years = check_number("years", years, 1, 100)
    if check_number("interest", interest, 0) >= 1:
        raise EvshareError(f"interest is a share. For {interest:g}%, give {interest / 100:g}.")
    return float(interest / -np.expm1(-years * np.log1p(interest))) if interest else 1 / years


@dataclass(frozen=True, eq=False)
class Equipment:
    """Arrays have a first axis of (battery kWh, PV kW). What has no price stays as the scenario has it."""

    scenario: Scenario
    is_sized: Flags
    prices: Floats
    caps: Floats  # [kind, station]
    battery_hours: float
    profiles: list[Any]  # of each station, in kW for a kW of PV
    notes: list[str]

    def built(self, sizes: Floats) -> Scenario:
        stations = []
        for station, kwh, kw, profile in zip(
            self.scenario.stations, *sizes.tolist(), self.profiles, strict=True
        ):
            changes: dict[str, Any] = (
                {"battery": self._battery(station, kwh)} if self.is_sized[BATTERY] else {}
            )
            changes |= {"pv_kw": kw * profile if kw else 0.0} if self.is_sized[PV] else {}
            stations.append(replace(station, **changes))
        return replace(self.scenario, stations=stations)

    def _battery(self, station: Station, kwh: float) -> Battery | None:
        if not kwh:
            return None
        like, kw = station.battery or NEW_BATTERY, kwh / self.battery_hours
        levels = {key: kwh * (getattr(like, key) / like.max_kwh) for key in ("min_kwh", "initial_kwh")}
        return replace(like, max_kwh=kwh, charge_kw=kw, discharge_kw=kw, **levels)

    @cached_property
    def usual_kw(self) -> float:
        """What all stations could take or give: the scale of any size. If they only trade, their connections'."""
        stations, kw = self.scenario.stations, 0.0
        for station, chargers in zip(stations, self.scenario.chargers, strict=True):
            kw += np.max(station.demand_kw) + np.max(station.pv_kw)
            kw += chargers * station.vehicles.charger_kw if station.vehicles else 0
        return float(kw or sum(each.import_limit_kw or each.export_limit_kw or 0 for each in stations) or 1)


class Offer(NamedTuple):
    """The arguments of `size` that describe the equipment."""

    battery_per_kwh: float | None
    battery_hours: float
    max_battery_kwh: Caps
    pv_per_kw: float | None
    max_pv_kw: Caps
    pv_profile: Any
    pv_column: str | None

    def at(self, scenario: Scenario) -> Equipment:
        if self.battery_per_kwh is None and self.pv_per_kw is None:
            raise EvshareError(
                "Nothing has a price. Give battery_per_kwh (--battery-per-kwh), pv_per_kw (--pv-per-kw), or both."
            )
        prices = [
            self._price("battery_per_kwh", "max_battery_kwh"),
            self._price("pv_per_kw", "max_pv_kw", "pv_profile", "pv_column"),
        ]
        is_sized = ~np.isnan(prices)
        caps = np.array([_caps(f"max_{key}", getattr(self, f"max_{key}"), scenario) for key in SIZES])
        caps[~is_sized] = 0
        hours = check_number("battery_hours", self.battery_hours, 0.01, 1000)
        sources = _by_station("pv_profile", self.pv_profile, scenario)
        profiles, notes = pv_profiles(scenario, sources, self.pv_column, caps[PV] > 0)
        notes += _on_own_equipment(scenario, is_sized, caps)
        return Equipment(scenario, is_sized, np.nan_to_num(prices), caps, hours, profiles, notes)

    def _price(self, key: str, *dependents: str) -> float:
        """NaN if it is not given."""
        if (price := getattr(self, key)) is None:
            for other in (each for each in dependents if getattr(self, each) is not None):
                raise EvshareError(f"{other} is for equipment that has a price. Add {key}, or leave it out.")
            return np.nan
        if check_number(key, price, high=limits.DECLARED_PRICE_PER_KWH) < 0:
            raise EvshareError(
                f"{key} is {price:g}, and a price cannot be negative. Give what it costs to install."
            )
        return float(price)


def _by_station(key: str, given: Any, scenario: Scenario) -> list[Any]:
    """From one value for all, or from a dict for some."""
    if not isinstance(given, Mapping):
        return [given] * len(scenario.stations)
    for name in given:
        check_choice(f"station in {key},", name, scenario.names)
    return [given.get(name) for name in scenario.names]


def _caps(key: str, given: Caps, scenario: Scenario) -> list[float]:
    own = _by_station(key, given, scenario)
    return [np.inf if each is None or each == np.inf else check_number(key, each, 0) for each in own]


def _on_own_equipment(scenario: Scenario, is_sized: Flags, caps: Floats) -> Iterator[str]:
    has = np.transpose([(bool(each.battery), np.any(each.pv_kw)) for each in scenario.stations])
    for noun, is_replaced in zip(("batteries", "PV"), has & is_sized[:, None], strict=True):
        if names := list(compress(scenario.names, is_replaced)):
            yield f"The sizes replace the scenario's {noun} at {some(names)}, and are priced whole."
    if new := list(compress(scenario.names, ~has[BATTERY] & (caps[BATTERY] > 0))):
        yield (
            f"A new battery at {some(new)} is {NEW_BATTERY.charge_efficiency:.0%} efficient each way, can be emptied, "
            "and has no wear cost. For another kind, give the station one of any size."
        )
