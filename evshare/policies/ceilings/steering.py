"""Stands between an agent and a simulator. Every wrapper, training and the saved agents go through `Steering`."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from evshare.arrays import Flags, Floats, Ints
from evshare.compiling import compiled, specialised
from evshare.envs import fields
from evshare.envs.simulator import Simulator
from evshare.errors import check_number, note
from evshare.policies.ceilings import features, merit_order, orders, usual
from evshare.policies.ceilings.deadlines import HORIZONS, Site
from evshare.policies.layers import checked_action

CONTROL = "ceilings"
ENTRY_NAMES = ("ceiling", "charging", "battery", "shedding")  # in the order of the orders' columns
HOLD_MINUTES = 60.0


class Steering:
    """The features and controls of `CeilingWrapper`, for all environments of a simulator."""

    def __init__(
        self, simulator: Simulator, hold_minutes: float | None = None, reward_scale: float = 1.0
    ) -> None:
        self.simulator, self.system = simulator, simulator.system
        system, n = self.system, self.system.stations
        self.reward_scale = check_number("reward_scale", reward_scale, 0, above=True)
        self.hold_slots = _hold_slots(hold_minutes, 60 * system.slot_hours)
        stations = simulator.scenario.stations
        self._sheds = np.array(
            [bool(each.flexible_share) or each.min_demand_kw is not None for each in stations]
        )
        has = [len(system.peak_prices), system.chargers, system.has_battery.any(), self._sheds.any()]
        self._columns = [column for column, it in enumerate(has) if it] or [merit_order.BATTERY]
        self._own_size = features.SHARED + features.OWN * (n + (n > 1))
        self._anchors = np.zeros((simulator.size, n, features.ANCHORS))
        self._orders = np.zeros((simulator.size, n, merit_order.ORDERS))
        self._actions = np.zeros((simulator.size, simulator.codec.action_size), np.float32)
        self._records = simulator.new_records()
        self._origins: list[int] = []  # of the pages in `_site`
        self._calls: dict[Any, Callable[..., None]] = {}
        self._room = np.zeros((n + 1, features.OWN)), np.zeros((2 * n, HORIZONS + 1))
        self._work = merit_order.Work(
            np.zeros((merit_order.ROWS, n)),
            np.zeros(system.links),
            np.zeros(HORIZONS),
            np.zeros(max(simulator.scenario.chargers)),
            np.arange(n),
            np.ones(n, bool),
            np.zeros((3, n), np.int64),
        )
        # Held slots are summed up: money and unmet energy by their sum, powers and ratios by their mean.
        self._averaged = np.zeros(simulator.record_size, bool)
        self._averaged[fields.MEAN_SHED_RATIO] = True
        for name, entries in simulator.record.slices.items():
            self._averaged[entries] = not name.endswith("_kwh")

    def __getstate__(self) -> dict[str, Any]:
        kept = {key: value for key, value in vars(self).items() if key != "_site"}
        return kept | {"_calls": {}, "_origins": []}

    @property
    def hold_minutes(self) -> float:
        return 60 * self.system.slot_hours * self.hold_slots

    @property
    def fit(self) -> dict[str, Any]:
        """What a scenario must share with the one that an agent was trained on."""
        controls = [ENTRY_NAMES[column] for column in self._columns]
        return {"number of stations": self.system.stations, "list of controls": controls}

    @cached_property
    def action_names(self) -> list[str]:
        return [f"{name}/{ENTRY_NAMES[column]}" for column in self._columns for name in self.system.names]

    @cached_property
    def observation_names(self) -> list[str]:
        codec, names = self.simulator.codec, self.system.names
        own = [f"{station}/{name}" for station in names for name in features.OWN_NAMES]
        sums = [f"community_{name}" for name in features.OWN_NAMES] * (len(names) > 1)
        return [*features.SHARED_NAMES, *own, *sums, *codec.observation_names[codec.peak_flags.stop :]]

    @property
    def observation_owners(self) -> Ints:
        """The station that each entry belongs to, or SHARED."""
        codec, owners = self.simulator.codec, np.full(self._own_size, fields.SHARED)
        own = np.repeat(np.arange(self.system.stations), features.OWN)
        owners[features.SHARED :][: len(own)] = own
        return np.append(owners, codec.observation_owners[codec.peak_flags.stop :])

    def action_space(self) -> "Box[Any]":
        return Box(-1.0, 1.0, (len(self._columns) * self.system.stations,), np.float32)

    def observation_space(self) -> "Box[Any]":
        codec, own = self.simulator.codec, np.full(self._own_size, features.BOUND, np.float32)
        inner, ahead = codec.observation_space(), slice(codec.peak_flags.stop, None)
        return Box(np.append(-own, inner.low[ahead]), np.append(own, inner.high[ahead]))

    @cached_property
    def groups(self) -> Ints:
        """Each station's group has the number of its first member."""
        from scipy.sparse import coo_array, csgraph  # which the other policies start without

        network, n = self.system.network, self.system.stations
        ends = network.ends[(network.limit_kwh > 0) & (self.simulator.sharing == "links")]
        labels = csgraph.connected_components(
            coo_array((np.ones(len(ends)), ends.T), (n, n)), directed=False
        )[1]
        return np.unique(labels, return_index=True)[1][labels]

    def _load_pages(self) -> None:
        """Keep a page of `Usual` beside each of the simulator's."""
        simulator, origins = self.simulator, self.simulator.page_origins
        if origins == self._origins:
            return
        if max(origins) < 0:
            raise ResetNeeded("No episode has started. Call env.reset() first.")
        for page, origin in enumerate(origins):
            if origin >= 0 and (len(origins) != len(self._origins) or origin != self._origins[page]):
                found = usual.Past(simulator, origin, self.groups).usual()
                if len(origins) != len(self._origins):
                    self._allocate(found, len(origins))
                for table, rows in zip(self._site[:3], found, strict=True):
                    table[page * len(rows) : (page + 1) * len(rows)] = rows
                self._origins[page] = origin

    def _allocate(self, page: usual.Usual, pages: int) -> None:
        hours, linked = self.system.slot_hours, self.simulator.sharing == "links"
        ahead, levels, prices = (np.zeros((pages * len(rows), *rows.shape[1:]), np.float32) for rows in page)
        horizons, link_kwh = usual.horizon_slots(hours), self.system.network.capacity_kwh * linked
        rows = self.simulator.page_rows, usual.mark_slots(hours)
        self._site = Site(ahead, levels, prices, horizons, self.groups, link_kwh, self._sheds, *rows)
        self._origins = [-1] * pages

    def _call(self, function: Callable[..., None], *arguments: Any) -> None:
        self._load_pages()
        arguments = self.simulator.batch, self._site, *arguments
        if function not in self._calls:
            self._calls[function] = specialised(function, *arguments)
        self._calls[function](*arguments)

    def observe(self) -> Floats:
        """The features of the present slot. The next `order` is measured from them."""
        simulator = self.simulator
        ahead = slice(simulator.codec.peak_flags.stop, None)
        # The vehicles of an episode's first slot arrive when the simulator is observed.
        plain = simulator.observe() if simulator.codec.forecast_hours or not simulator.slots().all() else None
        seen = np.empty((simulator.size, self._own_size), np.float32)
        self._call(features.observe, self._anchors, seen, *self._room)
        return seen if plain is None else np.hstack([seen, plain[:, ahead]])

    def order(self, chosen: ArrayLike, batch: tuple[int, ...]) -> None:
        """Take the agent's action, of shape `batch` + (entries,)."""
        size, n = self.simulator.size, self.system.stations
        given = checked_action(chosen, (*batch, len(self._columns) * n))
        entries = np.zeros((size, merit_order.ORDERS, n))
        entries[:, self._columns] = given.clip(-1, 1).reshape(size, -1, n)
        self._call(orders.give, self._anchors, entries, self.hold_slots, self._orders, self._work.kwh)

    def actions(self) -> Floats:
        """The environment's own actions for the present slot. The next call overwrites them."""
        self._call(merit_order.follow, self._work, self._orders, self._actions)
        return self._actions

    def step(self, actions: ArrayLike, batch: tuple[int, ...]) -> tuple[Floats, Floats, int]:
        """As `Simulator.step`, for as many slots as an action is held. An episode that ends on the way waits."""
        simulator = self.simulator
        self.order(actions, batch)
        before = simulator.slots()
        _, total, ended = simulator.step(self.actions(), (simulator.size,), simulator.new_records())
        for _ in range(self.hold_slots - 1):
            _, records, more = simulator.step(self.actions(), (simulator.size,), self._records)
            total += records
            ended += more
        return self.observe(), self.summed_up(total, simulator.slots() - before), ended

    def summed_up(self, total: Floats, slots: Ints) -> Floats:
        """One record for each environment, from the sum of those of its held slots."""
        _average(total, self._averaged, slots)
        total[:, self.simulator.record.slices["stored_kwh"]] = self.simulator.state_of("stored_kwh")
        total[:, fields.REWARD] *= self.reward_scale
        return total


@compiled
def _average(total: Floats, averaged: Flags, slots: Ints) -> None:
    for env in range(len(total)):
        share = 1 / max(slots[env], 1)
        for k in range(len(averaged)):
            total[env, k] *= share if averaged[k] else 1.0


def _hold_slots(minutes: float | None, slot_minutes: float) -> int:
    if minutes is None:
        return max(round(HOLD_MINUTES / slot_minutes), 1)
    slots = max(round(check_number("hold_minutes", minutes, 0, 1440, above=True) / slot_minutes), 1)
    if abs(slots * slot_minutes - minutes) > 1e-6:
        note(
            f"hold_minutes={minutes:g} is no whole number of slots, so an action holds for {slots * slot_minutes:g}."
        )
    return slots
