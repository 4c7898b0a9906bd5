import json

import pytest

from evshare import compare
from evshare.data.file_format.snapshot import write_snapshot
from evshare.evaluate.benchmark import AGENT, benchmark
from tests.helpers import short_days


def test_seeds_are_pooled_and_set_against_adaptive():
    table = benchmark(["greedy", "greedy-sharing"], [short_days()]).loc["paper"]
    captured = compare(short_days(), ["greedy", "greedy-sharing", "adaptive", "offline"], "test").summary[
        "captured"
    ]
    own = table.loc[AGENT]
    assert own["captured"] == pytest.approx(captured.iloc[:2].mean()) and own["keeps_constraints"]
    assert own["against_adaptive"] == pytest.approx(own["captured"] - captured["adaptive"])
    assert own["low"] < own["captured"] < own["high"] and own["against_high"] < 0
    assert table.loc["adaptive", ["against_low", "against_high"]].tolist() == pytest.approx([0, 0])


def test_the_command_says_where_an_agent_cannot_run(cli, tmp_path):
    write_snapshot(short_days(stations=2), file := tmp_path / "two.npz")
    assert (
        "cannot run" in (text := cli("benchmark", "ppo", "--scenario", file).stdout)
        and "number of stations" in text
    )
    rows = json.loads(cli("benchmark", "greedy", "--scenario", file, "--json").stdout)
    assert [row["policy"] for row in rows] == [AGENT, "lyapunov", "adaptive"]
