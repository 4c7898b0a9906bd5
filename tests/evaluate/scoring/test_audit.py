"""The audit, on trajectories written from the model's equations, each of which breaks one rule at most."""

import numpy as np
import pytest

from evshare import Battery, Link, Scenario, Station, Tariff, make_policy
from evshare.envs import EVShareEnv
from evshare.evaluate import rollout
from evshare.evaluate.scoring.audit import audit

HOURS = 0.5
HAIR = 1e-6  # far above the rounding of float64, and far below anything that a user would notice
COUNTS = ("battery_violations", "balance_violations", "link_violations", "projected_slots")


def written(battery_kw=0.0, shed_ratio=0.0, flow_kw=0.0, initial_kwh=20.0):
    """The arguments of `audit` for four half-hours in which A does exactly this, and B only trades."""
    battery = Battery(
        min_kwh=10,
        max_kwh=40,
        initial_kwh=initial_kwh,
        charge_kw=10,
        discharge_kw=4,
        charge_efficiency=0.9,
        discharge_efficiency=0.8,
    )
    stations = [
        Station("A", 8, 2, battery, flexible_share=0.5, shed_limit=0.25),
        Station("B", 3, 9, flexible_share=0.5, shed_limit=0.5),
    ]
    env = EVShareEnv(Scenario(stations, Tariff(0.2), [Link("A", "B", 5)], slot_minutes=60 * HOURS, slots=4))
    kw, ratio, flow = (
        np.broadcast_to(values, 4).astype(float) for values in (battery_kw, shed_ratio, flow_kw)
    )
    stored = initial_kwh + HOURS * np.cumsum(0.9 * kw.clip(min=0) + kw.clip(max=0) / 0.8)
    done = {
        "battery_kw": np.column_stack([kw, np.zeros(4)]),
        "shed_ratio": np.column_stack([ratio, np.zeros(4)]),
        "flow_kw": flow[:, None],
    }
    played = rollout(env, make_policy("idle", env), 0)._replace(
        stored_kwh=np.column_stack([stored, np.zeros(4)]),
        grid_kw=np.column_stack([8 - 4 * ratio + kw - 2 - flow, 3 - 9 + flow]),
        **done,
        **{f"requested_{key}": values.copy() for key, values in done.items()},
    )
    return env.system, env.scenario.episode_window(0), played


def faults(*arguments):
    found = audit(*arguments)
    return {key: getattr(found, key) for key in COUNTS if getattr(found, key)}


@pytest.mark.parametrize(
    ("key", "limit", "initial_kwh", "count"),
    [
        ("battery_kw", 10, 20, "battery_violations"),
        ("battery_kw", -4, 20, "battery_violations"),
        ("battery_kw", 2, 39.1, "battery_violations"),  # just fills it
        ("battery_kw", -1.6, 11, "battery_violations"),  # just empties it
        ("shed_ratio", 1, 20, "balance_violations"),
        ("flow_kw", 5, 20, "link_violations"),
        ("flow_kw", -5, 20, "link_violations"),
    ],
)
def test_a_limit_may_be_reached_but_not_passed_by_a_hair(key, limit, initial_kwh, count):
    assert faults(*written(initial_kwh=initial_kwh, **{key: [0, 0, 0, limit]})) == {}
    assert faults(*written(initial_kwh=initial_kwh, **{key: [0, 0, 0, limit * (1 + HAIR)]})) == {count: 1}


def test_shedding_less_than_nothing_is_a_violation():
    assert faults(*written(shed_ratio=[0, -HAIR, -HAIR, 0])) == {"balance_violations": 2}


@pytest.mark.parametrize("error_kwh", [HAIR, -HAIR, 3])
@pytest.mark.parametrize("slot", range(4))
def test_stored_energy_must_follow_from_the_slot_before(slot, error_kwh):
    system, window, played = written(battery_kw=[6, -3, 0, 2])
    assert faults(system, window, played) == {}
    played.stored_kwh[slot:, 0] += error_kwh  # still in range, and right from there on
    assert faults(system, window, played) == {"battery_violations": 1}


def test_a_battery_that_loses_nothing_is_caught_whenever_it_moves():
    system, window, played = written(battery_kw=[6, -3, 0, 2])
    played.stored_kwh[:, 0] = [23, 21.5, 21.5, 22.5]
    assert faults(system, window, played) == {"battery_violations": 3}


@pytest.mark.parametrize("error_kw", [HAIR, -HAIR])
def test_each_station_must_balance_even_where_the_community_does(error_kw):
    system, window, played = written([6, -3, 0, 2], [0, 0.5, 0.2, 0], [4, 1, -2, 0])
    assert faults(system, window, played) == {}
    played.grid_kw[1] += [error_kw, -error_kw]
    assert faults(system, window, played) == {"balance_violations": 2}


@pytest.mark.parametrize(
    ("key", "count"),
    [
        ("stored_kwh", "battery_violations"),
        ("battery_kw", "battery_violations"),
        ("shed_ratio", "balance_violations"),
        ("flow_kw", "link_violations"),
    ],
)
def test_nan_never_passes(key, count):
    system, window, played = written()
    getattr(played, key)[-1, 0] = np.nan
    assert faults(system, window, played)[count] == 1


@pytest.mark.parametrize(("last_ratio", "kept"), [(0.1, True), (0.1 + HAIR, False)])
def test_the_promise_is_on_each_stations_mean_against_its_own_limit(last_ratio, kept):
    found = audit(*written(shed_ratio=[0.9, 0, 0, last_ratio]))  # B sheds nothing, and may shed more than A
    assert found.keeps_shed_limit is kept and found.max_shed_ratio == pytest.approx(0.25, abs=HAIR)


@pytest.mark.parametrize("key", ["requested_battery_kw", "requested_shed_ratio", "requested_flow_kw"])
def test_a_slot_is_projected_if_any_request_changed_by_more_than_rounding(key):
    system, window, played = written(2, 0.2, 3)
    getattr(played, key)[:, 0] += [1e-3, -1e-3, 1e-8, 0]
    assert faults(system, window, played) == {"projected_slots": 2}


def test_rounding_is_no_fault_however_large_the_stations():
    rng = np.random.default_rng(0)
    battery = Battery(max_kwh=4e5, charge_kw=1e5, discharge_kw=1e5)
    stations = [Station(name, *rng.uniform(0, 1e5, (2, 48)), battery, flexible_share=0.3) for name in "AB"]
    env = EVShareEnv(Scenario(stations, Tariff(rng.uniform(0.05, 0.2, 48)), [Link("A", "B", 3e4)]))
    played = rollout(env, make_policy("greedy-sharing", env), 0)
    for requested in (played.requested_battery_kw, played.requested_flow_kw):
        requested *= 1 + 1e-7  # as a float32 action rounds
    assert faults(env.system, env.scenario.episode_window(0), played) == {}
