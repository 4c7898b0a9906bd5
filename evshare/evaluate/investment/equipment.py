"""What may be built at each station and at what price, and the scenario with it built."""

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats
from evshare.data import Battery, Scenario, Station
from evshare.data.file_format.pv_profile import read_pv_profile
from evshare.data.model import limits
from evshare.data.model.checked import blaming
from evshare.errors import EvshareError, check_choice, check_number, some, suggest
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
        """What all stations could take or give: the scale of any size. One that only trades has its connection."""
        scenario, total_kw = self.scenario, 0.0
        for station, chargers in zip(scenario.stations, scenario.chargers, strict=True):
            kw = np.max(station.demand_kw) + np.max(station.pv_kw)
            kw += chargers * station.vehicles.charger_kw if station.vehicles else 0
            total_kw += kw or station.import_limit_kw or station.export_limit_kw or 0
        return float(total_kw) or 1.0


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
        profiles, notes = _profiles(scenario, self.pv_profile, self.pv_column, caps[PV] > 0)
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


def _profiles(
    scenario: Scenario, given: Any, column: str | None, is_needed: Flags
) -> tuple[list[Any], list[str]]:
    named, read = _by_station("pv_profile", given, scenario), dict[str, tuple[Floats, list[str]]]()
    profiles, by_highest = list[Any](), []
    for i, (station, source) in enumerate(zip(scenario.stations, named, strict=True)):
        with blaming(f"pv_profile of {station.name!r}"):
            if isinstance(source, str | os.PathLike) and source not in scenario.names:
                if not (file := Path(source).expanduser()).is_file():
                    raise EvshareError(
                        f"{str(source)!r} is no file, and no station. {suggest(source, scenario.names)}"
                    )
                if str(file) not in read:
                    read[str(file)] = read_pv_profile(file, column, scenario)
                profiles.append(read[str(file)][0])
                continue
            kw = _series_kw(scenario, i, source)
        profiles.append(np.asarray(kw, float) / (np.max(kw) or 1))
        by_highest += [station.name] * bool(is_needed[i])
    if column is not None and not read:
        raise EvshareError("pv_column is for a pv_profile that is a file. Leave it out.")
    lacking = [
        name
        for name, own, needed in zip(scenario.names, profiles, is_needed, strict=True)
        if needed and not np.any(own)
    ]
    if lacking:
        raise EvshareError(
            f"There is no PV profile to scale at {some(lacking)}. Name a file of sunshine or PV, or a station that "
            "has PV, with pv_profile (--pv-profile); or cap PV there at 0 with max_pv_kw (--max-pv-kw)."
        )
    notes = [text for _, said in read.values() for text in said]
    if by_highest:
        notes.append(
            f"At {some(by_highest)}, a kW of PV is a kW of the highest output in the profile. Panels are often rated "
            "above that, so raise pv_per_kw if your price is for the rating."
        )
    return profiles, notes


def _series_kw(scenario: Scenario, i: int, source: Any) -> Any:
    """The station's own PV, another's, or a series that the scenario checks against its slots."""
    if source is None or isinstance(source, str):
        return scenario.stations[i if source is None else scenario.names.index(source)].pv_kw
    stations = [*scenario.stations]
    stations[i] = replace(stations[i], pv_kw=source)
    return replace(scenario, stations=stations).stations[i].pv_kw


def _on_own_equipment(scenario: Scenario, is_sized: Flags, caps: Floats) -> Iterator[str]:
    stations = scenario.stations
    has = [[bool(each.battery) for each in stations], [bool(np.any(each.pv_kw)) for each in stations]]
    for kind, noun in ((BATTERY, "batteries"), (PV, "PV")):
        if is_sized[kind] and (
            names := [each.name for each, own in zip(stations, has[kind], strict=True) if own]
        ):
            yield f"The sizes replace the scenario's {noun} at {some(names)}, and are priced whole."
    if new := [
        each.name for each, cap in zip(stations, caps[BATTERY], strict=True) if cap and not each.battery
    ]:
        yield (
            f"A new battery at {some(new)} is {NEW_BATTERY.charge_efficiency:.0%} efficient each way, can be emptied, "
            "and has no wear cost. For another kind, give the station one of any size."
        )
