"""A run month by month, for bills by the month."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from evshare.arrays import Floats
from evshare.data import Scenario
from evshare.envs import System
from evshare.evaluate.playing.episode import Trajectory
from evshare.evaluate.scoring.terms import Terms

Months = dict[str, Floats]  # by column, [month, station]
BILLED = ("grid", "sharing", "demand_charge")  # the components that are paid in money, but for a carbon price


def carbon_costs(scenario: Scenario, system: System, episode: int, played: Trajectory) -> Floats:
    """[slot, station]: the part of the grid and sharing costs that is the carbon price, which nobody is paid.

    carbon_price × carbon × (energy billed by the grid + energy from peers / 2), as peers settle at mid-market.
    """
    first = episode * scenario.episode_slots
    carbon = scenario.carbon(first, first + scenario.episode_slots)
    if carbon is None:
        return np.zeros_like(played.grid_kw)
    from_grid_kw = np.maximum(played.grid_kw - played.or_zeros("shared_kw"), 0)
    priced_kwh = (from_grid_kw + played.from_peers_kw(system.network) / 2) * scenario.slot_hours
    return scenario.tariff.carbon_price * carbon[:, None] * priced_kwh


def months_of(scenario: Scenario, system: System, episode: int, played: Trajectory) -> Months:
    first = episode * scenario.episode_slots
    terms = Terms(scenario, first, first + scenario.episode_slots, ())
    starts, hours = terms.period_starts, scenario.slot_hours
    sums = {
        "imported_kwh": np.maximum(played.grid_kw, 0) * hours,
        "exported_kwh": np.maximum(-played.grid_kw, 0) * hours,
        "from_peers_kwh": played.from_peers_kw(system.network) * hours,
    }
    if played.vehicle_kw is not None:
        sums["delivered_kwh"] = system.station_sums(terms.gained_kwh(played.vehicle_kw))
    peaks = {"peak_kw": np.maximum(played.grid_kw, 0)}
    peaks |= {f"billed_peak_{k + 1}_kw": kw for k, kw in enumerate(terms.window_means_kw(played.grid_kw))}
    costs = dict(zip(system.components, played.station_costs.swapaxes(0, 1), strict=True))
    carbon = carbon_costs(scenario, system, episode, played)
    costs |= {"carbon_cost": carbon} if scenario.tariff.carbon_price else {}
    costs |= {
        "bill": sum(costs.get(name, 0) for name in BILLED) - carbon,
        "total_cost": played.station_costs.sum(axis=1),
    }
    days = [[terms.calendar_days(*period)] for period in pairwise([*starts.tolist(), len(played.grid_kw)])]
    return {"days": np.tile(days, system.stations)} | {
        key: (np.maximum if key in peaks else np.add).reduceat(each, starts)
        for key, each in (sums | peaks | costs).items()
    }


def month_table(scenario: Scenario, runs: Sequence[tuple[int, int, Months]]) -> pd.DataFrame:
    """From each run's episode, seed and months. Where episodes share a month, the peaks are their highest."""
    parts = []
    for episode, seed, months in runs:
        first = episode * scenario.episode_slots
        starts = first + Terms(scenario, first, first + scenario.episode_slots, ()).period_starts
        names = [f"{scenario.time_of(slot):%Y-%m}" for slot in starts.tolist()]
        index = pd.MultiIndex.from_product(
            [[seed], names, scenario.names], names=["seed", "month", "station"]
        )
        parts.append(pd.DataFrame({key: each.ravel() for key, each in months.items()}, index))
    table = pd.concat(parts)
    ways = {key: "max" if key.endswith("_kw") else "sum" for key in table}
    by_seed = table.groupby(["seed", "month", "station"], sort=False).agg(ways)
    return (
        by_seed.groupby(["month", "station"], sort=False).mean().loc[sorted(set(table.index.unique("month")))]
    )
