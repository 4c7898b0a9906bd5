"""Keeps time where it is when a copy of a scenario is cut into other slots or episodes."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from evshare.arrays import Floats
from evshare.data.model.checked import HasSeries
from evshare.errors import EvshareError

Part = TypeVar("Part", bound=HasSeries)
Spans = tuple[tuple[float, float], ...]  # from and to, in minutes since the first slot
ROUNDING = 1e-9  # of a slot or an episode


class Cut(NamedTuple):
    """How a scenario's time is cut up. `dataclasses.replace` hands it on, so a copy sees what changed."""

    slot_minutes: float
    slots: int
    episode_minutes: float
    dropped_episodes: tuple[int, ...]
    gaps: Spans  # what no episode may touch

    @property
    def minutes(self) -> float:
        return self.slots * self.slot_minutes

    def slots_of(self, slot_minutes: float) -> int:
        """How many whole slots of another length fit."""
        if slots := int(self.minutes / slot_minutes + ROUNDING):
            return slots
        raise EvshareError(
            f"slot_minutes is {slot_minutes:g}, but the data lasts {self.minutes:g} minutes. Use shorter slots."
        )


def is_on(part: HasSeries, cut: Cut, slot_minutes: float) -> bool:
    """Whether a part's series are on the slots of `cut`, and not already on slots of `slot_minutes`."""
    known = part.stamps[0].slot_minutes if part.stamps else part.known_slot_minutes()
    return known != slot_minutes and any(len(values) == cut.slots for values in part.series().values())


def resampled(part: Part, cut: Cut, slot_minutes: float) -> Part:
    """Time-weighted means over slots of another length, which conserves energy."""
    edges = np.arange(cut.slots_of(slot_minutes) + 1) * slot_minutes / cut.slot_minutes  # in old slots
    pieces = np.union1d(edges, np.arange(cut.slots)).clip(max=edges[-1])
    old = pieces[:-1].astype(int).clip(max=cut.slots - 1)
    firsts, lengths = np.searchsorted(pieces, edges[:-1]), np.diff(pieces)

    def means(values: Floats) -> Floats:
        mean = np.add.reduceat(values[old] * lengths, firsts) / np.diff(edges)
        return mean.clip(values.min(), values.max())  # rounding must not cross a bound that the values kept

    series = {key: means(values) for key, values in part.series().items() if len(values) == cut.slots}
    return replace(part, **series, _placed=None)  # type: ignore[arg-type]


def resampling_note(cut: Cut, slot_minutes: float) -> str:
    left = cut.minutes - cut.slots_of(slot_minutes) * slot_minutes
    return (
        f"The data was resampled from {cut.slot_minutes:g}-minute to {slot_minutes:g}-minute slots: energy is "
        "conserved, and prices are weighted by time."
    ) + f" The last {left:g} minutes fill no slot, and are left out." * (left > ROUNDING * slot_minutes)


def place(parts: dict[str, HasSeries], slots: int, slot_minutes: float) -> str | None:
    """Let parts remember their slots, which plain arrays do not state. Returns a note if one had others before."""
    misread = None
    for owner, part in parts.items():
        if (known := part.known_slot_minutes()) is None:
            part._set("_placed", (slots, slot_minutes))
        elif known != slot_minutes:
            misread = misread or (
                f"Series that had {known:g}-minute slots in another scenario, first those of {owner}, are read as "
                f"{slot_minutes:g}-minute slots, which changes how long they last. To resample them, use "
                f"dataclasses.replace(that scenario, slot_minutes={slot_minutes:g})."
            )
    return misread


def episodes_touching(gaps: Spans, episode_minutes: float, episodes: int) -> tuple[int, ...]:
    touched = np.zeros(episodes, bool)
    for low, high in np.reshape(gaps, (-1, 2)) / episode_minutes:
        touched[max(int(low + ROUNDING), 0) : int(np.ceil(high - ROUNDING))] = True
    return tuple(np.flatnonzero(touched).tolist())
