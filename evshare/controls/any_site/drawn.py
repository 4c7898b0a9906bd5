"""The random sites of `AnySite-v0`: their splits, the unit of their rewards, and one compiled slot of play."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import compiled, written_in
from evshare.controls import rooms
from evshare.controls.any_site.control import (
    AnySiteControl,
    Site,
    observe_groups,
    write_actions,
)
from evshare.controls.base import take_actions
from evshare.data import Scenario
from evshare.data.synthetic.random_sites import WEEKS, random_site
from evshare.envs.dynamics import step_batch
from evshare.envs.simulator import Simulator

SEEDS = {
    "train": range(1_000_000),
    "validation": range(1_000_000, 1_000_200),
    "test": range(2_000_000, 2_000_100),
}
EPISODE = WEEKS - 1  # the others are its past
STEP_REWARD = 0.1


def reward_scale_of(scenario: Scenario) -> float:
    """STEP_REWARD over what a slot's load cost, at the mean price, in the weeks before the one that is played."""
    slots, stays = EPISODE * scenario.episode_slots, scenario.stays
    past = scenario.window(0, slots)
    load_kwh = (past.demand_kwh.sum() + stays.kwh[stays.stop <= slots].sum()) / slots
    return float(STEP_REWARD / (load_kwh * np.abs(past.buy).mean()))


def begun(seed: int, size: int = 1, episode: int = EPISODE) -> AnySiteControl:
    """`size` environments at the start of a random site's week."""
    scenario = random_site(seed)
    simulator = Simulator(scenario, size, split=[episode], by_field=False)
    simulator.begin(range(size), [episode * scenario.episode_slots] * size)
    return AnySiteControl(simulator, reward_scale_of(scenario))


class Slot(NamedTuple):
    """What a compiled slot needs beside the `Site`, so that it allocates nothing."""

    keeping: rooms.Work
    actions: Floats  # the environment's own, in float32 as `Control.slot_actions` gives them
    records: Floats
    unobserved: Floats

    @classmethod
    def of(cls, control: AnySiteControl) -> "Slot":
        simulator, keeping = control.simulator, control.keeping or rooms.Work.of(control.system)
        actions = np.zeros(simulator.batch.actions.shape, np.float32)
        return cls(keeping, actions, simulator.opening_records(), actions[:0])


@compiled
def open_episode(site: Site, seen: Floats) -> None:
    """Let the first slot's vehicles arrive, and fill [environment, group, feature]."""
    own = np.empty((len(seen), site.batch.templates.shape[1]), np.float32)
    step_batch(site.batch, own, np.empty((0, 0)), True, True, None, None)
    observe_groups(site, seen)


@written_in
def write_slot(site: Site, slot: Slot, chosen: Floats) -> None:
    slot.actions.fill(0.0)
    write_actions(site, slot.keeping, None, chosen, slot.actions)


@written_in
def play_slot(site: Site, slot: Slot, seen: Floats) -> None:
    """With every part of the step, so that one piece of machine code serves all sites."""
    take_actions(site.batch, slot.actions)
    ended = step_batch(site.batch, slot.unobserved, slot.records, True, True, None, None)
    assert ended >= 0, "The rule gave an action that is not finite."
    observe_groups(site, seen)
