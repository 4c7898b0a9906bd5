"""What differs elsewhere: the output's encoding, the programs on the path, and memory."""

import os
import subprocess
import sys
import tracemalloc

import pytest

from evshare import EvshareError, Scenario, Station, Tariff, Vehicles, compare
from evshare.envs import EVShareEnv

pytestmark = pytest.mark.slow

SITE = """format = 1
slot_minutes = 60
episode_days = 1
tariff = { buy = 0.2 }
station = [{ name = "Łódź β", demand = 5 }]
"""


def command(folder, words, **environment):
    (folder / "site.toml").write_text(SITE, encoding="utf-8")
    words = [sys.executable, "-m", "evshare", *words.split()]
    return subprocess.run(words, cwd=folder, env=os.environ | environment, capture_output=True, timeout=120)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [("cp1252", r"\u0141ód\u017a beta"), ("cp932", r"\u0141\xf3d\u017a β"), ("utf-8", "Łódź β")],
)
def test_output_in_any_encoding_loses_nothing(tmp_path, encoding, name):
    done = command(tmp_path, "inspect site.toml", PYTHONIOENCODING=f"{encoding}:strict")
    assert done.returncode == 0 and name in done.stdout.decode(encoding)


@pytest.mark.skipif(os.name != "posix", reason="pgrep is used only there")
def test_workers_end_on_a_system_without_pgrep(tmp_path):
    done = command(
        tmp_path, "compare --scenario site.toml --policies idle --episodes 0,1 --jobs 2", PATH=str(tmp_path)
    )
    assert done.returncode == 0 and b"Traceback" not in done.stderr


@pytest.mark.parametrize(
    ("stations", "make"),
    [(201, lambda scenario: EVShareEnv(scenario, charging="station")), (30, EVShareEnv), (30, compare)],
)
def test_too_many_chargers_are_refused_before_memory_is_taken(stations, make):
    cars = Vehicles([("2024-01-01 08:00", "2024-01-01 18:00", 20)], 7, chargers=100_000)
    scenario = Scenario([Station(str(k), vehicles=cars) for k in range(stations)], Tariff(0.2), slots=1008)
    compare(Scenario([Station("A", 1)], Tariff(0.2), slots=1))  # importing takes memory too
    tracemalloc.start()
    try:
        with pytest.raises(EvshareError, match="fewer chargers") as caught:
            make(scenario)
        assert tracemalloc.get_traced_memory()[1] < 20e6 and "num_envs" not in str(caught.value)
    finally:
        tracemalloc.stop()
