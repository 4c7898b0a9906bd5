"""A limit that stations share: a transformer, a group contract, or one station's flexible connection."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated

from evshare.data.model.checked import HasSeries, blaming, listed
from evshare.data.model.declared import Penalty, PowerSeries, Range, SignedPowerSeries
from evshare.data.model.tariff_rules import Days, Hours, Timed
from evshare.errors import EvshareError

MOST_NOTICE_HOURS = 1e6


@dataclass(frozen=True, eq=False)
class Limit(HasSeries, Timed):
    """Bounds the sum of the meters of some `stations`, by default all. Nothing enforces it: the excess has a price.

    `import_kw` and `export_kw` are numbers or series, and None or `inf` is no limit. `background`, in kW, is other
    customers' load behind the limit, and is negative where they feed in. It takes its part first:

        room in = max(import_kw − background, 0)        room out = max(export_kw + background, 0)

    With `months`, `days` or `hours`, which are a tariff's filters, the limit applies only then. Each kWh of excess
    costs `excess_cost`, by default 20 × the median buy price. A series of limits is known `notice_hours` ahead, and the
    background only up to the present slot.
    """

    name: str
    stations: Sequence[str] | None = None
    import_kw: PowerSeries | None = field(default=None, repr=False)
    export_kw: PowerSeries | None = field(default=None, repr=False)
    background: SignedPowerSeries = field(default=0.0, repr=False)
    excess_cost: Penalty | None = None
    notice_hours: Annotated[float, Range(0, MOST_NOTICE_HOURS)] = 0.0
    months: Sequence[int] | None = None
    days: Days = "all"
    hours: Hours = None

    def __post_init__(self, _placed: tuple[int, float] | None) -> None:
        self._set("_placed", _placed)
        self._check_name("limit")
        self._unlimited_as_none("import_kw", "export_kw")
        with blaming(f"Limit {self.name!r}"):
            Timed.__post_init__(self)
            if self.import_kw is None and self.export_kw is None:
                raise EvshareError("it limits nothing. Give it import_kw, export_kw or both.")
            if self.stations is not None:
                self._set("stations", _station_names(self.stations))

    @property
    def is_timed(self) -> bool:
        return self.months is not None or self.days != "all" or self.hours is not None


def _station_names(given: Sequence[str]) -> tuple[str, ...]:
    names = listed("stations", given)
    if not names or not all(isinstance(name, str) for name in names):
        raise EvshareError(f"stations must list stations' names, not {given!r:.60}. For all, leave it out.")
    if len(set(names)) < len(names):
        raise EvshareError(f"stations lists {max(names, key=names.count)!r} twice. Keep one.")
    return tuple(map(str, names))
