"""How far and how finely a plan looks, and how often it is made. All follow the stays."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Ints

SHORTEST_HOURS, LONGEST_HOURS = 24.0, 168.0  # of a horizon: prices and PV repeat daily, and tariffs weekly
STAY_HOURS = 4.0  # stands for the stays where none has been seen


class Pace(NamedTuple):
    """In slots."""

    stay: float  # the median
    horizon: int  # covers nine stays in ten
    longest_step: int  # about a twelfth of the horizon
    even_step: int  # of a plan for the coming days: about a quarter of a stay
    replan: int  # about a twelfth of a stay, from ten minutes to an hour

    @classmethod
    def of(cls, stay_slots: Ints, slot_hours: float) -> "Pace":
        """Hours are rounded to powers of two, so that steps keep to the clock."""
        stay_h, long_h = np.percentile(stay_slots * slot_hours if len(stay_slots) else STAY_HOURS, [50, 90])
        horizon_h = np.clip(long_h, SHORTEST_HOURS, LONGEST_HOURS)
        longest_h = 2 ** np.floor(np.log2(horizon_h / 12))
        even_h = np.clip(2 ** np.round(np.log2(stay_h / 4)), 0.25, longest_h)
        replan_h = np.clip(2 ** np.round(np.log2(stay_h / 12)), 1 / 6, 1)
        slots = (max(round(hours / slot_hours), 1) for hours in (horizon_h, longest_h, even_h, replan_h))
        return cls(stay_h / slot_hours, *slots)
