import time
from dataclasses import replace

import pytest

from evshare import compare
from evshare.data import synthetic_scenario
from evshare.evaluate import demo, load_results, progress

pytestmark = pytest.mark.slow


def test_the_demo_leads_with_the_answer_and_fits_a_screen(cli, tmp_path, monkeypatch):
    def five_short_tests(name):
        return replace(synthetic_scenario(name, weeks=1), episode_days=1 / 3)

    monkeypatch.setattr(demo, "load_scenario", five_short_tests)
    monkeypatch.setattr(demo, "MOST_JOBS", 2)
    lines = cli("demo", "--out", tmp_path).stdout.replace(str(tmp_path), "results").splitlines()
    assert len(lines) <= 39 and max(map(len, lines)) <= 100  # two more tell of installing and compiling
    assert any("plays 2 of the 5 test weeks" in line and "--all-weeks" in line for line in lines)
    opening = " ".join(" ".join(lines[:4]).split())
    for name, policies in demo.POLICIES.items():
        result = load_results(tmp_path / name)
        online = result.summary[~result.summary["sees_future"]]
        best = online["adjusted_cost"].idxmin()
        assert f"{name}: {best} is the cheapest online policy" in opening
        assert f"{online['captured'][best]:.1%} of the possible saving. Every promise was kept." in opening
        assert result.policies == [each for each in policies if each != "mpc"]
        assert result.episodes == [7, 19] and not (tmp_path / name / "trajectories").exists()
        assert (tmp_path / name / "figures" / "bills.pdf").exists()
    alone = (
        compare(five_short_tests("paper"), demo.BILLED, [7, 19], sharing="off").summary["total_cost"].item()
    )
    assert load_results(tmp_path / "paper").bills["alone"].sum() == pytest.approx(alone, rel=1e-4)


def test_a_flag_plays_all_test_weeks(tmp_path, monkeypatch):
    played = []
    monkeypatch.setattr(
        demo, "play", lambda scenario, labelled, episodes, *_: played.append(episodes) or 1 / 0
    )
    for all_weeks in (False, True):
        with pytest.raises(ZeroDivisionError):
            demo._compared(demo.load_scenario("paper"), all_weeks, tmp_path, jobs=1)
    assert played == [[7, 19, 31, 43], list(range(3, 52, 4))]


@pytest.mark.parametrize(("age_s", "told"), [(-1, 1), (60, 0)])
def test_a_wait_for_compiling_is_explained_once(age_s, told, monkeypatch, capsys):
    looks = []
    monkeypatch.setattr(progress, "LOOK_S", 0.001)
    monkeypatch.setattr(progress, "last_saved", lambda: looks.append(1) or time.time() - age_s)
    progress._explain_once.cache_clear()
    with progress.progress_bar("", 0, 1, shown=True):
        while len(looks) < 3:
            time.sleep(0.001)
    assert capsys.readouterr().err.count("Compiling for this machine") == told
