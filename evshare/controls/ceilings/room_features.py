"""What an agent observes of a shared grid. However many rows it has, a station has the same few features.

Each is the spare room of the tightest row that covers the station, if the meters were x, in the sizes of that row:

    min over those rows r of (room_r − Σ_j w_rj x_j) / Σ_j |w_rj| size_j
"""

import numpy as np

from evshare.arrays import Floats
from evshare.compiling import borrowing
from evshare.controls.ceilings.profile import NO_ROOM_LIMIT, ROOM_HOURS, Records
from evshare.envs.batch import Batch
from evshare.envs.devices.shared_grid import ROOM_KW, SIDE, WEIGHTS

NAMES = (
    *(
        "import_room",
        "import_room_less_firm",
        "import_room_less_even",
        "export_room",
        "export_room_less_firm",
    ),
    *(f"{side}_room+{hours}h" for side in ("import", "export") for hours in ROOM_HOURS),
)
IMPORT, IMPORT_LESS_FIRM, IMPORT_LESS_EVEN, EXPORT, EXPORT_LESS_FIRM, AHEAD = range(6)
COUNT = len(NAMES)


@borrowing
def fill(
    batch: Batch, inputs: Floats, usual: Records, firm_kwh: Floats, even_kwh: Floats, found: Floats
) -> None:
    """`found` is [station, feature]. `firm_kwh` is net demand with the charging that cannot wait."""
    grid, n = batch.grid, len(usual)
    for i in range(n):
        for k in range(COUNT):
            found[i, k] = NO_ROOM_LIMIT if k < AHEAD else usual[i].rooms_ahead[k - AHEAD]
    for row in range(len(grid)):
        room_kwh, size = inputs[batch.at[ROOM_KW] + row] * batch.slot_hours, 0.0
        if room_kwh == np.inf:
            continue
        firm = even = 0.0
        for i in range(n):
            weight = grid[row, WEIGHTS + i]
            size += abs(weight) * usual[i].size_kwh
            firm, even = firm + weight * firm_kwh[i], even + weight * even_kwh[i]
        first = IMPORT if grid[row, SIDE] > 0 else EXPORT
        whole, less_firm, less_even = room_kwh / size, (room_kwh - firm) / size, (room_kwh - even) / size
        for i in range(n):
            if grid[row, WEIGHTS + i]:
                found[i, first] = min(found[i, first], whole)
                found[i, first + 1] = min(found[i, first + 1], less_firm)
                if first == IMPORT:
                    found[i, IMPORT_LESS_EVEN] = min(found[i, IMPORT_LESS_EVEN], less_even)
