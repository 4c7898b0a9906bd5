import json

import pytest

from evshare.catalog import PAPER_POLICIES


def test_with_no_arguments_it_runs_the_papers_five_on_one_test_week(cli):
    done = cli("compare")
    assert done.exit_code == 0 and "paper: 3 stations; episode 3 (7 days)" in done.stdout
    assert all(f"\n{name} " in done.stdout for name in PAPER_POLICIES)


def test_json_is_one_object_even_when_a_users_policy_prints(cli):
    own = "tests.evaluate.test_compare:Constant:level=0"
    printed = json.loads(
        cli("compare", "--policies", f"idle,{own}", "--episodes", "3,7", "--stations", 4, "--json").stdout
    )
    idle = printed["policies"]["idle"]
    assert (printed["format"], printed["lower_bound"], idle["gap"]) == (1, None, None)
    assert (idle["battery_violations"], idle["max_shed_ratio"], idle["keeps_shed_limit"]) == (0, 0, True)
    assert printed["policies"][own]["adjusted_cost"] == idle["total_cost"] and len(idle["stations"]) == 4


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--scenario nowhere.toml", "No scenario 'nowhere.toml'"),
        ("--policies gredy", "Did you mean 'greedy'"),
        ("--policies lyapunov:V=1e6", "above V_max"),
        ("--policies idle,idle", "twice"),
        ("--episodes 99", "0 to 51"),
        ("--episodes some", "test, train, all, whole or numbers"),
        ("--stations 0", "stations must be at least 1"),
        ("--jobs 0", "jobs must be at least 1"),
    ],
)
def test_bad_input_gets_a_message(cli, words, message):
    done = cli("compare", *words.split())
    assert done.exit_code == 1 and message in done.stderr and not done.stdout
