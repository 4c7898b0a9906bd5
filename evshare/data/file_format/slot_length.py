"""How the intervals of a scenario's files fit its slots."""

import numpy as np

from evshare.arrays import Floats
from evshare.data.reading.measured import Measured

USUAL_SLOT_MINUTES = (10.0, 15.0, 5.0)  # the default first
SLACK_S = 1e-3


def fitting_slot_minutes(files: list[Measured], first_s: float, last_s: float) -> float | None:
    """The first usual length at which each interval of every file lies within a slot, or fills whole slots."""

    def nests(each: Measured, slot_s: float) -> bool:
        inside = (each.end_s > first_s) & (each.start_s < last_s)
        starts, ends = ((times_s[inside] - first_s) / slot_s for times_s in (each.start_s, each.end_s))
        starts, slack = starts.clip(min=0), SLACK_S / slot_s
        ends = ends.clip(max=np.floor((last_s - first_s) / slot_s + slack))
        within = ends <= np.floor(starts + slack) + 1 + slack
        fills = np.maximum(abs(starts - starts.round()), abs(ends - ends.round())) < slack
        return bool(np.all(within | fills))

    lengths = (minutes for minutes in USUAL_SLOT_MINUTES if last_s - first_s >= 60 * minutes)
    return next((minutes for minutes in lengths if all(nests(each, 60 * minutes) for each in files)), None)


def mixing_note(file: Measured, edges_s: Floats) -> str | None:
    """Where a file's value changes inside a slot. Stations then seem to share energy that never met in time."""
    slot_s, changes_s = edges_s[1] - edges_s[0], file.start_s[1:][np.diff(file.values) != 0]
    since_s = changes_s[(changes_s > edges_s[0]) & (changes_s < edges_s[-1])] - edges_s[0]
    mixed = np.unique(since_s[(since_s + SLACK_S) % slot_s > 2 * SLACK_S] // slot_s)
    if not len(mixed):
        return None
    step_s = np.gcd.reduce(since_s.round().astype(np.int64))
    fix = f" slot_minutes = {step_s / 60:g} keeps them apart." * bool(step_s and step_s % 60 == 0)
    slots = f"{len(mixed):,} of {len(edges_s) - 1:,} slots of {slot_s / 60:g} minutes"
    return f"{slots} take the mean of unequal values.{fix}"
