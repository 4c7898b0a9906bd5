"""The one description of the convex program that every planner solves, with a function for each device.

Each device adds its variables to `balance`: at each station and step, what is supplied less what is taken equals
demand less PV. A step is one slot or several. There may be several futures, which share the decisions of the first.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.data.model.grid_rows import IMPORT
from evshare.data.model.terms import Terms
from evshare.envs.devices.battery import (
    CHARGE_KWH,
    DISCHARGE_KWH,
    ETA_CHARGE,
    ETA_DISCHARGE,
    MAX_KWH,
    MIN_KWH,
    WEAR,
)
from evshare.envs.devices.community import COMMUNITY, FEE
from evshare.envs.devices.connection import CURTAILS, LOST_PRICE
from evshare.envs.devices.demand import ALPHA
from evshare.envs.devices.vehicle_to_grid import GIVE_WEAR, ROUND_TRIP
from evshare.envs.devices.vehicles import CHARGERS, GIVE_KWH, RATE_KWH, UNMET_PRICE
from evshare.envs.fields import per_slot
from evshare.envs.own_devices import each_device, range_kw
from evshare.envs.system import System
from evshare.planning.call_auction import add_call_auction
from evshare.planning.case import Case, Plan
from evshare.planning.charges import Charges as Charges
from evshare.planning.grid_limits import Added, Rooms, add_limits
from evshare.planning.own_devices import add_device
from evshare.planning.sparse_model import Model, Place, Solver
from evshare.planning.vehicle_pools import Pools

# On the unmet price of a vehicle that may go early. Pools hide that some vehicles are tighter than others.
RISK_FACTOR = 1.4
PROBE = 0.01  # of a typical slot's energy: what a probe buys at a price one spread above its own


class Frame(NamedTuple):
    """What each device's function is given."""

    system: System
    case: Case
    model: Model
    terms: Terms  # [step, station]; the prices may have a first axis of futures
    at: Place  # [step, station], for an amount that grows with its step
    balance: Ints  # [step, station]
    # [step, 1]: more than any optimum moves, so that a vast limit need not reach the solver.
    reach_kwh: Floats
    most_kwh: Floats  # [step, station]: the most that its own devices take or give

    @property
    def params(self) -> Floats:
        return self.system.params.T

    @property
    def end_value(self) -> Floats:
        return np.broadcast_to(self.case.end_value, self.system.stations)

    @property
    def early_credit(self) -> Floats:
        return np.full(self.system.stations, self.case.hedges.early_credit)

    @property
    def stations(self) -> Place:
        return Place(self.at.owner[0])


class Blocks(NamedTuple):
    """The variables and rows that a `Plan` is read from."""

    stored: Ints
    kept: Ints
    shed: Ints
    spent: Ints
    ratio_kwh: Floats
    bought: Ints
    sold: Ints
    limits: Added | None
    turns_kwh: Callable[[Floats], Floats] | None
    peak: Ints
    taken: list[Ints]  # by each of the users' own devices


def _add_devices(frame: Frame, links: Callable[[Frame], None] | None = None) -> Blocks:
    case = frame.case
    stored, kept = _battery(frame)
    shed, spent, ratio_kwh = _shedding(frame)
    (links or _links)(frame)
    bought, sold = _connection(frame, shed)
    turns_kwh = _vehicles(frame, case.pools) if case.pools else None
    peak = _peaks(frame, case.charges, bought) if case.charges else np.empty((frame.system.stations, 0), int)
    taken = [
        add_device(
            frame.model,
            frame.at.only(np.s_[:, i]),
            frame.balance[:, i],
            case,
            i,
            device,
            frame.system.slot_hours,
        )
        for i, device in each_device(frame.system.devices)
    ]
    if frame.system.nets_meters and frame.system.has_own_tariffs:
        add_call_auction(frame.model, frame.at, frame.system, case, frame.terms, bought, sold)
    limits = _shared_grid(frame, case.rooms, bought, sold) if case.rooms else None
    return Blocks(stored, kept, shed, spent, ratio_kwh, bought, sold, limits, turns_kwh, peak, taken)


def build_model(system: System, case: Case) -> Model:
    """The program, unsolved. Its objective lacks the worth of the opening charge, which is a constant."""
    _add_devices(frame := _frame(system, case))
    return frame.model


def add_episode(model: Model, system: System, case: Case) -> tuple[Frame, Blocks]:
    """Adds the program to a model that holds those of other episodes. Its `outputs` are then this episode's."""
    frame, model.outputs = _frame(system, case, model), {}
    return frame, _add_devices(frame)


def best_plan(
    system: System, case: Case, solver: Solver, links: Callable[[Frame], None] | None = None
) -> Plan:
    """`links` adds what joins the stations, in place of a flow for each link."""
    frame = _frame(system, case)
    stored, kept, shed, spent, ratio_kwh, bought, sold, limits, turns_kwh, peak, taken = _add_devices(
        frame, links
    )
    probed = (
        None
        if case.margins_slot is None
        else _probe(frame, kept[case.steps.holding(case.margins_slot)], spent)
    )
    objective, by_future, prices = solver(frame.model)
    values, mean_prices = case.chances @ by_future, case.chances @ prices
    flexible_kwh = _mean(case, case.window.flexible_kwh)
    ratio = np.minimum(values[shed] / np.where(flexible_kwh > 0, flexible_kwh, np.inf), case.most_ratio)
    spent_ratio = np.maximum(case.steps.slots @ ratio, 1e-300)
    ratio *= np.minimum(case.budget / spent_ratio, 1)  # the solver has a tolerance
    vehicle_kwh = np.zeros((len(ratio), system.chargers))
    if case.pools and turns_kwh:
        charger = case.pools.charger[case.pools.turn_pool]
        known = charger >= 0
        np.add.at(vehicle_kwh, (case.pools.turn_step[known], charger[known]), turns_kwh(values)[known])
    device_kwh = {per_slot(kind.setpoint()): np.zeros_like(ratio) for kind in system.devices}
    for (i, device), variables in zip(each_device(system.devices), taken, strict=True):
        device_kwh[per_slot(device.setpoint())][:, i] = values[variables] / case.steps.slots
    return Plan(
        objective + case.opening_worth,
        values[stored],
        ratio,
        vehicle_kwh,
        values[bought],
        by_future[:, peak] / system.slot_hours,
        -prices[:, frame.balance],
        mean_prices[kept],
        mean_prices[spent] * ratio_kwh,
        device_kwh,
        None if probed is None else probed(values) * [np.ones(system.stations), ratio_kwh],
        *((values[bought] - values[sold], limits.prices(mean_prices)) if limits else ()),
    )


def unmet_prices(system: System, case: Case) -> Floats:
    return hedged(system.params[:, UNMET_PRICE], case)


def hedged(cost: Floats, case: Case) -> Floats:
    """A penalty, plus the hedge's margin on the part of it that no buy price reaches. Penalties keep their order."""
    return cost + case.hedges.unmet_margin * np.maximum(cost - case.window.buy.max(), 0)


def _mean(case: Case, by_step: Floats) -> Floats:
    """[step, station], over any futures."""
    return by_step if by_step.ndim == 2 else np.einsum("f,fti->ti", case.chances, by_step)


def _frame(system: System, case: Case, model: Model | None = None) -> Frame:
    params, window, steps = system.params.T, case.window, case.steps
    slots, battery_kwh = steps.slots[:, None], params[CHARGE_KWH] + params[DISCHARGE_KWH]
    series_kwh = window.demand_kwh + window.pv_kwh
    for i, device in each_device(system.devices):  # it moves a station's meter as a battery does
        battery_kwh[i] += np.ptp(range_kw(device)) * system.slot_hours
    most_kwh = series_kwh.reshape(-1, *series_kwh.shape[-2:]).max(axis=0)
    most_kwh += slots * (battery_kwh + params[CHARGERS] * (params[RATE_KWH] + params[GIVE_KWH]))
    # PDHG moves each variable by about its station's usual power. Vehicles draw theirs in half of the time.
    usual_kwh = _mean(case, series_kwh).sum(axis=0)
    if case.pools:
        usual_kwh += 2 * np.bincount(case.pools.station, case.chances @ case.pools.kwh, system.stations)
    size_kwh = usual_kwh / steps.edges[-1] + battery_kwh / 2
    # A station with no load of its own may still import for its neighbours.
    size_kwh += 0.05 * size_kwh.mean()
    at = Place(
        np.tile(np.arange(system.stations), (len(slots), 1)),
        case.first_slot + steps.edges[:-1, None],
        slots,
        slots * size_kwh,
        np.arange(len(slots))[:, None] < case.shares_first,
    )
    unit_price = case.unit_price or float(np.mean(window.buy - window.sell))
    model = model or Model(float(most_kwh.mean()) / 10 or 1.0, unit_price, case.chances, case.is_fresh)
    balance, terms = model.rows(at, case.net_demand_kwh), _terms(system, case)
    reach_kwh = 2 * most_kwh.sum(axis=1, keepdims=True) + case.passed_kwh
    if system.has_own_tariffs:
        # Where one station sells for more than another buys, links fill whatever the devices do.
        resells = (terms.sell.max(axis=-1) > terms.buy.min(axis=-1)).reshape(-1, len(slots)).any(axis=0)
        reach_kwh += resells[:, None] * slots * system.network.limit_kwh.sum()
    return Frame(system, case, model, terms, at, balance, reach_kwh, most_kwh)


def _terms(system: System, case: Case) -> Terms:
    """Each step's mean prices, as known or else as forecast, and its summed limits."""
    steps, window = case.steps, case.window
    buy, sell, *limits_kwh = (steps.total(table[: steps.edges[-1]]) for table in case.terms)
    prices = (
        np.where(np.isnan(known), system.by_station(forecast), known / steps.slots[:, None])
        for known, forecast in ((buy, window.buy), (sell, window.sell))
    )
    return Terms(*prices, *limits_kwh)


def _battery(frame: Frame) -> tuple[Ints, Ints]:
    """E' = E + η_c c − g / η_d. Returns E', and those rows."""
    model, at, params, case = frame.model, frame.at, frame.params, frame.case
    step = np.arange(len(at.owner))[:, None]
    charge, discharge = (
        model.variables(at, 0, at.slots * params[most], params[WEAR]) for most in (CHARGE_KWH, DISCHARGE_KWH)
    )
    credit = case.end_value * (step == step[-1]) + case.hedges.reserve * at.slots
    stored = model.variables(at._replace(slots=1, size_kwh=np.inf), params[MIN_KWH], params[MAX_KWH], -credit)
    kept = model.rows(at, np.clip(case.start_kwh, params[MIN_KWH], params[MAX_KWH]) * (step == 0))
    model.add(kept, stored)
    model.add(kept[1:], stored[:-1], -1)
    model.add(kept, charge, -params[ETA_CHARGE])
    model.add(kept, discharge, 1 / params[ETA_DISCHARGE])
    model.add(frame.balance, charge, -1)
    model.add(frame.balance, discharge)
    model.output("battery_kw", charge)
    model.output("battery_kw", discharge, -1)
    model.output("stored_kwh", stored)
    return stored, kept


def _shedding(frame: Frame) -> tuple[Ints, Ints, Floats]:
    """Σ s / flexible ≤ budget, times `ratio_kwh` so that the row is in kWh. Returns s, the rows and that factor."""
    model, at, case = frame.model, frame.at, frame.case
    flexible_kwh = _mean(case, case.window.flexible_kwh)
    ratio_kwh = flexible_kwh.sum(axis=0) / case.steps.edges[-1] + PROBE * model.unit_kwh
    most_kwh = np.minimum(case.most_ratio * flexible_kwh * (case.budget > 0), case.window.demand_kwh)
    shed = model.variables(at, 0, most_kwh, square=frame.params[ALPHA] / at.slots)
    spent = model.rows(frame.stations, case.budget * ratio_kwh, equal=False)
    divisor_kwh = np.where(flexible_kwh > 0, flexible_kwh, np.inf)
    model.add(spent, shed, ratio_kwh * at.slots / divisor_kwh)
    model.add(frame.balance, shed)
    model.output("shed_ratio", shed, 1 / divisor_kwh)
    return shed, spent, ratio_kwh


def _links(frame: Frame) -> None:
    """These are the only variables that join two stations."""
    model, at, network = frame.model, frame.at, frame.system.network
    limit_kwh = np.minimum(at.slots * network.limit_kwh, frame.reach_kwh)
    links = np.broadcast_to(np.arange(len(network.ends)), limit_kwh.shape)
    size_kwh = np.mean(at.size_kwh, axis=1, keepdims=True) / max(len(network.ends) / network.stations, 1)
    flow = model.variables(at._replace(owner=links, size_kwh=size_kwh), -limit_kwh, limit_kwh)
    model.add(frame.balance[:, network.ends[:, 0]], flow)
    model.add(frame.balance[:, network.ends[:, 1]], flow, -1)
    model.output("flow_kw", flow)


def _connection(frame: Frame, shed: Ints) -> tuple[Ints, Ints]:
    """The grid within its limits, curtailed PV and lost load. Returns what is bought and sold."""
    model, at, params, window = frame.model, frame.at, frame.params, frame.case.window
    buy, sell, import_kwh, export_kwh = frame.terms
    # What a kWh saves by being netted against another station's export.
    nets_evenly = frame.system.nets_meters and not frame.system.has_own_tariffs
    netted = np.maximum(buy - params[FEE] - sell, 0) * nets_evenly
    bought = model.variables(at, 0, np.minimum(import_kwh, frame.reach_kwh), buy - netted)
    sold = model.variables(at, 0, np.minimum(export_kwh, frame.reach_kwh), -sell)
    model.add(frame.balance, bought)
    model.add(frame.balance, sold, -1)
    model.output("grid_kw", bought)
    model.output("grid_kw", sold, -1)
    if nets_evenly:
        _community(frame, bought, sold, netted)
    if params[CURTAILS].any():
        curtailed = model.variables(at, 0, window.pv_kwh * params[CURTAILS])
        model.add(frame.balance, curtailed, -1)
        model.output("curtailed_kw", curtailed)
    if np.isfinite(import_kwh).any():
        can_lose = (_mean(frame.case, window.demand_kwh) > 0) & np.isfinite(import_kwh)
        where, demand_kwh = at.only(can_lose), window.demand_kwh[..., can_lose]
        most_kwh = demand_kwh
        if frame.case.rooms:  # only a station's own connection loses load, so that is no way round an excess
            is_cheaper = params[LOST_PRICE] < buy.max() + hedged(
                frame.system.grid.surcharges(IMPORT), frame.case
            )
            past_kwh = np.maximum(frame.case.net_demand_kwh - import_kwh, 0)
            most_kwh = np.where(is_cheaper, past_kwh, window.demand_kwh)[..., can_lose]
        lost = model.variables(where, 0, most_kwh, params[LOST_PRICE, where.owner])
        model.add(frame.balance[can_lose], lost)
        model.add(model.rows(where, demand_kwh, equal=False), np.array([lost, shed[can_lose]]))
        model.output("lost_load_kw", lost, where=can_lose)
    return bought, sold


def _shared_grid(frame: Frame, rooms: Rooms, bought: Ints, sold: Ints) -> Added:
    """These rows join the stations behind a limit."""
    grid, (_, _, import_kwh, export_kwh) = frame.system.grid, frame.terms
    most_kwh = np.minimum(
        frame.most_kwh + frame.at.slots * frame.system.network.capacity_kwh, frame.reach_kwh
    )
    range_kwh = -np.minimum(export_kwh, most_kwh), np.minimum(import_kwh, most_kwh)
    grid = grid._replace(excess_costs=hedged(grid.excess_costs, frame.case))
    return add_limits(frame.model, frame.at, grid, rooms, [(bought, 1), (sold, -1)], range_kwh)


def _community(frame: Frame, bought: Ints, sold: Ints, netted: Floats) -> None:
    """All import is priced as if it were netted, and a community pays the rest on its net import.

    These rows are all that joins its stations.
    """
    model, at, own = frame.model, frame.at, frame.params[COMMUNITY].astype(int)
    members = own[:, None] == np.arange(own.max() + 1)
    each = at._replace(owner=at.owner[:, : own.max() + 1], size_kwh=at.size_kwh @ members)
    below = model.rows(each, 0, equal=False)
    model.add(below[:, own], bought)
    model.add(below[:, own], sold, -1)
    model.add(below, model.variables(each, 0, frame.reach_kwh, netted[..., members.argmax(axis=0)]), -1)


def _vehicles(frame: Frame, pools: Pools) -> Callable[[Floats], Floats]:
    """Σ (x − y / round trip) + unmet + later = request, for each pool. Returns how to read each turn's x or −y."""
    model, case, edges, step = frame.model, frame.case, frame.case.steps.edges, pools.turn_step
    turns = Place(
        pools.number[pools.turn_pool],
        case.first_slot + edges[step],
        case.steps.slots[step],
        shared=step < case.shares_first,
    )
    each, unmet_price = Place(pools.number), unmet_prices(frame.system, case)[pools.station]
    cost = frame.early_credit[pools.station[pools.turn_pool]] * (edges[step] - edges[-1])
    if frame.system.misjudges:  # what is planned for a vehicle that has gone is unmet
        cost = cost + RISK_FACTOR * unmet_price[pools.turn_pool] * pools.risked_kwh / np.maximum(
            pools.most_kwh, 1e-300
        )
    charged = model.variables(turns, 0, pools.most_kwh, cost)
    asked = model.rows(each, pools.kwh)
    model.add(asked[pools.turn_pool], charged)
    most_unmet_kwh, last_turn = pools.kwh.copy(), np.cumsum(np.bincount(pools.turn_pool)) - 1
    if frame.system.lends:
        most_unmet_kwh -= pools.discharge_kwh[1][:, last_turn]
    seldom = each._replace(size_kwh=most_unmet_kwh.max(axis=0) / 5)
    unmet = model.variables(seldom, 0, most_unmet_kwh, unmet_price)
    model.add(asked, unmet)
    model.add(asked, model.variables(each, 0, pools.later_kwh, frame.end_value[pools.station]))
    model.add(frame.balance[step, pools.station[pools.turn_pool]], charged, -1)
    model.output("vehicle_kw", charged, where=(step, pools.charger[pools.turn_pool]))
    model.output("unmet_kwh", unmet, where=(step[last_turn], pools.station))
    return (
        _vehicle_to_grid(frame, pools, turns, charged, asked)
        if frame.system.lends
        else lambda values: values[charged]
    )


def _vehicle_to_grid(
    frame: Frame, pools: Pools, turns: Place, charged: Ints, asked: Ints
) -> Callable[[Floats], Floats]:
    """gain' = gain + x − y / round trip, which keeps 0 ≤ need ≤ request + lend_kwh."""
    model, edges = frame.model, frame.case.steps.edges
    gives = frame.params[GIVE_KWH, pools.station[pools.turn_pool]] > 0
    turns, pool, step = turns.only(gives), pools.turn_pool[gives], pools.turn_step[gives]
    round_trip, wear = frame.params[[ROUND_TRIP, GIVE_WEAR]][:, pools.station[pool]]
    most_kwh, least_gain_kwh, most_gain_kwh = pools.discharge_kwh[:, :, gives]
    credit = frame.early_credit[pools.station[pool]]
    given = model.variables(turns, 0, most_kwh, wear + credit * (edges[-1] - edges[step]) / round_trip)
    gain = model.variables(turns._replace(slots=1), least_gain_kwh, most_gain_kwh)
    kept, goes_on = model.rows(turns, 0), np.flatnonzero(pool[1:] == pool[:-1])
    model.add(kept, gain)
    model.add(kept[goes_on + 1], gain[goes_on], -1)
    model.add(kept, charged[gives], -1)
    model.add(kept, given, 1 / round_trip)
    model.add(asked[pool], given, -1 / round_trip)
    model.add(frame.balance[step, pools.station[pool]], given)
    model.output("vehicle_kw", given, -1, (step, pools.charger[pool]))

    def read(values: Floats) -> Floats:
        """At a very low price the program may do both at once, so only the gain is kept."""
        kwh = values[charged]
        gained = kwh[gives] - values[given] / round_trip
        kwh[gives] = np.where(gained < 0, gained * round_trip, gained)
        return kwh

    return read


def _peaks(frame: Frame, charges: Charges, bought: Ints) -> Ints:
    """Σ bought / slots ≤ known × peak + (1 − known) × ceiling over each window, and ceiling ≤ peak, in kWh per slot.

    Each future pays for its own peak, but the ceiling is one for all. `known` grows from 0 to 1 over the blind slots:
    a plan that could learn its future at once would put off every rise. Returns the peaks.
    """
    model, at, steps, blind_slots = frame.model, frame.at, frame.case.steps, frame.case.hedges.blind_slots
    paid_kwh, shape = charges.paid_kw * frame.system.slot_hours, charges.paid_kw.shape[-2:]
    each = Place(np.arange(np.prod(shape)).reshape(shape), size_kwh=(at.size_kwh / at.slots)[0, :, None])
    least_kwh = paid_kwh.reshape(-1, *shape).min(axis=0)
    shares = frame.system.charge_shares
    shares = np.tile(shares, shape[1] // shares.shape[1])  # for each billing period
    most_kwh = paid_kwh.max() + frame.reach_kwh.max() * charges.counts.any(axis=0) * (shares > 0)
    peak = model.variables(each, paid_kwh, most_kwh, shares * charges.prices / frame.system.slot_hours)
    spans = charges.spans(steps)
    is_billed = shares.T[spans.charge] > 0  # [span, station]
    span, i = np.nonzero(is_billed)
    charge, slots, first = spans.charge[span], spans.slots[span], steps.edges[spans.first_step[span]]
    open_kwh = np.broadcast_to(spans.open_kwh, is_billed.shape)[is_billed]
    below = model.rows(Place(each.owner[i, charge], frame.case.first_slot + first), -open_kwh, equal=False)
    known = np.minimum(first / blind_slots, 1) if blind_slots else 1.0
    if blind_slots:
        ceiling = model.variables(each._replace(shared=True), least_kwh, most_kwh)
        model.add(below, ceiling[i, charge], -slots * (1 - known))
        # Over the blind slots, so that it is in kWh as the other rows are.
        ordered = model.rows(each, 0, equal=False)
        model.add(ordered, ceiling, blind_slots)
        model.add(ordered, peak, -blind_slots)
    counts, row = is_billed[spans.of_step], is_billed.cumsum().reshape(is_billed.shape) - 1
    model.add(below[row[spans.of_step][counts]], bought[spans.step][counts])
    model.add(below, peak[i, charge], -slots * known)
    return peak


def _probe(frame: Frame, kept: Ints, spent: Ints) -> Callable[[Floats], Floats]:
    """Lets the plan buy a little more of each row, at a price that rises steeply. It stops at the row's worth."""
    model, rows, price = frame.model, np.array([kept, spent]), frame.end_value * [[1], [0]]
    square, most_kwh = model.unit_price / (2 * PROBE * model.unit_kwh), 10 * model.unit_kwh
    extra = model.variables(Place(rows), -most_kwh, most_kwh, price, square)
    model.add(rows, extra, -1)
    return lambda values: price + 2 * square * values[extra]
