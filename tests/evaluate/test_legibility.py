"""Whether a reader can tell apart what the figures show: labels by their boxes, and colours by their distance."""

import re
from itertools import combinations
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgba_array
from matplotlib.transforms import Bbox

from evshare import Scenario, Station, Tariff
from evshare.data import all_pairs
from evshare.envs.env import EVShareEnv
from evshare.envs.looks import spare_looks
from evshare.envs.render import COLOURS
from evshare.evaluate.report import supply
from evshare.evaluate.report.glossary import POLICIES
from evshare.evaluate.report.style import GREY, OTHER_COLOURS, drawing, finished, panels, policy_looks
from evshare.evaluate.scoring.quantities import COMPONENTS, described_components
from tests.helpers import ROOT

# What each kind of eye makes of linear RGB (Machado, Oliveira and Fernandes, 2009), and the least CIELAB
# distance that it needs. The two blues of Okabe and Ito's palette just pass.
EYES = {
    "normal": (np.eye(3), 25),
    "protanopia": ([[0.1523, 1.0526, -0.2049], [0.1145, 0.7863, 0.0992], [-0.0039, -0.0481, 1.0520]], 15),
    "deuteranopia": ([[0.3673, 0.8606, -0.2280], [0.2801, 0.6725, 0.0474], [-0.0118, 0.0429, 0.9689]], 15),
    "tritanopia": ([[1.2555, -0.0767, -0.1788], [-0.0784, 0.9308, 0.1476], [0.0047, 0.6914, 0.3039]], 15),
}
TO_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])
DEVICES = list("abcdef")


def cielab(colours, eye):
    rgb = to_rgba_array(colours)[:, :3]
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    xyz = (linear @ np.transpose(eye)).clip(0, 1) @ TO_XYZ.T / TO_XYZ.sum(axis=1)
    x, y, z = np.where(xyz > (6 / 29) ** 3, np.cbrt(xyz), xyz * 841 / 108 + 4 / 29).T
    return np.column_stack([116 * y - 16, 500 * (x - y), 200 * (y - z)])


def alike(colours):
    return [
        (first, second, name)
        for name, (eye, least) in EYES.items()
        for (first, a), (second, b) in combinations(zip(colours, cielab(colours, eye), strict=True), 2)
        if np.linalg.norm(a - b) < least
    ]


def colours_of(policies):
    return [look["color"] for look in policy_looks(policies).values()]


def test_the_measure_knows_red_and_what_hides_it():
    assert cielab(["#FF0000"], np.eye(3))[0] == pytest.approx([53.2, 80.1, 67.2], abs=0.1)
    assert [eye for *_, eye in alike(["#CC6677", "#009E73"])] == ["deuteranopia"]


def test_any_two_policies_differ_in_colour():
    pairs = combinations([*POLICIES, "own", "other"], 2)
    assert [pair for pair in pairs if alike(colours_of(pair))] == []


def test_so_do_fourteen_in_one_report():
    names, rng = [*POLICIES, *(f"own {k}" for k in range(14))], np.random.default_rng(0)
    for _ in range(30):
        assert alike(colours_of(rng.permutation(names)[:14].tolist())) == []


def test_a_shared_colour_goes_to_the_same_policy_in_any_order():
    assert policy_looks(["llf", "adaptive-admm"]) == policy_looks(["adaptive-admm", "llf"])


def test_costs_stations_and_loads_differ_in_colour():
    assert alike([each.colour for each in described_components([*COMPONENTS, *DEVICES]).values()]) == []
    assert alike([*OTHER_COLOURS, GREY]) == []
    spare = [colour for _, colour in spare_looks(DEVICES, []).values()]
    assert alike([*COLOURS.values(), *spare]) == []
    script = (ROOT / "evshare/evaluate/report/explorer.js").read_text(encoding="utf-8")
    timeline = re.split(r"\n {6}\[", script[script.index("const panels") : script.index("const layout")])[1:]
    assert len(timeline) == 5
    for panel in timeline:
        assert alike([*set(re.findall(r"#\w{6}", panel)), *spare * ("...loads" in panel)]) == []


def test_a_legend_tells_a_broken_line_from_a_whole_one():
    with drawing():
        (axes,) = panels()
        axes.plot([0, 1], color="black", linestyle="-.", gid="broken")
        canvas = FigureCanvasAgg(figure := finished(axes))
        figure.set_dpi(300)
        canvas.draw()
    box = figure.legends[0].get_lines()[0].get_window_extent()
    row = np.asarray(canvas.buffer_rgba())[-round(box.y0), round(box.x0) + 2 : round(box.x1) - 2, 0]
    assert row.min() < 50 and row.max() > 200


def supply_figure(names, kwh, policy="adaptive"):
    """Every station supplies every other, with between 0.9 and 1 times `kwh`."""
    stations = [Station(name, 1, 0) for name in names]
    scenario = Scenario(stations, Tariff(0.3, 0.1), all_pairs(names, 100), slot_minutes=60, slots=1)
    system = EVShareEnv(scenario, split="all").simulator.system
    carried = kwh * np.linspace(0.9, 1, 2 * system.links).reshape(2, -1)
    with drawing():
        figure = supply.supply(SimpleNamespace(system=system, total=lambda *_: carried), policy)
        figure.draw_without_rendering()
    return figure


@pytest.mark.parametrize("count", [2, 3, 4])
@pytest.mark.parametrize("name", ["S", "WAREHOUSE MOTORWAY WAREHOUSE NORTH "])
@pytest.mark.parametrize("kwh", [8, 99_999, 8.8e7, 8.8e9])
def test_no_label_of_who_supplies_whom_covers_another(count, name, kwh):
    figure = supply_figure([f"{name}{k}" for k in range(count)], kwh, policy=name.lower())
    (axes,) = figure.axes
    assert len(axes.texts) == count * (count - 1) + count
    point = figure.dpi / 72
    texts = [*axes.texts, *figure.texts]
    boxes = [(text.get_text(), text.get_window_extent().padded(point)) for text in texts]
    boxes.append(("legend", figure.legends[0].get_window_extent()))
    for dots in axes.collections:
        radius = np.sqrt(dots.get_sizes()[0]) / 2 * point
        boxes += [
            ("dot", Bbox([xy, xy]).padded(radius)) for xy in axes.transData.transform(dots.get_offsets())
        ]
    assert [(a, b) for (a, one), (b, other) in combinations(boxes, 2) if one.overlaps(other)] == []
    assert [what for what, box in boxes if figure.bbox.count_contains(box.corners()) < 4] == []


@pytest.mark.parametrize(
    ("kwh", "unit", "amounts"),
    [(50, "kWh", ["45.0", "50.0"]), (50_000, "kWh", ["45,000", "50,000"]), (5e6, "MWh", ["4,500", "5,000"])],
)
def test_large_amounts_take_a_larger_unit(kwh, unit, amounts):
    figure = supply_figure(["a", "b"], kwh)
    assert figure.get_suptitle() == f"adaptive: energy supplied ({unit})"
    assert [text.get_text() for text in figure.axes[0].texts[:2]] == amounts
