"""The controls for learners where tariffs differ, and under each price rule."""

from dataclasses import replace

import numpy as np
import pytest

from evshare import Battery, DemandCharge, EvshareError, Link, Period, Station, Tariff, Vehicles, make_policy
from evshare.controls import BidWrapper, CeilingWrapper, DirectWrapper
from evshare.controls.agent import Agent
from evshare.controls.policy import CONTROLS
from evshare.controls.station import StationControl
from evshare.envs import EVShareEnv
from evshare.envs.simulator import Simulator
from evshare.envs.vector import EVShareVectorEnv
from evshare.errors import EvshareWarning
from evshare.evaluate.playing.other_future import with_other_future
from tests.controls.test_ceilings_rule import at_random, constant, daily, play
from tests.grid.odd_grids import hourly
from tests.grid.test_controls import battery, cars, close, first_slot
from tests.helpers import parallel_env, short_days, skip_without_extra_of
from tests.interests.odd_interests import odd_interests, with_rule

pytestmark = pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")


def with_tariffs(scenario, *tariffs):
    stations = [replace(each, tariff=own) for each, own in zip(scenario.stations, tariffs, strict=True)]
    return replace(scenario, stations=stations)


def unlike(name="paper"):
    charges = [DemandCharge(9, hours=(12, 18))] * (name != "paper")
    timed = Tariff(0.1, 0.03, periods=[Period(0.3, hours=(16, 20))], demand_charges=charges)
    return with_tariffs(short_days(name), None, Tariff(0.19, 0.01), timed)


def cost(scenario, policy, **options):
    env = EVShareEnv(scenario, split="all", **options)
    observation, player, total, over = (
        env.reset(options={"episode": 0})[0],
        make_policy(policy, env),
        0,
        False,
    )
    while not over:
        observation, reward, _, over, _ = env.step(player.predict(observation)[0])
        total -= reward
    return total


def test_a_load_that_cannot_wait_takes_the_cheapest_meters_first():
    """C needs 10 kW. A can send 3 of them, and B the 5 that its connection has room for."""
    stations = [Station("A"), Station("B", 1, import_limit_kw=6), Station("C", 10), Station("D")]
    links = [Link("D", "C", 20), Link("B", "C", 20), Link("A", "C", 3)]
    scenario = with_tariffs(hourly(stations, links=links), *map(Tariff, (0.1, 0.2, 0.3, 0.4)))
    close(first_slot(scenario)["grid_kw"], [3, 6, 2, 0])


def test_a_load_that_can_wait_takes_from_no_dearer_meter():
    stations = [
        Station("A", import_limit_kw=1),
        Station("B", import_limit_kw=2, battery=battery(10)),
        Station("C"),
    ]
    links = [Link("A", "B", 20), Link("C", "B", 20)]
    scenario = with_tariffs(hourly(stations, links=links), *map(Tariff, (0.1, 0.2, 0.3)))
    close(first_slot(scenario, orders={"B/battery": 1})["grid_kw"], [1, 2, 0])


def test_a_new_peak_is_set_where_it_costs_least():
    """B's energy is dearer, but its peak is cheaper. The ceilings cover 1.5 of the 8 kW."""
    tariffs = [Tariff(buy, demand_charges=[DemandCharge(peak)]) for buy, peak in ((0.1, 90), (0.2, 30))]
    stations = [Station("A", vehicles=cars((1, 8))), Station("B")]
    wrapper = CeilingWrapper(
        EVShareEnv(with_tariffs(hourly(stations, links=[Link("A", "B", 20)]), *tariffs), split="all")
    )
    wrapper.reset()
    control = wrapper.plant
    control.order(np.zeros((1, len(control.action_names))))
    control._ordering.orders.ceiling_kwh[0] = 1, 0.5
    close(wrapper.env.step(control.slot_actions()[0])[4]["grid_kw"], [1, 7])


def alone_and_together(wrapper, **options):
    """Three unlinked stations with unlike tariffs, and each of them as a scenario with one tariff."""
    rng, slots = np.random.default_rng(0), 9 * 24
    tariffs = [
        Tariff(rng.uniform(0.05, 0.4, slots), 0.02, demand_charges=[DemandCharge(90, hours=(8, 14))]),
        Tariff(0.1, 0.09, periods=[Period(0.5, 0.4, hours=(17, 19))]),
        Tariff(0.6, 0.3, demand_charges=[DemandCharge(30, hours=(8, 14)), DemandCharge(50, hours=(15, 22))]),
    ]
    stations = [
        Station(
            name,
            *rng.uniform(0, [[9], [7]], (2, slots)),
            Battery(max_kwh=30, charge_kw=4, discharge_kw=5),
            0.3,
            vehicles=Vehicles(daily(9, (8, 18, 30), (13, 23, 20)), 11, unmet_cost=9),
            import_limit_kw=25,
            lost_load_cost=50,
            tariff=tariff,
        )
        for name, tariff in zip("ABC", tariffs, strict=True)
    ]

    def played(members):
        scenario = hourly(members, days=9, tariff=Tariff(1, published_at=13))
        env = wrapper(EVShareEnv(scenario, split="all", **options))

        def choose(env):
            slot = env.unwrapped.slot
            return np.float32([np.sin(slot + sum(map(ord, name))) for name in env.action_names])

        seen, infos = play(env, choose, 8)
        return dict(zip(env.observation_names, seen.T, strict=True)), infos

    return played(stations), [played([each]) for each in stations]


@pytest.mark.parametrize("wrapper", [CeilingWrapper, BidWrapper])
def test_unlinked_stations_act_as_each_would_alone(wrapper):
    (_, together), alone = alone_and_together(wrapper)
    for i, (_, infos) in enumerate(alone):
        for key in ("grid_kw", "battery_kw", "shed_ratio"):
            np.testing.assert_allclose(together[key][:, i], infos[key][:, 0], atol=2e-3)


def test_each_station_has_the_features_that_it_would_have_alone():
    (together, _), alone = alone_and_together(CeilingWrapper)
    for station, (seen, _) in zip("ABC", alone, strict=True):
        for name, values in seen.items():
            own = together.get(f"{station}/{name}", together[name])
            np.testing.assert_allclose(own, values, atol=1e-4, err_msg=name)


@pytest.mark.parametrize(
    ("links", "peaks_kw"), [([], [2, 6]), ([Link("A", "B", 50)], [2.5, 7.5])], ids=["alone", "linked"]
)
def test_the_usual_peak_is_that_of_the_hours_in_which_a_stations_group_pays_for_one(links, peaks_kw):
    """Each takes 2 kW in the morning, but B 6 from noon, and A 4. A's charge ends at noon, where B's begins.

    Linked, the two peak at 10 kW in B's hours, and share that by their own peaks, as 2 to 6.
    """
    stations = [
        Station(
            name,
            np.tile(np.repeat([2, kw], 12), 9),
            tariff=Tariff(0.1, demand_charges=[DemandCharge(9, hours=hours)]),
        )
        for name, kw, hours in (("A", 4, (0, 12)), ("B", 6, (12, 24)))
    ]
    env = CeilingWrapper(EVShareEnv(hourly(stations, links=links), split="all"))
    seen = dict(zip(env.observation_names, env.reset(options={"episode": 8})[0], strict=True))
    in_sizes = np.array([seen[f"{name}/usual_peak"] for name in "AB"])
    assert in_sizes / (1 - in_sizes / 4) * [3, 4] == pytest.approx(peaks_kw, rel=0.02)


def test_the_shared_price_features_are_the_stations_mean_by_size():
    """A flat price has a deviation of a twentieth of it, plus 0.001. A is a third of B's size."""
    scenario = with_tariffs(hourly([Station("A", 1), Station("B", 3)]), Tariff(0.18, 0.1), Tariff(0.38, 0.06))
    env = CeilingWrapper(EVShareEnv(scenario, split="all"))
    seen = dict(zip(env.observation_names, env.reset()[0], strict=True))
    found = [seen[f"{whose}sell_price"] for whose in ("A/", "B/", "")]
    assert found == pytest.approx([-4 / 3, -2, -4 / 3 / 4 - 2 * 3 / 4], rel=1e-5)  # from −2 and −4


def test_the_features_read_no_stations_future():
    scenario = odd_interests(5, 96, over="links", own_tariffs=True, slot_minutes=60)
    scenario = with_tariffs(
        scenario, *(Tariff(np.random.default_rng(i).random(96)) for i in range(len(scenario.names)))
    )
    plain, other = (
        play(CeilingWrapper(EVShareEnv(each, split="all")), constant(0.2), 0)[0]
        for each in (scenario, with_other_future(scenario, 40, 96, True))
    )
    assert np.array_equal(plain[:41], other[:41]) and not np.array_equal(plain[41], other[41])


@pytest.mark.parametrize("wrapper", [CeilingWrapper, BidWrapper])
@pytest.mark.parametrize("seed", [0, 1, 3, 4, 5, 6, 7, 9, 13])
def test_in_an_auction_they_name_true_prices_and_so_trade_as_under_mid_market(wrapper, seed):
    """No driver misjudges: a vehicle that is full sooner than it said can turn an importer into an exporter."""
    scenario = odd_interests(seed, over="grid", rule="mid-market")
    stations = [
        replace(each, vehicles=each.vehicles and truthful(each.vehicles)) for each in scenario.stations
    ]
    scenario, charging = replace(scenario, stations=stations), ["chargers", "station"][seed % 2]
    each_slot = {"hold_minutes": scenario.slot_minutes} if wrapper is CeilingWrapper else {}
    plain, auction = (
        play(wrapper(EVShareEnv(each, split="all", charging=charging), **each_slot), at_random, 0)[1]
        for each in (scenario, with_rule(scenario, "auction"))
    )
    totals = [infos["station_costs"].sum(axis=(1, 2)) for infos in (plain, auction)]
    np.testing.assert_allclose(*totals, atol=1e-4)
    np.testing.assert_allclose(plain["shared_kw"], auction["shared_kw"], atol=1e-3)


def test_a_compiled_hold_names_true_prices():
    scenario = odd_interests(1, over="grid", rule="mid-market", own_tariffs=True, slot_minutes=10)
    plain, auction = (
        play(CeilingWrapper(EVShareEnv(each, split="all")), at_random, 0)[1]
        for each in (scenario, with_rule(scenario, "auction"))
    )
    assert plain["shared_kw"].any()
    np.testing.assert_allclose(plain["shared_kw"], auction["shared_kw"], atol=1e-3)


def truthful(vehicles):
    return replace(vehicles, sessions=replace(vehicles.sessions, stated_departure_s=None, stated_kwh=None))


@pytest.mark.parametrize("wrapper", [CeilingWrapper, BidWrapper])
@pytest.mark.parametrize("over", ["links", "grid"])
def test_a_batch_and_the_stations_as_agents_play_as_one_environment_does(wrapper, over):
    rule = "auction" if over == "grid" else "series"
    keys = {
        "scenario": odd_interests(1, over=over, rule=rule, own_tariffs=True, slot_minutes=10),
        "split": "all",
    }
    single, batch, team = map(
        wrapper, (EVShareEnv(**keys), EVShareVectorEnv(2, **keys), parallel_env(**keys))
    )
    for env in (single, batch, team):
        env.reset(seed=0)
    names = team.possible_agents
    for action in np.random.default_rng(0).uniform(-1, 1, (3, len(single.action_names))).astype(np.float32):
        seen, reward = single.step(action)[:2]
        rows, rewards = batch.step(np.array([-action, action]))[:2]
        views, parts = team.step({name: action[i :: len(names)] for i, name in enumerate(names)})[:2]
        np.testing.assert_allclose(rows[1], seen, atol=1e-6)
        assert [rewards[1], sum(parts.values())] == pytest.approx([reward] * 2, abs=1e-5)
    own = dict(zip(team.observation_names["S1"], views["S1"], strict=True))
    assert (
        own["S1/buy_price"] == seen[single.observation_names.index("S1/buy_price")]
        and "S0/buy_price" not in own
    )


def test_direct_control_takes_own_tariffs():
    scenario = with_tariffs(hourly([Station("A", 1, battery=battery(4)), Station("B", 2)]), None, Tariff(0.3))
    close(first_slot(scenario, DirectWrapper, {"A/battery": 0.5})["station_costs"][0], [0.3, 0.6])


def test_the_station_control_sees_each_station_as_alone_and_starts_as_adaptive():
    scenario = replace(unlike(), slot_minutes=60)

    def started(scenario):
        (env := EVShareEnv(scenario, split="all")).reset(options={"episode": 5})
        (control := StationControl(env)).start()
        return control, control.observe()

    control, together = started(scenario)
    for i, station in enumerate(scenario.stations):
        alone = started(replace(scenario, stations=[station], links=()))[1]
        np.testing.assert_allclose(together[i, :2], alone[0, :2], atol=1e-5)  # the price against its own past
    control.order(np.zeros((3, 4)))
    env = control._envs[0]
    close(control.slot_actions()[0], make_policy("adaptive", env).predict(env.observe())[0])


@pytest.mark.parametrize(("policy", "name"), [("ppo", "paper"), ("ppo-workplace", "workplace")])
def test_a_shipped_agent_plays_under_any_rule_and_on_the_mean_of_own_tariffs(policy, name):
    scenario = short_days(name)
    plain = cost(scenario, policy)
    assert cost(with_rule(scenario, "series"), policy, forecast_hours=2) == pytest.approx(plain)
    almost = replace(scenario.tariff, buy_fee=scenario.tariff.buy_fee + 1e-7)
    with pytest.warns(EvshareWarning, match="trained with one tariff"):
        assert cost(with_tariffs(scenario, None, almost, None), policy) == pytest.approx(plain, rel=0.02)


def test_the_station_agent_names_true_prices():
    scenario = odd_interests(1, over="grid", rule="mid-market", own_tariffs=True)
    assert cost(with_rule(scenario, "auction"), "ppo-station") == pytest.approx(cost(scenario, "ppo-station"))


def test_an_agent_is_refused_where_its_prices_are_missing_or_change_its_forecasts():
    def check(trained_on, played_on, hours):
        trained, here = (
            CONTROLS["ceilings"](Simulator(each, forecast_hours=hours)) for each in (trained_on, played_on)
        )
        here.check_agent(
            Agent(
                "ceilings",
                trained.fit,
                *[np.zeros(0)] * 2,
                [],
                [],
                [],
                {"options": {"forecast_hours": hours}},
            )
        )

    with pytest.raises(EvshareError, match="tariff of each station is absent here, and present in training"):
        check(unlike(), short_days(), 0)
    with pytest.raises(EvshareError, match="tariff of each station is present here, and absent in training"):
        check(short_days(), unlike(), 2)


@pytest.mark.parametrize("control", ["ceilings", "bids"])
def test_training_credits_stored_energy_at_each_stations_own_price(control):
    """For an hour, A charges 2 kWh at 0.1 and B 4 at 0.3. Only their wear and losses are left in the reward."""
    skip_without_extra_of("evshare.train")
    from evshare.train.environment import Episodes

    stations = [Station("A", battery=battery(2)), Station("B", 1, battery=battery(4), tariff=Tariff(0.3))]
    episodes = Episodes(CONTROLS[control](Simulator(hourly(stations), split="all")), 1, "pair")
    episodes.rngs = [np.random.default_rng(0)]
    episodes.reset(False)
    reward = episodes.step(np.ones((1, len(episodes.control.action_names))))[1]
    demand_bill = 0.3 * (control == "ceilings")  # the reward of bids leaves out what no action changes
    assert reward == pytest.approx([-(0.06 + 0.05 * (0.2 + 1.2) + demand_bill)], abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("control", "name"), [("ceilings", "workplace"), ("bids", "paper")])
def test_an_agent_trains_on_own_tariffs_and_plays_there(control, name, tmp_path):
    skip_without_extra_of("evshare.train")
    from evshare.train import TrainSettings, train

    scenario = replace(with_rule(unlike(name), "series"), slot_minutes=60)
    file = train(scenario, tmp_path, TrainSettings(control=control, steps=1))
    agent, env = Agent.load(file), EVShareEnv(scenario)
    names = CONTROLS[control].of(env).observation_names
    assert agent.weights[0][:, names.index(f"{scenario.names[1]}/buy_price")].any()
    assert len(np.unique(agent.weights[-1], axis=0)) == len(agent.weights[-1])  # no two stations share orders
    assert cost(scenario, f"learned:path={file}") < 2 * cost(scenario, "uncontrolled")
