"""A cost component, a load and scores that no table lists, as a user's device brings them."""

import base64
import gzip
import html
import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from evshare import EvshareError, Scenario, Station, Tariff, compare
from evshare.envs import EVShareEnv, System
from evshare.envs.device_loads import device_loads_kw, spare_looks
from evshare.envs.render import Frame, _as_text, canvas_of
from evshare.evaluate import Trajectory, load_results
from evshare.evaluate.report import answer
from evshare.evaluate.saving.csv_tables import write_tables, write_trajectories
from evshare.evaluate.saving.folder import save_results
from evshare.evaluate.scoring.months import months_of
from evshare.evaluate.scoring.quantities import COMPONENTS, described_components

COLD, PUMP = "=<b>cold$^{$_kw", "=<i>pump$^{$"  # markup, a formula, mathematics, and the ending of a peak
# Four hours at 0.25 per kWh. A takes 2 kW and B 4 kW, so the grid costs 2 and 4.
SCENARIO = Scenario(
    [Station("A", 2), Station("B", 4)], Tariff(0.25, billing="month"), slot_minutes=60, slots=4
)


@pytest.fixture
def with_pump(monkeypatch):
    """Makes a comparison in which each hour also has a load of 1 and 3 kW, and a further cost of 5 and 7."""

    def make(component=COLD, **scores):
        result = compare(SCENARIO, "idle", "whole", seeds=[0, 1])
        monkeypatch.setattr(System, "components", (*result.system.components, component))
        monkeypatch.setattr(Trajectory, "_extra_fields", (*Trajectory._extra_fields, f"{PUMP}_kw"))
        for run in result.runs:
            costs = np.concatenate([run.played.station_costs, np.tile([5.0, 7.0], (4, 1, 1))], axis=1)
            run.played = run.played._replace(station_costs=costs, **{f"{PUMP}_kw": np.tile([1.0, 3], (4, 1))})
            run.totals = run.totals._replace(
                slot_cost=costs.sum(axis=(1, 2)), station_costs=costs.sum(axis=0)
            )
            run.scores |= {"total_cost": 54.0, "adjusted_cost": 54.0, f"{component}_cost": 48.0}
            run.scores |= {key: values[run.seed] for key, values in scores.items()}
            run.months = months_of(SCENARIO, result.system, 0, run.played)
        return replace(result)  # without the tables that it has worked out

    return make


def test_a_cost_is_in_every_total_and_in_no_bill(with_pump):
    result = with_pump()
    assert result.by_station[[COLD, "total_cost"]].to_numpy().tolist() == [[20, 22], [28, 32]]
    assert result.summary.loc["idle", f"{COLD}_cost"] == 48
    months = result.by_month[[COLD, "bill", "total_cost", f"{PUMP}_kwh"]]
    assert months.to_numpy().tolist() == [[20, 2, 22, 4], [28, 4, 32, 12]]
    assert re.search(r"cold.* total\nidle +A +2.00 +20.00 +22.00\n", repr(result))
    assert repr(result).count("cold") == 1 and result.to_dict()["format"] > 1


def test_a_cost_is_summed_over_episodes_that_share_a_month(with_pump):
    result = with_pump()
    result.runs[1].seed = 0
    assert result.by_month[[COLD, "peak_kw"]].to_numpy().tolist() == [[40, 2], [56, 4]]


def test_scores_add_up_by_their_unit(with_pump):
    result = with_pump(heat_kwh=(10, 20), heat_kw=(3, 5), tank_violations=(1, 2), comfort=(1, 1))
    scores = result.scores("idle")
    assert [scores.get(key) for key in ("heat_kwh", "heat_kw", "tank_violations", "comfort")] == [
        15,
        5,
        3,
        None,
    ]
    assert re.search(r"peak kW +heat kWh +heat kW\nidle +4.0 +15.0 +5.0\n", repr(result))
    assert answer.breaches(result) == ["idle has 3 tank violations."] and answer.winner(result) is None


def test_a_cost_is_stacked_under_its_name(with_pump):
    figure = with_pump().plot("cost-components")
    assert [(bar.get_x(), bar.get_width()) for bar in figure.axes[0].patches] == [(0, 6), (6, 48)]
    assert [label.get_text() for label in figure.legends[0].get_texts()] == ["energy", "=<b>cold$^{$ kw"]


def test_no_two_components_look_alike():
    described = described_components(["wear", "sum", "a_b", "a b", *COMPONENTS]).values()
    assert len({each.label for each in described}) == len({each.colour for each in described}) == 13


@pytest.mark.parametrize("name", ["total", "bill", "stored_credit", "max shed"])
def test_a_cost_cannot_take_the_place_of_a_column(with_pump, name):
    with pytest.raises(EvshareError, match=f"column '{name}' of their own"):
        with_pump(name)


def test_csv_files_hold_them_as_text(with_pump, tmp_path):
    write_tables(result := with_pump(), tmp_path)
    write_trajectories(result, tmp_path)
    assert pd.read_csv(tmp_path / "stations.csv")[f"'{COLD}"].tolist() == [20, 28]
    slots = pd.read_csv(tmp_path / "trajectories/1-idle-episode0-seed0-stations.csv")
    assert slots.groupby("station")[[f"'{PUMP}_kw", f"'{COLD}_cost"]].sum().values.tolist() == [
        [4, 20],
        [12, 28],
    ]


@pytest.mark.slow
def test_they_are_saved_and_reported(with_pump, tmp_path, check_in_browser):
    result = with_pump(tank_violations=(0, 1))
    for run in result.runs:
        run.save(tmp_path / "runs" / f"{run.seed}.npz")
    save_results(result, tmp_path)
    assert load_results(tmp_path).to_dict() == result.to_dict()
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<b>cold" not in page and "<b>cold" in html.unescape(page)
    episode = json.loads(gzip.decompress(base64.b64decode(re.findall('"text/plain">(.*)<', page)[-1])))
    assert episode["policies"][0][f"{PUMP}_kw"] == [[1] * 4, [3] * 4]

    def read_the_legend(page):
        assert PUMP in page.locator("#timeline .legendtext").all_text_contents()

    check_in_browser(tmp_path / "report.html", read_the_legend)

    del run.scores["tank_violations"]
    run.save(run.file)
    with pytest.raises(EvshareError, match="is not the run of idle"):
        load_results(tmp_path)


def test_only_a_devices_own_power_is_a_load():
    keys = [*Trajectory._fields, *Trajectory._extra_fields, "requested_pump_kw", "pump_kw", "tank_kwh"]
    assert list(device_loads_kw(dict.fromkeys(keys))) == ["pump"]
    assert spare_looks(["demand"], ["demand"])["demand"][0] == "demand (device)"


def test_a_load_is_rendered_beside_the_demand(monkeypatch):
    env = EVShareEnv(SCENARIO, split="all")
    env.reset(seed=0)
    info = env.step(np.zeros(env.action_space.shape, np.float32))[4] | {f"{PUMP}_kw": np.array([1.0, 3])}
    monkeypatch.setattr(env.simulator, "info_keys", tuple(info))
    monkeypatch.setattr(env.simulator, "info", lambda _: info)
    frame = Frame(env.simulator, 0, env.record)
    assert f"demand kW  {PUMP} kW" in _as_text(frame)
    heights = np.reshape([bar.get_height() for bar in canvas_of(frame).figure.axes[0].patches], (2, -1, 2))
    assert heights[1].sum(axis=0).tolist() == [3, 7]
