"""The terms on which stations use the grid."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Floats


class Terms(NamedTuple):
    """Each station's prices and limits, as [slot, station]; or as [station], for one slot.

    The step, the planners and the controllers all read them from here. A price that is not known yet is NaN.
    """

    buy: Floats  # per kWh
    sell: Floats
    import_kwh: Floats  # in a slot; infinite where there is no limit
    export_kwh: Floats

    @property
    def has_limits(self) -> bool:
        return bool(np.isfinite(self.import_kwh).any() or np.isfinite(self.export_kwh).any())

    def unpriced(self) -> "Terms":
        """With no price known, for a plan that goes by its forecast."""
        unknown = np.broadcast_to(np.nan, self.buy.shape)
        return self._replace(buy=unknown, sell=unknown)

    def at(self, index: object) -> "Terms":
        """A part of each table, by any index of NumPy's."""
        return Terms(*(table[index] for table in self))  # type: ignore[call-overload]
