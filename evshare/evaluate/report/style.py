"""How every figure looks: its size, its colours, and what becomes of users' names and long series."""

import io
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from typing import Any, cast

import matplotlib.style
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evshare.arrays import Floats
from evshare.catalog import PAPER_POLICIES
from evshare.evaluate.report.glossary import POLICIES

WIDTH_IN = 3.5  # one column of a two-column journal
NOTEBOOK_DPI = 150
MOST_POINTS = 1100  # of one line; a week of ten-minute slots is drawn whole
MOST_PANELS = 4  # beyond this many stations, figures summarise them
GREY, PALE = "#555555", "#D5D5D5"
LIMIT: dict[str, Any] = {"color": GREY, "linestyle": (0, (2, 2)), "linewidth": 0.8}
OTHER_COLOURS = ("#332288", "#44AA99", "#DD6666", "#999933")  # of stations, and of all but policies
_DASHES = ("-", "--", "-.", ":")
_SETTINGS = {
    "font.size": 7.5,
    "axes.titlesize": 7.5,
    "figure.labelsize": 7.5,
    "axes.titlelocation": "left",
    "axes.titlepad": 3,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.xmargin": 0.02,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "grid.color": "#ECECEC",
    "legend.frameon": False,
    "legend.fontsize": 7,
    "legend.columnspacing": 1.1,
    "legend.handlelength": 1.6,
    "legend.handletextpad": 0.5,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "text.parse_math": False,  # a $ in a user's name is a dollar sign
}
_FALLBACK_FONTS = ("Noto Sans CJK JP", "Microsoft YaHei", "Arial Unicode MS")


@contextmanager
def drawing() -> Iterator[None]:
    """Make and save figures inside this. The user's own matplotlib settings stay out, and unchanged."""
    installed = font_manager.get_font_names()
    fonts = ["DejaVu Sans", *(name for name in _FALLBACK_FONTS if name in installed)]
    with matplotlib.style.context(["default", _SETTINGS | {"font.family": fonts}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables still show the name
        yield


class ColumnFigure(Figure):
    """Keeps its look wherever it is saved, and shows itself in a notebook without pyplot."""

    def __init__(self, height_in: float) -> None:
        super().__init__(figsize=(WIDTH_IN, height_in), layout="constrained")

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with drawing():
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(picture := io.BytesIO(), format="png", dpi=NOTEBOOK_DPI)
        return picture.getvalue()


def policy_looks(policies: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Line settings by policy. No two share a colour until the colours run out, and then their dashes differ.

    A built-in name has its own colour in every report, unless a policy that the glossary lists before it has it too.
    """
    owners = {entry.colour: name for name, entry in reversed(POLICIES.items()) if name in policies}
    looks = {name: (colour, POLICIES[name].dash) for colour, name in owners.items()}
    known = {POLICIES[name].colour for name in PAPER_POLICIES}  # a reader would take these for the paper's
    colours = sorted(dict.fromkeys(entry.colour for entry in POLICIES.values()), key=known.__contains__)
    for policy in policies:
        if policy not in looks:
            dashes = (POLICIES[policy].dash, *_DASHES) if policy in POLICIES else _DASHES
            uses, colour_uses = Counter(looks.values()), Counter(colour for colour, _ in looks.values())
            looks[policy] = min(product(colours, dashes), key=lambda look: (uses[look], colour_uses[look[0]]))
    return {policy: {"color": looks[policy][0], "linestyle": looks[policy][1]} for policy in policies}


def short(name: str, most: int = 32) -> str:
    """A name that fits a label. The middle goes, since names often differ at their ends."""
    text = "".join(letter if letter.isprintable() else " " for letter in name)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def panels(count: int = 1, height_in: float = 2.0, sharey: bool = False) -> list[Axes]:
    """A new figure's panels, one above the other, on one x axis."""
    figure = ColumnFigure(0.45 + count * height_in)
    return list(figure.subplots(count, sharex=True, sharey=sharey, squeeze=False)[:, 0])


def finished(axes: Axes, grow: bool = True, **settings: Any) -> Figure:
    """The figure of this panel, with a legend above. `settings`, such as labels, are for the panel.

    The legend has an entry for each `gid`, since labels would hide names that start with "_". Unless the figure may
    `grow`, the panels make room for it.
    """
    axes.set(**settings)
    figure = cast(Figure, axes.figure)
    figure.align_ylabels()
    entries: dict[str, Any] = {}
    for artist in (artist for each in figure.axes for artist in each.get_children() if artist.get_gid()):
        entries.setdefault(str(artist.get_gid()), artist)
    if not entries:
        return figure
    names = [short(name) for name in entries]
    columns = max(min(len(names), 62 // (max(map(len, names)) + 6)), 1)
    figure.set_figheight(figure.get_figheight() + grow * 0.15 * -(-len(names) // columns))
    for line in figure.legend(entries.values(), names, loc="outside upper center", ncols=columns).get_lines():
        with matplotlib.rc_context({"lines.scale_dashes": False}):  # or one dash would fill the sample
            line.set_linewidth(1.8)
    return figure


def thinned(values: Any) -> Floats:
    """Means over runs of rows, where there are too many rows to draw."""
    rows = np.asarray(values, float)
    starts = np.arange(0, len(rows), -(-len(rows) // MOST_POINTS))
    return (np.add.reduceat(rows, starts).T / np.diff(starts, append=len(rows))).T
