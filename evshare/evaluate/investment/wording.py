"""A `Sizing` in words and plain tables. It leads with what a controller that cannot see the future saves."""

from collections.abc import Iterator

import numpy as np

from evshare.errors import some
from evshare.evaluate.investment.equipment import SIZES
from evshare.evaluate.investment.findings import Findings
from evshare.evaluate.scoring.quantities import Rows, column_heading, money, percent, tenths
from evshare.evaluate.scoring.text import aligned, heading

FORMATS = {"delivered": lambda share: percent(share, 2), "excess_kwh": tenths, "lost_load_kwh": tenths}


def title(sizing: Findings) -> str:
    return heading(sizing.study.equipment.scenario, sizing.episodes)


def answer(sizing: Findings) -> Iterator[str]:
    (none, built), currency = (sizing.yearly.loc[row] for row in ("none", "built")), sizing.scenario.currency
    served = f"Vehicles get {percent(built.get('delivered'), 2)} of the energy that they ask for"
    if not sizing.best.any():
        yield "Nothing pays at these prices, even with the future known."
        yield from [f"{served}."] * ("delivered" in built)
        return
    saving, years = sizing.saving, sizing.payback_years
    yield (
        f"Under adaptive, the equipment {'lowers' if saving >= 0 else 'raises'} the bill by {money(abs(saving))} "
        f"{currency} a year. It costs {money(sizing.investment)}, "
        + ("which the bill never pays back." if years is None else f"and pays back in {years:,.1f} years.")
    )
    if "delivered" in built:
        yield f"{served}, against {percent(none['delivered'], 2)} without it."
    words = f"After its annuity of {money(built['annuity'])}"
    if more := round(built["wear_and_penalties"] - none["wear_and_penalties"], 2):
        words += f", and {money(abs(more))} {'more' if more > 0 else 'less'} in wear and penalties"
    gain = none["total"] - built["total"]
    yield f"{words}, the stations are {money(abs(gain))} a year {'better' if gain >= 0 else 'worse'} off."


def on_the_optimum(sizing: Findings) -> Iterator[str]:
    if not sizing.best.any():
        return
    yield f"The sizes are the best with the future known, when a year costs {money(sizing.optimum_cost)} in total."
    for key, is_capped in zip(
        SIZES, (sizing.best >= sizing.study.equipment.caps) & (sizing.best > 0), strict=True
    ):
        if is_capped.any():
            yield f"{key} is at its cap at {some(list(np.compress(is_capped, sizing.scenario.names)))}."


def on_flatness(sizing: Findings) -> Iterator[str]:
    least = sizing.optimum_cost
    for key, noun in zip(SIZES, ("batteries", "PV"), strict=True):
        if key in sizing.flatness:
            more = round(sizing.flatness[key][0.5] - least, 2)
            share = f" ({percent(abs(more) / least)})" if round(least, 2) > 0 else ""
            change = f"{money(abs(more))}{share} {'less' if more < 0 else 'more'}"
            yield f"With half the {noun} and the future known, a year costs {change}."


def size_rows(sizing: Findings) -> Rows:
    """Of the equipment that had a price."""
    shown = [("battery_kwh", "battery_kw"), ("pv_kw",)]
    keys = [
        key
        for own, is_sized in zip(shown, sizing.study.equipment.is_sized, strict=True)
        for key in own * int(is_sized)
    ]
    table = sizing.sizes[[*keys, "investment"]]
    return [
        ["station", *(column_heading(key).replace("pv", "PV") for key in table.columns)],
        *([name, *map(money, row)] for name, *row in table.itertuples()),
    ]


def yearly_rows(sizing: Findings) -> Rows:
    table = sizing.yearly if sizing.best.any() else sizing.yearly.loc[["none"]]
    return [
        ["a year under adaptive", *map(column_heading, table.columns)],
        *(
            [str(name), *(FORMATS.get(key, money)(row[key]) for key in table.columns)]
            for name, row in table.iterrows()
        ),
    ]


def describe(sizing: Findings) -> str:
    blocks = [
        "\n".join([title(sizing), *answer(sizing)]),
        *[aligned(size_rows(sizing))] * bool(sizing.best.any()),
        aligned(yearly_rows(sizing)),
        "\n".join(on_the_optimum(sizing)),
        "\n".join(sizing.notes),
    ]
    return "\n\n".join(filter(None, blocks))
