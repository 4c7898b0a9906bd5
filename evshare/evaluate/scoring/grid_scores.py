"""What a run did to the shared grid: its excess, and the voltages and losses of the true AC flow."""

import numpy as np

from evshare.arrays import Floats
from evshare.data import Feeder, Scenario
from evshare.data.model.checked import in_slots
from evshare.data.model.feeder_rows import station_buses
from evshare.data.model.grid_rows import EXPORT, IMPORT
from evshare.data.model.power_flow import ac_flows
from evshare.envs import System
from evshare.envs.devices.shared_grid import room_scales_kw
from evshare.evaluate.playing.episode import Trajectory
from evshare.evaluate.scoring.grid_audit import own_flows
from evshare.planning.limit_values import LimitValues

GridArrays = dict[str, Floats]  # `array_shapes` lists them
SIDES = IMPORT, EXPORT
# Both are shares of the size of the stations behind a limit.
DUST_SHARE = 1e-5  # a smaller excess is the rounding of float32 actions
AT_LIMIT_SHARE = 1e-4  # a solver leaves less room than this where it means to leave none


def array_shapes(scenario: Scenario, is_valued: bool) -> dict[str, tuple[int, ...]]:
    """Of what a run keeps. Only the optimum's is valued."""
    limits, slots = len(scenario.grid.rows.names), scenario.episode_slots
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(
        ("excess_kwh", "excess_hours") * bool(limits), (limits,)
    )
    if feeder := scenario.feeder:
        shapes |= {"lowest_by_bus_pu": (len(feeder.lines.buses),), "lowest_alone_pu": ()}
        shapes |= dict.fromkeys(("lowest_by_slot_pu", "highest_by_slot_pu"), (slots,))
    if is_valued:
        shapes |= dict.fromkeys(("hours_at_limit", "per_kw", "is_exact"), (limits, len(SIDES)))
        shapes["local_prices"] = slots, len(scenario.stations)
    return shapes


def excess_scores(system: System, played: Trajectory) -> tuple[dict[str, float], GridArrays]:
    kwh, hours = played.limit_excess_kwh, system.slot_hours
    is_past = kwh > DUST_SHARE * system.grid.by_limit(room_scales_kw(system)) * hours
    scores = {"excess_kwh": float(kwh.sum()), "excess_hours": float(is_past.any(axis=1).sum() * hours)}
    return scores, {"excess_kwh": kwh.sum(axis=0), "excess_hours": is_past.sum(axis=0) * hours}


def feeder_scores(
    scenario: Scenario, feeder: Feeder, episode: int, played: Trajectory
) -> tuple[dict[str, float], GridArrays]:
    """The losses are those that the stations add to what the other loads cause alone."""
    first, meters_kw = episode * scenario.episode_slots, played.grid_kw
    stop = first + len(meters_kw)

    def case_name(slot: int) -> str:
        when = f"{scenario.time_of(first + slot):%Y-%m-%d %H:%M}"
        return f"in slot {slot} ({when}), when the stations take {meters_kw[slot].sum():,.1f} kW"

    shares, buses = in_slots(feeder.load_share, first, stop), station_buses(feeder, scenario.stations)
    v, _, losses_kw = ac_flows(feeder, shares, buses, meters_kw, case_name)
    alone = own_flows(feeder, first, stop)
    added_kwh = (losses_kw - alone.losses_kw).sum() * scenario.slot_hours
    scores = {"min_voltage_pu": v.min(), "max_voltage_pu": v.max(), "feeder_losses_kwh": added_kwh}
    return {key: float(score) for key, score in scores.items()}, {
        "lowest_by_bus_pu": v.min(axis=0),
        "lowest_alone_pu": np.array(alone.voltage_pu.min()),  # without the stations
        "lowest_by_slot_pu": v.min(axis=1),
        "highest_by_slot_pu": v.max(axis=1),
    }


def valued(
    scenario: Scenario, system: System, episode: int, played: Trajectory, values: LimitValues
) -> GridArrays:
    """The optimum's values, with the hours for which it is at each side of each limit, or past it."""
    grid, first = system.grid, episode * scenario.episode_slots
    spare_kw = scenario.grid.rooms_kw(first, first + len(played.grid_kw)) - played.grid_kw @ grid.weights.T
    is_full = spare_kw <= AT_LIMIT_SHARE * room_scales_kw(system)
    slots = [grid.by_limit(1.0 * (is_full & (grid.side == side))).sum(axis=0) for side in SIDES]
    return values._asdict() | {"hours_at_limit": np.column_stack(slots) * system.slot_hours}
