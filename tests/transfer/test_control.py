"""The features and orders of `AnySiteWrapper`, on cases worked by hand."""

from dataclasses import replace
from datetime import datetime, timedelta

import numpy as np
import pytest

from evshare import (
    Battery,
    DemandCharge,
    Limit,
    Link,
    Period,
    Scenario,
    Sharing,
    Station,
    Tariff,
    Vehicles,
    compare,
)
from evshare.controls import AnySiteWrapper
from evshare.controls.any_site import features, orders, usual_peaks
from evshare.data import random_site, synthetic_scenario
from evshare.envs import EVShareEnv
from evshare.evaluate.playing.other_future import with_other_future
from tests.helpers import across_a_clock_change, random_lifelike_scenario, short_days
from tests.policies.test_scale import rescaled

pytestmark = pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")
MONDAY = datetime(2024, 1, 1)
NIGHT = Tariff(0.3, periods=[Period(0.1, hours=(2, 5))])
PEAKS = Tariff(0.1, demand_charges=[DemandCharge(30)])  # 7 for a kW in a week


def daily(arrival_h, departure_h, kwh, count=1, days=range(28), **more):
    times = [[MONDAY + timedelta(day, hours=h) for h in (arrival_h, departure_h)] for day in days]
    return [{"arrival": come, "departure": go, "energy_kwh": kwh} | more for come, go in times] * count


def lossless(kwh, kw, **more):
    ideal = {"charge_efficiency": 1, "discharge_efficiency": 1, "wear_cost": 0}
    return Battery(max_kwh=kwh, charge_kw=kw, discharge_kw=kw, **ideal | more)


def hours(first, stop, kw):
    return np.tile(kw * ((first <= np.arange(24)) & (np.arange(24) < stop)), 28)


class Played:
    """The fourth week of an hourly scenario, from some hour on."""

    def __init__(self, stations, tariff, hour=0, links=(), before=None, charging="chargers", **more):
        scenario = Scenario(stations, tariff, links, slot_minutes=60, slots=28 * 24, start=MONDAY, **more)
        self.env = AnySiteWrapper(EVShareEnv(scenario, charging=charging))
        self.seen, _ = self.env.reset(options={"episode": 3})
        for _ in range(hour):
            self.step(**before or {})

    def step(self, **entries):
        self.seen, *_, info = self.env.step(np.tile([entries.get(name, 0.0) for name in orders.ENTRIES], 4))
        return info

    def feature(self, name, group=0):
        return self.seen[group * features.COUNT + features.NAMES.index(name)]

    def need(self, name, row=0):
        return self.env.plant.site().needs.rows[0, row][name]

    def usual_kw(self, row=0):
        return self.env.plant.site().needs.outlook.charges[row, 0]["usual_kwh"]

    @property
    def spacing_kw(self):
        return self.env.plant.site().tables.spacing_kwh.max()


def test_a_vehicle_sees_how_much_the_cheap_hours_cannot_take():
    """Three cheap hours take 30 of its 34 kWh, so 4 of the 10 that it can take now cannot wait."""
    played = Played([Station("A", vehicles=Vehicles(daily(0, 8, 34), 10))], NIGHT)
    assert played.feature("own_share_cheaper") == pytest.approx(0.4 - 1)
    assert played.feature("own_share_little_dearer") == -1


def test_vehicles_behind_a_limit_see_what_they_lack_together():
    """Each fits in the cheap hours, but together they need 40 kWh, and the limit lets 3 × 12 through."""
    station = Station("A", 2, vehicles=Vehicles(daily(0, 8, 20, count=2), 10), import_limit_kw=14)
    played = Played([station], NIGHT)
    assert played.feature("own_share_cheaper") == -1
    assert played.feature("share_cheaper") == pytest.approx(4 / 20 - 1, abs=1e-3)


def test_no_order_puts_off_what_a_limit_could_not_catch_up():
    station = Station("A", vehicles=Vehicles(daily(0, 6, 20, count=2), 10), import_limit_kw=10)
    played = Played([station], NIGHT)
    infos = [played.step(charging=-1) for _ in range(6)]
    # With 90% of the limit, the last four hours take 36 of the 40 kWh.
    assert [info["grid_kw"][0] for info in infos[:2]] == pytest.approx([0, 4], abs=0.01)
    assert sum(info["unmet_kwh"][0] for info in infos) == pytest.approx(0, abs=1e-4)


def test_the_batterys_level_is_what_the_dear_hours_will_use():
    """The last cheap hour comes before 21 dear ones that each use 1 kWh. It holds 18, and can take 10 an hour."""
    played = Played(
        [Station("A", 1, battery=lossless(40, 10, initial_kwh=22))], NIGHT, hour=4, before={"battery": -1}
    )
    assert played.need("stored_kwh") == pytest.approx(18)
    assert played.feature("level_buy_with_margin") == pytest.approx((21 - 18) / 10, abs=1e-5)


@pytest.mark.parametrize(("night", "level_kwh"), [(0.25, 0), (0.15, 21)])
def test_a_battery_is_worth_filling_only_if_that_pays_for_its_losses(night, level_kwh):
    """64% comes back, so a kWh at 0.3 is worth buying below 0.192. It holds 20 kWh, of which it can give 16."""
    battery = lossless(40, 20, charge_efficiency=0.8, discharge_efficiency=0.8)
    played = Played(
        [Station("A", 1, battery=battery)], Tariff(0.3, periods=[Period(night, hours=(2, 5))]), hour=4
    )
    assert played.feature("level_buy_with_margin") == pytest.approx((level_kwh - 16) / 20, abs=1e-5)


def test_the_usual_arrivals_take_their_part_of_the_cheap_hours():
    """The limit lets 30 cheap kWh through. A later vehicle usually takes 15, so this one lacks 5 of its 20."""
    station = Station("A", vehicles=Vehicles(daily(0, 8, 20) + daily(2, 5, 15), 10), import_limit_kw=10)
    assert Played([station], NIGHT).feature("share_cheaper") == pytest.approx(5 / 10 - 1, abs=1e-3)


def test_a_cheap_hour_of_today_is_not_yet_usual_for_tomorrow():
    buy = np.full(28 * 24, 0.3)
    buy[21 * 24 + 10] = -5
    played = Played([Station("A", vehicles=Vehicles(daily(0, 60, 10, days=[21]), 10))], Tariff(buy))
    assert played.feature("own_share_cheaper") == 0


def test_the_battery_makes_up_what_the_ceiling_lacks_of_an_even_pace():
    """Ten hours need 250 kWh, and it holds 50."""
    fleet = Vehicles(daily(0, 10, 50, count=4), 50)
    played = Played([Station("A", 5, battery=lossless(100, 20), vehicles=fleet)], PEAKS)
    assert [played.need("even_kwh"), played.need("unaided_kwh")] == pytest.approx([20, 25], rel=1e-5)
    info = played.step(ceiling=-1, catching_up=1 / 3)
    assert [*info["grid_kw"], *info["battery_kw"]] == pytest.approx([20, -5], rel=1e-4)


def test_the_ceiling_is_a_multiple_of_the_usual_peak_and_never_below_the_paid_one():
    played = Played([Station("A", 5, vehicles=Vehicles(daily(0, 10, 50, count=4), 50))], PEAKS)
    usual_kw = played.usual_kw()
    for entry in (0.4, -1):
        assert played.step(ceiling=entry, catching_up=-1)["grid_kw"] == pytest.approx(
            [1.2 * usual_kw], rel=1e-5
        )


def test_the_usual_peak_of_a_fleet_spreads_it_over_its_night():
    played = Played([Station("A", 5, vehicles=Vehicles(daily(0, 10, 50, count=4), 50))], PEAKS)
    assert played.usual_kw() == pytest.approx(5 + 200 / 10, abs=1.5 * played.spacing_kw)
    assert played.need("even_kwh") == pytest.approx(25, rel=1e-5)


@pytest.mark.parametrize(("unmet_cost", "usual_kw"), [(4.1, 10), (12.1, 30)])
def test_the_usual_peak_leaves_out_what_costs_less_to_refuse(unmet_cost, usual_kw):
    """A kW costs 7, and above 10 kW it would deliver one kWh a week."""
    log = daily(10, 11, 10) + daily(10, 11, 10, count=2, days=range(2, 28, 7))
    played = Played([Station("A", vehicles=Vehicles(log, 10, unmet_cost=unmet_cost))], PEAKS)
    assert played.usual_kw() == pytest.approx(usual_kw, abs=1.5 * played.spacing_kw)


@pytest.mark.parametrize(("per_kw_month", "usual_kw"), [(12, 20), (30, 10)])
def test_the_usual_peak_fills_the_cheap_hours_where_that_pays(per_kw_month, usual_kw):
    """One more kW moves 3 kWh a night from 0.3 to 0.1, which is 4.2 a week. It costs 2.8, or 7."""
    tariff = replace(NIGHT, demand_charges=[DemandCharge(per_kw_month)])
    played = Played([Station("A", vehicles=Vehicles(daily(0, 6, 60), 60))], tariff)
    assert played.usual_kw() == pytest.approx(usual_kw, abs=1.5 * played.spacing_kw)


def test_a_battery_lowers_the_usual_peak_by_its_energy_over_the_busy_hours():
    played = Played([Station("A", 5 + hours(10, 14, 20), battery=lossless(40, 20))], PEAKS)
    assert played.usual_kw() == pytest.approx(25 - 40 / 4, abs=1.5 * played.spacing_kw)


def test_a_station_behind_a_weak_link_imports_for_itself():
    """Its neighbour's PV would cover all, but 85% of the link is 8.5 of the 20 kW that it needs."""
    stations = [Station("A", vehicles=Vehicles(daily(0, 10, 50, count=4), 50)), Station("B", 0, 100)]
    played = Played(stations, PEAKS, links=[Link("A", "B", 10)])
    assert played.usual_kw(row=1) == pytest.approx(11.5, abs=1.5 * played.spacing_kw)
    infos = [played.step(charging=-1) for _ in range(10)]
    assert max(info["grid_kw"][0] for info in infos) < 13 and not infos[-1]["unmet_kwh"].any()


def test_prices_have_a_premium_over_each_level_below_them():
    buy = np.array([[1.0, 1, 3, 3, 12]])
    first, second = usual_peaks.price_premiums(buy, np.ones(5, bool))
    assert first.tolist() == [0, 0, 0, 0, 10] and second.tolist() == [0, 0, 2, 2, 2]
    assert usual_peaks.price_premiums(np.ones((2, 4)), np.ones(8, bool)) == []


def test_statements_count_for_what_past_drivers_kept():
    """21 have left, each after 80% of its stay and with half of its request. The first guess counts for 10 more."""
    log = [
        row | {"stated_departure": row["arrival"] + timedelta(hours=5)}
        for row in daily(0, 4, 5, stated_kwh=10)
    ]
    played = Played([Station("A", vehicles=Vehicles(log, 5))], NIGHT)
    assert played.feature("early_leaving") == pytest.approx(4 * (1 - (21 * 0.8 + 10 * 0.5) / 31), rel=1e-4)
    assert played.need("need_kwh") == pytest.approx(10 * (21 * 0.5 + 10) / 31)


def test_refusing_leaves_undone_its_share_of_what_would_set_a_new_peak():
    rare = daily(0, 1, 10, days=[21])
    played = Played([Station("A", 4, vehicles=Vehicles(rare, 10, unmet_cost=1))], PEAKS)
    ceiling_kw = played.usual_kw()
    info = played.step(catching_up=-1, refusing=0.6)
    assert info["unmet_kwh"][0] == pytest.approx(0.75 * (14 - ceiling_kw), rel=1e-5)


def test_a_discharge_serves_the_load_and_only_selling_goes_further():
    station = Station("A", 2, battery=lossless(100, 10), export_limit_kw=5)
    played = Played([station], Tariff(0.3, 0.2))
    assert played.step(battery=-1)["battery_kw"] == pytest.approx([-2])
    assert played.step(battery=-1, selling=0.4)["grid_kw"] == pytest.approx([-3])
    assert played.step(battery=-1, selling=1)["grid_kw"] == pytest.approx([-5])
    assert played.step(battery=0.4, selling=1)["battery_kw"] == pytest.approx([5])


def test_spare_pv_goes_to_the_battery_unless_it_is_sold():
    played = Played([Station("A", 2, 10, lossless(100, 20))], Tariff(0.3, 0.2))
    assert played.step()["battery_kw"] == pytest.approx([8])
    assert played.step(selling_pv=0.6)["battery_kw"] == pytest.approx([2])


def test_at_a_negative_price_pv_gives_way_to_imports_up_to_the_limit():
    played = Played([Station("A", 8, 10, import_limit_kw=5, curtail=True)], Tariff(-0.1, -0.2))
    assert played.step()["grid_kw"] == pytest.approx([5])


def test_of_linked_stations_the_one_with_no_cheaper_hour_left_charges_first():
    early, late = (
        Station(name, vehicles=Vehicles(daily(0, h, 10), 10)) for name, h in (("early", 2), ("late", 8))
    )
    played = Played([late, early], NIGHT, links=[Link("late", "early", 50)])
    assert played.feature("share_cheaper") == pytest.approx(-0.5)
    assert played.step(charging=-0.4)["vehicle_kw"] == pytest.approx([0, 10], abs=1e-4)


@pytest.mark.parametrize(("charging", "kw"), [("chargers", [3, 2]), ("station", [5, 0])])
def test_so_does_such_a_vehicle_where_the_action_has_each_charger(charging, kw):
    """The first has less laxity, and all but 3 of its 33 kWh fit in the cheap hours. The second leaves before those."""
    station = Station("A", vehicles=Vehicles(daily(0, 5, 33) + daily(0, 2, 2), 10))
    played = Played([station], NIGHT, charging=charging)
    assert played.feature("own_share_cheaper") == pytest.approx(5 / 12 - 1)
    assert played.step(charging=(5 / 12 - 1) / 1.25)["vehicle_kw"] == pytest.approx(kw, abs=1e-4)


@pytest.mark.parametrize(("charging", "kw"), [("chargers", 3), ("station", 10)])
def test_a_vehicle_with_under_a_slot_to_spare_takes_only_what_it_must(charging, kw):
    played = Played([Station("A", vehicles=Vehicles(daily(0, 3, 23), 10))], NIGHT, charging=charging)
    assert played.step(charging=-1)["vehicle_kw"] == pytest.approx([kw], abs=1e-4)


def test_over_the_grid_a_neighbours_surplus_is_cheap():
    stations = [Station("A", vehicles=Vehicles(daily(8, 16, 10), 10)), Station("B", 0, hours(12, 14, 50))]
    alone, shared = (
        Played(stations, Tariff(0.3, 0.05), 8, **more) for more in ({}, {"sharing": Sharing("grid", 0.02)})
    )
    assert (alone.feature("own_share_cheaper"), shared.feature("own_share_cheaper")) == (0, -1)


def test_a_shared_limit_is_seen_and_kept():
    stations = [Station(name, vehicles=Vehicles(daily(0, 8, 10), kw)) for name, kw in (("A", 10), ("B", 30))]
    played = Played(stations, NIGHT, limits=[Limit("transformer", import_kw=8)])
    assert [played.need("limit_kwh", row) for row in (0, 1)] == pytest.approx([2, 6])
    assert played.step()["grid_kw"].sum() == pytest.approx(8, abs=1e-4)


def test_prices_count_from_their_publication():
    buy = np.full(28 * 24, 0.3)
    buy[22 * 24 + 3] = 0.01  # which no earlier day foretells
    station = Station("A", vehicles=Vehicles(daily(10, 30, 10, days=[21]), 10))
    played = Played([station], Tariff(buy, published_at=13), hour=12, before={"charging": -1})
    assert played.feature("own_share_cheaper") == 0
    played.step(charging=-1)
    assert played.feature("own_share_cheaper") == -1


@pytest.mark.parametrize("start", [datetime(2024, 3, 18), datetime(2024, 10, 14)])
def test_what_is_usual_follows_the_clock_when_it_changes(start):
    """The clock changes on day 13, and the demand's bump stays at 07:00."""
    env = AnySiteWrapper(EVShareEnv(across_a_clock_change(start), split="all"))
    env.reset(options={"episode": 2})
    steps = env.plant.site().needs.outlook.steps[0]
    hour = env.unwrapped.clock()[0] / 3600 % 24
    assert (hour + np.argmax(steps["net_kwh"][:12])) % 24 == 7


def test_more_groups_than_rows_share_them():
    stations = [Station(f"S{k}", 1 + k, battery=lossless(10, 4) if k != 4 else None) for k in range(6)]
    played = Played(stations, NIGHT)
    assert [played.feature("has_battery", row) for row in range(4)] == [0.5, 1, 1, 1]
    info = played.env.step(
        np.repeat([0.0, 0.8, 0, 0], len(orders.ENTRIES)) * np.tile(np.equal(orders.ENTRIES, "battery"), 4)
    )[4]
    assert info["battery_kw"] == pytest.approx([0, 4, 0, 0, 0, 4])


def observations(scenario, episode, slots, seed=0, **options):
    env, rng = AnySiteWrapper(EVShareEnv(scenario, **options)), np.random.default_rng(seed)
    seen = [env.reset(options={"episode": episode})[0]]
    return np.array(seen + [env.step(rng.uniform(-1, 1, env.action_space.shape))[0] for _ in range(slots)])


@pytest.mark.parametrize("seed", range(24))
def test_no_feature_reads_the_future(seed):
    scenario, episode = random_site(seed), 3 if seed % 3 else seed // 3 % 3
    slots, first = int(scenario.slots_per_day * (0.4 + seed % 4)), episode * scenario.episode_slots
    other = with_other_future(scenario, first + slots, scenario.slots, high=bool(seed % 2))
    own, others = (observations(each, episode, slots + 40) for each in (scenario, other))
    np.testing.assert_array_equal(own[: slots + 1], others[: slots + 1])
    assert not np.array_equal(own, others)


def test_no_feature_has_a_unit():
    scenario = replace(short_days(), tariff=replace(short_days().tariff, demand_charges=[DemandCharge(9)]))
    larger = rescaled(scenario, 40, 150)
    larger = replace(larger, tariff=replace(larger.tariff, demand_charges=[DemandCharge(9 * 150)]))
    own, others = (observations(each, 9, 100) for each in (scenario, larger))
    assert np.abs(own - others).mean() < 0.01


@pytest.mark.parametrize("seed", range(24))
def test_any_scenario_has_features_in_bounds_and_keeps_its_constraints(seed):
    scenario = random_lifelike_scenario(seed, 72, stations=1 + seed % 6, episode_days=0.5)
    options = {
        "charging": ["station", "chargers"][seed % 2],
        "sharing": ["links", "links", "auto", "off"][seed % 4],
    }
    seen = observations(scenario, scenario.episode_count - 1, scenario.episode_slots, seed, **options)
    assert np.abs(seen).max() <= 4

    rng = np.random.default_rng(seed)
    policies = {
        "random": lambda observation: rng.uniform(-1, 1, 36),
        "generalist": "generalist",
        "offline": "offline",
    }
    result = compare(scenario, policies, 0, wrappers={"random": AnySiteWrapper}, **options)
    for policy in ("random", "generalist"):
        assert result.keeps_constraints(policy)
        assert result.total(policy, "adjusted_cost") >= result.lower_bound - 1e-5 * (
            1 + abs(result.lower_bound)
        )


def test_a_native_batch_with_random_starts_plays_as_its_environments_do():
    import gymnasium as gym

    options = {"scenario": random_site(5), "starts": "random", "episode_days": 1.5, "charging": "station"}
    native = AnySiteWrapper(gym.make_vec("evshare/EVShare-v0", 3, **options))
    each = gym.make_vec("evshare/EVShare-v0", 3, "sync", wrappers=[AnySiteWrapper], **options)
    np.testing.assert_array_equal(native.reset(seed=1)[0], each.reset(seed=1)[0])
    for action in np.random.default_rng(0).uniform(-1, 1, (120, 3, 36)):
        for own, other in zip(native.step(action)[:4], each.step(action)[:4], strict=True):
            np.testing.assert_allclose(own, other, rtol=1e-12)


def test_no_feature_of_a_training_week_reads_a_test_week():
    scenario = synthetic_scenario("business-park", weeks=6)
    first, stop = 3 * scenario.episode_slots, 4 * scenario.episode_slots - 20 * 4  # before the last vans come
    other = with_other_future(scenario, first, stop + 16 * 4, high=True)
    other = replace(other, stations=[*other.stations[:2], scenario.stations[2]])
    np.testing.assert_array_equal(*(observations(each, 4, 200) for each in (scenario, other)))


def test_with_bills_by_the_month_the_usual_peak_is_that_of_the_months_rest():
    """On 29 January three days are left, and one kWh a week is too little to pay for a kW. In February it is not."""
    log = daily(10, 11, 10, days=range(70)) + daily(10, 11, 10, count=2, days=range(2, 70, 7))
    station, tariff = Station("A", vehicles=Vehicles(log, 10, unmet_cost=14)), replace(PEAKS, billing="month")
    scenario = Scenario([station], tariff, slot_minutes=60, slots=60 * 24, start=MONDAY, episode_days=60)
    env, usual_kw = AnySiteWrapper(EVShareEnv(scenario, split="all")), []
    env.reset()
    for _ in range(32):
        usual_kw.append(env.plant.site().needs.outlook.charges[0, 0]["usual_kwh"])
        for _ in range(24):
            env.step(np.zeros(36))
    assert [usual_kw[28], usual_kw[31]] == pytest.approx([10, 30], abs=2)
