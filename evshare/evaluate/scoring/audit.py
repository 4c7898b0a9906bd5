"""Checks a recorded trajectory against the scenario's constraints. It trusts neither policy nor dynamics."""

from typing import NamedTuple

import numpy as np

from evshare.data.scenario import Window
from evshare.envs import System
from evshare.envs.devices.battery import (
    CHARGE_KWH,
    DISCHARGE_KWH,
    ETA_CHARGE,
    ETA_DISCHARGE,
    INITIAL_KWH,
    MAX_KWH,
    MIN_KWH,
)
from evshare.envs.devices.demand import BETA
from evshare.envs.fields import ROUNDING
from evshare.evaluate.playing.episode import Trajectory

SLACK = 1e-9  # relative; float64 sums of a few terms stay far inside it
VIOLATIONS = ("battery_violations", "balance_violations", "link_violations")


class Audit(NamedTuple):
    """Violations are counted in station-slots or link-slots."""

    battery_violations: int  # out of range, over its power, or at odds with what was charged
    balance_violations: int
    link_violations: int
    projected_slots: int
    max_shed_ratio: float  # the largest episode mean of r at any station
    keeps_shed_limit: bool


def audit(system: System, window: Window, played: Trajectory) -> Audit:
    mean_ratio = played.shed_ratio.mean(axis=0)
    limit_kw = system.network.limit_kwh / system.slot_hours
    return Audit(
        _battery_violations(system, played),
        _balance_violations(system, window, played),
        int(np.count_nonzero(~(np.abs(played.flow_kw) <= limit_kw * (1 + SLACK)))),
        _projected_slots(system, played),
        float(mean_ratio.max()),
        bool(np.all(mean_ratio <= system.params[:, BETA] + SLACK)),
    )


def _battery_violations(system: System, played: Trajectory) -> int:
    params, stored = system.params.T, played.stored_kwh
    kwh, slack = played.battery_kw * system.slot_hours, SLACK * (1 + params[MAX_KWH])
    gain = np.where(kwh > 0, kwh * params[ETA_CHARGE], kwh / params[ETA_DISCHARGE])
    good = (stored >= params[MIN_KWH] - slack) & (stored <= params[MAX_KWH] + slack)
    good &= (kwh <= params[CHARGE_KWH] + slack) & (-kwh <= params[DISCHARGE_KWH] + slack)
    good &= np.abs(np.diff(stored, axis=0, prepend=params[None, INITIAL_KWH]) - gain) <= slack
    return int(np.count_nonzero(~good))


def _balance_violations(system: System, window: Window, played: Trajectory) -> int:
    served = window.demand_kwh - played.shed_ratio * window.flexible_kwh
    from_outside = played.grid_kw + system.network.imports(played.flow_kw) - played.battery_kw
    error = window.pv_kwh + from_outside * system.slot_hours - served
    good = np.abs(error) <= SLACK * (1 + window.demand_kwh + window.pv_kwh + np.abs(played.grid_kw))
    good &= (played.shed_ratio >= 0) & (played.shed_ratio <= 1)
    return int(np.count_nonzero(~good))


def _projected_slots(system: System, played: Trajectory) -> int:
    pairs = (
        (played.requested_battery_kw, played.battery_kw, system.params[:, MAX_KWH] / system.slot_hours),
        (played.requested_shed_ratio, played.shed_ratio, 1.0),
        (played.requested_flow_kw, played.flow_kw, system.network.limit_kwh / system.slot_hours),
    )
    changed = np.zeros(len(played.grid_kw), bool)
    for asked, done, scale in pairs:
        slots = np.any(asked != done, axis=1)  # few, and subtracting all flows of a large community is slow
        changed[slots] |= np.any(np.abs(asked[slots] - done[slots]) > ROUNDING * scale, axis=1)
    return int(np.count_nonzero(changed))
