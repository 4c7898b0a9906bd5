"""The least that one station could have paid, with the future known and the others held as they played."""

from typing import Any, NamedTuple

import numpy as np

from evshare.arrays import Floats
from evshare.baselines.offline import episode_case
from evshare.data.model.grid_rows import EXPORT, IMPORT
from evshare.envs import EVShareEnv, System
from evshare.envs.devices.battery import ETA_CHARGE, ETA_DISCHARGE
from evshare.envs.devices.community import COMMUNITY
from evshare.envs.network import LINK, MIRROR, SIGN
from evshare.interests.held_market import JOINT_COSTS, HeldMarket
from evshare.interests.meter_costs import meter_costs
from evshare.interests.standalone import Standalone
from evshare.planning.call_auction import meter_reach_kwh
from evshare.planning.case import Case
from evshare.planning.response import MeterCosts, Offers, ResponsePlan, response_plan

TOLERANCE = 3e-4  # of the spread on a station's mean meter: how far the program's cost may be off in a slot
NEAREST_LIMITS = 3  # on each side; halving finds the kinks of any others


class Response(NamedTuple):
    """A station's best response in one episode."""

    cost: float  # its adjusted cost, when the response is played
    planned_cost: float  # what the program expected; lower where it only approximates a rule
    actions: Floats  # [slot, entry], as the station takes them in `station_env`


def best_response(env: EVShareEnv, played: Any, i: int, offers_kw: Floats | None = None) -> Response:
    """For the episode that `env` is in, and its `Trajectory`. Without `offers_kw`, the flows were the offers."""
    system, network = env.system, env.system.network
    held, arcs = HeldMarket(env, played, i), network.arcs_of(i)
    offered_kw = (
        arcs[:, SIGN] * played.flow_kw[:, arcs[:, LINK]]
        if offers_kw is None
        else -offers_kw[:, arcs[:, MIRROR]]
    )
    offers = Offers(offered_kwh := offered_kw * system.slot_hours, held.link_prices(offered_kwh))
    station = Standalone(env, i, "chargers", has_peers=bool(offered_kwh.any()))
    station.reset()
    case, meter = episode_case(station.env), None
    if system.nets_meters or system.grid.rows:
        meter = _meter_costs(env, held, i, station.env.system, case, offered_kwh)
    found = response_plan(station.env.system, case, offers, meter)

    actions = _actions(station.env, case, found)
    simulator, records = station.env.simulator, []
    for action in actions:
        records.append(simulator.step(action, ())[1][0])
    done = simulator.infos(np.array(records))
    own = [name not in JOINT_COSTS for name in station.env.system.components]
    meter_kwh = done["grid_kw"][:, 0] * system.slot_hours
    traded_kwh = _as_carried(found.traded_kwh, done["flow_kw"].sum(axis=1) * system.slot_hours)
    joint_costs, price = held.cheapest(meter_kwh, traded_kwh)
    credit = np.ravel(case.end_value)[0] * (done["stored_kwh"][-1, 0] - case.start_kwh[0])
    cost = done["station_costs"][:, own, 0].sum() + joint_costs.sum() - credit
    shares = traded_kwh / np.maximum(network.limit_kwh[arcs[:, LINK]], 1e-300)
    return Response(
        float(cost), float(found.plan.objective), station.as_agent(actions, shares, price[:, None])
    )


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


def _actions(env: EVShareEnv, case: Case, found: ResponsePlan) -> Floats:
    """[slot, entry], in the station's own environment. A battery is steered by its stored energy."""
    plan, params, pv_kwh = found.plan, env.system.params, case.window.pv_kwh
    gain_kwh = np.diff(plan.stored_kwh, axis=0, prepend=case.start_kwh[None])
    decided = plan.device_kwh | {
        "battery_kwh": np.where(
            gain_kwh > 0, gain_kwh / params[:, ETA_CHARGE], gain_kwh * params[:, ETA_DISCHARGE]
        ),
        "shed_ratio": plan.shed_ratio,
        "flow_kwh": found.traded_kwh.sum(axis=1),
        "vehicle_kwh": plan.vehicle_kwh,
        "curtail_ratio": found.curtailed_kwh / np.maximum(pv_kwh[:, 0], 1e-300),
    }
    return np.array(
        [env.codec.write(**{key: each[t] for key, each in decided.items()}) for t in range(len(pv_kwh))]
    )


def _as_carried(traded_kwh: Floats, carried_kwh: Floats) -> Floats:
    """[slot, link]. Where the connection cut their sum, the trades on that side shrink pro rata."""
    cut_kwh = (traded_kwh.sum(axis=1) - carried_kwh)[:, None]
    side_kwh = traded_kwh * (traded_kwh * cut_kwh > 0)
    total_kwh = side_kwh.sum(axis=1, keepdims=True)
    return traded_kwh - side_kwh * np.divide(cut_kwh, total_kwh, out=0 * cut_kwh, where=total_kwh != 0)
