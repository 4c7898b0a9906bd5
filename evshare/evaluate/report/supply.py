"""Who supplies whom: the energy that links carried, and its picture."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch
from scipy import sparse

from evshare.arrays import Floats, Ints
from evshare.evaluate.report.style import OTHER_COLOURS, ColumnFigure, short
from evshare.evaluate.scoring.tables import Tables

MOST_TRADERS = 30
MOST_ARROWS = 60
MOST_LABELLED = 4  # stations, up to which each arrow has its amount
BEND = 0.16  # keeps apart the two arrows of a link
LABEL_AT = (
    0.32  # of the way from the seller: in the middle, crossing and opposed arrows would share the place
)
PLACES = {2: [-1.2, 1.2], 3: [0.9j, 1.2 - 0.9j, -1.2 - 0.9j], 4: [-1.2 + 1j, 1.2 + 1j, 1.2 - 1j, -1.2 - 1j]}
SELLER, BUYER = OTHER_COLOURS[1:3]


def supplied_kwh(result: Tables, policies: list[str]) -> tuple[Ints, dict[str, Floats]]:
    """The busiest stations, and for each policy [seller, buyer] among them."""
    ends, shape = result.system.network.ends.T, (result.system.stations,) * 2
    pairs = ends[::-1].ravel(), ends.ravel()  # sellers and buyers, in the order of `link_kwh`
    carried = {p: sparse.csr_array((result.total(p, "link_kwh").ravel(), pairs), shape) for p in policies}
    volume: Any = sum(kwh.sum(axis=0) + kwh.sum(axis=1) for kwh in carried.values())
    shown = np.sort(np.argsort(-volume, kind="stable")[:MOST_TRADERS])
    return shown, {policy: kwh[shown][:, shown].toarray() for policy, kwh in carried.items()}


def supply(result: Tables, policy: str) -> Figure:
    """Stations on a ring, with an arrow from each seller to each buyer, as wide as the energy."""
    shown, matrices = supplied_kwh(result, [policy])
    names = [short(result.system.names[i], 14) for i in shown]
    kwh, count = matrices[policy], len(names)
    few = count <= MOST_LABELLED
    turn = np.exp(1j * (np.pi / 2 - 2 * np.pi * np.arange(count) / count))
    at = np.array(PLACES.get(count, turn), complex)
    unit, amounts = _in_words(kwh)
    figure = ColumnFigure({2: 1.8, 3: 2.6, 4: 3}.get(count, 3.5))
    figure.suptitle(f"{short(policy, 24)}: energy supplied{f' ({unit})' * few}", size=7.5)
    axes = figure.add_subplot(aspect="equal")
    axes.set_axis_off()

    largest = np.argsort(kwh, axis=None)[-MOST_ARROWS:]
    for seller, buyer in zip(*np.unravel_index(largest, kwh.shape), strict=True):
        if not (amount := kwh[seller, buyer]):
            continue
        start, end, width = at[seller], at[buyer], 0.3 + (7 if few else 2.5) * amount / kwh.max()
        shape = f"simple,tail_width={width},head_width={3 + 1.6 * width},head_length={4 + width}"
        arrow = FancyArrowPatch(_xy(start), _xy(end), arrowstyle=shape, connectionstyle=f"arc3,rad={BEND}")
        arrow.shrinkA = arrow.shrinkB = 11 if few else 5
        arrow.set(color="#8DB9D8", linewidth=0, alpha=1 if few else 0.7)
        axes.add_patch(arrow)
        if few:
            on_arc = start + (end - start) * LABEL_AT * (1 - 2j * BEND * (1 - LABEL_AT))
            box = {"fc": "w", "lw": 0, "pad": 1, "alpha": 0.85}
            axes.text(*_xy(on_arc), amounts[seller][buyer], ha="center", va="center", bbox=box)

    to_first, to_second = result.total(policy, "link_kwh")
    net_kwh = result.system.network.imports((to_second - to_first)[None])[0, shown]
    for label, chosen, colour in (("net seller", net_kwh > 0, SELLER), ("net buyer", net_kwh <= 0, BUYER)):
        axes.scatter(*_xy(at[chosen]), 180 if few else 30, colour, label=label, zorder=3)
    for name, place, way in zip(names, at, turn, strict=True):
        if few:
            away = (1 if place.imag > 0 else -1) * (21 if place.real else 14)  # clear of the level arrows
            axes.annotate(name, _xy(place), (0, away), textcoords="offset points", ha="center", va="center")
        else:
            left = way.real < -1e-9
            turned = {"rotation": np.angle(way, deg=True) + 180 * left, "rotation_mode": "anchor"}
            axes.text(*_xy(1.08 * place), name, ha="right" if left else "left", va="center", size=6, **turned)
    room = 0.45 if few else 0.15 + 0.05 * max(map(len, names))
    axes.set(xlim=(at.real.min() - room - 0.2, at.real.max() + room + 0.2))
    axes.set(ylim=(min(at.imag.min(), -0.5) - room, max(at.imag.max(), 0.5) + room))
    figure.legend(loc="outside lower center", ncols=2, markerscale=0.5 if few else 1)
    return figure


def _in_words(kwh: Floats) -> tuple[str, list[list[str]]]:
    """A unit in which no amount has more than five digits, and each amount in it."""
    power = int(np.searchsorted([1e5, 1e8, 1e11], kwh.max(), side="right"))
    amounts = kwh / 1000**power
    words = [[f"{each:,.{int(each < 10 or amounts.max() < 100)}f}" for each in row] for row in amounts]
    return f"{'kMGT'[power]}Wh", words


def _xy(place: Any) -> tuple[Any, Any]:
    return place.real, place.imag
