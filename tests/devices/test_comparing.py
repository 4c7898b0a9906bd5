"""A user's own device under the policies, and in a comparison."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from evshare import Battery, DemandCharge, EvshareError, Link, Station, Tariff, Vehicles, compare, make_policy
from evshare.baselines import offline_problem
from evshare.envs import EVShareEnv
from evshare.evaluate.playing.other_future import with_other_future
from evshare.evaluate.scoring.audit import audit_episode
from evshare.forecasting.device_inputs import DeviceInputs
from evshare.policies import BasePolicy, BidWrapper, CeilingWrapper, Decision
from examples.heat_pump import HeatPump
from tests.devices.sites import BUY, Generator, pump, site, week_of_heat
from tests.helpers import ENV_ID

SHOP = sum(BUY)
COUNTS = ["balance_violations", "grid_violations", "cost_violations", "device_violations"]


def scores(result, policy):
    return next(run.scores for run in result.runs if run.label == policy)


def test_offline_against_a_case_worked_on_paper():
    """The last hour needs 12 kWh, and the pump and a full tank give 6 + 5. The third hour can add only 3 to the tank,
    so the second leaves 2 in it, and the first fills it."""
    result = compare(site(), ["offline"], episodes=[0])
    played = result.trajectory("offline")
    found = [played.pump_kw[:, 1], played.tank_kwh[:, 1], played.cold_kw[:, 1]]
    assert_allclose(found, [[5 / 3, 1, 2, 2], [5, 2, 5, 0], [0, 0, 0, 1]], atol=1e-5)
    cost = SHOP + 5 / 3 * 0.1 + 0.5 + 2 * 0.2 + 2 * 0.6 + 2 * 1
    assert result.total("offline", "total_cost") == pytest.approx(cost, rel=1e-5)
    assert result.runs[0].diagnostics["lower_bound"] == pytest.approx(cost, rel=1e-6)
    assert result.total("offline", "pump_kwh") == pytest.approx(20 / 3, rel=1e-5)
    assert result.total("offline", "cold_cost") == pytest.approx(2, rel=1e-4)
    assert not any("HeatPump" in text for text in result.notes)


@pytest.mark.parametrize(
    "policy", ["uncontrolled", "edf", "llf", "greedy", "greedy-sharing", "lyapunov", "lyapunov-admm"]
)
def test_a_policy_that_does_not_plan_keeps_the_thermostat(policy):
    """Half full is 2.5 kWh. In the last hour 12 − 6 − 2.5 are lacking."""
    result = compare(site(), [policy], episodes=[0])
    assert_allclose(result.trajectory(policy).pump_kw[:, 1], [2.5 / 3, 2, 1, 2], rtol=1e-5)
    assert result.total(policy, "total_cost") == pytest.approx(
        SHOP + 0.25 / 3 + 1 + 0.2 + 1.2 + 2 * 3.5, rel=1e-5
    )


def test_the_market_covers_its_load_from_a_peer():
    scenario = site()
    shop = replace(scenario.stations[0], pv_kw=2.5)
    scenario = replace(scenario, stations=[shop, scenario.stations[1]], links=[Link("office", "shop", 9)])
    result = compare(scenario, ["greedy-sharing"], episodes=[0])
    assert_allclose(result.trajectory("greedy-sharing").flow_kw[:, 0], [2.5 / 3, 1.5, 1, 1.5], rtol=1e-4)


def test_a_linear_step_is_its_own_plan():
    """Fuel costs 0.3, so its 6 kWh go to the two dear half-hours, 2 kWh each, and 0.25 an hour is paid in any case."""
    scenario = site(Generator(), demand_kw=5.0, slot_minutes=30)
    result = compare(scenario, ["offline", "uncontrolled"], episodes=[0])
    assert_allclose(result.trajectory("offline").generator_kw[:, 1], [0, -4, 0, -4], atol=1e-4)
    assert_allclose(result.trajectory("uncontrolled").generator_kw[:, 1], [-4, -4, -4, 0], atol=1e-4)
    cost = 6 * SHOP / 2 - 2 * (0.5 + 0.6) + 4 * 0.3 + 0.5
    assert result.runs[0].diagnostics["lower_bound"] == pytest.approx(cost, rel=1e-6)
    assert result.total("offline", "total_cost") == pytest.approx(cost, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("is_tight", [False, True])
def test_every_planner_moves_the_heating_to_the_night(is_tight):
    battery = Battery(max_kwh=10, charge_kw=2, discharge_kw=2)
    scenario = week_of_heat(**{"import_limit_kw": 5.0, "battery": battery} if is_tight else {})
    if is_tight:
        scenario = replace(scenario, tariff=replace(scenario.tariff, demand_charges=[DemandCharge(3.0)]))
    planners = ["mpc-day-ahead", "mpc-stochastic", "adaptive", "adaptive-admm"]
    exact = "mpc:horizon_hours=24:terminal_value=median"
    result = compare(scenario, ["uncontrolled", "offline", exact, *planners, "random"], episodes=[9])
    rule, best, *costs, _ = (result.total(policy, "adjusted_cost") for policy in result.policies)
    assert all(best - 1e-4 <= cost < best + 0.35 * (rule - best) for cost in costs), (rule, best, costs)
    assert not any(run.scores[key] for run in result.runs for key in COUNTS)
    assert [run.scores["sees_future"] for run in result.runs] == [False, True, True] + [False] * 5


def test_a_plan_that_differs_from_the_step_is_reported():
    class Hopeful(HeatPump):
        def plan(self, now, program):
            return super().plan(now, program) | {"cold": 0}

    result = compare(site(Hopeful(rated_kw=2, size_kwh=5, heat_kw=3.0)), ["offline"], episodes=[0])
    assert any("should cost 1.40, and costs 25.40" in text and "Hopeful" in text for text in result.notes)


def test_a_step_that_is_not_linear_needs_a_plan():
    class Unplanned(HeatPump):
        def plan(self, now, program):
            return self.step(now)

    with pytest.raises(EvshareError, match="need Unplanned as a linear program"):
        compare(site(Unplanned(rated_kw=2, size_kwh=5, heat_kw=3.0)), ["offline"], episodes=[0])


def test_constraints_of_a_plan_hold():
    class Quiet(HeatPump):
        def plan(self, now, program):
            program.require(now.pump_kw <= 1.5)
            program.require(1 - now.tank_kwh / 2 >= -1)  # before the step
            program.require(now.pump_kw * (now.heat_kw == 3) == 0.5 * (now.heat_kw == 3))
            return super().plan(now, program)

    own = Quiet(rated_kw=2, size_kwh=5, loss_per_hour=0, heat_kw=[0, 6, 3, 12])
    played = compare(site(own), ["offline"], episodes=[0]).trajectory("offline")
    assert_allclose(played.pump_kw[:, 1], [4 / 3, 1.5, 0.5, 1.5], atol=1e-5)


def test_the_cvxpy_form_has_its_quantities():
    pytest.importorskip("cvxpy")
    problem = offline_problem(site(slot_minutes=30), 0)
    cost = problem.solve([problem.tank_kwh[:, 1] <= 1])
    result = compare(problem.scenario, {"capped": problem.policy()}, episodes=[0])
    played = result.trajectory("capped")
    assert result.total("capped", "adjusted_cost") == pytest.approx(cost, rel=1e-5)
    assert_allclose(
        [problem.pump_kw.value, problem.cold_kw.value], [played.pump_kw, played.cold_kw], atol=1e-4
    )
    assert_allclose(played.cold_kw[:, 1], [0, 0, 0, 4], atol=1e-4)


@pytest.mark.parametrize(
    ("key", "slot", "more", "found"),
    [
        ("tank_kwh", 3, 0.01, {"device_violations": 1}),
        ("cold_kw", 3, -0.01, {"device_violations": 1}),
        ("pump_kw", 3, 0.01, {"device_violations": 1, "balance_violations": 1, "cost_violations": 1}),
    ],
)
def test_the_audit_finds_a_changed_record(key, slot, more, found):
    scenario = site()
    played = compare(scenario, ["uncontrolled"], episodes=[0]).trajectory("uncontrolled")
    changed = getattr(played, key).copy()
    changed[slot, 1] += more
    audit = audit_episode(scenario, 0, played._replace(**{key: changed}))
    assert {name: count for name in COUNTS if (count := getattr(audit, name))} == found


def test_the_audit_holds_it_to_its_limits_and_its_range():
    class Overflowing(HeatPump):
        def limits(self, now):
            return 0, 9

    class Full(BasePolicy):
        def decide(self, reading):
            return Decision(pump_kwh=2)

    settings = {"rated_kw": 2, "size_kwh": 5, "loss_per_hour": 0, "heat_kw": [0, 6, 3, 12]}
    result = compare(site(Overflowing(**settings)), [Full], episodes=[0])
    assert scores(result, "Full")["device_violations"] == 3  # the tank holds 6, 6, 9 and 3
    result = compare(site(), [Full], episodes=[0])
    assert [scores(result, "Full")[key] for key in ("device_violations", "projected_slots")] == [0, 2]
    tighter = site(pump(rated_kw=1.9))
    assert audit_episode(tighter, 0, result.trajectory("Full")).device_violations == 2


def test_the_search_for_peeking_changes_only_later_inputs():
    scenario = week_of_heat()
    true, other = (
        each.stations[1].devices[0].heat_kw for each in (scenario, with_other_future(scenario, 9, 48, True))
    )
    changed = np.flatnonzero(true != other)
    assert (changed.min(), changed.max()) == (10, 47)


@pytest.mark.parametrize("wrapper", [BidWrapper, CeilingWrapper])
def test_a_control_gives_it_its_default_and_works_around_it(wrapper):
    """The vehicle wants all of the connection's 3 kW, and gets what the thermostat leaves."""
    stay = {"arrival": ["2024-01-01 00:00"], "departure": ["2024-01-01 04:00"], "energy_kwh": [40.0]}
    scenario = site(vehicles=Vehicles(pd.DataFrame(stay), charger_kw=10), import_limit_kw=3.0)
    batch = wrapper(gym.make_vec(ENV_ID, 2, scenario=scenario, split="all"))
    batch.reset(seed=0)
    infos = [batch.step(np.zeros(batch.action_space.shape))[-1] for _ in range(4)]
    pump_kw = np.array([2.5 / 3, 2, 1, 2])
    assert_allclose([info["pump_kw"][1, 1] for info in infos], pump_kw, rtol=1e-5)
    assert_allclose([info["vehicle_kw"][1, 0] for info in infos], 3 - pump_kw, rtol=1e-5)


def test_a_hold_reports_its_last_state_and_its_mean_power():
    env = CeilingWrapper(gym.make(ENV_ID, scenario=site(flexible_share=0.5, demand_kw=1.0), split="all"), 120)
    env.reset(seed=0)
    info = env.step(np.zeros(env.action_space.shape))[-1]
    assert_allclose([info["tank_kwh"][1], info["pump_kw"][1]], [2.5, (2.5 / 3 + 2) / 2], rtol=1e-5)


@pytest.mark.slow
def test_an_agent_that_corrects_adaptive_keeps_its_plan():
    result = compare(week_of_heat(), ["adaptive", "ppo-station"], episodes=[9])
    assert_allclose(*(result.trajectory(policy).pump_kw for policy in result.policies), atol=1e-3)


class Gentle(Generator):
    def default(self, now):
        return -2


def two_sites():
    """Unequal pumps at both stations, and a generator at the second, which is linked to the first."""
    stations = [
        Station("shop", 3.0, devices=[pump(rated_kw=1, size_kwh=2, heat_kw=[3, 0, 6, 0])]),
        Station("office", devices=[pump(), Gentle()]),
    ]
    return replace(site(), stations=stations, links=[Link("shop", "office", 9)])


@pytest.mark.parametrize("policy", ["greedy-sharing", "bids"])
def test_each_of_several_devices_gets_its_own_default_and_what_is_fed_is_shared(policy):
    env = gym.make(ENV_ID, scenario=two_sites(), split="all")
    if policy == "bids":
        (env := BidWrapper(env)).reset(seed=0)
        info = env.step(np.zeros(env.action_space.shape))[-1]
    else:
        info = env.step(make_policy(policy, env).predict(env.reset(seed=0)[0])[0])[-1]
    assert_allclose([info["pump_kw"], info["generator_kw"]], [[1, 2.5 / 3], [0, -2]], rtol=1e-5)
    assert info["flow_kw"] == pytest.approx([2 - 2.5 / 3], rel=1e-4)


@pytest.mark.parametrize("policy", ["mpc", "mpc:replan_hours=2"])
def test_an_mpc_that_sees_the_whole_episode_meets_the_paper_case(policy):
    played = compare(site(), [policy], episodes=[0]).trajectory(policy)
    assert_allclose(played.pump_kw[:, 1], [5 / 3, 1, 2, 2], atol=1e-3)


def test_an_mpc_plans_again_when_an_input_is_not_as_forecast():
    """With no past it expects no demand for heat, and all else is as it expects."""
    scenario = replace(site(pump(heat_kw=[0, 3, 6, 3])), tariff=Tariff(0.2))
    policy = "mpc:forecast=past:replan_hours=4"
    assert compare(scenario, [policy], episodes=[0]).total(policy, "cold_cost") < 1e-3


def test_a_forecast_starts_from_the_present_and_stays_within_what_was_seen():
    scenario = week_of_heat()
    env = EVShareEnv(scenario, split="all")
    observation = env.reset(options={"episode": 9})[0]
    inputs, true_kw = DeviceInputs(env), scenario.stations[1].devices[0].heat_kw
    for _ in range(10):
        inputs.add(env.codec.read(observation))
        observation = env.step(np.zeros(5))[0]
    heat_kw, now = inputs.mean(24)["heat_kw"], 9 * 48 + 9
    assert heat_kw[0] == pytest.approx([0, true_kw[now]]) and not env.future_was_read
    assert_allclose(heat_kw[:9, 1], true_kw[now : now + 9], rtol=0.1)
    assert_allclose(heat_kw[9:23, 1], 1, atol=0.25)
    for value in (50.0, 0.0):  # a jump, which would carry the days after it out of range
        inputs.add(env.codec.read(observation)._replace(heat_kw=np.array([0, value])))
        assert 0 <= inputs.mean(24)["heat_kw"].min() <= inputs.mean(24)["heat_kw"].max() <= 50


def test_the_audit_holds_it_to_limits_that_its_states_do_not_show():
    class Throttled(HeatPump):
        def limits(self, now):
            return 0, np.where(now.heat_kw > 9, 1.5, 9)

    played = compare(site(), ["uncontrolled"], episodes=[0]).trajectory("uncontrolled")
    throttled = Throttled(rated_kw=2, size_kwh=5, loss_per_hour=0, heat_kw=[0, 6, 3, 12])
    assert audit_episode(site(throttled), 0, played).device_violations == 1
