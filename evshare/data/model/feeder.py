"""The distribution network along which the stations lie."""

from dataclasses import dataclass, field
from typing import Annotated

from evshare.data.model.checked import HasSeries, blaming
from evshare.data.model.declared import Penalty, Range, Series
from evshare.data.model.lines import BUILT_IN_KV, Lines
from evshare.errors import EvshareError

MOST_LOAD_SHARE = 1e6
PerUnit = Annotated[float, Range(0, 2)]


@dataclass(frozen=True, eq=False)
class Feeder(HasSeries):
    """A balanced radial network at `kv`, between phases. Its voltages, from `min_pu` to `max_pu`, limit the stations.

    `lines` is "ieee33", the path of a CSV file, or rows. Each has `from`, `to`, `r_ohm`, `x_ohm`, and the `load_kw` and
    `load_kvar` at its far end. A line with a `rating_kw` is also a limit on the stations beyond it. `load_share`, a
    number or a series, scales the loads. Each kWh of excess costs `excess_cost`, by default 20 × the median buy price.
    """

    lines: Lines = field(repr=False)
    kv: Annotated[float, Range(0, 2000, above=True)] = None  # type: ignore[assignment]
    load_share: Annotated[Series, Range(0, MOST_LOAD_SHARE)] = field(default=1.0, repr=False)
    min_pu: PerUnit = 0.95
    max_pu: PerUnit = 1.05
    excess_cost: Penalty | None = None

    def __post_init__(self, _placed: tuple[int, float] | None) -> None:
        self._set("_placed", _placed)
        with blaming("feeder"):
            if self.kv is None:
                if not isinstance(self.lines, str) or self.lines not in BUILT_IN_KV:
                    raise EvshareError("kv is missing. Give the voltage between phases, such as 0.4 or 11.")
                self._set("kv", BUILT_IN_KV[self.lines])
            self._set("lines", Lines.of(self.lines))
            self._check_fields()
            if self.min_pu >= self.max_pu:
                raise EvshareError(f"max_pu ({self.max_pu:g}) must be above min_pu ({self.min_pu:g}).")
