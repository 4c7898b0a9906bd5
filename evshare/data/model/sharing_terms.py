"""How stations share energy: over private links or over the public grid, and at what price."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from evshare.data.model.checked import HasSeries, listed
from evshare.data.model.declared import FORMAT_4, Choices, PriceSeries, UnitCost
from evshare.errors import EvshareError, check_whole, suggest

MID_MARKET, RATIO, AUCTION = NAMED_RULES = ("mid-market", "supply-demand-ratio", "auction")
AGREED = "agreed"  # the rule where `price` is a number or a series


@dataclass(frozen=True, eq=False)
class Sharing(HasSeries):
    """With `over="grid"` there are no links: the stations' meters are netted in each slot, for a `fee` per kWh.

    `communities` gives each station a number, and only those with the same one are netted. By default all are.

    `price` is what the seller of a shared kWh earns: "mid-market", "supply-demand-ratio", an agreed number or series,
    or, over the grid, "auction", in which the action names each station's price.
    """

    over: Annotated[str, Choices(("links", "grid"))] = "links"
    fee: UnitCost = 0.0
    communities: Sequence[int] = ()
    price: PriceSeries = field(default=MID_MARKET, metadata=FORMAT_4)

    def __post_init__(self, _placed: tuple[int, float] | None) -> None:
        self._set("_placed", _placed)
        self._check_fields()
        numbers = listed("communities", self.communities)
        self._set("communities", tuple(check_whole("communities", number) for number in numbers))
        for key in ("fee", "communities"):
            if getattr(self, key) and self.over != "grid":
                raise EvshareError(f'{key} is for sharing over the grid. Set over = "grid", or leave it out.')
        if self.rule == AUCTION and self.over != "grid":
            raise EvshareError(
                'The auction is for sharing over the grid. Set over = "grid", or choose another price.'
            )

    def _series(self, key: str, low: float, high: float) -> None:
        if not isinstance(self.price, str):
            super()._series(key, low, high)
        elif self.price not in NAMED_RULES:
            raise EvshareError(
                f"Unknown price {self.price!r}. {suggest(self.price, NAMED_RULES)} An agreed price is a number "
                "without quotes, or a series."
            )

    @property
    def rule(self) -> str:
        return self.price if isinstance(self.price, str) else AGREED

    def _values(self) -> tuple[object, ...]:
        price = self.price.tobytes() if isinstance(self.price, np.ndarray) else self.price
        return self.over, self.fee, self.communities, price

    def __repr__(self) -> str:
        price = "" if self.rule == MID_MARKET else f", price={self.price!r}"
        return f"Sharing(over={self.over!r}, fee={self.fee!r}, communities={self.communities!r}{price})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sharing) and self._values() == other._values()

    def __hash__(self) -> int:
        return hash(self._values())
