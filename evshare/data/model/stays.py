"""Vehicles on the slots: which charger each holds and when, what it requests, and what its driver stated."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.tuples import ABSENT, Extended


class _Stays(NamedTuple):
    station: Ints
    charger: Ints  # numbered over the whole community, station by station
    first: Ints
    stop: Ints
    kwh: Floats  # the request


class Stays(Extended, _Stays):
    """The vehicles on the slots, as arrays with an entry for each, sorted by `first`.

    A vehicle is at `charger` of `station` in the slots from `first` up to `stop`, and requests `kwh`. The fields
    `stated_stop`, `stated_kwh` and `max_kw` are None unless some vehicle of the scenario has them, and are no part of
    the tuple.
    """

    stated_stop: Ints = ABSENT
    stated_kwh: Floats = ABSENT
    max_kw: Floats = ABSENT

    def only(self, members: np.ndarray) -> "Stays":
        return Stays(**{key: column[members] for key, column in self._asdict().items()})

    def since(self, slot: int) -> "Stays":
        """With slots counted from that one."""
        times = {key: getattr(self, key) for key in ("first", "stop", "stated_stop")}
        return self._replace(**{key: slots - slot for key, slots in times.items() if slots is not None})

    def cut(self, first: int, stop: int) -> "Stays":
        """Those present in slots `first` up to `stop`, counted from `first`. A cut request is shared by time.

        So is a stated one, over the stated stay.
        """
        here = self.only((self.first < stop) & (self.stop > first) & (first < stop))
        low, cut = np.maximum(here.first, first), {}
        for end_key, kwh_key in (("stop", "kwh"), ("stated_stop", "stated_kwh")):
            if (end := getattr(here, end_key)) is not None:
                high = np.clip(end, low, stop)
                cut[kwh_key] = getattr(here, kwh_key) * ((high - low) / (end - here.first))
                cut[end_key] = np.maximum(high, low + 1)
        return here._replace(first=low, **cut).since(first)

    def known_at(self, slot: int) -> "Stays":
        """For those that have not left by then, the statement stands in for the truth. One that has outstayed
        its statement is expected to leave after that slot."""
        if self.stated_stop is None:
            return self
        has_left = self.stop <= slot
        return self._replace(
            stop=np.where(has_left, self.stop, np.maximum(self.stated_stop, slot + 1)),
            kwh=np.where(has_left, self.kwh, self.stated_kwh),
        )
