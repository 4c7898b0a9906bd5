"""What the optimum says of the shared grid: the stations' local prices, and the worth of more room."""

from typing import NamedTuple

from evshare.arrays import Flags, Floats


class LimitValues(NamedTuple):
    """Of one episode. A limit has two sides: import, and then export."""

    local_prices: Floats  # [slot, station]: what one more kWh of demand there would cost the community
    per_kw: (
        Floats  # [limit, side]: what 1 kW more of it in every slot would save; NaN where it has no such side
    )
    is_exact: Flags  # [limit, side]: or else it would save at most that
