"""Sharing over the grid in a program, where the stations' tariffs differ.

The auction makes the trades that save most. So u ≤ bought earns buy − fee, v ≤ sold gives up sell, and Σ u = Σ v in
each community. Where another's bid is above a station's own buy price, it would pay to import and export at once, which
no meter does. bought / most imported + sold / most exported ≤ 1 is as far as a convex row can rule that out.

That relaxation gives the bound. For a plan that can be played, `Case.imports` presumes each meter's side, and a kWh on
the other costs the most that passing one on could earn. The plan then costs no more than it says, and just that if its
meters keep to their sides.
"""

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.data.model.terms import Terms
from evshare.envs import System
from evshare.envs.devices.battery import CHARGE_KWH, DISCHARGE_KWH
from evshare.envs.devices.community import COMMUNITY, FEE
from evshare.envs.devices.connection import CURTAILS
from evshare.envs.own_devices import each_device, range_kw
from evshare.planning.case import Case
from evshare.planning.sparse_model import Model, Place

SURE_SHARE = 0.02  # of a slot: a plan that spends less on one side is taken to be on the other


def add_call_auction(
    model: Model, at: Place, system: System, case: Case, terms: Terms, bought: Ints, sold: Ints
) -> None:
    own = system.params[:, COMMUNITY].astype(int)
    members = own[:, None] == np.arange(own.max() + 1)
    met = model.rows(at._replace(owner=at.owner[:, : own.max() + 1], size_kwh=at.size_kwh @ members), 0)
    import_kwh, export_kwh = meter_reach_kwh(system, case, terms)
    for sign, meter, most_kwh, cost in (
        (1, bought, import_kwh, system.params[:, FEE] - terms.buy),
        (-1, sold, export_kwh, terms.sell),
    ):
        traded, below = model.variables(at, 0, most_kwh, cost), model.rows(at, 0, equal=False)
        model.add(below, traded)
        model.add(below, meter, -1)
        model.add(met[:, own], traded, sign)
    if case.imports is not None:
        gain = passing_gain(system, terms)
        model.add_cost(sold, gain * case.imports)
        model.add_cost(bought, gain * ~case.imports)
    size_kwh = np.maximum(import_kwh + export_kwh, 1e-300)  # so that the row is in kWh
    one_way = model.rows(at, import_kwh * export_kwh / size_kwh, equal=False)
    model.add(one_way, bought, export_kwh / size_kwh)
    model.add(one_way, sold, import_kwh / size_kwh)


def passing_gain(system: System, terms: Terms) -> Floats:
    """[step, station]: the most that it could earn on a kWh that it imports and exports at once."""
    fee, own, gain = system.params[0, FEE], system.params[:, COMMUNITY], np.zeros(terms.buy.shape)
    for members in own == np.unique(own)[:, None]:
        buy, sell = terms.buy[..., members], terms.sell[..., members]
        gain[..., members] = (
            np.maximum(buy.max(-1, keepdims=True) - buy, sell - sell.min(-1, keepdims=True)) - fee
        )
    return gain.clip(min=0)


def sides_in_turn(bought_kwh: Floats, meter_kwh: Floats, reach_kwh: tuple[Floats, Floats]) -> Flags:
    """`Case.imports` from a plan that may import and export at once. There a station takes its sides in turn."""
    importing, exporting = (
        kwh.clip(min=0) / np.maximum(most_kwh, 1e-300)
        for kwh, most_kwh in zip((bought_kwh, bought_kwh - meter_kwh), reach_kwh, strict=True)
    )
    shares = (importing + 1e-9) / (importing + exporting + 2e-9)
    shares = np.where(abs(shares - 0.5) > 0.5 - SURE_SHARE, shares.round(), shares)
    return np.diff(np.floor(shares.cumsum(axis=0) + 0.5), axis=0, prepend=0) > 0


def meter_reach_kwh(system: System, case: Case, terms: Terms) -> tuple[Floats, Floats]:
    """[step, station]: the most that a station without links imports in any future, and the most that it exports."""
    params, window, pools, slots = system.params.T, case.window, case.pools, case.steps.slots[:, None]

    def most(kwh: Floats) -> Floats:
        return kwh.reshape(-1, *kwh.shape[-2:]).max(axis=0)

    taken_kwh = most(window.demand_kwh - window.pv_kwh * (1 - params[CURTAILS])) + slots * params[CHARGE_KWH]
    given_kwh = most(window.pv_kwh - window.demand_kwh) + slots * params[DISCHARGE_KWH]
    given_kwh += most(window.flexible_kwh) * case.most_ratio * (case.budget > 0)
    if pools:
        turns = pools.turn_step, pools.station[pools.turn_pool]
        np.add.at(taken_kwh, turns, pools.most_kwh.max(axis=0))
        if system.lends:
            np.add.at(given_kwh, turns, pools.discharge_kwh[0].max(axis=0))
    for i, device in each_device(system.devices):
        low_kwh, high_kwh = np.outer(range_kw(device), slots * system.slot_hours)
        taken_kwh[:, i] += high_kwh
        given_kwh[:, i] -= low_kwh
    return taken_kwh.clip(0, terms.import_kwh), given_kwh.clip(0, terms.export_kwh)
