"""The terms on which stations use the grid."""

from typing import NamedTuple

from evshare.arrays import Floats


class Terms(NamedTuple):
    """Each station's prices and limits, as [slot, station]; or as [station], for one slot.

    The step, the planners and the controllers all read them from here. A price that is not known yet is NaN.
    """

    buy: Floats  # per kWh
    sell: Floats
    import_kwh: Floats  # in a slot; infinite where there is no limit
    export_kwh: Floats

    def at(self, slots: object) -> "Terms":
        """The rows of a slot, a slice or an array of slots."""
        return Terms(*(table[slots] for table in self))  # type: ignore[call-overload]
