"""The control of `AnySiteWrapper`."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gymnasium.spaces import Box

from evshare.arrays import Floats
from evshare.compiling import MachineCode, borrowing, written_in
from evshare.controls import auction, rooms
from evshare.controls.agent import Agent
from evshare.controls.any_site import chargers, features, orders
from evshare.controls.any_site.needs import Needs
from evshare.controls.any_site.pages import TablePages
from evshare.controls.any_site.tables import Tables
from evshare.controls.base import Control
from evshare.controls.ceilings import merit_order
from evshare.controls.ceilings.features import BOUND
from evshare.controls.ceilings.orders import ORDERS
from evshare.controls.ceilings.profile import Profile, Records, records
from evshare.controls.rewards import Additions
from evshare.envs.batch import Batch
from evshare.envs.dynamics import Part
from evshare.envs.simulator import Simulator
from evshare.errors import EvshareError, check_number

ROWS = 4  # of the fixed spaces


class Site(NamedTuple):
    """All that compiled code needs to play a site. Its type is the same for every site."""

    batch: Batch
    profile: Profile
    tables: Tables
    needs: Needs
    common: Floats  # [group, feature of the outlook]
    groups: Records  # room for the GROUP_ORDERS
    orders: Records  # [environment, station]
    following: merit_order.Work


@borrowing
def observe_groups(site: Site, seen: Floats) -> None:
    features.observe(site.batch, site.profile, site.tables, site.needs, site.common, seen)


@written_in
def write_actions(
    site: Site, keeping: rooms.Work | None, routed: Part, chosen: Floats, actions: Floats
) -> None:
    """The environment's own, over zeros, from [environment, group, entry] for the features last given."""
    orders.give(site.batch, site.tables, site.needs, site.groups, chosen, site.orders)
    merit_order.follow(site.batch, site.profile, site.following, site.orders, actions)
    if keeping is not None and len(site.batch.grid):
        rooms.keep(site.batch, keeping, site.orders, actions, routed)
    chargers.share_out(site.batch, site.tables, site.needs, actions)


class Spaces(NamedTuple):
    rows: int

    def _by_row(self, names: tuple[str, ...]) -> list[str]:
        return [f"group {row + 1}/{name}" for row in range(self.rows) for name in names]

    @property
    def observation_names(self) -> list[str]:
        return self._by_row(features.NAMES)

    @property
    def action_names(self) -> list[str]:
        return self._by_row(orders.ENTRIES)

    def observation_space(self) -> "Box[Any]":
        return Box(-BOUND, BOUND, (self.rows * features.COUNT,), np.float32)

    def action_space(self) -> "Box[Any]":
        return Box(-1.0, 1.0, (self.rows * len(orders.ENTRIES),), np.float32)


class AnySiteControl(Control):
    """With a row for each group of linked stations, as a saved agent plays the plain environment."""

    fixed_rows: int | None = None
    name, entries = "any-site", orders.ENTRIES
    fit = {"number of features": features.COUNT, "list of controls": list(entries)}  # noqa: RUF012

    def __init__(self, simulator: Simulator, reward_scale: float = 1.0) -> None:
        super().__init__(simulator)
        self.additions = Additions(simulator, stored_credit=True, pays_excess=True)
        self.reward_scale = check_number("reward_scale", reward_scale, 0, above=True)
        self._pages = TablePages(simulator, keeps_room=True)
        members = self._pages.members
        self.groups = members.groups
        self.rows = self.fixed_rows or self.groups
        self._spaces = Spaces(self.rows)
        system = self.system
        self._work = (
            Needs.of(system, self.size, members.count),
            np.zeros((self.groups, features.VEHICLES), np.float32),
            records(self.groups, orders.GROUP_ORDERS),
            records((self.size, system.stations), ORDERS),
            merit_order.Work.of(system, False),
        )
        self.keeping = rooms.Work.of(system) if system.grid.rows else None
        self._naming = auction.work_of(system)
        self._machine_code = MachineCode()

    def site(self) -> Site:
        profile = self._pages.current()
        return Site(self.simulator.batch, profile, self._pages.tables, *self._work)

    def _call(self, function: Callable[..., Any], *arguments: Any) -> None:
        arguments = self.site(), *arguments
        self._machine_code.of(function, arguments)(*arguments)

    @property
    def observation_names(self) -> list[str]:  # type: ignore[override]
        return self._spaces.observation_names

    @cached_property
    def action_names(self) -> list[str]:
        return self._spaces.action_names

    def observation_space(self) -> "Box[Any]":
        return self._spaces.observation_space()

    def observe(self, observations: Floats | None = None) -> Floats:
        """It reads the simulator, so no wrapper beneath it can change the features."""
        if not self.simulator.slots().all():
            self.simulator.observe()  # the vehicles of an episode's first slot arrive then
        seen = np.zeros((self.size, -(-self.groups // self.rows) * self.rows, features.COUNT), np.float32)
        self._call(observe_groups, seen)
        if self.groups > self.rows:  # group g lies in row g mod rows, and the first feature counts the groups
            seen = seen.reshape(self.size, -1, self.rows, features.COUNT).sum(axis=1)
            seen /= seen[..., :1].copy()
        return seen.reshape(self.size, -1)

    def order(self, chosen: Floats) -> None:
        by_row = chosen.reshape(self.size, self.rows, -1)
        self._chosen = (
            by_row if self.groups <= self.rows else by_row.take(np.arange(self.groups) % self.rows, 1)
        )

    def write_actions(self, actions: Floats) -> None:
        self._call(write_actions, self.keeping, self.simulator.parts[3], self._chosen, actions)
        if self._naming:
            auction.name_true_prices(self.simulator.batch, self._naming, actions)

    def views(self) -> Any:
        raise EvshareError(
            "AnySiteWrapper has rows for groups of stations, so it has no agent for each station. Use CeilingWrapper."
        )

    @classmethod
    def playing(cls, agent: Agent) -> type[Control]:
        return FixedRowsControl if len(agent.mean) > features.COUNT else cls

    def choices_of(self, agent: Agent, seen: Floats) -> Floats:
        return by_rows(agent, seen)


class FixedRowsControl(AnySiteControl):
    fixed_rows = ROWS


def by_rows(agent: Agent, seen: Floats) -> Floats:
    """Each row's entries; or all at once, if the network reads all. In float32 the sums would vary with the rows."""
    chosen = agent.act(seen.reshape(-1, len(agent.mean)).astype(float))
    return chosen.astype(np.float32).reshape(*seen.shape[:-1], -1)
