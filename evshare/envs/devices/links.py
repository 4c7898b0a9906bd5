"""The flows between stations: |e| ≤ the link's limit."""

from typing import Any

from evshare.arrays import Floats
from evshare.compiling import borrowing, compiled
from evshare.data.model.quantity import Record, Setpoint, State
from evshare.envs.batch import Batch
from evshare.envs.fields import IMPORTED_KWH, POSITION_KWH, PROJECTED, ROUNDING, Groups, declare
from evshare.envs.routing import route


def _to_first_kwh(system: Any, by_station: bool) -> Floats:
    return system.network.limit_kwh


def _to_second_kwh(system: Any, by_station: bool) -> Floats:
    return -system.network.limit_kwh


ENTRY = declare("flow_kw", Setpoint(high=_to_first_kwh, low=_to_second_kwh, per="chosen link"))
FLOW_KWH = declare("flow_kwh", State(per="link"))  # positive when the link's first station buys
ASKED_KW, DONE_KW = (declare(name, Record(per="link")) for name in ("requested_flow_kw", "flow_kw"))


def groups(system: Any, by_station: bool) -> Groups:
    return {"link": system.network.ends[:, 0]}


@compiled
def route_surplus(batch: Batch, live: range) -> None:
    """Choose the flows, with sharing="auto"."""
    network, state, positions, flows = batch.network, batch.state, batch.at[POSITION_KWH], batch.at[FLOW_KWH]
    n, links = len(batch.params), len(network.ends)
    for env in live:
        route(network, state[env, positions : positions + n], state[env, flows : flows + links])


@borrowing
def request(batch: Batch, live: range, records: Floats) -> None:
    network, state, actions = batch.network, batch.state, batch.actions
    at, per_hour = batch.at, 1 / batch.slot_hours
    n, links, auto = len(batch.params), len(network.ends), batch.auto_sharing
    for imported in range(at[IMPORTED_KWH], at[IMPORTED_KWH] + n):
        for env in live:
            state[env, imported] = 0.0
    for link in range(links):
        entry, flow = at[ENTRY] + link, at[FLOW_KWH] + link
        asked, done = at[ASKED_KW] + link, at[DONE_KW] + link
        buyer, seller = at[IMPORTED_KWH] + network.ends[link, 0], at[IMPORTED_KWH] + network.ends[link, 1]
        limit_kwh = network.limit_kwh[link]
        for env in live:
            asked_kwh = state[env, flow] if auto else actions[env, entry] * limit_kwh
            state[env, flow] = kwh = min(max(asked_kwh, -limit_kwh), limit_kwh)
            state[env, buyer] += kwh
            state[env, seller] -= kwh
            records[env, asked], records[env, done] = asked_kwh * per_hour, kwh * per_hour
            records[env, PROJECTED] += abs(kwh - asked_kwh) > ROUNDING * limit_kwh


@borrowing
def recount(batch: Batch, env: int, records: Floats) -> None:
    """Bring the imports and the record up to date with flows that were cut."""
    state, at, ends = batch.state[env], batch.at, batch.network.ends
    state[at[IMPORTED_KWH] : at[IMPORTED_KWH] + len(batch.params)] = 0.0
    for link in range(len(ends)):
        kwh = state[at[FLOW_KWH] + link]
        state[at[IMPORTED_KWH] + ends[link, 0]] += kwh
        state[at[IMPORTED_KWH] + ends[link, 1]] -= kwh
        records[env, at[DONE_KW] + link] = kwh * (1 / batch.slot_hours)
