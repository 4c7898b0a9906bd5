"""A saved run is reused only while the code that made it stays the same."""

import importlib
import shutil
import sys

import pytest

from evshare import compare
from evshare.errors import EvshareWarning
from tests.helpers import short_days

POLICY = """import evshare
def make(env):
    from own_parts.settings import THRESHOLD  # only once the policy is made
    return evshare.make_policy("greedy", env, threshold=THRESHOLD)
"""


@pytest.fixture(autouse=True)
def no_report(monkeypatch):
    monkeypatch.setattr("evshare.evaluate.api.save_results", lambda *_: None)


def forget():
    """As a new process would."""
    for name in ("own", "own_parts", "own_parts.settings"):
        sys.modules.pop(name, None)
    importlib.invalidate_caches()


@pytest.fixture
def project(tmp_path, monkeypatch):
    def write(threshold, name="project"):
        (folder := tmp_path / name / "own_parts").mkdir(parents=True, exist_ok=True)
        (folder / "settings.py").write_text(f"THRESHOLD = {threshold}\n")
        (folder.parent / "own.py").write_text(POLICY)
        monkeypatch.syspath_prepend(folder.parent)

    yield write
    forget()


def play(out, policy="own:make", jobs=1):
    return compare(short_days(), policy, [1, 2], out=out, jobs=jobs).summary.iloc[0]


def cost_with(threshold):
    return play(None, f"greedy:threshold={threshold}")["total_cost"]


@pytest.mark.slow
@pytest.mark.parametrize("jobs", [1, 2])
def test_a_module_imported_late_and_elsewhere_counts(project, tmp_path, jobs):
    project(0.0)
    first = play(tmp_path, jobs=jobs)
    forget()
    assert play(tmp_path, jobs=jobs)["seconds"] == first["seconds"]
    project(0.125)
    assert play(tmp_path)["total_cost"] == cost_with(0.125) != first["total_cost"]


def test_a_module_that_an_option_names_counts(project, tmp_path):
    for threshold in (0.0, 0.125):
        project(threshold)
        cost = play(tmp_path, "selfish:policy=own:make")["total_cost"]
        assert cost == play(None, "selfish:policy=own:make")["total_cost"]
        forget()


def test_another_module_of_the_same_name_counts(project, tmp_path):
    project(0.0)
    play(tmp_path)
    forget()
    project(0.125, "other")
    assert play(tmp_path)["total_cost"] == cost_with(0.125)


def test_code_edited_after_its_import_is_told_of_and_not_taken_for_the_new(project, tmp_path):
    project(0.0)
    play(None)
    project(0.125)
    with pytest.warns(EvshareWarning, match="settings.py changed after being imported"):
        assert play(tmp_path)["total_cost"] == cost_with(0.0)
    forget()
    assert play(tmp_path)["total_cost"] == cost_with(0.125)


def test_a_run_under_anothers_name_is_run_again(tmp_path):
    idle, greedy = compare(short_days(), "idle,greedy", 1, out=tmp_path).runs
    shutil.copy(idle.file, greedy.file)
    (again,) = compare(short_days(), "greedy", 1, out=tmp_path).runs
    assert again.scores["total_cost"] == greedy.scores["total_cost"] != idle.scores["total_cost"]
