"""Results in a notebook and in a paper."""

import pickle
import re
import shutil
import subprocess
from dataclasses import replace
from datetime import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose

from evshare import EvshareError, Scenario, Station, Tariff, compare, make_policy
from evshare.envs import EVShareEnv
from evshare.errors import EvshareWarning
from evshare.evaluate import rollout
from evshare.evaluate.report.plots import KINDS
from tests.evaluate.test_compare import Constant
from tests.grid.odd_grids import odd_grid
from tests.helpers import across_a_clock_change, random_lifelike_scenario, short_days

ODD = "[x]_50% & <b>β#$ Łódź~^\\{"


@pytest.fixture(scope="module")
def result():
    scenario = replace(short_days(), name="<i>", currency="€")
    return compare(
        scenario, {"greedy": "greedy", ODD: "idle", "sheds": Constant, "offline": "offline"}, [3, 7]
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_a_figure_is_one_column_wide_and_all_vector(result, kind, tmp_path):
    if kind in ("limits", "feeder", "local-prices"):
        result = compare(odd_grid(2, stations=3), ["uncontrolled", "offline"], 0)
    (figure := result.plot(kind)).savefig(file := tmp_path / "figure.pdf")
    pdf = file.read_bytes()
    assert re.search(rb"/MediaBox \[ 0 0 252 ", pdf) and not re.search(rb"/Subtype /(Image|Type3)", pdf)
    assert figure.axes[0].has_data() and f'"{kind}"' in result.plot.__doc__


def test_the_table_has_the_ranking_and_its_marks(result):
    rows = [
        line.removesuffix(r" \\").split(" & ") for line in result.to_latex().splitlines() if " & " in line
    ]
    assert rows[0] == ["Policy", r"Cost (\texteuro{})", "Gap", "Captured"]
    assert rows[1] == [
        "offline$^{*}$",
        f"{result.total('offline', 'adjusted_cost'):,.2f}",
        r"0.0\%",
        r"100.0\%",
    ]
    assert rows[-1][0] == r"sheds$^{\dagger}$" and "Breaks a constraint" in result.to_latex()
    assert rows[3][0].startswith(r"{[}x]\_50\% \& $<$b$>$$\beta$\#\$ Łódź")
    with pytest.warns(EvshareWarning, match="lacks '充'"):
        assert "\n? &" in compare(short_days(), {"充": "idle"}).to_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_table_compiles_with_no_package(result, tmp_path):
    table = replace(
        result, scenario=short_days()
    ).to_latex()  # a small LaTeX lacks the font that has the euro
    (tmp_path / "paper.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{table}\end{{document}}", "utf-8"
    )
    subprocess.run(
        ["pdflatex", "-halt-on-error", "paper"], cwd=tmp_path, check=True, stdin=subprocess.DEVNULL
    )
    assert (tmp_path / "paper.pdf").exists()


def test_a_notebook_gets_short_tables_in_which_names_stay_text(result):
    for shown, word in (
        (result, "greedy"),
        (result.scenario, "battery (kWh)"),
        (result.trajectory(ODD), "grid_kw"),
    ):
        html = shown._repr_html_()
        assert word in html and "&lt;i&gt;" in html and "<i>" not in html and len(html) < 6000
    assert "&lt;b&gt;" in result._repr_html_() and result.plot()._repr_png_().startswith(b"\x89PNG")
    assert "custom" in Scenario([Station("A")], Tariff(0.2))._repr_html_()
    assert "52 × 6.656 kW" in short_days("workplace")._repr_html_()


@pytest.mark.filterwarnings(
    "error::pandas.errors.PerformanceWarning", "ignore::evshare.errors.EvshareWarning"
)
@pytest.mark.parametrize("seed", range(4))
def test_a_frame_balances_and_holds_the_cost(seed):
    env = EVShareEnv(scenario := random_lifelike_scenario(seed), sharing=["links", "off"][seed == 3])
    played = rollout(env, make_policy("random", env), 0)
    frame = pickle.loads(pickle.dumps(played)).to_frame()
    kw = {name: frame[name].to_numpy() for name in frame.columns.unique(0)}
    used = kw["demand_kw"] - kw["shed_ratio"] * kw["flexible_kw"] + kw["battery_kw"] + kw.get("vehicle_kw", 0)
    made = kw["pv_kw"] - kw.get("curtailed_kw", 0) + kw.get("lost_load_kw", 0) + kw["grid_kw"]
    for link in env.scenario.links * (seed != 3):
        flow_kw = frame["flow_kw", f"{link.first} from {link.second}"]
        made[:, scenario.names.index(link.first)] += flow_kw
        made[:, scenario.names.index(link.second)] -= flow_kw
    assert_allclose(made, used, atol=1e-6)
    assert sum(kw[name].sum() for name in kw if name.endswith("_cost")) == pytest.approx(
        played.station_costs.sum()
    )
    assert list(frame["grid_kw"]) == list(scenario.names)


def test_a_frame_follows_the_local_clock():
    result = compare(across_a_clock_change(datetime(2024, 10, 14)), "idle", 1)
    frame = result.trajectory("idle").to_frame()
    assert (
        str(frame.index[0]) == "2024-10-21 00:00:00+02:00"
        and str(frame.index[-1]) == "2024-10-27 22:00:00+01:00"
    )
    assert np.array_equal(frame["buy_price"] == 0.1, frame.index.hour == 18)
    with pytest.raises(EvshareError, match="knows no times"):
        result.runs[0].trajectory().to_frame()
