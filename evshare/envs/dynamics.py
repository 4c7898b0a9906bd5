"""One slot of the system, for a batch of environments. Every interface steps through `step_batch`."""

import numpy as np

from evshare.aliases import released_names
from evshare.arrays import Floats, Ints
from evshare.compiling import compiled
from evshare.envs.batch import ROW, SLOT, Batch
from evshare.envs.devices import battery, connection, demand, links, vehicles
from evshare.envs.fields import HEADER, PER_STATION, TOTALS

__getattr__ = released_names(__name__)

# The arrays that every scenario's record has.
STATION_FIELDS = (
    "requested_battery_kw",
    "requested_shed_ratio",
    "battery_kw",
    "shed_ratio",
    "grid_kw",
    "stored_kwh",
)
LINK_FIELDS = ("requested_flow_kw", "flow_kw")


@compiled
def step_batch(batch: Batch, observations: Floats, records: Floats, real: bool | None) -> int:
    """Advance each environment by a slot, and fill its observation and record.

    Each device asks for what it can do, the connection cuts that to its limits, and each then settles.
    `real` is None for the paper's stations, which leaves the other devices out of the compiled code.
    An environment at the end of its episode is left as it is, with a record of zeros.

    Returns how many environments have just ended; or −1 − env, with nothing changed, where the action
    of `env` is not finite.
    """
    live = _open_records(batch, records)
    env = _first_not_finite(batch.actions, live)
    if env >= 0:
        return -1 - env
    has_vehicles = len(batch.stays) > 0

    demand.step(batch, live, records)
    battery.request(batch, live, records)
    if real is not None:
        if has_vehicles:
            vehicles.request(batch, live, records)
        connection.request(batch, live, records)
    links.request(batch, live, records)

    if real is not None:
        connection.enforce(batch, live, records)

    battery.settle(batch, live, records)
    connection.settle(batch, live, records)
    if real is not None:
        connection.settle_limits(batch, live, records)
        if has_vehicles:
            vehicles.settle(batch, live, records)

    ended = _advance(batch.cursor, live, batch.episode_slots)
    observe(batch, live, observations, real)
    return ended


@compiled
def observe(batch: Batch, live: Ints, observations: Floats, real: bool | None) -> None:
    """Let the present slot's vehicles arrive, unless they have, and fill the observations."""
    templates, cursor, state, observed = batch.templates, batch.cursor, batch.state, batch.observed
    for env in live:
        row = np.uint32(cursor[env, ROW])
        for k in range(templates.shape[1]):
            observations[env, k] = templates[row, k]
    battery.observe(batch, live, observations)
    demand.observe(batch, live, observations)
    if real is not None:
        if len(batch.stays):
            vehicles.arrive(batch, live)
            if batch.by_station:
                vehicles.summarise(batch, live)
        first = HEADER + PER_STATION * len(batch.params)
        for env in live:
            for k in range(len(observed)):
                observations[env, first + k] = coded(
                    state[env, np.uint32(observed[k, 0])], observed[k, 1], observed[k, 2]
                )


@compiled
def coded(value: float, scale: float, logarithmic: float) -> float:
    """The entry of an observed field of the state."""
    return np.arcsinh(value / scale) / 2 if logarithmic else value / (value + scale)


@compiled
def _open_records(batch: Batch, records: Floats) -> Ints:
    """The environments that are in an episode."""
    live, count, cursor = np.empty(len(records), np.uint32), 0, batch.cursor
    for env in range(len(records)):
        is_live = cursor[env, SLOT] < batch.episode_slots
        live[count] = env
        count += is_live
        for k in range(TOTALS):
            records[env, k] = 0.0
        if not is_live:
            records[env] = 0.0
    return live[:count]


@compiled
def _first_not_finite(actions: Floats, live: Ints) -> int:
    entries, finite = actions.ravel(), 0
    for k in range(len(entries)):  # counting, with no early exit, vectorises
        finite += abs(entries[k]) < np.inf
    if finite < len(entries):
        for env in live:
            for entry in actions[env]:
                if not abs(entry) < np.inf:
                    return np.int64(env)  # type: ignore[return-value]
    return -1


@compiled
def _advance(cursor: Ints, live: Ints, episode_slots: int) -> int:
    ended = 0
    for env in live:
        cursor[env, ROW] += 1
        cursor[env, SLOT] += 1
        ended += cursor[env, SLOT] == episode_slots
    return ended
