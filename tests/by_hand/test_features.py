"""Every feature that `CeilingWrapper` observes, by name and in the order that saved agents rely on.

Slots are half hours, from Monday 1 January 2024, and an episode is two days. Monday and Tuesday are alike. The features
are those of Wednesday at 10:00. Powers are worked in kW, and energies in kWh.
"""

from datetime import datetime

import numpy as np
import pytest

from evshare import Battery, DemandCharge, Link, Scenario, Sharing, Station, Tariff, Vehicles
from evshare.envs import EVShareEnv
from evshare.policies import CeilingWrapper
from tests.by_hand.community import stay

START = datetime(2024, 1, 1)
USUAL_BUY = 0.2 + 0.01 * (7 * np.arange(24) % 24)  # for each hour, no two alike
WEDNESDAY = np.append(
    USUAL_BUY[:10], [0.34, 0.35, 0.3, 0.6, 0.33, 0.1, 0.5, 0.2, 0.7, 0.32, 0.4, 0.15, 0.45, 0.25]
)
THURSDAY = 0.9 - USUAL_BUY
HORIZONS = 2, 6, 12, 24
BOUNDED = ("day_", "week_", "progress", "ending", "cheaper_share")  # which need no squashing


def visit(first, stop, kwh, **keys):
    return stay(first, stop, kwh, START, 1, **keys)


def site(**sharing):
    usual = [(9, 11, 10), (11.5, 12.5, 3), (13, 17, 32), (20, 23, 5)]
    stays = [visit(day + first, day + stop, kwh) for day in (0, 24) for first, stop, kwh in usual]
    stays += [visit(48 + 8, 48 + 20, 60), visit(48 + 9, 48 + 11, 18), visit(48 + 12, 48 + 14, 19)]
    pv = np.outer([6, 6, 9, 1], np.isin(np.arange(24), range(8, 14))).ravel().repeat(2)
    store = Battery(
        max_kwh=20,
        min_kwh=2,
        initial_kwh=11,
        charge_kw=3,
        discharge_kw=4,
        charge_efficiency=0.9,
        discharge_efficiency=0.8,
    )
    stations = [Station("depot", 2, vehicles=Vehicles(stays, 10)), Station("roof", 4, pv, store, 0.5)]
    buy = np.concatenate([USUAL_BUY, USUAL_BUY, WEDNESDAY, THURSDAY]).repeat(2)
    tariff = Tariff(buy, 0.05, demand_charges=[DemandCharge(93)], billing="month", published_at=13)
    return Scenario(stations, tariff, slot_minutes=30, episode_days=2, start=START, **sharing)


def observed(scenario, episode, slots, act=lambda hour: {}):
    """By name, and unsquashed, after some slots that are played with the plain environment's actions."""
    env = CeilingWrapper(core := EVShareEnv(scenario, split="all" if episode % 4 == 3 else [episode]))
    env.reset(options={"episode": episode})
    for slot in range(slots):
        core.step(core.codec.encode_action(**act(slot * scenario.slot_hours)))
    seen = zip(env.observation_names, env.plant.observe()[0].tolist(), strict=True)
    return {name: x if name.startswith(BOUNDED) else x / (1 - abs(x) / 4) for name, x in seen}


def morning(hour):
    """The battery charges for an hour, the roof sheds for two, and both vehicles charge from when they come."""
    return {
        "battery_kw": [0, 2 * (hour < 1)],
        "shed_ratio": [0, 0.5 * (2 <= hour < 4)],
        "vehicle_kw": [5, 10],
    }


def price_features(hour, expected):
    """`expected` is the buy price that is expected now and in each of the next 23 hours."""
    past = np.concatenate([USUAL_BUY, USUAL_BUY, WEDNESDAY]).repeat(2)[: 2 * (48 + hour) + 1]
    mean, running = past.mean(), past.cumsum() / np.arange(1, len(past) + 1)
    unit, now = abs(past - running).mean() + mean / 20 + 0.001, WEDNESDAY[hour]
    spans = {1: (1, 2), 2: (2, 3), 4: (3, 5), 6: (5, 7), 9: (7, 10), 13: (10, 14), 18: (14, 19), 24: (19, 24)}
    return {
        "buy_price": (now - mean) / unit,
        "buy_over_usual": (now - USUAL_BUY[hour]) / unit,
        "sell_price": (0.05 - mean) / unit / 4,
        "peak_price": 93 * 2 / 31 / 168 / unit,
        **{f"buy_price+{h}h": (expected[slice(*span)].mean() - now) / unit for h, span in spans.items()},
        **{
            f"cheaper_share+{h}h": (4 * (now - expected[1 : h + 1]) / unit).clip(-1, 1).mean()
            for h in (6, 12)
        },
    }


# A size is the mean turnover of the 58.5 hours so far, with this slot, and a twentieth of the equipment's power.
DEPOT_SIZE = 2 + (50 + 50 + 78) / 58.5 + 2 * 10 / 20
ROOF_SIZE = 4 + (36 + 36 + 9 * 2.5) / 58.5 + 4 / 20
# The day from Tuesday 10:00 holds this morning. This is its weight, beside the day before it.
LATEST = 1 / (1 + 0.5 ** (1 / 14))
# The last three hours against the usual. The sun has shone in five of their six slots.
PV_RATIO = (9 * 5 / 6 + ROOF_SIZE / 4) / (6 * 5 / 6 + ROOF_SIZE / 4)
ARRIVALS_RATIO = (78 / 3 + DEPOT_SIZE / 4) / (10 / 3 + DEPOT_SIZE / 4)


def sun(kwh, hours_on):
    """Today's surplus over the usual PV fades in six hours."""
    return kwh * (1 + (PV_RATIO - 1) * np.exp(-hours_on / 6))


PV_2H = sun(3, 0.25) + sun(3, 0.75) + sun(6, 1.5)
PV_4H = PV_2H + sun(6, 2.5) + sun(6, 3.5)
PV_24H = PV_4H + sun(18 * LATEST + 12 * (1 - LATEST), 21)
IN_STORE = (11 + 2 * 0.9 - 2) * 0.8
# One vehicle needs 50 kWh in ten hours, and the other 8 in one. The ten hours also bring demand, and the usual 3 + 32.
DEPOT_BY_10H = 50 + 8 + 2 * 10 + 35
# The usual peak is two thirds of the way from the lighter day's need to the heavier's. The depot's is 32 kWh in four
# hours. The roof's is the dark hours less a full battery: 10 of them on Monday, and 18 for Tuesday.
DEPOT_PEAK = 32 / 4 + 2
ROOF_PEAK = (4 * 10 - 14.4) / 10 / 3 + (4 * 18 - 14.4) / 18 * 2 / 3


def powers(name, *figures):
    hours = (1, 3, 6, 12) if name == "due" else HORIZONS
    return {f"{name}+{h}h": each for h, each in zip(hours, figures, strict=True)}


DEPOT = {
    "net_demand": 2,
    "pv": 0,
    "must_charge": 10,
    "can_charge": 20,
    "paid_peak": 2 + 5 + 10,
    "usual_peak": DEPOT_PEAK,
    "even_import": DEPOT_BY_10H / 10,
    "even_with_battery": DEPOT_BY_10H / 10,
    **powers("due", 8 / 1, 8 / 3, (8 + 10) / 6, (8 + 50) / 12),
    **powers("usual_net_demand", 2, 2, 2, 2),
    **powers("usual_arrivals", 3 / 2, 35 / 6, 40 / 12, (40 + 78 * LATEST + 10 * (1 - LATEST)) / 24),
}
ROOF = {
    "net_demand": 4 - 9,
    "pv": 9,
    "must_charge": 0,
    "can_charge": 0,
    "paid_peak": 4 + 2,
    "usual_peak": ROOF_PEAK,
    "even_import": 4 - PV_4H / 18,  # the last horizon before tomorrow's sun
    "even_with_battery": 4 - (PV_4H + IN_STORE) / 18,
    **powers("due", 0, 0, 0, 0),
    **powers("usual_net_demand", 4 - PV_2H / 2, 4 - PV_4H / 6, 4 - PV_4H / 12, 4 - PV_24H / 24),
    **powers("usual_arrivals", 0, 0, 0, 0),
}
DEPOT_RATIOS = {"stored": 0, "pv_ratio": 0, "arrivals_ratio": ARRIVALS_RATIO - 1, "shed_pace": 0}
ROOF_RATIOS = {
    "stored": 2 * (12.8 - 2) / 18 - 1,
    "pv_ratio": 2 * (PV_RATIO - 1),
    "arrivals_ratio": 0,
    "shed_pace": 2 * ((0.2 * 96 - 4 * 0.5) / 76 / 0.2 - 1),
}


def all_features(depot, roof, together):
    day, week, size = 2 * np.pi * 10 / 24, 2 * np.pi * 58 / 168, DEPOT_SIZE + ROOF_SIZE
    clock = {
        "day_sin": np.sin(day),
        "day_cos": np.cos(day),
        "week_sin": np.sin(week),
        "week_cos": np.cos(week),
    }
    found = (
        clock
        | {"progress": 10 / 48, "ending": 0}
        | price_features(10, np.append(WEDNESDAY[10:], USUAL_BUY[:10]))
    )
    for name, own, own_size, ratios in (
        ("depot", depot, DEPOT_SIZE, DEPOT_RATIOS),
        ("roof", roof, ROOF_SIZE, ROOF_RATIOS),
    ):
        found |= {f"{name}/{key}": kw / own_size for key, kw in own.items()}
        found |= {f"{name}/{key}": ratio for key, ratio in ratios.items()}
    sums = {key: depot[key] + roof[key] for key in depot} | together
    sums |= {key: DEPOT_SIZE * DEPOT_RATIOS[key] + ROOF_SIZE * ROOF_RATIOS[key] for key in DEPOT_RATIOS}
    return found | {f"community_{key}": kw / size for key, kw in sums.items()}


def assert_features(found, expected):
    assert {key: found[key] for key in expected} == pytest.approx(expected, abs=2e-5)


def test_each_feature_of_stations_that_share_over_the_grid():
    found = observed(site(sharing=Sharing("grid", 0.02)), 1, 20, morning)
    expected = all_features(DEPOT, ROOF, {})
    assert list(found) == list(expected)
    assert_features(found, expected)


def test_linked_stations_pool_their_peak_and_their_even_import():
    """Their hardest hours are 14:00 to 17:00, with 22 kWh to charge, 6 kW of demand, and 4 kW from the battery."""
    pooled = 22 / 3 + 6 - 4
    depot, roof = DEPOT_PEAK + DEPOT_SIZE / 100, ROOF_PEAK + ROOF_SIZE / 100
    peaks = (
        {"usual_peak": DEPOT_PEAK - 2},
        {"usual_peak": pooled * roof / (depot + roof)},
    )  # the link carries 2 kW
    by_10h = DEPOT_BY_10H + 4 * 10 - PV_4H
    together = {"even_import": by_10h / 10, "even_with_battery": (by_10h - IN_STORE) / 10}
    found = observed(site(links=[Link("depot", "roof", 2)]), 1, 20, morning)
    assert_features(found, all_features(DEPOT | peaks[0], ROOF | peaks[1], together))


@pytest.mark.parametrize(("hour", "tomorrow"), [(12, USUAL_BUY[:12]), (13, THURSDAY[:13])])
def test_tomorrows_prices_count_from_the_hour_at_which_they_are_published(hour, tomorrow):
    """Before it they are expected to be as usual, of which this morning is a part."""
    if hour == 12:
        tomorrow = LATEST * WEDNESDAY[:12] + (1 - LATEST) * tomorrow
    assert_features(
        observed(site(), 1, 2 * hour), price_features(hour, np.append(WEDNESDAY[hour:], tomorrow))
    )


def test_the_last_day_of_an_episode_is_told():
    assert_features(observed(site(), 1, 2 * 42), {"progress": 42 / 48, "ending": 18 / 24})


def hourly(station, tariff=None, start=START, **keys):
    return Scenario([station], tariff or Tariff(0.2), slot_minutes=60, episode_days=1, start=start, **keys)


def test_like_days_weigh_most_and_test_days_not_at_all():
    """On the second Tuesday. Day k draws k + 1 kW, and days 3 and 7 are test episodes."""
    found = observed(hourly(Station("A", np.arange(1.0, 10).repeat(24))), 8, 0)
    kinds = {0: 1, 1: 3, 2: 1, 4: 1, 5: 0.02, 6: 0.02}
    weights = {day: kind * 0.5 ** ((8 - day) / 14) for day, kind in kinds.items()}
    usual_kw = sum((day + 1) * weight for day, weight in weights.items()) / sum(weights.values())
    size = (24 * (1 + 2 + 3 + 5 + 6 + 7) + 9) / (24 * 6 + 1)
    assert_features(found, {"A/net_demand": 9 / size, "A/usual_net_demand+12h": usual_kw / size})


def test_the_usual_day_keeps_to_the_local_clock():
    """Berlin's goes forward on Sunday 31 March. On Monday at 06:00, the daily 12 kW of 07:00 are an hour away."""
    local = np.delete(np.arange(24 * 6 + 1) % 24, 24 * 4 + 2)
    station, tariff = Station("A", 12.0 * (local == 7)), Tariff(0.2 + 0.1 * (local == 7))
    found = observed(hourly(station, tariff, datetime(2024, 3, 27), timezone="Europe/Berlin"), 5, 5)
    size = 4 * 12 / (4 * 24 + 6)  # Saturday is a test episode
    assert_features(found, {"day_sin": 1, "A/usual_net_demand+2h": 12 / 2 / size, "buy_price+2h": 0})
    assert found["buy_price+1h"] > 1


def test_a_driver_who_misjudges_is_seen_as_stated_and_not_trusted_to_stay():
    """With no past to learn from, all of the stated 30 kWh are due at once."""
    vehicles = Vehicles([visit(0, 3, 8, stated_stop=10, stated_kwh=30, max_kw=6)], 10)
    size = 30 + 10 / 20
    expected = {"must_charge": 6, "can_charge": 6} | powers("due", 30, 30 / 3, 30 / 6, 30 / 12)
    found = observed(hourly(Station("A", vehicles=vehicles), slots=24), 0, 0)
    assert_features(found, {f"A/{key}": kw / size for key, kw in expected.items()})


def test_the_margin_is_what_thirty_drivers_who_left_early_would_have_needed():
    """They all left two hours before they said. So today's 30 kWh are due in eight hours, and not in ten."""
    stays = [visit(day, day + 8, 10, stated_stop=day + 10) for day in (0, 24)] * 15
    found = observed(hourly(Station("A", vehicles=Vehicles([*stays, visit(48, 58, 30)], 10)), slots=72), 2, 0)
    size = (300 + 30) / 49 + 15 * 10 / 20
    expected = {"must_charge": 0} | powers("due", 0, 0, (30 - 2 * 10) / 6, 30 / 12)
    assert_features(found, {f"A/{key}": kw / size for key, kw in expected.items()})


def test_vehicles_must_take_now_what_the_connection_could_not_give_later():
    """Two need 20 kWh each in four hours. The other three hours are counted on for 85% of the limit."""
    station = Station("A", vehicles=Vehicles([visit(24, 28, 20)] * 2, 10), import_limit_kw=10)
    size = 40 / 25 + 2 * 10 / 20
    expected = {"A/must_charge": (40 - 3 * 8.5) / size, "A/can_charge": 20 / size}
    assert_features(observed(hourly(station, slots=48), 1, 0), expected)


def test_peaks_and_even_imports_look_only_at_the_hours_that_are_charged():
    """The station draws 2 kW until noon and 10 kW after it, and the charge ends at 06:00."""
    tariff = Tariff(0.2, demand_charges=[DemandCharge(30, hours=[0, 6])])
    scenario, unit = hourly(Station("A", np.tile(np.repeat([2.0, 10], 12), 2)), tariff), 0.2 / 20 + 0.001
    own = 2 / ((144 + 2 * 2) / 26)
    expected = {"peak_price": 1 / 168 / unit, "A/paid_peak": own, "A/usual_peak": own, "A/even_import": own}
    assert_features(observed(scenario, 1, 1), expected)
    assert_features(observed(scenario, 1, 6), {"peak_price": 0, "A/paid_peak": 0})


def test_the_usual_peak_of_a_long_episode_is_that_of_one_month():
    """The days so far needed 1, 2 and 3 kW. Of 30 such days, the highest is expected at the quantile 30 / 31."""
    tariff = Tariff(0.2, demand_charges=[DemandCharge(30)])
    scenario = hourly(Station("A", np.arange(1.0, 61).repeat(24)), tariff).whole()
    assert_features(observed(scenario, 0, 72), {"A/usual_peak": (1 + 2 * 30 / 31) / ((24 * 6 + 4) / 73)})


def test_a_bright_morning_at_most_doubles_the_usual_pv():
    found = observed(hourly(Station("A", 0, np.repeat([1.0, 10], 24))), 1, 2)
    size, kwh = (24 + 3 * 10) / 27, 2 + np.exp(-0.5 / 6) + np.exp(-1.5 / 6)
    assert_features(found, {"A/pv_ratio": 2 * (10.5 / 1.5 - 1), "A/usual_net_demand+2h": -kwh / 2 / size})


def test_prices_are_set_against_the_last_seven_days():
    """At noon on day 7, where day k costs k + 1. The two features have the same unit, which cancels."""
    found = observed(hourly(Station("A", 1), Tariff(np.arange(1.0, 9).repeat(24), 0.5)), 7, 12)
    mean = (11 * 1 + 24 * (2 + 3 + 4 + 5 + 6 + 7) + 13 * 8) / 168
    assert found["sell_price"] / found["buy_price"] == pytest.approx((0.5 - mean) / 4 / (8 - mean), rel=1e-5)


def test_training_does_not_see_the_published_prices_of_a_test_day():
    scenario = hourly(Station("A", 1), Tariff(np.repeat([0.2, 0.2, 0.2, 0.9], 24), published_at=13))
    assert_features(observed(scenario, 2, 13), {"buy_price+13h": 0, "buy_price+24h": 0})
