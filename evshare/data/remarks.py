"""The notes that follow from a scenario's values. A copy works them out afresh."""

from collections.abc import Iterator

import numpy as np

from evshare.arrays import Floats
from evshare.data.parts import MIN_SPREAD, Station
from evshare.data.vehicles import Parked

UNMET_FACTOR, LOST_LOAD_FACTOR = 10, 100  # of the usual buy price
SELL_CUT = "The sell price was cut"
SPLIT_SLOTS = "Some tariff times begin or end inside a slot, which is priced as at its start."
_LEFT_OUT, _CAPPED, _DEFAULT = "Vehicles left out", "Requests were cut", "By default,"
OPENINGS = (SELL_CUT, SPLIT_SLOTS, _LEFT_OUT, _CAPPED, _DEFAULT)
Parking = dict[str, Parked]  # by station name


def usual_price(buy: Floats) -> tuple[float, str]:
    """The positive price that default penalties are multiples of, and what it is."""
    if (median := float(np.median(buy))) >= MIN_SPREAD:
        return median, "the median buy price"
    if (size := float(np.abs(buy).mean())) >= MIN_SPREAD:
        return size, f"the mean size of the buy price, as its median is below {MIN_SPREAD:g}"
    return MIN_SPREAD, f"{MIN_SPREAD:g}, as the buy price is about zero"


def on_sell_price(buy: Floats, sell: Floats, currency: str) -> Iterator[str]:
    excess = sell - (buy - MIN_SPREAD)
    if count := np.count_nonzero(excess > 1e-9 * MIN_SPREAD):
        yield (
            f"{SELL_CUT} in {count:,} of {len(buy):,} slots, by up to {excess.max():.3g} {currency} "
            f"per kWh, to stay {MIN_SPREAD:g} below the buy price."
        )


def on_penalties(stations: list[Station], buy: Floats, currency: str) -> Iterator[str]:
    unmet = [s.name for s in stations if s.vehicles and s.vehicles.unmet_cost is None]
    lost = [
        s.name
        for s in stations
        if s.lost_load_cost is None and s.import_limit_kw is not None and np.any(s.demand_kw)
    ]
    for key, names, factor in (
        ("unmet_cost", unmet, UNMET_FACTOR),
        ("lost_load_cost", lost, LOST_LOAD_FACTOR),
    ):
        if names:
            price, origin = usual_price(buy)
            yield f"{_DEFAULT} {key} is {factor * price:.4g} {currency} per kWh at {_some(names)}: {factor} × {origin}."


def on_missing_vehicles(parking: Parking) -> Iterator[str]:
    """Those that a user would not expect to lose."""
    if full := {name: each for name, each in parking.items() if each.turned_away}:
        counts = [f"{p.turned_away:,} at {name} ({p.turned_away_kwh:,.1f} kWh)" for name, p in full.items()]
        yield f"{_LEFT_OUT}, as they found no free charger: {_some(counts)}. Raise chargers to serve them."
    if empty := [name for name, each in parking.items() if each.outside and not len(each.stays.kwh)]:
        yield f"{_LEFT_OUT}: all at {_some(empty)}, as none is in the scenario's span. Check start and the dates."


def on_sessions(parking: Parking) -> Iterator[str]:
    if counts := [
        f"{p.outside:,} at {name}" for name, p in parking.items() if p.outside and len(p.stays.kwh)
    ]:
        yield f"{_LEFT_OUT}, as they are outside the scenario's span: {_some(counts)}."
    if counts := [
        f"{p.capped:,} at {name} (by {p.capped_kwh:,.1f} kWh)" for name, p in parking.items() if p.capped
    ]:
        yield f"{_CAPPED} to what charger_kw delivers in the stay: {_some(counts)}."


def _some(items: list[str], most: int = 5) -> str:
    return ", ".join(items[:most]) + f" and {len(items) - most:,} more" * (len(items) > most)
