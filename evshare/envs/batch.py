"""All that the compiled step reads and changes, for a batch of environments."""

from typing import NamedTuple

from evshare.arrays import Floats, Ints
from evshare.envs.network import Network

# Columns of `Batch.cursor`: the row of the present slot in `inputs` and `templates`, its number in the
# episode, the episode's first slot in the whole series, and the next row of `stays`.
ROW, SLOT, FIRST_SLOT, NEXT_STAY, CURSOR_COLUMNS = range(5)


class Batch(NamedTuple):
    """The vectors in `inputs`, `state` and `actions` hold the fields of their tables, starting at `at`."""

    params: Floats  # [station, column]
    network: Network
    grid: Floats  # [row of the shared grid, column]; `devices.shared_grid` names the columns
    peak_prices: Floats  # [environment, demand charge]: per kW of the peak that is being billed
    month_prices: Floats  # [environment, month of its episode, demand charge]; only with bills by the month
    stays: Floats  # [stay, column of `Stays`]
    observed: Floats  # [entry, (place in the state, scale, whether logarithmic)]
    at: Ints
    slot_hours: float
    episode_slots: int
    auto_sharing: bool
    by_station: bool  # whether the action has one charging entry for each station
    inputs: Floats  # [row, entry]
    templates: Floats  # [row, entry]: the observation, as far as no action changes it
    cursor: Ints  # [environment, column]
    state: Floats  # [environment, entry]
    actions: Floats  # [environment, entry]

    def part(self, envs: slice) -> "Batch":
        """Some of the environments, in the same memory. The state must be stored environment by environment."""
        own = ("peak_prices", "month_prices", "cursor", "state", "actions")
        return self._replace(**{key: getattr(self, key)[envs] for key in own})
