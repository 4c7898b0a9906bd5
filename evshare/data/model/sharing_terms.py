"""How stations share energy: over private links, or over the public grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from evshare.data.model.checked import Immutable, listed
from evshare.data.model.declared import Choices, UnitCost
from evshare.errors import EvshareError, check_whole


@dataclass(frozen=True)
class Sharing(Immutable):
    """With `over="grid"` there are no links: the stations' meters are netted in each slot, for a `fee` per kWh.

    `communities` gives each station a number, and only those with the same one are netted. By default all are.
    """

    over: Annotated[str, Choices(("links", "grid"))] = "links"
    fee: UnitCost = 0.0
    communities: Sequence[int] = ()

    def __post_init__(self) -> None:
        self._check_fields()
        numbers = listed("communities", self.communities)
        self._set("communities", tuple(check_whole("communities", number) for number in numbers))
        for key in ("fee", "communities"):
            if getattr(self, key) and self.over != "grid":
                raise EvshareError(f'{key} is for sharing over the grid. Set over = "grid", or leave it out.')
