"""A run month by month, for bills by the month."""

import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from evshare.arrays import Floats
from evshare.data import Scenario
from evshare.envs import System
from evshare.evaluate.playing.episode import Trajectory
from evshare.evaluate.scoring.audit_basis import AuditBasis
from evshare.evaluate.scoring.quantities import BILLED
from evshare.evaluate.scoring.trade_audit import Trades, prices_by_rule, settle

Months = dict[str, Floats]  # by column, [month, station]


def carbon_costs(scenario: Scenario, system: System, episode: int, played: Trajectory) -> Floats:
    """[(grid, sharing), slot, station]: the part of those costs that is the carbon price, which nobody is paid.

    carbon_price × carbon × (energy billed by the grid); and what it adds to the price of the energy from peers.
    """
    first = episode * scenario.episode_slots
    carbon = scenario.carbon(first, first + scenario.episode_slots)
    if carbon is None:
        return np.zeros((2, *played.grid_kw.shape))
    from_grid_kw = np.maximum(played.grid_kw - played.or_zeros("shared_kw"), 0)
    basis = AuditBasis(scenario, first, first + len(carbon), scenario.links[: system.links])
    per_kwh = scenario.tariff.carbon_price * carbon

    def added(trades: Trades) -> Floats:
        without = trades._replace(bid=trades.bid - per_kwh[trades.slot])
        return prices_by_rule(basis, trades) - prices_by_rule(basis, without)

    on_grid = per_kwh[:, None] * from_grid_kw * scenario.slot_hours
    on_shared, _ = settle(basis, played, added, 0)
    return np.array([on_grid, on_shared])


def _basis(scenario: Scenario, episode: int) -> AuditBasis:
    return AuditBasis(scenario, episode * scenario.episode_slots, (episode + 1) * scenario.episode_slots, ())


def months_of(scenario: Scenario, system: System, episode: int, played: Trajectory) -> Months:
    basis = _basis(scenario, episode)
    starts, hours = basis.period_starts, scenario.slot_hours
    sums = {
        "imported_kwh": np.maximum(played.grid_kw, 0) * hours,
        "exported_kwh": np.maximum(-played.grid_kw, 0) * hours,
        "from_peers_kwh": played.from_peers_kw(system.network) * hours,
    }
    if played.vehicle_kw is not None:
        sums["delivered_kwh"] = system.station_sums(basis.gained_kwh(played.vehicle_kw))
    if system.grid.rows:
        sums["excess_kwh"] = played.excess_kwh
    sums |= {f"{name}_kwh": played.or_zeros(f"{name}_kw") * hours for name in system.own_loads}
    peaks = {"peak_kw": np.maximum(played.grid_kw, 0)}
    for k, (charge, shares) in enumerate(zip(scenario.demand_charges, scenario.charge_shares.T, strict=True)):
        peaks[f"billed_peak_{k + 1}_kw"] = basis.window_means_kw(played.grid_kw, charge) * (shares > 0)
    costs = dict(zip(system.components, played.station_costs.swapaxes(0, 1), strict=True))
    on_grid, on_trades = carbon_costs(scenario, system, episode, played)
    carbon = on_grid + on_trades
    costs |= {"carbon_cost": carbon, "sharing_carbon_cost": on_trades} if scenario.tariff.carbon_price else {}
    costs |= {
        "bill": sum(cost for name, cost in costs.items() if name in BILLED) - carbon,
        "total_cost": played.station_costs.sum(axis=1),
    }
    days = [[basis.calendar_days(*period)] for period in pairwise([*starts.tolist(), len(played.grid_kw)])]
    return {"days": np.tile(days, system.stations)} | {
        key: (np.maximum if key in peaks else np.add).reduceat(each, starts)
        for key, each in (sums | peaks | costs).items()
    }


def month_table(scenario: Scenario, runs: Sequence[Any]) -> pd.DataFrame:
    """From the `Run`s of one policy. Where episodes share a month, the peaks are their highest."""
    parts = []
    for run in runs:
        basis = _basis(scenario, run.episode)
        names = [f"{scenario.time_of(basis.first + slot):%Y-%m}" for slot in basis.period_starts.tolist()]
        index = pd.MultiIndex.from_product(
            [[run.seed], names, scenario.names], names=["seed", "month", "station"]
        )
        columns = _as_billed(scenario, run.months, basis, names)
        parts.append(pd.DataFrame({key: each.ravel() for key, each in columns.items()}, index))
    table = pd.concat(parts)
    ways = {key: "max" if re.fullmatch(r"peak_kw|billed_peak_\d+_kw", str(key)) else "sum" for key in table}
    by_seed = table.groupby(["seed", "month", "station"], sort=False).agg(ways)
    return (
        by_seed.groupby(["month", "station"], sort=False).mean().loc[sorted(set(table.index.unique("month")))]
    )


def _as_billed(scenario: Scenario, months: Months, basis: AuditBasis, names: list[str]) -> Months:
    """With each demand charge's cost, and with the fixed charges, which are no part of a run."""
    billed = dict(months)
    per_kw = scenario.billing_periods(basis.first, basis.stop)[1]  # [month, charge]
    for k, shares in enumerate(scenario.charge_shares.T):
        billed[f"demand_charge_{k + 1}"] = months[f"billed_peak_{k + 1}_kw"] * np.outer(per_kw[:, k], shares)
    days = months["days"][:, 0]
    fixed = scenario.fixed_charges(days / [pd.Period(name).days_in_month for name in names], days)
    return billed | {"fixed_charge": fixed, "bill": months["bill"] + fixed} if fixed.any() else billed
