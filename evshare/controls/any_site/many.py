"""Environments that each hold another random site, stepped in one compiled call."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from numba.typed import List
from numpy.random import Generator
from numpy.typing import ArrayLike

from evshare.arrays import Flags, Floats, Ints, frozen
from evshare.compiling import compiled, specialised
from evshare.controls.any_site import drawn, features
from evshare.controls.any_site.control import ROWS, AnySiteControl, Site
from evshare.controls.any_site.orders import ENTRIES
from evshare.controls.base import checked_actions
from evshare.controls.rewards import EndPrices
from evshare.envs import fields
from evshare.envs.batch import SLOT
from evshare.envs.devices import battery, vehicles
from evshare.errors import EvshareError, check_choice, check_whole
from evshare.threads import check_threads, in_parts

REWARD, COST, ADJUSTED_COST, UNMET_KWH, HAS_ENDED, TOTALS = range(6)
MOST_SITES = 4096  # each holds a few megabytes
MOST_SEED = 2**63 - 1  # which an info can hold
Held = tuple[Site, drawn.Slot, float, float]  # with the price of stored energy, and the scale of its reward


@compiled
def _listed(held: Held, size: int) -> Any:
    """numba's own methods would be compiled anew in each process."""
    sites = List()
    for _ in range(size):
        sites.append(held)
    return sites


@compiled
def _put(sites: Any, env: int, held: Held, seen: Floats) -> None:
    sites[env] = held
    seen[env] = 0.0
    drawn.open_episode(held[0], seen[env : env + 1])


@compiled
def _step(sites: Any, chosen: Floats, seen: Floats, totals: Floats, first: int, stop: int) -> int:
    """Returns how many episodes have just ended. One that had ended is left as it is."""
    ended = 0
    for env in range(first, stop):
        site, slot, end_price, reward_scale = sites[env]
        batch, records, own = site.batch, slot.records, totals[env]
        if batch.cursor[0, SLOT] < batch.episode_slots:
            stations, stored = len(batch.params), batch.at[battery.STORED_KWH]
            for i in range(stations):
                own[ADJUSTED_COST] += end_price * batch.state[0, stored + i]
            drawn.write_slot(site, slot, chosen[env : env + 1])
            drawn.play_slot(site, slot, seen[env : env + 1])
            for i in range(stations):
                own[ADJUSTED_COST] -= end_price * batch.state[0, stored + i]
                own[UNMET_KWH] += records[0, batch.at[vehicles.UNMET_KWH] + i] if len(batch.stays) else 0.0
            own[ADJUSTED_COST] -= records[0, fields.REWARD]
            own[REWARD], own[COST] = -reward_scale * own[ADJUSTED_COST], records[0, fields.MEAN_SHED_RATIO]
            ended += batch.cursor[0, SLOT] == batch.episode_slots
        own[HAS_ENDED] = batch.cursor[0, SLOT] == batch.episode_slots
    return ended


class ManySites:
    """To the Gymnasium interfaces, it is what a `Simulator` is to those of one scenario."""

    info_keys = ("cost", "adjusted_cost", "unmet_kwh", "site")

    def __init__(self, size: int, split: str | Sequence[int], threads: int = 1) -> None:
        self.size, self.threads = check_whole("num_envs", size, 1, MOST_SITES), check_threads(threads)
        if isinstance(split, str):
            check_choice("split", split, drawn.SEEDS)
            self.seeds: Sequence[int] = drawn.SEEDS[split]
        elif np.iterable(split) and len(split):
            self.seeds = [check_whole("A seed in split", seed, 0, MOST_SEED) for seed in split]
        else:
            raise EvshareError(
                f"split must be a name such as 'train', or a list of sites' seeds, not {split!r:.60}."
            )
        self.controls: dict[int, AnySiteControl] = {}
        self.slots: dict[int, drawn.Slot] = {}
        self._sites: Any = None
        self._playing, self._has_ended = frozen(np.full(size, -1)), np.ones(size, bool)
        self._seen = np.zeros((size, ROWS, features.COUNT), np.float32)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_sites": None, "_code": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        for env in self.controls:
            self._hold(env)

    def choose(self, rng: Generator, site: object = None) -> int:
        return (
            self.seeds[int(rng.integers(len(self.seeds)))]
            if site is None
            else check_whole("site", site, 0, MOST_SEED)
        )

    def begin(self, envs: Sequence[int], seeds: Sequence[int]) -> None:
        playing = self._playing.copy()  # infos share the old one
        for env, seed in zip(envs, seeds, strict=True):
            self.controls[env] = control = drawn.begun(seed)
            self.slots[env], playing[env], self._has_ended[env] = (
                drawn.Slot.of(control),
                seed,
                False,
            )
            self._hold(env)
        self._playing = frozen(playing)

    def _hold(self, env: int) -> None:
        control = self.controls[env]
        held = (
            control.site(),
            self.slots[env],
            EndPrices(control.simulator).current()[0],
            control.reward_scale,
        )
        if self._sites is None:
            self._sites = _listed(held, self.size)
            stepped = np.empty((0, 0, 0)), self._seen, self.opening_records(), 0, 0
            self._code = (
                specialised(_put, self._sites, 0, held, self._seen),
                specialised(_step, self._sites, *stepped),
            )
        self._code[0](self._sites, env, held, self._seen)

    def in_play(self, env: int) -> AnySiteControl:
        if env not in self.controls:
            raise ResetNeeded("No episode has started. Call env.reset() first.")
        return self.controls[env]

    def ended(self) -> Flags:
        return self._has_ended.copy()

    def observe(self) -> Floats:
        return self._seen.reshape(self.size, -1).copy()

    def step(self, actions: ArrayLike, batch: tuple[int, ...]) -> tuple[Floats, Floats, int]:
        chosen = checked_actions(actions, (*batch, ROWS * len(ENTRIES))).reshape(self.size, ROWS, -1)
        totals = self.opening_records()
        ended = sum(
            in_parts(self._code[1], (self._sites, chosen, self._seen, totals), self.size, self.threads)
        )
        self._has_ended = totals[:, HAS_ENDED] > 0
        return self.observe(), totals, ended

    def opening_records(self) -> Floats:
        return np.zeros((self.size, TOTALS))

    def infos(self, records: Floats) -> dict[str, Floats | Ints]:
        return dict(zip(self.info_keys, (*records.T[COST:HAS_ENDED], self._playing), strict=True))
