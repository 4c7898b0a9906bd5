import re
import runpy
import shlex
import shutil
from inspect import signature

import pytest

from evshare import load_scenario
from evshare.catalog import CATALOG
from evshare.cli import main
from evshare.evaluate.request import labelled_policies
from evshare.policies import Decision, Reading
from tests.helpers import EXTRAS, MEASURED, ROOT, needs_measured_data, skip_without_extra_of

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    )


def commands(page):
    lines = (line for block in blocks(page, "sh") for line in block.splitlines())
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("evshare ")]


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
    exec(code, names)
    assert {"env", "scenario", "result", "heat_pump"} & set(names)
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


def test_the_notebook_is_the_tutorial_and_runs(tmp_path):
    for library in ("nbclient", "stable_baselines3"):
        pytest.importorskip(library)
    tools = runpy.run_path(str(ROOT / "docs/tools/remake.py"))
    notebook = tools["nbformat"].read(ROOT / "docs/tutorial.ipynb", 4)
    assert [cell.source for cell in notebook.cells] == [cell.source for cell in tools["tutorial_cells"]()]
    tools["run"](notebook, tmp_path)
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
        ("many_environments", "Shedding nothing costs"),
    ],
)
def test_an_example_runs(script, printed, capsys):
    skip_without_the_extras_of((file := ROOT / "examples" / f"{script}.py").read_text(encoding="utf-8"))
    runpy.run_path(str(file), run_name="__main__")
    assert printed in capsys.readouterr().out


def test_the_offline_rl_example_replays_what_it_recorded(tmp_path, monkeypatch):
    pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    names = runpy.run_path(str(ROOT / "examples" / "offline_rl.py"))
    assert names["dataset"].total_steps == 3 * 144
    assert names["replayed"] == pytest.approx(names["episode"].rewards.sum())


def test_commands_use_flags_and_policies_that_exist(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("boulder-sessions.csv", "sce-tou-8.json"):  # which `init` looks for
        (tmp_path / name).touch()
    for name, *words in (command for page in PAGES for command in commands(page)):
        assert labelled_policies(main.commands[name].make_context(name, words).params.get("policies"))
    assert all(f"`{name}" in (ROOT / "docs/policies.md").read_text(encoding="utf-8") for name in CATALOG)


def test_the_sample_scenario_file_loads(tmp_path):
    (tmp_path / "pv.csv").write_text("time,kW\n2024-06-01 10:00,40\n2024-06-01 11:00,50\n")
    (tmp_path / "site.toml").write_text(blocks(ROOT / "docs/scenario-file.md", "toml")[0])
    assert load_scenario(tmp_path / "site.toml").stations[0].pv_kw.mean() == 45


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
def test_three_downloads_lead_to_a_result(cli, tmp_path, monkeypatch):
    page = ROOT / "docs/data.md"
    monkeypatch.chdir(tmp_path)
    for name in ("aemo.csv", "nsrdb.csv", "boulder-sessions.csv"):
        shutil.copy(MEASURED / "exports" / name, name)
    (tmp_path / "site.toml").write_text(blocks(page, "toml")[0])
    shutil.copy(MEASURED / "tariffs" / "sce-tou-8.json", tmp_path)
    assert [cli(*words).exit_code for words in commands(page)] == [0] * 8
    assert (tmp_path / "results/report.html").exists()
