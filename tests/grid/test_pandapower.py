"""Feeders from pandapower. It needs pandas 2, so the tests against the library itself run in `make test-lowest`."""

import warnings

import numpy as np
import pandas as pd
import pytest

from evshare import Feeder, Scenario, Station, Tariff
from evshare.data.model.power_flow import ac_flows
from evshare.errors import EvshareError, EvshareWarning


def table(columns, rows):
    return pd.DataFrame.from_dict(rows, "index", columns=columns.split())


def stand_in():
    """20 kV, a tapped transformer, and 0.4 kV with something of each kind. Line 1 is written towards the source."""
    tap = ("hv", 0, -2, 2.5, "Ratio")
    return {
        "f_hz": 50.0,
        "bus": table(
            "vn_kv in_service",
            {10: (20.0, True), 11: (20.0, True), 26: (0.4, False)}
            | dict.fromkeys(range(20, 26), (0.4, True)),
        ),
        "ext_grid": table("bus vm_pu in_service", {0: (10, 1.02, True)}),
        "trafo": table(
            "hv_bus lv_bus sn_mva vn_hv_kv vn_lv_kv vk_percent vkr_percent pfe_kw i0_percent "
            "tap_side tap_neutral tap_pos tap_step_percent tap_changer_type parallel df in_service",
            {0: (11, 20, 0.25, 20.0, 0.41, 6.0, 1.4, 0.8, 2.0, *tap, 2, 0.9, True)},
        ),
        "line": table(
            "from_bus to_bus length_km r_ohm_per_km x_ohm_per_km c_nf_per_km max_i_ka parallel in_service",
            {
                0: (10, 11, 9.0, 0.3, 0.12, 300.0, 0.3, 1, True),
                1: (22, 21, 0.3, 0.2, 0.08, 260.0, 0.25, 2, True),
                2: (22, 23, 0.2, 0.6, 0.08, 210.0, 0.14, 1, True),
                3: (20, 24, 0.1, 0.6, 0.08, 210.0, 0.14, 1, True),
                4: (23, 24, 0.4, 0.6, 0.08, 9e5, 0.14, 1, True),  # open at 24, and charged from 23
                5: (20, 23, 0.1, 0.6, 0.08, 210.0, 0.14, 1, False),
                6: (24, 26, 0.1, 0.6, 0.08, 210.0, 0.14, 1, True),
            },
        ),
        "switch": table(
            "bus element et closed z_ohm",
            {
                0: (20, 21, "b", True, 0.0),
                1: (24, 4, "l", False, 0.0),
                2: (24, 25, "b", False, 0.0),
                3: (22, 2, "l", True, 0.0),
            },
        ),
        "load": table(
            "bus p_mw q_mvar scaling in_service",
            {
                0: (22, 0.1, 0.03, 0.8, True),
                1: (23, 0.03, 0.01, 1.0, True),
                2: (23, 0.5, 0.0, 1.0, False),
                3: (21, 0.05, 0.02, 1.0, True),
                4: (25, 0.01, 0.0, 1.0, True),
            },
        ),
        "sgen": table("bus p_mw q_mvar scaling in_service", {0: (24, 0.04, 0.004, 0.5, True)}),
        "storage": table("bus p_mw q_mvar max_e_mwh in_service", {0: (23, 0.005, 0.0, 1.0, True)}),
        "shunt": table("bus p_mw q_mvar vn_kv step in_service", {0: (22, 0.001, -0.01, 0.42, 2, True)}),
    }


# By pandapower's runpp.
RECORDED_PU = {
    10: 1.02,
    11: 1.019384702,
    20: 1.09366629,
    21: 1.09366629,
    22: 1.073461306,
    23: 1.049242655,
    24: 1.100571855,
}


def imported(net, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EvshareWarning)
        return Feeder.from_pandapower(net, **options)


def voltages(feeder, bus=None, kw=0.0):
    at = np.array([feeder.lines.numbers[str(bus)] if bus else 0])
    found = ac_flows(feeder, np.ones(1), at, np.array([[kw]]), str).voltage_pu[0]
    return dict(zip(map(int, feeder.lines.buses), found, strict=True))


def test_voltages_are_those_that_pandapower_gave():
    assert voltages(imported(stand_in())) == pytest.approx(RECORDED_PU, abs=1e-8)
    (net := stand_in())["ext_grid"].loc[0, "bus"] = 20  # the transformer steps up
    assert voltages(imported(net))[10] == pytest.approx(0.980212269, abs=1e-8)


@pytest.mark.filterwarnings("ignore:Other customers")
def test_what_is_left_out_warns_and_reaches_the_scenario():
    net = stand_in()
    net["gen"] = table("bus p_mw in_service", {3: (23, 0.1, True), 4: (23, 0.1, False)})
    net["load"].loc[5] = (10, 1.0, 0.0, 1.0, True)
    net["load"]["const_z_p_percent"] = [0, 30, 30, 0, 0, 0]
    with pytest.warns(EvshareWarning) as caught:
        feeder = Feeder.from_pandapower(net, min_pu=0.9)
    assert [str(each.message).rsplit(": ", 1)[1] for each in caught] == [
        "gen 3.",
        "25.",
        "load 5.",
        "load 1.",
    ]
    scenario = Scenario([Station("a", bus=23, import_limit_kw=20)], Tariff(0.2), feeder=feeder)
    assert {str(each.message) for each in caught} < set(scenario.notes) and feeder.min_pu == 0.9
    for said in ("rating of each line is left out", "kVA are taken as kW", "scales them too"):
        assert any(said in text for text in scenario.notes)


def test_ratings():
    def ratings(**options):
        lines = imported(stand_in(), **options).lines
        return {bus: kw for bus, kw in zip(lines.to_bus, lines.rating_kw, strict=True) if kw < np.inf}

    assert ratings() == {"20": pytest.approx(250 * 2 * 0.9)} and ratings(rated="none") == {}
    assert ratings(rated="all")["22"] == pytest.approx(3**0.5 * 400 * 0.25 * 2)


@pytest.mark.parametrize(
    ("kind", "index", "cells", "message"),
    [
        (
            "line",
            5,
            {"in_service": True},
            r"line 5 \(bus 20 to 23\) closes a loop through the buses 20, 21, 22, 23",
        ),
        ("switch", 1, {"closed": True}, "line 4 .* closes a loop"),
        ("ext_grid", 0, {"in_service": False}, "in service are: none"),
        (
            "ext_grid",
            1,
            {"bus": 25, "vm_pu": 1.0, "in_service": True},
            "are: 0, 1. Choose one with ext_grid=",
        ),
        ("line", 0, {"in_service": False}, "it has no lines"),
        ("line", 2, {"r_ohm_per_km": np.nan}, "line 2 has no r_ohm_per_km"),
        ("trafo", 0, {"vkr_percent": 7.0}, "trafo 0 needs"),
    ],
)
def test_errors_name_the_element(kind, index, cells, message):
    net = stand_in()
    rows = net[kind].to_dict("index")
    net[kind] = pd.DataFrame.from_dict(rows | {index: rows.get(index, {}) | cells}, "index")
    with pytest.raises(EvshareError, match=message):
        imported(net)


def test_other_errors():
    net = stand_in()
    net["ext_grid"] = table("bus vm_pu", {0: (10, 1.0), 1: (23, 1.0)})
    with pytest.raises(EvshareError, match="ext_grid 1 feeds the same network"):
        imported(net, ext_grid=0)
    with pytest.raises(EvshareError, match="must be a pandapower net"):
        imported("case33bw")
    with pytest.raises(EvshareError, match="Unknown option 'kv'"):
        imported(stand_in(), kv=11)


@pytest.fixture
def pp():
    return pytest.importorskip("pandapower")


def real_net(pp, tables):
    net = pp.create_empty_network()
    makers = {"line": pp.create_line_from_parameters, "trafo": pp.create_transformer_from_parameters}
    for kind in list(tables)[1:]:
        for index, row in tables[kind].to_dict("index").items():
            (makers.get(kind) or getattr(pp, f"create_{kind}"))(net, index=index, **row)
    return net


def check_against(pp, net, **options):
    """With 10 kW more at the last bus, as a station."""
    feeder = imported(net, **options)
    ours = voltages(feeder, bus := int(feeder.lines.buses[-1]), 10.0)
    pp.create_load(net, bus, 0.01)
    pp.runpp(net, numba=False, tolerance_mva=1e-9, calculate_voltage_angles=True, init="dc")
    assert ours == pytest.approx(net.res_bus.vm_pu[list(ours)].to_dict(), abs=1e-7)
    return ours


def test_the_recorded_voltages_are_pandapowers(pp):
    pp.runpp(net := real_net(pp, stand_in()), numba=False, tolerance_mva=1e-10)
    assert net.res_bus.vm_pu.dropna().to_dict() == pytest.approx(RECORDED_PU, abs=1e-8)


@pytest.mark.parametrize(
    "name",
    [
        "case33bw",
        "simple_four_bus_system",
        "simple_mv_open_ring_net",
        "create_cigre_network_lv",
        "create_cigre_network_mv",
        "create_dickert_lv_network",
        "create_kerber_dorfnetz",
        "create_kerber_landnetz_freileitung_1",
        "create_synthetic_voltage_control_lv_network",
    ],
)
def test_pandapowers_networks(pp, name):
    net = getattr(pytest.importorskip("pandapower.networks"), name)()
    assert len(check_against(pp, net)) == len(net.bus)


def test_each_half_of_a_network_with_two_sources(pp):
    net = pytest.importorskip("pandapower.networks").mv_oberrhein()
    assert sum(len(check_against(pp, net, ext_grid=k)) for k in (0, 1)) == len(net.bus)


@pytest.mark.parametrize(
    ("kind", "index", "cells"),
    [
        ("trafo", 0, {"tap_side": "lv"}),
        ("trafo", 0, {"tap_step_degree": 30.0}),
        ("trafo", 0, {"tap_changer_type": "Ideal"}),
        ("trafo", 0, {"leakage_resistance_ratio_hv": 0.2, "leakage_reactance_ratio_hv": 0.7}),
        ("ext_grid", 0, {"bus": 20}),  # the transformer steps up
        ("switch", 0, {"z_ohm": 0.01}),
        ("switch", 3, {"bus": 20, "element": 0, "et": "t", "closed": False}),
    ],
)
def test_odd_elements(pp, kind, index, cells):
    net = real_net(pp, stand_in())
    for key, cell in cells.items():
        net[kind].loc[index, key] = cell
    check_against(pp, net)
