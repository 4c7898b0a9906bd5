"""What a user states in Python is kept, or named."""

import copy
import pickle
from dataclasses import replace

import gymnasium as gym
import pandas as pd
import pytest

from evshare import Battery, Scenario, Station, Tariff, Vehicles, compare
from evshare.errors import EvshareWarning
from tests.helpers import ENV_ID

VISIT = {"arrival": "2025-06-02 00:00", "departure": "2025-06-02 12:00", "energy_kwh": 10}


@pytest.mark.parametrize(
    "passed", [lambda each: each, copy.copy, lambda each: pickle.loads(pickle.dumps(each))]
)
def test_a_start_that_is_stated_stays_and_a_default_one_follows_the_size(passed):
    small = passed(Battery(max_kwh=100, charge_kw=20, discharge_kw=20))
    stated = replace(small, max_kwh=400, initial_kwh=small.initial_kwh)
    assert [stated.initial_kwh, replace(stated, max_kwh=800).initial_kwh] == [50, 50]
    assert replace(replace(small, max_kwh=400), min_kwh=100).initial_kwh == 250
    assert replace(stated, initial_kwh=None).initial_kwh == 200


@pytest.mark.parametrize(
    "form", [lambda rows: rows, pd.DataFrame, lambda rows: pd.DataFrame(rows).to_dict("list")]
)
def test_keys_of_a_session_that_are_not_used_are_named(form):
    rows = [VISIT | {"site": "a", "max_kw": 3}, VISIT | {"site": "b", "max_power_kw": 3.7, "discharge_kw": 0}]
    with pytest.warns(EvshareWarning, match="not used: 'max_power_kw', 'discharge_kw'. A session may hold"):
        cars = Vehicles(form(rows), 11)
    notes = " ".join(Scenario([Station("depot", vehicles=cars)], Tariff(0.3)).notes)
    assert "'max_power_kw'" in notes and "has 2 sites" in notes


def test_a_vehicle_gives_no_more_than_its_charger_carries():
    cars = Vehicles([VISIT], charger_kw=7, discharge_kw=22, lend_kwh=30, round_trip=1)
    with pytest.warns(EvshareWarning, match="discharge_kw is above charger_kw at depot"):
        scenario = Scenario([Station("depot", 30, vehicles=cars)], Tariff([1] + [0.2] * 23), slot_minutes=60)
    env = gym.make(ENV_ID, scenario=scenario)
    env.reset(seed=0)
    assert env.step(env.unwrapped.codec.encode_action(vehicle_kw=-22))[4]["vehicle_kw"] == pytest.approx([-7])
    result = compare(scenario, "offline", 0)
    assert result.lower_bound == pytest.approx(23 + (23 * 30 + 17) * 0.2, rel=1e-5)
    assert result.keeps_constraints("offline")
