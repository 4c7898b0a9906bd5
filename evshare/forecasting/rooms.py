"""The shared grid's rooms ahead: what has been announced, and for the rest what a forecast of its series gives."""

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.envs import EVShareEnv

RANGE_SAMPLES = 5


class RoomForecast:
    """Made at the start of an episode, and told of each slot. `past` is [slot, series], as `scenario.grid` has them."""

    def __init__(self, env: EVShareEnv, past_slots: int) -> None:
        self._env, self._grid, slots = env, env.scenario.grid, env.system.episode_slots
        self.scenario, self.past = env.scenario, env.grid_series(-past_slots, 0)
        self._applies = self._grid.applies(env.first_slot, env.first_slot + slots)
        self._known = np.full((slots, self.past.shape[1]), np.nan)
        self._reach = int(self._grid.notice_slots.max(initial=0)) + 1
        self._low, self._high = self.past.min(axis=0, initial=np.inf), self.past.max(axis=0, initial=-np.inf)
        self._slot, self.widenings = 0, 0  # how often a value has left the range of those before it

    def add(self, slot: int) -> Floats:
        """Returns the slot's values."""
        self._slot = slot = min(slot, self._env.slot, len(self._known) - 1)
        known = self._known[slot : slot + self._reach] = self._env.grid_series(slot, slot + self._reach)
        low, high = np.fmin.reduce(known), np.fmax.reduce(known)
        if np.any((low < self._low) | (high > self._high)):
            self._low, self._high = np.minimum(low, self._low), np.maximum(high, self._high)
            self.widenings += 1
        return known[0]

    def signals(self, slots: int) -> Floats:
        """[slot, signal] from now on. A step ends where a limit's times do, and at one announced change an hour."""
        known, applies = (each[self._slot :][:slots] for each in (self._known, self._applies))
        hours = (self._slot + np.arange(len(known))) * self._env.system.slot_hours // 1
        changes = np.any(abs(np.diff(known, axis=0, prepend=known[:1])) > 0, axis=1)
        is_timed = ~applies.all(axis=0)
        return np.column_stack([applies[:, is_timed], np.maximum.accumulate(np.where(changes, hours, -1))])

    def sample_rooms_kw(self) -> Floats:
        """[sample, row]: over the range that has been seen."""
        series = np.linspace(self._low, self._high, RANGE_SAMPLES)
        applies = np.ones((RANGE_SAMPLES, self._applies.shape[1]), bool)
        return self._grid.rooms_at_kw(series, applies)

    def rooms_kwh(self, rows: Ints, edges: Ints, forecast: Floats) -> Floats:
        """[..., step, row], from a forecast of each step's mean, as [..., step, series]. Steps start at the present."""
        known, spans = self._known[self._slot :][: edges[-1]], np.diff(edges)[:, None]
        unknown_slots = np.add.reduceat(np.isnan(known), edges[:-1], dtype=int)
        totals = np.add.reduceat(np.nan_to_num(known), edges[:-1])
        means = (totals + unknown_slots * forecast.clip(self._low, self._high)) / spans
        room_kw = self._grid.rooms_at_kw(means, self._applies[self._slot + edges[:-1]], rows)
        return room_kw * (spans * self._env.system.slot_hours)
