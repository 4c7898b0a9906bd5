"""The control of `CeilingWrapper`."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from evshare.arrays import Flags, Floats, Ints
from evshare.compiling import MachineCode, compiled
from evshare.controls import auction, rooms
from evshare.controls.agent import OWN_TARIFFS, Agent
from evshare.controls.base import Control, Step, sum_up, take_actions
from evshare.controls.ceilings import features, merit_order, orders, room_features
from evshare.controls.ceilings.profile import Pages, Profile, Records, records
from evshare.controls.rewards import Additions
from evshare.data.model.grid_rows import IMPORT
from evshare.envs import fields
from evshare.envs.batch import SLOT, Batch
from evshare.envs.dynamics import step_batch
from evshare.envs.simulator import Simulator
from evshare.errors import check_flag, check_number, note
from evshare.threads import together

HOLD_MINUTES = 60.0


class CeilingControl(Control):
    name, stored_settings = "ceilings", ("hold_minutes", "keep_room")
    names_prices = False  # whether an auction adds an entry, or else each station names its true price

    def __init__(
        self,
        simulator: Simulator,
        hold_minutes: float | None = None,
        reward_scale: float = 1.0,
        keep_room: bool = True,
        stored_credit: bool = False,
        pays_excess: bool = True,
    ) -> None:
        super().__init__(simulator)
        self.additions = Additions(simulator, stored_credit, pays_excess)
        system, codec, n = self.system, self.codec, self.system.stations
        self.reward_scale = check_number("reward_scale", reward_scale, 0, above=True)
        self.keep_room = check_flag("keep_room", keep_room)
        self.hold_slots = _hold_slots(hold_minutes, 60 * system.slot_hours)
        self.hold_minutes = 60 * system.slot_hours * self.hold_slots
        self._pages = Pages(simulator, self.keep_room)
        self.groups, sheds = self._pages.groups, self._pages.sheds
        self._naming = auction.work_of(system)
        has_use = [len(system.peak_prices), system.chargers, system.has_battery.any(), sheds.any()]
        has_use += [not self.keep_room and IMPORT in system.grid.side, self.names_prices and self._naming]
        self.entries = [name for name, it in zip(orders.ENTRIES, has_use, strict=True) if it] or ["battery"]

        names, owners = list(features.SHARED_NAMES), [fields.SHARED] * features.SHARED
        whose = [
            *enumerate(f"{station}/" for station in system.names),
            *[(fields.SHARED, "community_")] * (n > 1),
        ]
        for block in (features.OWN_NAMES, room_features.NAMES * bool(system.grid.rows)):
            names += [prefix + name for _, prefix in whose for name in block]
            owners += [owner for owner, _ in whose for _ in block]
        self._community_rooms = slice(len(names) - len(block) * (n > 1), len(names))
        if system.has_own_tariffs:
            self.further_prices = {OWN_TARIFFS: slice(len(names), len(names) + n * len(features.PRICE_NAMES))}
            names += [prefix + name for _, prefix in whose[:n] for name in features.PRICE_NAMES]
            owners += [i for i in range(n) for _ in features.PRICE_NAMES]
        self._plain_forecasts = codec.forecasts
        self.observation_names = names + codec.observation_names[self._plain_forecasts]
        self.forecasts = slice(len(names), len(self.observation_names))
        self.observation_owners = np.append(owners, codec.observation_owners[self._plain_forecasts])

        self._needs = records((self.size, n), features.NEEDS)
        self._ordering = orders.Work.of(self.size, n, self.entries)
        self._following = merit_order.Work.of(system, system.nets_meters and not self.keep_room)
        self._observing = features.Work.of(n)
        self._keeping = rooms.Work.of(system) if system.grid.rows and self.keep_room else None
        self._machine_code = MachineCode()
        rooms_to_work = self._ordering.groups, self._following, self._keeping, self._naming, self._observing
        self._of_threads = [deepcopy(rooms_to_work) for _ in simulator.thread_batches]

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        arguments = self.simulator.batch, self._pages.current(), *arguments
        return self._machine_code.of(function, arguments)(*arguments)

    def observation_space(self) -> "Box[Any]":
        plain, bound = (
            self.codec.observation_space(),
            np.full(self.forecasts.start, features.BOUND, np.float32),
        )
        ahead = self._plain_forecasts
        return Box(np.append(-bound, plain.low[ahead]), np.append(bound, plain.high[ahead]))

    def seen_by(self, station: int) -> Flags:
        """The community's rooms would show it limits that do not cover it."""
        seen = super().seen_by(station)
        seen[self._community_rooms] = False
        seen[self.forecasts] = self.codec.seen_by(station)[self._plain_forecasts]
        return seen

    def observe(self, observations: Floats | None = None) -> Floats:
        """It reads the simulator, so no wrapper beneath it can change the features."""
        if not self.simulator.slots().all():
            self.simulator.observe()  # the vehicles of an episode's first slot arrive then
        seen = np.empty((self.size, self.forecasts.start), np.float32)
        self._call(features.observe, self._observing, self._needs, seen)
        return self._completed(seen)

    def _completed(self, seen: Floats) -> Floats:
        """With the features that follow those of `features.observe`."""
        if not self.codec.forecast_hours:
            return seen
        return np.hstack([seen, self.simulator.observe()[:, self._plain_forecasts]])

    def order(self, chosen: Floats) -> None:
        self._call(orders.give, self._ordering, self._needs, chosen, self.hold_slots)

    def write_actions(self, actions: Floats) -> None:
        self._call(merit_order.follow, self._following, self._ordering.orders, actions)
        if self._keeping:
            rooms.keep(
                self.simulator.batch, self._keeping, self._ordering.orders, actions, self.simulator.parts[3]
            )
        if self._naming:
            auction.name_true_prices(self.simulator.batch, self._naming, actions)
            auction.shift_prices(self.simulator.batch, self._ordering.orders, actions)

    def compiled_hold(self, chosen: Floats) -> Step:
        simulator = self.simulator
        seen, total = np.empty((self.size, self.forecasts.start), np.float32), simulator.new_records()
        work = self._ordering, self._following, self._keeping, self._naming, self._observing, self._needs
        settings = simulator.parts, self.hold_slots, self.summing, self.reward_scale
        self.last_records = simulator.new_records()
        by_env = chosen, seen, self.last_records, total
        if simulator.is_threaded:
            ended = self._hold_in_threads(settings, by_env)
        else:
            ended = self._call(_hold, *work, *settings, *by_env)
        return self._completed(seen), total[: self.size], ended

    def _hold_in_threads(self, settings: tuple[Any, ...], by_env: tuple[Floats, ...]) -> int:
        simulator, profile, calls = self.simulator, self._pages.current(), []
        for batch, envs, (groups, *work) in zip(
            simulator.thread_batches, simulator.thread_envs, self._of_threads, strict=True
        ):
            ordering = self._ordering._replace(orders=self._ordering.orders[envs], groups=groups)
            needs, *own = (each[envs] for each in (self._needs, *by_env))
            calls.append((batch, profile, ordering, *work, needs, *settings, *own))
        return sum(together(self._machine_code.of(_hold, calls[0]), calls))

    @property
    def fit(self) -> dict[str, Any]:
        return super().fit | ({"shared grid": "present"} if self.system.grid.rows else {})

    @property
    def settings(self) -> dict[str, Any]:
        """Without a shared grid there is no room to keep."""
        return super().settings if self.system.grid.rows else {"hold_minutes": self.hold_minutes}

    def check_agent(self, agent: Agent) -> None:
        super().check_agent(agent)
        here = self.simulator.scenario.name
        if here not in (trained := agent.origin.get("scenarios", [here])):
            note(
                f"The agent was trained on {', '.join(trained)}. Train one for this site with `evshare train`."
            )


@compiled
def _hold(
    batch: Batch,
    profile: Profile,
    ordering: orders.Work,
    following: merit_order.Work,
    keeping: rooms.Work | None,
    naming: rooms.Work | None,
    observing: features.Work,
    needs: Records,
    parts: tuple[Any, ...],
    hold_slots: int,
    summing: Ints,
    reward_scale: float,
    chosen: Floats,
    seen: Floats,
    slot_records: Floats,
    total: Floats,
) -> int:
    """What `Control.step` does slot by slot. Fills the features `seen` and the record `total`."""
    orders.give(batch, profile, ordering, needs, chosen, hold_slots)
    size, entries = batch.actions.shape
    actions, unobserved = np.empty((size, entries), np.float32), np.empty((0, 0), np.float32)
    slots, ended = np.empty(size, np.int64), 0
    for env in range(size):
        slots[env] = min(hold_slots, batch.episode_slots - batch.cursor[env, SLOT])
    for slot in range(hold_slots):
        actions.fill(0.0)
        merit_order.follow(batch, profile, following, ordering.orders, actions)
        if keeping is not None:
            rooms.keep(batch, keeping, ordering.orders, actions, parts[3])
        if naming is not None:
            auction.name_true_prices(batch, naming, actions)
            auction.shift_prices(batch, ordering.orders, actions)
        take_actions(batch, actions)
        more = step_batch(batch, unobserved, slot_records if slot else total, *parts)
        assert more >= 0, "The rule gave an action that is not finite."
        ended += more
        for env in range(size if slot else 0):
            for k in range(total.shape[1]):
                total[env, k] += slot_records[env, k]
    sum_up(total, slots, batch.state, summing, reward_scale)
    features.observe(batch, profile, observing, needs, seen)
    return ended


def _hold_slots(minutes: float | None, slot_minutes: float) -> int:
    if minutes is None:
        return max(round(HOLD_MINUTES / slot_minutes), 1)
    slots = max(round(check_number("hold_minutes", minutes, 0, 1440, above=True) / slot_minutes), 1)
    if abs(slots * slot_minutes - minutes) > 1e-6:
        note(
            f"hold_minutes={minutes:g} is no whole number of slots, so an action holds for {slots * slot_minutes:g}."
        )
    return slots
