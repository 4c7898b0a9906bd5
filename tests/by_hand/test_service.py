"""Who counts as short, and what counts as lent."""

import pytest

from evshare import DemandCharge, Scenario, Station, Tariff, Vehicles, compare
from tests.by_hand.community import START, by_seed, stay
from tests.by_hand.pages import Page, kept_figures


def car_parks(*vehicles, slots=4, **keys):
    stations = [Station(f"S{i}", vehicles=each, **keys) for i, each in enumerate(vehicles)]
    return Scenario(stations, Tariff(0.2), slot_minutes=30, start=START, slots=slots)


def visit(first, stop, kwh, **keys):
    return stay(first, stop, kwh, hours=0.5, **keys)


@pytest.mark.parametrize("kwh", [0.5, 40])
@pytest.mark.parametrize(("share", "short"), [(0.99, 0), (0.951, 0), (0.949, 1)])
def test_a_vehicle_is_short_if_it_lacks_over_a_twentieth_of_its_true_request(kwh, share, short):
    scenario = car_parks(Vehicles([visit(0, 4, kwh, stated_kwh=2 * kwh)], 50))
    scores = compare(scenario, {"it": by_seed({"vehicle_kw": [share * kwh / 2] * 4})}, 0).scores("it")
    assert (scores["vehicles"], scores["vehicles_short"]) == (1, short)


def test_what_one_vehicle_lends_is_not_netted_against_what_another_takes():
    """Each takes back more than it gave, by its own station's round trip."""
    lenders = [
        Vehicles([visit(0, 4, 4)], 20, discharge_kw=8, lend_kwh=10, round_trip=trip, wear_cost=wear)
        for trip, wear in ((0.8, 0.1), (0.5, 0.3))
    ]
    script = by_seed({"vehicle_kw": [[-8, 6], [18, -2], [0, 4], [0, 0]]})
    scores = compare(car_parks(*lenders), {"it": script}, 0).scores("it")
    expected = {
        "lent_kwh": 4 + 1,
        "vehicle_wear_cost": 4 * 0.1 + 1 * 0.3,
        "delivered_kwh": (9 - 4 / 0.8) + (3 + 2 - 1 / 0.5),
        "vehicles_short": 1,
    }
    assert {key: scores[key] for key in expected} == pytest.approx(expected)


def test_the_advice_for_a_long_span_counts_one_months_peak():
    """A kWh in six hours can add 60 / 6 to a month's bill, beside its price. Twice 10.2 is rounded up to 30."""
    station = Station("A", vehicles=Vehicles([visit(0, 24, 6)], 1, unmet_cost=1))
    tariff = Tariff(0.2, demand_charges=[DemandCharge(60)])
    scenario = Scenario([station], tariff, slot_minutes=360, start=START, slots=4 * 90)
    assert compare(scenario, {"it": by_seed({})}, "whole").notes[-1].endswith("--unmet-cost 30.")


def sentences(folder, *seeds):
    """The connection carries 20 of the 20.4 kWh that three vehicles ask for."""
    stays = [visit(0, 2, 10), visit(0, 2, 0.4), visit(2, 4, 10)]
    scenario = car_parks(Vehicles(stays, 20), import_limit_kw=10)
    script = by_seed(*({"vehicle_kw": [first] * 2 + [[10, 0]] * 2} for first in seeds))
    with kept_figures():
        compare(scenario, {"it": script}, 0, seeds=range(len(seeds)), out=folder)
    return Page(folder).sentences


def test_the_report_counts_those_that_leave_short_even_under_uncontrolled(tmp_path):
    """With both seeds the small request leaves short, and the large one gets at least 98%."""
    said = sentences(tmp_path, [10, 0], [9.8, 0.2])
    at = said.index("Under it, vehicles get 98.0% of the energy that they ask for.")
    assert said[at + 1] == "1 of 3 leave short."


def test_a_vehicle_that_one_of_two_seeds_leaves_short_is_not_told_as_none(tmp_path):
    """With the second seed, the two that share the connection get 96% and 100%."""
    said = sentences(tmp_path, [10, 0], [9.6, 0.4])
    assert [each for each in said if each.endswith("leave short.")] == ["0.5 of 3 leave short."]
