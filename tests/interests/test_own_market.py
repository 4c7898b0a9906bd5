"""A user's own market, and the count of every market's rounds and messages."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest

from evshare import EvshareError, Limit, Link, Sharing, compare, make_policy
from evshare.envs import EVShareEnv
from evshare.policies import Clearing, Market, demand_kwh, outcome_for
from tests.grid.cases import play
from tests.helpers import random_real_scenario, random_scenario
from tests.interests.test_markets import community, site

pytestmark = pytest.mark.filterwarnings("ignore:Some batteries are too fast")
HERE = "tests.interests.test_own_market"
LINE = community(
    [site("a", 0.1, demand=1), site("b", 0.2, demand=2), site("c", 0.3, demand=3)],
    links=[Link("a", "b", 4), Link("b", "c", 4)],
)


class Alone(Market):
    def clear(self, bidder, reading):
        self.count(5, rounds=2)
        return Clearing(outcome_for(bidder(reading), 0), np.zeros(self.system.links))


class CheapestSupplies(Market):
    """For LINE. It has an __init__ of its own, and counts nothing."""

    def __init__(self, system):
        pass

    def clear(self, bidder, reading):
        return Clearing(outcome_for(bidder(reading), [-4, 1, 3]), [-4, -3])


@pytest.mark.parametrize("policy", ["lyapunov", "adaptive"])
@pytest.mark.parametrize("make", [random_scenario, random_real_scenario])
def test_a_market_without_trade_plays_as_the_central_one_does_without_links(make, policy):
    scenario = replace(make(1, stations=3, lowest_price=0.03), links=())
    own, central = play(scenario, policy, market=Alone)[0], play(scenario, policy)[0]
    assert own.battery_kw == pytest.approx(central.battery_kw, abs=1e-3)
    assert own.station_costs == pytest.approx(central.station_costs, abs=1e-4)


def test_its_flows_are_played_and_it_can_be_named_in_text():
    played, policy = play(LINE, f"lyapunov:market={HERE}:CheapestSupplies")
    assert np.all(played.flow_kw == [-4, -3]) and "messages" not in policy.diagnostics()


def test_the_helpers_by_hand():
    # Each has 2 kWh of fixed demand. The first may buy 10 at 0.3, and the second supplies 4 between 0.1 and 0.2.
    curves = np.array([[[np.inf, np.inf, 2], [0.3, 0.3, -10]], [[np.inf, np.inf, 2], [0.1, 0.2, -4]]])
    assert demand_kwh(curves, [0.3, 0.175]) == pytest.approx([-3, -1])
    assert outcome_for(curves, [1, -1]) == pytest.approx(np.array([[2, -1, 0.3], [2, -3, 0.175]]))
    for wrong in ([1, 2, 3], np.nan):
        with pytest.raises(EvshareError, match="one for each of the 2 stations"):
            demand_kwh(curves, wrong)


def changed(outcome, place, value):
    outcome[place] = value
    return outcome


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda outcome, flow: None, "Return Clearing"),
        (lambda outcome, flow: (outcome[:, 1:], flow), r"outcome of shape \(3, 9\), not \(3, 10\)"),
        (lambda outcome, flow: (outcome, flow[1:]), "each of the 2 links"),
        (lambda outcome, flow: (outcome, flow + np.nan), "not finite"),
        (lambda outcome, flow: (changed(outcome, (0, -1), np.nan), flow), "not finite"),
        (
            lambda outcome, flow: (changed(outcome, (1, 1), 9), flow),
            "segment 1 of station 'b' 9 kWh.* 0 to 8",
        ),
        (lambda outcome, flow: (changed(outcome, (2, 0), 1), flow), "station 'c' 1 kWh.* 3 to 3"),
        (lambda outcome, flow: (outcome, flow - [0, 5]), r"-5 kWh on the link \('b', 'c'\), which carries 4"),
    ],
)
def test_a_wrong_outcome_is_refused(spoil, words):
    class Spoilt(Alone):
        def clear(self, bidder, reading):
            return spoil(*super().clear(bidder, reading))

    with pytest.raises(EvshareError, match=f"In slot 0, the market Spoilt .*{words}"):
        play(LINE, "lyapunov", market=Spoilt)


@pytest.mark.parametrize(
    ("policy", "market", "changes", "words"),
    [
        ("lyapunov-admm", Alone, {}, "takes the place of ADMM"),
        ("lyapunov", Market, {}, "no method clear"),
        ("lyapunov", 3, {}, "subclass of evshare.policies.Market"),
        ("adaptive", f"{HERE}:Missing", {}, "Cannot load the market"),
        ("adaptive", Alone, {"links": (), "sharing": Sharing("grid")}, 'add "meters"'),
        ("lyapunov", Alone, {"limits": [Limit("all", import_kw=9)]}, 'add "limits"'),
    ],
)
def test_a_market_that_does_not_suit_is_refused(policy, market, changes, words):
    with pytest.raises(EvshareError, match=words):
        make_policy(policy, EVShareEnv(replace(LINE, **changes), split="all"), market=market)


@pytest.mark.parametrize("policy", ["lyapunov", "adaptive"])
def test_a_market_may_take_on_a_shared_limit(policy):
    class Limited(Alone):
        clears = ("links", "limits")

    played, _ = play(replace(LINE, limits=[Limit("all", import_kw=9)]), policy, market=Limited)
    assert not played.flow_kw.any()


def test_rounds_and_messages_stand_side_by_side():
    policies = {
        "central": "lyapunov",
        "admm": "lyapunov-admm:max_iterations=1",
        "own": partial(make_policy, "lyapunov", market=Alone),
    }
    result = compare(LINE, policies, [0], seeds=[0, 1])
    table = result.summary[["rounds", "messages"]]
    assert "rounds messages admm" in (words := " ".join(str(result).split())) and " 48 120" in words
    assert table.loc["central"].isna().all() and table.loc["own"].tolist() == [2 * 24, 5 * 24]
    assert table.loc["admm", "messages"] == 4 * table.loc["admm", "rounds"] >= 4 * 2 * 24


@pytest.mark.parametrize("limits", [[], [Limit("all", import_kw=7)]])
@pytest.mark.parametrize("has_links", [True, False])
def test_the_count_agrees_with_the_record_and_starts_again_with_each_episode(has_links, limits):
    scenario = replace(
        LINE, limits=limits, **({} if has_links else {"links": (), "sharing": Sharing("grid")})
    )
    _, policy = play(scenario, "lyapunov-admm", record_messages=True)
    answers = sum(message.receiver < 0 for message in policy.market.messages)
    offers, closings = len(policy.market.messages) - answers, 24 * bool(answers)
    figures = policy.diagnostics()
    assert figures["messages"] == offers + 2 * answers + 3 * closings
    assert figures["rounds"] == offers / 4 + answers / 3 + closings
    policy.reset()
    assert "messages" not in policy.diagnostics()
