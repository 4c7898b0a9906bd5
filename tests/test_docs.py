import re
import runpy
import shutil
from inspect import signature

import pytest

from docs.tools.outputs import (
    GAP,
    IN_ORDER,
    NEEDS_DOWNLOADS,
    PAGES,
    Step,
    agree,
    commands,
    printed_by,
    refresh,
    steps,
    up_to_date,
)
from evshare import load_scenario
from evshare.catalog import CATALOG
from evshare.cli import main
from evshare.data.file_format.schema import TomlTable, file_keys
from evshare.evaluate.request import labelled_policies
from evshare.policies import Decision, Reading
from tests.helpers import EXTRAS, MEASURED, ROOT, needs_measured_data, skip_without_extra_of

pytestmark = pytest.mark.slow

SLOW = ("evshare demo", "evshare benchmark", "--episodes test")  # only docs/tools/outputs.py runs these


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def steps_in(page, language):
    return [step for step in steps(page) if step.language == language]


def assert_shown(page, step, printed):
    right = up_to_date(step, printed)
    assert right == step.shown, f"{page.name} is stale; see docs/tools/outputs.py. It should show:\n{right}"


def skip_without_the_extras_of(code):
    for part, library in EXTRAS.items():
        if part in code or library in code:
            skip_without_extra_of(part)
    for word, library in (("cvxpy", "cvxpy"), ("RecordVideo", "moviepy")):
        if word in code:
            pytest.importorskip(library)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "python") and p.stem != "tutorial"], ids=lambda page: page.name
)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    skip_without_the_extras_of(code := "\n".join(blocks(page, "python")))
    for step in steps_in(page, "python"):
        assert_shown(page, step, printed_by(step, names))
    assert {"env", "scenario", "result"} & set(names)
    if "RecordVideo" in code:
        assert (tmp_path / "videos/rl-video-episode-0.mp4").stat().st_size > 10_000
    if page.stem == "recipes":
        assert all(
            f"`{key}`" in page.read_text("utf-8")
            for kind in (Reading, Decision)
            for key in signature(kind).parameters
        )
        assert names["program"].grid_kw.value.sum(axis=1).max() == pytest.approx(30)
        assert not any(text.startswith("ideal") for text in names["result"].notes)
        assert names["result"].total("tapered", "adjusted_cost") != names["result"].total(
            "ideal", "adjusted_cost"
        )


@pytest.mark.parametrize(
    ("page", "step"),
    [
        pytest.param(page, step, id=page.name)
        for page in PAGES
        for step in steps_in(page, "sh")
        if step.shown
        and page.name not in NEEDS_DOWNLOADS + IN_ORDER
        and not any(words in step.code for words in SLOW)
    ],
)
def test_a_command_prints_what_the_page_shows(page, step, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_shown(page, step, printed_by(step, {}))


@pytest.mark.parametrize("name", IN_ORDER)
def test_a_worked_example_runs_from_start_to_end(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for step in steps(page := ROOT / "docs" / name):
        assert_shown(page, step, printed_by(step, {}))
    assert (tmp_path / "split/statements.csv").exists()


def test_each_output_follows_the_code_that_prints_it():
    for page in PAGES:
        assert blocks(page, "text") == [step.shown for step in steps(page) if step.shown], page.name


@pytest.mark.parametrize(
    ("printed", "agrees"),
    [
        ("policy cost runs seconds\nrule 1,000.00 3 9.75\n\nPPO 7.1 kept\nleft 0.50", True),
        ("policy cost runs seconds\nrule 1,000.09 3 0.20\n\nleft 0.51\nPPO 9.9 kept", True),
        ("policy cost runs seconds\nrule 1,000.20 3 0.20\n\nPPO 7.1 kept\nleft 0.50", False),
        ("policy cost runs seconds\nrule 1,000.00 4 0.20\n\nPPO 7.1 kept\nleft 0.50", False),
        ("policy cost runs seconds\nrule 1,000.00 3 0.20\n\nPPO 7.1 lost\nleft 0.50", False),
        ("policy cost runs seconds\nrule 1,000.00 3 0.20\n\nPPO 7.1 kept\nleft 0.52", False),
        ("policy cost runs seconds\nrule 1,000.00 3 0.20\n\nPPO 7.1 kept\nleft -0.50", False),
        ("policy cost runs seconds\nrule 1,000.00 3 0.20\n\nPPO 7.1 kept", False),
    ],
)
def test_only_timings_trained_agents_and_solver_noise_may_differ(printed, agrees):
    assert (
        agree("policy cost runs seconds\nrule 1,000.00 3 0.20\n\nPPO 7.1 kept\nleft 0.50", printed) == agrees
    )


def test_a_sensitive_page_may_differ_by_a_hundredth():
    shown = "month 2: 1,000.00 for 16,745 kWh"
    near = "month 2: 1,009.00 for 16,790 kWh"
    assert agree(shown, near, True) and not agree(shown, near)
    assert not any(agree(shown, shown.replace(*change), True) for change in (("2:", "3:"), ("000.", "020.")))


def test_a_stale_output_is_renewed(tmp_path):
    text = "```python\nn = 2\n```\n\nThen:\n\n```python\nprint(n * 3)\n```\n\n```text\n{}\n```\n\nDone.\n"
    (page := tmp_path / "page.md").write_text(text.format(5))
    refresh(page)
    assert page.read_text() == text.format(6)
    excerpt = Step("sh", "", f"a costs 1.00{GAP}c costs 3.00\n", (0, 0))
    printed = "title\na costs 1.50\nb costs 2.00\nc costs 3.00\nend\n"
    assert up_to_date(excerpt, printed) == f"a costs 1.50{GAP}c costs 3.00\n"


def printed_in(cell):
    return "".join(each["text"] for each in cell.outputs if each.get("name") == "stdout")


def test_the_notebook_is_the_tutorial_and_runs(tmp_path):
    for library in ("nbclient", "stable_baselines3"):
        pytest.importorskip(library)
    tools = runpy.run_path(str(ROOT / "docs/tools/remake.py"))
    notebook = tools["nbformat"].read(ROOT / "docs/tutorial.ipynb", 4)
    assert [cell.source for cell in notebook.cells] == [cell.source for cell in tools["tutorial_cells"]()]
    stored = [printed_in(cell) for cell in notebook.cells if cell.cell_type == "code"]
    tools["run"](notebook, tmp_path)
    fresh = [printed_in(cell) for cell in notebook.cells if cell.cell_type == "code"]
    for step, before, now in zip(
        steps_in(page := ROOT / "docs/tutorial.md", "python"), stored, fresh, strict=True
    ):
        assert_shown(page, step, now)
        assert agree(before, now), "Run python docs/tools/remake.py"
    shown = [
        kind for cell in notebook.cells for each in cell.get("outputs", ()) for kind in each.get("data", ())
    ]
    assert shown.count("text/html") == 2 and "image/png" in shown and (tmp_path / "ranking.pdf").exists()


@pytest.mark.parametrize(
    ("script", "printed"),
    [
        ("own_policy", "CheapCharger"),
        ("multi_agent", "team"),
        ("separate_agents", "separate agents"),
        ("smaller_connections", "With 30 kW links"),
        ("fair_bills", "shapley"),
        ("heat_pump", "pump kWh"),
        ("many_environments", "Shedding nothing costs"),
    ],
)
def test_an_example_runs(script, printed, capsys):
    skip_without_the_extras_of((file := ROOT / "examples" / f"{script}.py").read_text(encoding="utf-8"))
    runpy.run_path(str(file), run_name="__main__")
    assert printed in capsys.readouterr().out


def test_commands_use_flags_and_policies_that_exist(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("boulder-sessions.csv", "sce-tou-8.json"):  # which `init` looks for
        (tmp_path / name).touch()
    for name, *words in commands("".join(step.code for page in PAGES for step in steps_in(page, "sh"))):
        assert labelled_policies(main.commands[name].make_context(name, words).params.get("policies"))
    assert all(f"`{name}" in (ROOT / "docs/policies.md").read_text(encoding="utf-8") for name in CATALOG)


def test_the_sample_scenario_file_loads(tmp_path):
    (tmp_path / "pv.csv").write_text("time,kW\n2024-06-01 10:00,40\n2024-06-01 11:00,50\n")
    (tmp_path / "site.toml").write_text(blocks(ROOT / "docs/scenario-file.md", "toml")[0])
    assert load_scenario(tmp_path / "site.toml").stations[0].pv_kw.mean() == 45


def test_the_sample_device_loads(tmp_path):
    runpy.run_path(str(ROOT / "examples/heat_pump.py"))
    (tmp_path / "office.csv").write_text("time,heat (kWh)\n2024-06-01 10:00,4\n2024-06-01 10:30,6\n")
    station, device, _, grid = blocks(ROOT / "docs/scenario-file.md", "toml")
    (tmp_path / "site.toml").write_text(re.sub("pv = .*", "", station) + device)
    assert load_scenario(tmp_path / "site.toml").stations[0].devices[0].heat_kw.mean() == 10
    placed = re.sub("pv = .*", "bus = 3\nimport_limit_kw = 100", station)
    (tmp_path / "site.toml").write_text(placed + grid)
    assert load_scenario(tmp_path / "site.toml").grid.rows.names == ("contract", "feeder", "line 1-2")


def test_the_sample_tariff_of_a_station_loads(tmp_path):
    station, _, tariff, _ = blocks(ROOT / "docs/scenario-file.md", "toml")
    (tmp_path / "site.toml").write_text(re.sub("pv = .*", "", station) + tariff)
    assert load_scenario(tmp_path / "site.toml").prices(0, 1)[0].tolist() == [[0.25, 0.18]]


def test_every_key_of_a_scenario_file_is_listed():
    text = "".join((ROOT / "docs" / page).read_text("utf-8") for page in ("scenario-file.md", "data.md"))
    tables = {"tariff", "sharing", "station", "period", "demand_charge", "battery", "vehicles", "device"}
    tables |= {"limit", "feeder"}
    keys = {
        key
        for table in TomlTable.__subclasses__()
        for key in file_keys(table)
        if "kind" not in table.model_fields
    }
    assert not {key for key in keys - tables if f"`{key}`" not in text and f"`{key} =" not in text}


def test_links_lead_somewhere():
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            titles = (
                re.findall("^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE) if anchor else [""]
            )
            assert anchor in [re.sub(r"[^\w-]", "", title.lower().replace(" ", "-")) for title in titles]


@needs_measured_data
def test_three_downloads_lead_to_a_result(tmp_path, monkeypatch):
    page = ROOT / "docs/data.md"
    monkeypatch.chdir(tmp_path)
    for name in ("aemo.csv", "nsrdb.csv", "boulder-sessions.csv"):
        shutil.copy(MEASURED / "exports" / name, name)
    (tmp_path / "site.toml").write_text(blocks(page, "toml")[0])
    shutil.copy(MEASURED / "tariffs" / "sce-tou-8.json", tmp_path)
    for step in steps_in(page, "sh"):
        assert_shown(page, step, printed_by(step, {}))
    assert (tmp_path / "results/report.html").exists()
