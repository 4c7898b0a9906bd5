"""The tariff that each station faces, and the demand charges of all of them in one list."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from evshare.arrays import Floats
from evshare.data.model.fingerprint import as_text
from evshare.data.model.parts import Station, Tariff
from evshare.data.model.tariff_rules import DemandCharge
from evshare.errors import EvshareError

COMMON_KEYS = ("published_at", "billing", "carbon", "carbon_price")


def tariffs_in_force(common: Tariff, stations: Sequence[Station]) -> tuple[Tariff, ...]:
    """One for each station. Those that are equal are one object, so that their prices are worked out once."""
    if not any(station.tariff for station in stations):
        return (common,) * len(stations)
    given = {station.tariff: station.name for station in stations if station.tariff}
    by_values, in_force = {as_text(common): common}, dict[Tariff | None, Tariff]({None: common})
    for tariff, name in given.items():
        whole = _with_common_keys(tariff, common, name)
        in_force[tariff] = by_values.setdefault(as_text(whole), whole)
    return tuple(in_force[station.tariff] for station in stations)


def _with_common_keys(own: Tariff, common: Tariff, station: str) -> Tariff:
    """A changed copy of the scenario's tariff repeats them, which does no harm."""
    for key in COMMON_KEYS:
        if not any(np.array_equal(getattr(own, key), getattr(each, key)) for each in (Tariff, common)):
            raise EvshareError(
                f"Station {station!r}: {key} is the same for all stations. Set it in the scenario's tariff, and "
                "leave it out of the station's."
            )
    return replace(own, **{key: getattr(common, key) for key in COMMON_KEYS})


def merged_charges(tariffs: Sequence[Tariff]) -> tuple[tuple[DemandCharge, ...], Floats]:
    """Charges with the same times and window become one, at the highest price that any station pays for it.

    Also, as [station, charge], the share of that price which each station pays.
    """
    per_kw_month: dict[DemandCharge, Floats] = {}
    for i, tariff in enumerate(tariffs):
        for charge in tariff.demand_charges:
            prices = per_kw_month.setdefault(replace(charge, per_kw_month=0), np.zeros(len(tariffs)))
            prices[i] += charge.per_kw_month
    charges = tuple(replace(times, per_kw_month=prices.max()) for times, prices in per_kw_month.items())
    shares = [prices / (prices.max() or 1) for prices in per_kw_month.values()]
    return charges, np.reshape(shares, (-1, len(tariffs))).T.copy()
