"""A user's own device in tables, figures, files and the report."""

import base64
import gzip
import json
import os
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from evshare import EvshareError, Scenario, Station, Tariff, compare
from evshare.devices import Cost, Device, Input, Record, Setpoint
from evshare.envs import EVShareEnv
from evshare.envs.looks import spare_looks
from evshare.envs.render import Frame, _as_text, canvas_of
from evshare.evaluate import load_results
from evshare.evaluate.report import answer
from evshare.evaluate.scoring.quantities import COMPONENTS, described_components
from tests.helpers import ROOT


class Fan(Device):
    """Takes its rating, and costs `noise` an hour. Its cost has the ending of a peak, and its record that of a load."""

    rated_kw: float
    noise = Input()
    fan_kw = Setpoint(high="rated_kw")
    heat_kw = Record()
    loud_kw = Cost()

    def default(self, now):
        return self.rated_kw

    def step(self, now):
        return {"heat_kw": 100.0, "loud_kw": now.noise * now.hours}


# Four hours at 0.25 per kWh. A takes 2 + 1 kW and B 4 + 3 kW, so the grid costs 3 and 7.
SCENARIO = Scenario(
    [
        Station("A", 2, devices=[Fan(rated_kw=1, noise=5)]),
        Station("B", 4, devices=[Fan(rated_kw=3, noise=7)]),
    ],
    Tariff(0.25, billing="month"),
    slot_minutes=60,
    slots=4,
)


def compared(**options):
    return compare(SCENARIO, "edf", "whole", seeds=[0, 1], **options)


def test_a_cost_is_in_every_total_and_in_no_bill():
    result = compared()
    assert result.by_station[["loud_kw", "total_cost"]].to_numpy().tolist() == [[20, 23], [28, 35]]
    assert result.summary.loc["edf", ["loud_kw_cost", "fan_kwh", "device_violations"]].tolist() == [48, 16, 0]
    months = result.by_month[["loud_kw", "bill", "total_cost", "fan_kwh"]]
    assert months.to_numpy().tolist() == [[20, 3, 23, 4], [28, 7, 35, 12]]
    assert re.search(r"loud.* total\nedf +A +3.00 +20.00 +23.00\n", repr(result))
    assert re.search(r"fan kWh\nedf +7.0 +16.0\n", repr(result)) and result.to_dict()["format"] == 4


def test_a_cost_is_summed_over_episodes_that_share_a_month():
    result = compared()
    result.runs[1].seed = 0
    assert replace(result).by_month[["loud_kw", "peak_kw"]].to_numpy().tolist() == [[40, 3], [56, 7]]


def test_a_violation_is_named_and_costs_the_win():
    result = compared()
    for run in result.runs:
        run.scores["device_violations"] = 1 + run.seed
    result = replace(result)
    assert answer.breaches(result) == ["edf has 3 device violations."] and answer.winner(result) is None


def test_a_cost_is_stacked_under_its_name():
    figure = compared().plot("cost-components")
    assert [(bar.get_x(), bar.get_width()) for bar in figure.axes[0].patches] == [(0, 10), (10, 48)]
    assert [label.get_text() for label in figure.legends[0].get_texts()] == ["energy", "loud kw"]


def test_nothing_looks_like_something_else():
    described = described_components(["wear", "sum", "a_b", "a b", *COMPONENTS]).values()
    assert len({each.label for each in described}) == len({each.colour for each in described}) == 14
    assert spare_looks(["demand"], ["demand"])["demand"][0] == "demand (device)"


def test_a_load_is_rendered_beside_the_demand():
    env = EVShareEnv(SCENARIO, split="all")
    env.reset(seed=0)
    env.step(env.codec.encode_action(fan_kw=9))
    frame = Frame(env.simulator, 0, env.record)
    assert re.search("demand kW +fan kW", _as_text(frame)) and frame.most_kw() == 7
    heights = np.reshape([bar.get_height() for bar in canvas_of(frame).figure.axes[0].patches], (2, -1, 2))
    assert heights[1].sum(axis=0).tolist() == [3, 7]


@pytest.mark.slow
def test_it_is_saved_and_reported(tmp_path, check_in_browser):
    result = compared(out=tmp_path)
    stored = load_results(tmp_path)
    assert stored.to_dict() == result.to_dict() and stored.trajectory("edf").heat_kw.min() == 100
    columns = ["fan_kw", "noise", "heat_kw", "loud_kw_cost"]
    slots = pd.read_csv(tmp_path / "trajectories/1-edf-episode0-seed0-stations.csv")
    assert slots.groupby("station")[columns].sum().values.tolist() == [[4, 20, 400, 20], [12, 28, 400, 28]]
    assert stored.trajectory("edf").to_frame()[columns].sum().tolist() == [4, 12, 20, 28, 400, 400, 20, 28]
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    episode = json.loads(gzip.decompress(base64.b64decode(re.findall('"text/plain">(.*)<', page)[-1])))
    assert episode["policies"][0]["fan_kw"] == [[1] * 4, [3] * 4] and "heat_kw" not in episode["policies"][0]

    def read_the_legend(page):
        assert "fan" in page.locator("#timeline .legendtext").all_text_contents()

    check_in_browser(tmp_path / "report.html", read_the_legend)

    del (run := result.runs[1]).scores["device_violations"]
    run.save(run.file)
    with pytest.raises(EvshareError, match="is not the run of edf"):
        load_results(tmp_path)


FILE = """format = 4
slot_minutes = 60
episode_days = 0.25
[tariff]
buy = 0.25
[[station]]
name = "A"
[[station.device]]
kind = "Boiler"
"""
BOILER = """from evshare.devices import Cost, Device, Setpoint
class Boiler(Device):
    boiler_kw = Setpoint(high=1)
    gas = Cost()
    def step(self, now):
        return {{"gas": {}}}
"""


@pytest.mark.slow
def test_the_command_imports_it_and_runs_it_again_once_it_is_edited(tmp_path):
    def run(*more):
        command = [
            sys.executable,
            "-m",
            "evshare",
            "compare",
            "--scenario",
            "site.toml",
            "--policies",
            "idle",
            *more,
        ]
        environment = os.environ | {"PYTHONPATH": str(ROOT)}
        return subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=False
        )

    (tmp_path / "site.toml").write_text(FILE)
    (tmp_path / "code").mkdir()
    assert "pass --import" in run().stderr and "Cannot import boiler" in run("--import", "boiler").stderr
    for price in (2, 30):
        (tmp_path / "code" / "boiler.py").write_text(BOILER.format(price))
        assert run("--import", "code/boiler.py", "--out", "out").returncode == 0
        assert (
            json.loads((tmp_path / "out" / "results.json").read_text())["policies"]["idle"]["total_cost"]
            == 6 * price
        )


@pytest.mark.slow
def test_a_class_that_no_module_holds_is_never_resumed(tmp_path):
    for price in (2, 30):
        kind = type(
            "Local", (Fan,), {"step": lambda self, now, price=price: {"heat_kw": 0, "loud_kw": price}}
        )
        scenario = replace(SCENARIO, stations=[Station("A", devices=[kind(rated_kw=1, noise=0)])])
        assert compare(scenario, "idle", "whole", out=tmp_path).total("idle", "total_cost") == 4 * price
