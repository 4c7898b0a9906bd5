"""The distribution network along which the stations lie."""

from dataclasses import dataclass, field
from typing import Annotated, Any

from evshare.data.model.checked import HasSeries, blaming
from evshare.data.model.declared import FORMAT_4, Penalty, Range, Series
from evshare.data.model.line_table import BUILT_IN_KV
from evshare.data.model.lines import Lines
from evshare.data.model.pandapower_net import read_net
from evshare.errors import EvshareError, check_choice

MOST_LOAD_SHARE = 1e6
PerUnit = Annotated[float, Range(0, 2)]


@dataclass(frozen=True, eq=False)
class Feeder(HasSeries):
    """A balanced radial network at `kv`, between phases. Its voltages, from `min_pu` to `max_pu`, limit the stations.

    `lines` is "ieee33", the path of a table, a list of dicts, a dict of columns or a DataFrame. Each line runs away
    from the root, and has `from`, `to`, `r_ohm` and `x_ohm`. It may have the `load_kw` and `load_kvar` at its far end,
    and a `rating_kw`, which makes it a limit on the stations beyond it.

    The root is held at `root_pu`. `load_share`, a number or a series, scales the loads. Each kWh of excess costs
    `excess_cost`, by default 20 × the median buy price.
    """

    lines: Lines | Any = field(repr=False)
    kv: Annotated[float, Range(0, 2000, above=True)] = None  # type: ignore[assignment]
    load_share: Annotated[Series, Range(0, MOST_LOAD_SHARE)] = field(default=1.0, repr=False)
    min_pu: PerUnit = 0.95
    max_pu: PerUnit = 1.05
    excess_cost: Penalty | None = None
    root_pu: Annotated[float, Range(0.5, 2)] = field(default=1.0, metadata=FORMAT_4)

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

    @classmethod
    def from_pandapower(
        cls, net: Any, *, ext_grid: int | None = None, rated: str = "transformers", **options: Any
    ) -> "Feeder":
        """The radial network that an `ext_grid` feeds, whose buses keep their indices. `options` are `Feeder`'s.

        Transformers and closed switches between buses become lines, and all impedances are referred to one voltage.
        Static generators are negative loads. A warning and `scenario.notes` say what was left out.

        `rated` says whose ratings become limits: "transformers", "all" or "none". Each adds two rows to every program.
        """
        with blaming("pandapower net"):
            for key in options:
                check_choice("option", key, ("load_share", "min_pu", "max_pu", "excess_cost", "root_pu"))
            read = read_net(net, ext_grid, rated)
        return cls(**read | options)
