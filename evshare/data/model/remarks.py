"""The notes that follow from a scenario's values. A copy works them out afresh."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from evshare.arrays import Floats
from evshare.data.model.feeder import Feeder
from evshare.data.model.parking import Parked, Stays
from evshare.data.model.parts import MIN_SPREAD, Station, Tariff
from evshare.data.model.shared_limit import Limit
from evshare.data.model.tariff_rules import DemandCharge
from evshare.errors import some

UNMET_FACTOR, EXCESS_FACTOR, LOST_LOAD_FACTOR = 10, 20, 100  # of the usual buy price
SELL_CUT = "The sell price was cut"
SPLIT_SLOTS = "Some tariff times begin or end inside a slot, which is priced as at its start."
SPLIT_LIMITS = "The times of some limits begin or end inside a slot, which is limited as at its start."
_LEFT_OUT, _CAPPED, _DEFAULT = "Vehicles left out", "Requests were cut", "By default,"
_FLOORED, _ENDS = "Slots shorten some stays", "The ends of the scenario's span cut some stays"
_UNPAID, _REFUSALS = "The sell price is 0,", "It pays to leave vehicles short"
_BACKWARDS, _DRAWN, _KEPT = "Stated departures come before", "What drivers state is drawn", "No vehicle lends"
_WINDOW, _CARBON = "The demand window of", "The carbon series counts as"
_RATED, _REPLACED = "discharge_kw is above charger_kw", "The scenario's demand charges do not apply"
_UNFIXED = "The scenario's fixed charges do not apply"
OPENINGS = (
    *(SELL_CUT, SPLIT_SLOTS, _LEFT_OUT, _CAPPED, _DEFAULT, _FLOORED, _ENDS, _UNPAID, _REFUSALS),
    *(_BACKWARDS, _DRAWN, _KEPT, _WINDOW, _CARBON, _RATED, _REPLACED, _UNFIXED, SPLIT_LIMITS),
)
LARGE_SHARE = 0.01  # of the vehicles' energy: losing more is a warning as well as a note

Parking = dict[str, Parked]  # by station name
Remark = tuple[str, bool]  # a note, and whether it is a surprise, which also gives a warning


def usual_price(buy: Floats) -> tuple[float, str]:
    """The positive price that default penalties are multiples of, and what it is."""
    if (median := float(np.median(buy))) >= MIN_SPREAD:
        return median, "the median buy price"
    if (size := float(np.abs(buy).mean())) >= MIN_SPREAD:
        return size, f"the mean size of the buy price, as its median is below {MIN_SPREAD:g}"
    return MIN_SPREAD, f"{MIN_SPREAD:g}, as the buy price is about zero"


def on_sell_price(buy: Floats, sell: Floats, currency: str, names: Sequence[str]) -> Iterator[str]:
    excess = np.c_[sell - (buy - MIN_SPREAD)]
    is_cut = excess > 1e-9 * MIN_SPREAD
    if count := np.count_nonzero(is_cut.any(axis=1)):
        where = f" at {some(list(compress(names, is_cut.any(axis=0))))}" if buy.ndim > 1 else ""
        yield (
            f"{SELL_CUT}{where} in {count:,} of {len(buy):,} slots, by up to {excess.max():.3g} {currency} "
            f"per kWh, to stay {MIN_SPREAD:g} below the buy price."
        )


def on_unpaid_exports(stations: list[Station], tariffs: Sequence[Tariff]) -> Iterator[str]:
    paying = {t for t in set(tariffs) if np.any(t.sell) or any(p.sell is not None for p in t.periods)}
    unpaid = [station for station, tariff in zip(stations, tariffs, strict=True) if tariff not in paying]
    if names := [s.name for s in unpaid if s.export_limit_kw != 0 and np.any(s.pv_kw > s.demand_kw)]:
        yield (
            f"{_UNPAID} so PV that is exported at {some(names)} earns nothing. If exports are paid, set sell in "
            "the tariff: without it, storing and sharing seem to save more than they do."
        )


def on_replaced_charges(stations: list[Station], common: Tariff) -> Iterator[str]:
    for opening, has in (
        (_REPLACED, lambda tariff: tariff.demand_charges),
        (_UNFIXED, lambda tariff: tariff.fixed_per_month or tariff.fixed_per_day),
    ):
        names = [station.name for station in stations if station.tariff and not has(station.tariff)]
        if names and has(common):
            yield f"{opening} at {some(names)}: a station's own tariff replaces them, and has none."


def on_cheap_refusals(stations: list[Station], unmet_costs: Floats, buy: Floats) -> Iterator[Remark]:
    """A price that the user chose is no surprise."""
    is_cheap = (unmet_costs < buy.max(axis=0)) & [bool(station.vehicles) for station in stations]
    if cheap := [station for station, flag in zip(stations, is_cheap, strict=True) if flag]:
        k = int(np.argmin(np.where(is_cheap, unmet_costs, np.inf)))
        lowest, (own, dearest) = unmet_costs[k], (buy[:, k], buy[:, is_cheap]) if buy.ndim > 1 else (buy, buy)
        text = (
            f"{_REFUSALS} at {some([s.name for s in cheap])}: unmet_cost, {lowest:.4g}, is below the buy price in "
            f"{np.sum(own > lowest):,} of {len(buy):,} slots. To prevent that, raise it above {dearest.max():.4g}."
        )
        yield text, any(s.vehicles and s.vehicles.unmet_cost is None for s in cheap)


def on_penalties(stations: list[Station], usual: list[tuple[float, str]], currency: str) -> Iterator[str]:
    """`usual` holds each station's `usual_price`."""
    usual_at = {station.name: each for station, each in zip(stations, usual, strict=True)}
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
        if len(distinct := {usual_at[name] for name in names}) == 1:
            price, origin = distinct.pop()
            yield f"{_DEFAULT} {key} is {factor * price:.4g} {currency} per kWh at {some(names)}: {factor} × {origin}."
        elif names:
            costs = [f"{factor * usual_at[name][0]:.4g} at {name}" for name in names]
            origins = ", or ".join(sorted({origin for _, origin in distinct}, reverse=True))
            yield f"{_DEFAULT} {key} is {some(costs)}, in {currency} per kWh: at each, {factor} × {origins}."


def on_excess_costs(parts: list[Limit | Feeder], buy: Floats, currency: str, has_own: bool) -> Iterator[str]:
    if names := [getattr(part, "name", "the feeder") for part in parts if part.excess_cost is None]:
        price, origin = usual_price(buy)
        yield (
            f"{_DEFAULT} excess_cost is {EXCESS_FACTOR * price:.4g} {currency} per kWh for {some(names)}: "
            f"""{EXCESS_FACTOR} × {origin}{", in the scenario's own tariff" * has_own}."""
        )


def on_missing_vehicles(parking: Parking) -> Iterator[str]:
    """Those that a user would not expect to lose."""
    if full := {name: each for name, each in parking.items() if each.turned_away}:
        counts = [f"{p.turned_away:,} at {name} ({p.turned_away_kwh:,.1f} kWh)" for name, p in full.items()]
        yield f"{_LEFT_OUT}, as they found no free charger: {some(counts)}. Raise chargers to serve them."
    if empty := [name for name, each in parking.items() if each.outside and not len(each.stays.kwh)]:
        yield f"{_LEFT_OUT}: all at {some(empty)}, as none is in the scenario's span. Check start and the dates."


def on_sessions(parking: Parking) -> Iterator[str]:
    if counts := [
        f"{p.outside:,} at {name}" for name, p in parking.items() if p.outside and len(p.stays.kwh)
    ]:
        yield f"{_LEFT_OUT}, as they are outside the scenario's span: {some(counts)}."
    if counts := [
        f"{p.capped:,} at {name} (by {p.capped_kwh:,.1f} kWh)" for name, p in parking.items() if p.capped
    ]:
        yield f"{_CAPPED} to what charger_kw delivers in the stay: {some(counts)}."
    if counts := [f"{p.stated_backwards:,} at {name}" for name, p in parking.items() if p.stated_backwards]:
        yield f"{_BACKWARDS} the arrival: {some(counts)}. Those drivers are taken to state one slot."
    kwh = sum(each.overhanging_kwh for each in parking.values())
    if kwh > LARGE_SHARE * _requested_kwh(parking):
        yield f"{_ENDS}, which share their requests by time: {kwh:,.1f} kWh fall outside it."


def on_drivers(stations: list[Station]) -> Iterator[Remark]:
    vehicles = {station.name: station.vehicles for station in stations if station.vehicles}
    if names := [name for name, each in vehicles.items() if each.misjudge]:
        yield f"{_DRAWN} at {some(names)}: it is synthetic, with the errors of ACN's drivers.", False
    if names := [name for name, each in vehicles.items() if each.lend_kwh and not each.discharge_kw]:
        yield f"{_KEPT} at {some(names)}, as lend_kwh is set without discharge_kw. Add that.", True
    if names := [name for name, each in vehicles.items() if each.discharge_kw > each.charger_kw]:
        yield f"{_RATED} at {some(names)}, so vehicles give no more than charger_kw.", True


def on_tariff(tariff: Tariff, charges: Sequence[DemandCharge], slot_minutes: float) -> Iterator[Remark]:
    windows = [charge.window_minutes for charge in charges if charge.window_minutes]
    if unfit := {c.window_minutes for c in charges if not c.window_slots(slot_minutes)}:
        common_s = np.gcd.reduce([round(60 * minutes) for minutes in windows])
        text = (
            f"{_WINDOW} {' and '.join(f'{each:g}' for each in sorted(filter(None, unfit)))} minutes is no whole number "
            f"of {slot_minutes:g}-minute slots, so each slot is its own window. To bill it as the utility does, set "
            f"slot_minutes = {common_s / 60 or min(windows):g}."
        )
        yield text, True
    if tariff.published_at is not None and tariff.carbon_price and isinstance(tariff.carbon, np.ndarray):
        yield f"{_CARBON} published with the prices, since carbon_price makes it a part of them.", False


def on_cut_stays(stays: Stays, episodes: list[int], episode_slots: int) -> Iterator[str]:
    """For the episodes that are played, so it is no note of the scenario's own."""
    count, cut_kwh, all_kwh = 0, 0.0, 0.0
    for first in np.multiply(episodes, episode_slots):
        here = (stays.first < first + episode_slots) & (stays.stop > first)
        is_cut = ((stays.first < first) | (stays.stop > first + episode_slots))[here]
        kwh = stays.cut(first, first + episode_slots).kwh
        count, cut_kwh, all_kwh = count + int(is_cut.sum()), cut_kwh + kwh[is_cut].sum(), all_kwh + kwh.sum()
    if cut_kwh:
        yield (
            f"The edges of the episodes cut {count:,} stay{'s' * (count > 1)}, with {_share(cut_kwh / all_kwh)} of the "
            "energy. Each part of a stay asks for its share by time, which moves charging to other hours and so "
            "changes the bill. A longer episode_days in the scenario cuts fewer."
        )


def on_flooring(parking: Parking, slot_minutes: float) -> Iterator[Remark]:
    if count := sum(each.floored for each in parking.values()):
        kwh = sum(each.floored_kwh for each in parking.values())
        share = kwh / (kwh + _requested_kwh(parking))
        text = (
            f"{_FLOORED}: with times floored to {slot_minutes:g} minutes, {count:,} vehicles ask for {kwh:,.1f} kWh "
            f"less than their chargers could deliver, {_share(share)} of the energy. A smaller slot_minutes keeps more."
        )
        yield text, share > LARGE_SHARE


def _requested_kwh(parking: Parking) -> float:
    return sum(each.stays.kwh.sum() for each in parking.values())


def _share(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else "under 0.1%"
