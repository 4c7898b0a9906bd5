"""The least that one station could have paid, with the future known and the others held as they played."""

from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats
from evshare.baselines.offline import episode_case
from evshare.data.model.grid_rows import EXPORT, IMPORT
from evshare.envs import EVShareEnv, System
from evshare.envs.devices.battery import ETA_CHARGE, ETA_DISCHARGE
from evshare.envs.devices.community import COMMUNITY
from evshare.envs.fields import per_slot
from evshare.envs.network import LINK, MIRROR, SIGN
from evshare.interests.held_market import JOINT_COSTS, HeldMarket
from evshare.interests.meter_costs import meter_costs
from evshare.interests.standalone import Standalone
from evshare.planning.call_auction import meter_reach_kwh
from evshare.planning.case import Case
from evshare.planning.response import MeterCosts, Offers, ResponsePlan, response_plan

Decided = dict[str, Floats]  # the fields of a `Decision`, by slot
TOLERANCE = 1e-3  # of the spread on a station's mean meter: how far the program's cost may be off in a slot
AS_PLANNED = 1e-6  # of a station's costs: a replay that is off by less has reached its plan
NEAREST_LIMITS = 3  # on each side; halving finds the kinks of any others


class Response(NamedTuple):
    """A station's best response in one episode."""

    cost: float  # its adjusted cost, when the response is played
    planned_cost: float  # what the program expected; lower where it only approximates a rule
    actions: Floats  # [slot, entry], as the station takes them in `station_env`


def best_response(env: EVShareEnv, played: Any, i: int, offers_kw: Floats | None = None) -> Response:
    """For the episode that `env` is in, and its `Trajectory`. Without `offers_kw`, the flows were the offers."""
    system, arcs = env.system, env.system.network.arcs_of(i)
    held = HeldMarket(env, played, i)
    bought_kwh = arcs[:, SIGN] * played.flow_kw[:, arcs[:, LINK]] * system.slot_hours
    offered_kwh = bought_kwh if offers_kw is None else -offers_kw[:, arcs[:, MIRROR]] * system.slot_hours
    station = Standalone(env, i, "chargers", has_peers=bool(offered_kwh.any()))
    station.reset()
    case, meter = episode_case(station.env), None
    if system.nets_meters or system.grid.rows:
        meter = _meter_costs(env, held, i, station.env.system, case, offered_kwh)
    found = response_plan(station.env.system, case, Offers(offered_kwh, held.link_prices(offered_kwh)), meter)
    best = _replay(station, held, case, _as_planned(station.env.system, case, found), found.traded_kwh)
    # Where the program only approximates a rule, what the station really did may be better, or that at other prices.
    if best.cost > found.plan.objective + AS_PLANNED * abs(played.station_costs[..., i]).sum():
        same = _replay(station, held, case, _as_played(station, case, played), bought_kwh)
        best = best if best.cost <= same.cost else same
    return best._replace(planned_cost=float(found.plan.objective))


def _replay(
    station: Standalone, held: HeldMarket, case: Case, decided: Decided, traded_kwh: Floats
) -> Response:
    """Its devices are simulated, and its meter and its trades billed among the others."""
    alone, network = station.env, station.whole.system.network
    decided = decided | {"flow_kwh": traded_kwh.sum(axis=1)}
    actions = np.array(
        [
            alone.codec.write(**dict(zip(decided, row, strict=True)))
            for row in zip(*decided.values(), strict=True)
        ]
    )
    station.reset()
    done = alone.simulator.infos(np.array([alone.simulator.step(action, ())[1][0] for action in actions]))
    hours, is_own = alone.system.slot_hours, [name not in JOINT_COSTS for name in alone.system.components]
    traded_kwh = _as_carried(traded_kwh, done["flow_kw"].sum(axis=1) * hours)
    joint_costs, price = held.cheapest(done["grid_kw"][:, 0] * hours, traded_kwh)
    credit = case.end_value * (done["stored_kwh"][-1, 0] - case.start_kwh[0])
    cost = float(done["station_costs"][:, is_own, 0].sum() + joint_costs.sum() - credit)
    shares = traded_kwh / np.maximum(network.limit_kwh[network.arcs_of(station.i)[:, LINK]], 1e-300)
    return Response(cost, cost, station.as_agent(actions, shares, price[:, None]))


def _meter_costs(
    env: EVShareEnv, held: HeldMarket, i: int, alone: System, case: Case, offered_kwh: Floats
) -> MeterCosts:
    """Of the grid, of netting and of any excess."""
    system, terms = env.system, case.terms.at(np.s_[:, 0])
    import_kwh, export_kwh = (each[:, 0] for each in meter_reach_kwh(alone, case, case.terms))
    high = np.minimum(import_kwh + np.maximum(-offered_kwh, 0).sum(axis=1), terms.import_kwh)
    low = -np.minimum(export_kwh + np.maximum(offered_kwh, 0).sum(axis=1), terms.export_kwh)
    others_kwh, played_kwh = held.meters_kwh * (np.arange(system.stations) != i), held.meters_kwh[:, i]
    points = [low, high, 0 * low, played_kwh]
    if system.nets_meters:  # where the community's meters sum to zero
        points.append(-others_kwh @ (system.params[:, COMMUNITY] == system.params[i, COMMUNITY]))
    if (grid := system.grid).rows:  # and where each limit is reached
        room_kwh = env.scenario.grid.rooms_kw(env.first_slot, env.first_slot + len(low)) * system.slot_hours
        left_kwh = room_kwh - others_kwh @ grid.weights.T
        for side in (IMPORT, EXPORT):
            rows = np.flatnonzero(side * grid.weights[:, i] > 0)
            reached_kwh = -grid.only(rows).by_limit(-left_kwh[:, rows] / abs(grid.weights[rows, i]), -np.inf)
            points += list(
                side * np.sort(reached_kwh, axis=1).T[: min(NEAREST_LIMITS, len(set(grid.limit[rows])))]
            )
    size_kwh = abs(played_kwh).mean() + (high - low).mean() / 100
    tolerance = TOLERANCE * np.mean(terms.buy - terms.sell) * size_kwh
    return meter_costs(lambda kwh: held.cheapest(kwh)[0], np.clip(points, low, high).T, tolerance)


def _as_planned(alone: System, case: Case, found: ResponsePlan) -> Decided:
    """A battery is steered by its stored energy, since a program may charge and discharge at once."""
    plan, params = found.plan, alone.params
    gain_kwh = np.diff(plan.stored_kwh, axis=0, prepend=case.start_kwh[None])
    return plan.device_kwh | {
        "battery_kwh": np.where(
            gain_kwh > 0, gain_kwh / params[:, ETA_CHARGE], gain_kwh * params[:, ETA_DISCHARGE]
        ),
        "shed_ratio": plan.shed_ratio,
        "vehicle_kwh": plan.vehicle_kwh,
        "curtail_ratio": found.curtailed_kwh / np.maximum(case.window.pv_kwh[:, 0], 1e-300),
    }


def _as_played(station: Standalone, case: Case, played: Any) -> Decided:
    system, i = station.whole.system, station.i
    powers = "battery_kw", *(kind.setpoint() for kind in station.env.system.devices)
    decided = {per_slot(name): getattr(played, name)[:, i] * system.slot_hours for name in powers}
    if system.chargers:
        decided["vehicle_kwh"] = played.vehicle_kw[:, system.charger_stations == i] * system.slot_hours
    curtailed_kwh = played.or_zeros("curtailed_kw")[:, i] * system.slot_hours
    ratio = curtailed_kwh / np.maximum(case.window.pv_kwh[:, 0], 1e-300)
    return decided | {"shed_ratio": played.shed_ratio[:, i], "curtail_ratio": ratio}


def _as_carried(traded_kwh: Floats, carried_kwh: Floats) -> Floats:
    """[slot, link]. Where the connection cut their sum, the trades on that side shrink pro rata."""
    cut_kwh = (traded_kwh.sum(axis=1) - carried_kwh)[:, None]
    side_kwh = traded_kwh * (traded_kwh * cut_kwh > 0)
    total_kwh = side_kwh.sum(axis=1, keepdims=True)
    return traded_kwh - side_kwh * np.divide(cut_kwh, total_kwh, out=0 * cut_kwh, where=total_kwh != 0)
