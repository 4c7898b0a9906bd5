"""A quantity over intervals of time, as a reader returns it, and its mean over slots."""

from dataclasses import dataclass, field, replace

import numpy as np

from evshare.arrays import Floats
from evshare.data.reading.zones import moment


@dataclass(frozen=True, eq=False)
class Measured:
    """Ascending intervals that do not overlap, in Unix seconds. The value is constant over each."""

    start_s: Floats
    end_s: Floats
    values: Floats
    quantity: str  # the unit of `values`
    zone: str | None = None  # the local zone of the place, if known
    typical_year: bool = False
    currency: str | None = None
    facts: dict[str, str] = field(default_factory=dict)  # how the file was understood
    notes: tuple[str, ...] = ()  # what was assumed, skipped or repaired

    def noted(self, note: str) -> "Measured":
        return replace(self, notes=(*self.notes, note))

    def span(self) -> str:
        return f"{moment(self.start_s[0])} to {moment(self.end_s[-1])}"

    def gaps(self) -> Floats:
        """[gap, 2]: the start and end of each stretch with no value."""
        between = np.column_stack([self.end_s[:-1], self.start_s[1:]])
        return between[between[:, 1] > between[:, 0]]

    def slot_means(self, edges_s: Floats) -> Floats:
        """Time-weighted means between `edges_s`, which conserves energy. A gap takes the mean of its two sides."""
        cuts = np.unique(np.concatenate([edges_s, self.start_s, self.end_s]).clip(edges_s[0], edges_s[-1]))
        k = (np.searchsorted(self.start_s, cuts[:-1], "right") - 1).clip(min=0)
        following = self.values[(k + 1).clip(max=len(self.values) - 1)]
        values = np.where(cuts[:-1] < self.end_s[k], self.values[k], (self.values[k] + following) / 2)
        slot = np.searchsorted(edges_s, cuts[:-1], "right") - 1
        shares = np.diff(cuts) / np.diff(edges_s)[slot]
        return np.bincount(slot, values * shares, len(edges_s) - 1).astype(float)
