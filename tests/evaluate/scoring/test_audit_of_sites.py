"""The audit at stations with vehicles and limits, on a trajectory that reaches every limit exactly."""

from datetime import datetime

import numpy as np
import pytest

from evshare import Battery, DemandCharge, Link, Scenario, Station, Tariff, Vehicles, compare
from evshare.data.model.terms import Terms
from evshare.envs import system
from evshare.envs.devices import battery, connection, demand, vehicles
from evshare.envs.network import Network
from evshare.evaluate.scoring.audit import VIOLATIONS, audit_episode

HAIR = 1e-6
STAYS = [("2024-01-31 23:00", "2024-02-01 00:00", 6), ("2024-02-01 00:00", "2024-02-01 00:30", 4)]
SCENARIO = Scenario(
    [
        Station("A", [3, 1, 9, 7], 2, vehicles=Vehicles(STAYS, 8), import_limit_kw=9, export_limit_kw=30),
        Station("B", [8, 0, 1, 0], [0, 10, 3, 0], import_limit_kw=5, export_limit_kw=4, lost_load_cost=7),
    ],
    Tariff(0.2, 0.1, demand_charges=[DemandCharge(720, months=[1]), DemandCharge(1440, months=[2])]),
    slot_minutes=30,
    start=datetime(2024, 1, 31, 23),
)
# A imports 9, 3, 9 and 5 kW, and charges at 8, 4, 2 and 0. B imports 5, −4, −2 and 0; it loses 3 and curtails 6.


@pytest.fixture(scope="module")
def played():
    return compare(SCENARIO, "uncontrolled", [0]).trajectory("uncontrolled")


@pytest.mark.parametrize(
    ("key", "slot", "member", "limit", "outwards", "count"),
    [
        ("grid_kw", 0, 0, 9, 1, "grid_violations"),
        ("grid_kw", 0, 1, 5, 1, "grid_violations"),
        ("grid_kw", 0, 1, 5, -1, "grid_violations"),  # it loses load with room to spare
        ("grid_kw", 1, 1, -4, -1, "grid_violations"),
        ("grid_kw", 1, 0, -30, -1, "grid_violations"),
        ("curtailed_kw", 1, 1, 10, 1, "grid_violations"),
        ("curtailed_kw", 1, 1, 0, -1, "grid_violations"),
        ("lost_load_kw", 0, 1, 8, 1, "grid_violations"),
        ("lost_load_kw", 0, 1, 0, -1, "grid_violations"),
        ("lost_load_kw", 2, 1, 0, 1, "grid_violations"),
        ("vehicle_kw", 0, 0, 8, 1, "vehicle_violations"),  # the charger's rate
        ("vehicle_kw", 1, 0, 4, 1, "vehicle_violations"),  # the request
        ("vehicle_kw", 3, 0, 0, 1, "vehicle_violations"),  # no vehicle
        ("vehicle_kw", 3, 0, 0, -1, "vehicle_violations"),
        ("unmet_kwh", 2, 0, 3, 1, "vehicle_violations"),
        ("unmet_kwh", 2, 0, 3, -1, "vehicle_violations"),
    ],
)
def test_a_limit_may_be_reached_but_not_passed(played, key, slot, member, limit, outwards, count):
    def found(value):
        arrays = {name: array.round(5) for name, array in played._asdict().items()}  # undo float32 actions
        arrays[key][slot, member] = value
        return getattr(audit_episode(SCENARIO, 0, played._replace(**arrays)), count)

    assert found(limit) == 0 < found(limit + outwards * HAIR)
    assert found(np.nan) > 0


def test_a_station_that_may_not_curtail_is_held_to_that():
    scenario = Scenario([Station("A", pv_kw=5), Station("B", pv_kw=5, curtail=True)], Tariff(0.2), slots=1)
    played = compare(scenario, "idle", [0]).trajectory("idle")
    for curtailed_kw, count in (([0, 5], 0), ([HAIR, 5], 1)):
        found = audit_episode(scenario, 0, played._replace(curtailed_kw=np.array([curtailed_kw])))
        assert found.grid_violations == count


def test_a_vehicle_is_held_to_its_chargers_rating_when_it_gives():
    with pytest.warns(UserWarning, match="discharge_kw is above charger_kw"):
        cars = Vehicles([("2024-01-01 00:00", "2024-01-01 04:00", 1)], 7, discharge_kw=22, lend_kwh=30)
        scenario = Scenario([Station("A", vehicles=cars)], Tariff(0.2), slot_minutes=60, slots=4)
    played = compare(scenario, "uncontrolled", [0]).trajectory("uncontrolled")

    def found(given_kw):
        vehicle_kw = np.array([[-given_kw], [7], [7], [0]], float)
        vehicle_kw[2] = given_kw / cars.round_trip + 1 - 7  # the rest of the refill and of the request
        changed = played._replace(vehicle_kw=vehicle_kw, unmet_kwh=np.zeros((4, 1)))
        return audit_episode(scenario, 0, changed).vehicle_violations

    assert (found(7), found(7.001)) == (0, 1)


@pytest.mark.parametrize("error", [HAIR, -HAIR])
@pytest.mark.parametrize("component", range(7))
def test_each_cost_is_worked_out_again(played, component, error):
    assert audit_episode(SCENARIO, 0, played).cost_violations == 0
    # Each charge has one hour in its month: 720 / 720 and 1440 / 720 per kW.
    assert played.station_costs[:, 5].sum(axis=0) == pytest.approx([9 + 2 * 9, 5], rel=1e-6)
    costs = played.station_costs.copy()
    costs[2, component, 1] += error
    assert audit_episode(SCENARIO, 0, played._replace(station_costs=costs)).cost_violations == 1


def flat_out(env):
    rng = np.random.default_rng(0)
    return lambda observation: rng.choice([-1, 1], env.action_space.shape)


def busy():
    store = Battery(min_kwh=2, max_kwh=9, charge_kw=4, discharge_kw=3, charge_efficiency=0.9)
    cars = Vehicles([("2024-01-01 00:00", "2024-01-02 00:00", 40)], 2)
    stations = [
        Station(
            "A", np.tile([0, 0, 9], 48), 0, store, 0.5, vehicles=cars, import_limit_kw=5, lost_load_cost=3
        ),
        Station("B", 1, 20, export_limit_kw=4),
    ]
    return Scenario(stations, Tariff(0.2, demand_charges=[DemandCharge(9)]), [Link("A", "B", 2)], slots=144)


@pytest.mark.parametrize(
    ("column", "count"),
    [
        ("import_kwh", "grid_violations"),
        ("export_kwh", "grid_violations"),
        (connection.LOST_PRICE, "cost_violations"),
        (vehicles.RATE_KWH, "vehicle_violations"),
        (vehicles.UNMET_PRICE, "cost_violations"),
        (battery.CHARGE_KWH, "battery_violations"),
        (battery.DISCHARGE_KWH, "battery_violations"),
        (battery.ETA_CHARGE, "battery_violations"),
        (battery.INITIAL_KWH, "battery_violations"),
        (battery.WEAR, "cost_violations"),
        (demand.ALPHA, "cost_violations"),
        ("buy", "cost_violations"),
        ("links", "link_violations"),
        ("peaks", "cost_violations"),
        ("window", "balance_violations"),
    ],
)
def test_a_slip_in_what_the_step_is_given_cannot_hide(column, count, monkeypatch):
    assert not compare(busy(), flat_out, [0]).summary[list(VIOLATIONS)].any(axis=None)
    of, build, peak_prices, window = system.System.of, Network.build, Scenario.peak_prices, Scenario.window

    def slipped(*given):
        made = of(*given)
        made.params[:, column] *= 1.1
        return made

    if column == "links":
        monkeypatch.setattr(Network, "build", lambda count, ends, kwh: build(count, ends, 1.1 * kwh))
    elif column == "peaks":
        monkeypatch.setattr(Scenario, "peak_prices", lambda *given: 1.1 * peak_prices(*given))
    elif column in Terms._fields:
        terms = Scenario.terms
        monkeypatch.setattr(
            Scenario,
            "terms",
            lambda *given: (t := terms(*given))._replace(**{column: 1.1 * getattr(t, column)}),
        )
    elif column == "window":
        monkeypatch.setattr(
            Scenario, "window", lambda *given: (w := window(*given))._replace(pv_kwh=1.1 * w.pv_kwh)
        )
    else:
        monkeypatch.setattr(system.System, "of", slipped)
    assert compare(busy(), flat_out, [0]).scores("flat_out")[count] > 0
