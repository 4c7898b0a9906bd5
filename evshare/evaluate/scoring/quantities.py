"""Each cost component and each score, described once. Tables, figures, bills and files follow from this.

One that is not listed here, such as a user's device brings, is described by its name and its unit.
"""

import re
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from evshare.envs.looks import spare_looks
from evshare.evaluate.scoring.audit import VIOLATIONS

Rows = list[list[str]]  # of a table in words; the first row is the header


def percent(share: float | None, digits: int = 1) -> str:
    return "-" if share is None or np.isnan(share) else f"{round(100 * share, digits) + 0:.{digits}f}%"


def money(amount: float) -> str:
    return f"{round(amount, 2) + 0:,.2f}"


def tenths(amount: float) -> str:
    return f"{round(amount, 1) + 0:,.1f}"


def per_unit(voltage: float) -> str:
    return f"{voltage:.4f}"


def mean_count(count: float) -> str:
    """Over seeds, it need not be whole."""
    return f"{count:,.2f}".rstrip("0").rstrip(".")


class Component(NamedTuple):
    label: str  # in figures
    colour: str
    billed: bool = False  # paid in money, but for any carbon price in it
    needs: str = ""  # tables can leave it out where the scenario has none of this; see `Tables.lacks`


class Score(NamedTuple):
    text: Callable[[Any], str] = tenths
    over_runs: Callable[[Any], Any] | None = None  # by default, summed over episodes and averaged over seeds
    heading: str = ""  # by default, its key in words
    needs: str = ""


# In the order in which figures stack them.
COMPONENTS = {
    "grid": Component("energy", "#332288", billed=True),
    "demand_charge": Component("demand charges", "#DDCC77", billed=True),
    "battery": Component("wear", "#88CCEE", needs="battery"),
    "unmet": Component("unmet charging", "#CC6677"),
    "shedding": Component("shedding", "#44AA99", needs="flexible demand"),
    "lost_load": Component("lost load", "#882255", needs="demand"),
    "sharing": Component("sharing fees", "#117733", billed=True, needs="sharing"),
    "vehicle_wear": Component("vehicles' wear", "#AA4499"),
    "excess": Component("excess", "#EE7733"),
    # No row of `station_costs`: it is the adjusted cost less the total.
    "stored_credit": Component("stored energy", "#D5D5D5"),
}
BILLED = [name for name, component in COMPONENTS.items() if component.billed]

TRAFFIC = ("rounds", "messages")  # of a market that is not central
_BY_UNIT = {
    "cost": Score(money),
    "kwh": Score(),
    "kg": Score(),
    "kw": Score(over_runs=max),
    "violations": Score(str, sum),
}
# In the order of `summary`.
SCORES = {
    "total_cost": Score(money, heading="total"),
    "adjusted_cost": Score(money, heading="adjusted"),
    "shared_kwh": Score("{:,.0f}".format, needs="sharing"),
    **dict.fromkeys(TRAFFIC, Score("{:,.0f}".format)),
    "seconds": Score("{:.2f}".format),
    **dict.fromkeys(("saving", "gap", "captured"), Score(percent)),
    **dict.fromkeys(("excess_kwh", "excess_hours"), Score()),
    "excess_cost": Score(money),
    "min_voltage_pu": Score(per_unit, min, "min voltage"),
    "max_voltage_pu": Score(per_unit, max, "max voltage"),
    "feeder_losses_kwh": Score(),
    **dict.fromkeys(("requested_kwh", "delivered_kwh"), Score()),
    **dict.fromkeys(("vehicles", "vehicles_short"), Score(mean_count)),
    "short_of_uncontrolled_kwh": Score(),
    "peak_kw": Score(over_runs=max),
    **dict.fromkeys(("carbon_kg", "curtailed_kwh"), Score()),
    "lost_load_kwh": Score(needs="demand"),
    **dict.fromkeys(("demand_charge_cost", "unmet_cost", "lost_load_cost"), Score(money)),
    "lent_kwh": Score(),
    **dict.fromkeys(("vehicle_wear_cost", "carbon_cost"), Score(money)),
    **dict.fromkeys((*VIOLATIONS, "projected_slots"), Score(str, sum)),
    "max_shed_ratio": Score("{:.4f}".format, max, "max shed", "flexible demand"),
    "keeps_shed_limit": Score(lambda kept: "kept" if kept else "BROKEN", all, "promise", "flexible demand"),
    "sees_future": Score(str, any),
    # These are worked out for tables only.
    **dict.fromkeys(("delivered", "projected"), Score(percent)),
    **dict.fromkeys(("violations", "promises"), Score(str)),
}


def described_scores(keys: Collection[str]) -> dict[str, Score]:
    """In order. An unlisted score without a known unit is left out: nothing tells how its runs add up."""
    listed = {key: score for key, score in SCORES.items() if key in keys}
    units = {key: key.rpartition("_")[2] for key in keys if key not in SCORES}
    return listed | {key: _BY_UNIT[unit] for key, unit in units.items() if unit in _BY_UNIT}


def described_components(names: Collection[str]) -> dict[str, Component]:
    """In the order of stacking."""
    listed = {name: component for name, component in COMPONENTS.items() if name in names}
    taken = ["sum", *(component.label for component in COMPONENTS.values())]
    others = spare_looks([name for name in names if name not in COMPONENTS], taken)
    return listed | {name: Component(*look) for name, look in others.items()}


def column_heading(key: str) -> str:
    words = re.sub(r"_kw(h?)$", r" kW\1", key).replace("_", " ")
    return SCORES.get(key, Score()).heading or words
