"""One slot of the system, for a batch of environments. Every interface steps through `step_batch`."""

import numpy as np

from evshare.aliases import released_names
from evshare.arrays import Floats, Ints
from evshare.compiling import borrowing, compiled
from evshare.envs.batch import ROW, SLOT, Batch
from evshare.envs.devices import (
    battery,
    billing,
    community,
    connection,
    demand,
    drivers,
    links,
    own,
    shared_grid,
    trade_prices,
    vehicle_to_grid,
    vehicles,
)
from evshare.envs.fields import HEADER, PER_STATION, TOTALS
from evshare.envs.system import System

__getattr__ = released_names(__name__)

# The arrays that every scenario's record has. Both names are released.
STATION_FIELDS = (
    "requested_battery_kw",
    "requested_shed_ratio",
    "battery_kw",
    "shed_ratio",
    "grid_kw",
    "stored_kwh",
)
LINK_FIELDS = ("requested_flow_kw", "flow_kw")
BLOCK = 64  # environments stepped together: few enough to stay in the first cache from device to device

Part = bool | None  # numba does not compile a branch that an argument of None rules out


def parts_of(system: System, sharing: str, by_station: bool) -> tuple[Part, ...]:
    """What a step needs: real stations; the rarer of their devices; summaries by laxity; and routed flows."""
    is_rare = any((system.misjudges, system.lends, system.nets_meters, system.devices, system.grid.rows))
    is_rare |= bool(system.params[0, trade_prices.PRICES_LINKS])
    needed = system.is_real, is_rare, by_station and bool(system.chargers), sharing == "auto"
    return tuple(each or None for each in needed)


@compiled
def step_batch(
    batch: Batch, observations: Floats, records: Floats, real: Part, rare: Part, summed: Part, routed: Part
) -> int:
    """Advance each environment by a slot, and fill its observation and record.

    Each device asks for what it can do, the connection cuts that to its limits, and each then settles.
    The last four arguments are those of `parts_of`.
    An environment at the end of its episode is left as it is, with a record of zeros. `observations` may
    have no rows, for a caller that reads the state. If `records` has none, it observes without a step: a function
    of its own for that would add a second wrapper to compile.

    Returns how many environments have just ended; or −1 − env, with nothing changed, where the action
    of `env` is not finite.
    """
    if not len(records):
        everyone = range(np.uint64(0), np.uint64(len(observations)))
        _observe_stations(batch, everyone, observations)
        if real is not None:
            _observe_devices(batch, everyone, observations, rare, summed)
        return 0
    env = first_not_finite(batch.actions, batch.cursor, batch.episode_slots)
    if env >= 0:
        return -1 - env
    has_vehicles, may_give, ended = len(batch.stays) > 0, batch.at[vehicles.GIVING_KWH], 0

    live = _next_block(batch, np.int64(0), records)  # type: ignore[arg-type]
    while live.start < live.stop:
        _open_records(live, records)
        demand.step(batch, live, records)
        battery.request(batch, live, records)
        if real is not None:
            if has_vehicles:
                vehicles.request(batch, live, records)
            if rare is not None and may_give:
                vehicle_to_grid.request(batch, live, records)
            if rare is not None and batch.at[own.TAKING_KWH]:
                own.request(batch, live)
            connection.request(batch, live, records)
        if routed is not None:
            links.route_surplus(batch, live)
        links.request(batch, live, records)

        if real is not None:
            connection.enforce(batch, live, records)

        battery.settle(batch, live, records)
        connection.settle(batch, live, records)
        if rare is not None:
            settle_jointly(batch, live, records)
        if real is not None:
            connection.settle_limits(batch, live, records)
            if batch.at[connection.PEAK_COST]:
                billing.settle(batch, live, records)
            if rare is not None and may_give:
                vehicle_to_grid.settle(batch, live, records)
            if has_vehicles:
                vehicles.settle(batch, live, records)

        ended += _advance(batch.cursor, live, batch.episode_slots)
        if len(observations):
            _observe_stations(batch, live, observations)
        if real is not None:
            _observe_devices(batch, live, observations, rare, summed)
        live = _next_block(batch, np.int64(live.stop), records)  # type: ignore[arg-type]
    return ended


@borrowing
def settle_jointly(batch: Batch, live: range, records: Floats) -> None:
    """The costs that depend on other stations too: those of trades, and of any excess."""
    if batch.params[0, trade_prices.PRICES_LINKS]:
        trade_prices.settle_links(batch, live, records)
    if batch.at[community.SHARED_KW]:
        community.settle(batch, live, records)
    if len(batch.grid):
        shared_grid.settle(batch, live, records)


@borrowing
def _observe_stations(batch: Batch, live: range, observations: Floats) -> None:
    templates, cursor = batch.templates, batch.cursor
    for env in live:
        row = np.uint32(cursor[env, ROW])
        for k in range(templates.shape[1]):
            observations[env, k] = templates[row, k]
    battery.observe(batch, live, observations)
    demand.observe(batch, live, observations)


@compiled
def _observe_devices(batch: Batch, live: range, observations: Floats, rare: Part, summed: Part) -> None:
    """Let the present slot's vehicles arrive, unless they have, and code the observed fields of the state."""
    if len(batch.stays):
        vehicles.arrive(batch, live)
        if rare is not None and batch.at[vehicles.TRUE_KWH]:
            drivers.show(batch, live)
        if rare is not None and batch.at[vehicles.GIVING_KWH]:
            vehicle_to_grid.show(batch, live)
        if summed is not None:
            vehicles.summarise(batch, live)
    state, first = batch.state, HEADER + PER_STATION * len(batch.params)
    for k in range(len(batch.observed) * (len(observations) > 0)):
        place, scale, logarithmic = (
            np.uint32(batch.observed[k, 0]),
            batch.observed[k, 1],
            batch.observed[k, 2],
        )
        for env in live:
            observations[env, first + k] = coded(state[env, place], scale, logarithmic)


@compiled
def coded(value: float, scale: float, logarithmic: float) -> float:
    """The entry of an observed field of the state."""
    return np.arcsinh(value / scale) / 2 if logarithmic else value / (value + scale)


@borrowing
def _next_block(batch: Batch, env: int, records: Floats) -> range:
    """From `env` on, up to BLOCK neighbours that are in an episode. Those passed over get a record of zeros."""
    while env < len(batch.cursor) and batch.cursor[env, SLOT] == batch.episode_slots:
        for k in range(records.shape[1]):
            records[env, k] = 0.0
        env += 1
    stop = env
    while stop < min(env + BLOCK, len(batch.cursor)) and batch.cursor[stop, SLOT] < batch.episode_slots:
        stop += 1
    return range(np.uint64(env), np.uint64(stop))  # unsigned, so that no index is checked for its sign


@borrowing
def _open_records(live: range, records: Floats) -> None:
    for env in live:
        for k in range(TOTALS):
            records[env, k] = 0.0


@compiled
def first_not_finite(actions: Floats, cursor: Ints, episode_slots: int) -> int:
    entries, finite = actions.flat, np.int64(0)  # reshaping takes a third of a second to compile
    for k in range(actions.size):  # counting, with no early exit, vectorises
        finite += abs(entries[k]) < np.inf
    if finite < actions.size:
        for env in range(len(actions)):
            for k in range(actions.shape[1]):
                if cursor[env, SLOT] < episode_slots and not abs(actions[env, k]) < np.inf:
                    return env
    return -1


@borrowing
def _advance(cursor: Ints, live: range, episode_slots: int) -> int:
    ended = 0
    for env in live:
        cursor[env, ROW] += 1
        cursor[env, SLOT] += 1
        ended += cursor[env, SLOT] == episode_slots
    return ended
