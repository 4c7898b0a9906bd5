"""What a user needs to change the model with public names."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from evshare import Battery, EvshareError, compare, load_scenario
from evshare.data import synthetic_scenario
from evshare.data.file_format.snapshot import write_snapshot
from evshare.envs import EVShareEnv
from evshare.policies import BasePolicy, Decision, Reading
from tests.helpers import short_days


def always(decision):
    return type("Always", (BasePolicy,), {"decide": lambda self, reading: decision})


def test_a_decision_takes_every_field_by_position_and_still_unpacks_in_three():
    battery, shed, flow = decision = Decision(1, 2, 3, 4, curtail_ratio=5)
    assert (battery, shed, flow, decision.vehicle_kwh) == (1, 2, 3, 4)
    assert repr(pickle.loads(pickle.dumps(decision))) == repr(Decision(1, 2, 3, 4, 5))
    assert "curtail_ratio=5" in repr(decision)
    for values, named in (([0] * 6, {}), ([0] * 4, {"vehicle_kwh": 1})):
        with pytest.raises(TypeError):
            Decision(*values, **named)


def test_a_flow_goes_to_the_first_station_of_its_link():
    result = compare(short_days(), [always(Decision(flow_kwh=[0, 1, 0])), "idle"], 0)
    assert result.system.link_names == [("CS1", "CS2"), ("CS1", "CS3"), ("CS2", "CS3")]
    moved_kw = result.trajectory("Always").grid_kw - result.trajectory("idle").grid_kw
    assert_allclose(moved_kw, np.tile([-6, 0, 6], (144, 1)), atol=1e-5)


@pytest.mark.parametrize("charging", ["chargers", "station"])
def test_one_number_serves_all_members(charging):
    result = compare(short_days("workplace"), [always(Decision(0, 0, 0, 99)), "llf"], 1, charging=charging)
    assert result.total("Always", "delivered_kwh") == pytest.approx(
        result.total("llf", "delivered_kwh"), rel=0.01
    )


@pytest.mark.parametrize("key", [*Decision._fields, *Decision._extra_fields])
def test_a_field_of_the_wrong_length_is_refused(key):
    with pytest.raises(EvshareError, match=f"{key} must be a number or hold"):
        compare(short_days("workplace"), always(Decision(**{key: np.zeros(2)})))


def test_a_reading_names_its_columns_and_documents_every_field():
    env = EVShareEnv(short_days())
    env.reset(options={"start": 70, "stored_kwh": 30})
    observation = env.step(env.codec.encode_action(shed_ratio=0.5))[0]
    reading, seen = env.codec.read(observation), env.codec.decode_observation(observation)
    for name in ("pv", "demand", "flexible"):
        assert_allclose(6 * getattr(reading, f"{name}_kwh"), getattr(seen, f"{name}_kw"))
    for name in ("stored_kwh", "queue", "shed_budget"):
        assert_allclose(getattr(reading, name), getattr(seen, name))
    for kind in (Reading, Decision):
        assert all(f"`{key}`" in kind.__doc__ for key in (*kind._fields, *kind._extra_fields))


@pytest.mark.parametrize(
    "copy", [lambda battery: battery, lambda battery: pickle.loads(pickle.dumps(battery))]
)
def test_a_default_start_stays_half_full_and_a_given_one_stays_put(copy):
    battery = copy(Battery(max_kwh=100, charge_kw=5, discharge_kw=5))
    assert replace(battery, max_kwh=20).initial_kwh == 10
    assert replace(replace(battery, charge_kw=9), max_kwh=400, min_kwh=100).initial_kwh == 250
    given = copy(replace(battery, initial_kwh=50.0))
    assert given == battery and repr(given) == repr(battery)
    assert (
        replace(given, max_kwh=400).initial_kwh
        == replace(battery, max_kwh=400, initial_kwh=50).initial_kwh
        == 50
    )
    with pytest.raises(EvshareError, match="with None, the battery starts half full"):
        replace(given, max_kwh=20)


def test_a_suffix_sets_the_hours_in_which_batteries_fill(cli, tmp_path):
    write_snapshot(short_days(), file := tmp_path / "site.npz")
    for scenario, kw in (
        (load_scenario("paper+2h"), [50, 100, 100]),
        (load_scenario("paper+0.5h", stations=2), [200, 400]),
        (synthetic_scenario("paper+2h", weeks=1), [50, 100, 100]),
        (load_scenario(f"{file}+4h"), [25, 50, 50]),
        (EVShareEnv("paper+2h").scenario, [50, 100, 100]),
    ):
        for key in ("charge_kw", "discharge_kw"):
            assert [getattr(each.battery, key) for each in scenario.stations] == kw
    for words in (["inspect"], ["compare", "--policies", "idle", "--scenario"]):
        assert cli(*words, "paper+2h").stdout.startswith("paper+2h: ")
    for name, said in (
        ("paper+0h", "above 0"),
        ("apartments+2h", "no battery"),
        ("papr+2h", "No scenario 'papr'"),
    ):
        with pytest.raises(EvshareError, match=said):
            load_scenario(name)


def test_decisions_are_equal_only_if_every_field_is():
    kwh = np.array([1.0, 2.0])
    decision = Decision(kwh, 2, 3, vehicle_kwh=kwh)
    assert decision == Decision(kwh.copy(), 2, 3, kwh.copy()) and hash(Decision(1, 2, 3, 4)) == hash(
        (1, 2, 3)
    )
    for other in (
        Decision(kwh, 2, 3),
        Decision(kwh, 2, 3, -kwh),
        decision._replace(curtail_ratio=0),
        Decision(0, 2, 3, kwh),
    ):
        assert decision != other and other != decision
    assert Decision(1, 2, 3, 4) == (1, 2, 3) and Decision(1, 2, 3, 4) != (1, 2, 4)
