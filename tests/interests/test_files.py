"""Tariffs of their own and the price of a shared kWh, in scenario files and in copies of a scenario."""

import json
import pickle
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.envs.registration import EnvSpec

from evshare import Battery, DemandCharge, EvshareError, Limit, Link, Sharing, Station, Tariff, Vehicles
from evshare.data import load_scenario
from evshare.data.file_format.snapshot import read_snapshot, write_snapshot
from evshare.errors import EvshareWarning
from tests.grid.odd_grids import MONDAY, hourly
from tests.helpers import ENV_ID
from tests.interests.odd_interests import odd_interests

pytestmark = pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")
HOURS = np.arange(48)
GRID, SPOT, DEAL = (
    'over = "grid"\n',
    '{ file = "s.csv", column = "spot" }',
    '{ file = "s.csv", column = "deal" }',
)
OWN = "[station.tariff]\n"


@pytest.fixture
def load(tmp_path):
    """A has the scenario's tariff. The series run for two days from Saturday 30 March 2024, in UTC."""
    times = pd.date_range("2024-03-30", periods=48, freq="h", tz="UTC")
    columns = {"time": times, "spot (EUR/MWh)": 100 + HOURS, "deal (ct/kWh)": 6 + HOURS / 100, "load (kW)": 5}
    pd.DataFrame(columns).to_csv(tmp_path / "s.csv", index=False)

    def loaded(own="", sharing=GRID, top="format = 4", demand="1", suffix=""):
        (tmp_path / "a.toml").write_text(
            f'{top}\ntimezone = "Europe/Berlin"\nslot_minutes = 60\nepisode_days = 1\n'
            "[tariff]\nbuy = 0.2\nsell = 0.05\ncarbon = 0.5\ncarbon_price = 0.02\n"
            f'[[tariff.demand_charge]]\nper_kw_month = 12\n[sharing]\n{sharing}\n[[station]]\nname = "A"\n'
            f"demand = {demand}\nbattery = {{ max_kwh = 10, charge_kw = 1, discharge_kw = 1 }}\n"
            f'[[station]]\nname = "B"\ndemand = 2\n{own}\n'
        )
        return load_scenario(f"{tmp_path / 'a.toml'}{suffix}")

    return loaded


def test_a_stations_tariff_replaces_all_but_the_common_keys(load):
    """The clocks go forward on the second day, so 6 o'clock is slot 5 and then slot 28."""
    period = "[[station.tariff.period]]\nhours = [6, 7]\nbuy = 0.5\n"
    charges = "[[station.tariff.demand_charge]]\nper_kw_month = 3\n" * 2 + "hours = [6, 7]\n"
    scenario = load(f"{OWN}buy = {SPOT}\nbuy_fee = 0.04\n{period}{charges}", f"{GRID}price = {DEAL}")
    (buy, sell), own = scenario.prices(0, 48), np.where(np.isin(HOURS, [5, 28]), 0.5, 0.1 + HOURS / 1000)
    assert buy[:, 0] == pytest.approx(0.21) and buy[:, 1] == pytest.approx(own + 0.04 + 0.01)
    assert np.all(sell == [0.05, 0]) and scenario.currency == "EUR" and scenario.format == 4
    assert scenario.peak_prices(0, 24) * scenario.charge_shares == pytest.approx(
        np.array([[0.4, 0], [0.1, 0.1]])
    )
    assert scenario.agreed_prices(0, 48) == pytest.approx(0.06 + HOURS / 10_000)


def test_a_station_reads_a_tariff_record(load, tmp_path):
    schedule = [[0] * 12 + [1] * 12] * 12
    record = {"name": "Two rates", "energyratestructure": [[{"rate": 0.1}], [{"rate": 0.3}]]}
    record |= {"energyweekdayschedule": schedule, "energyweekendschedule": schedule}
    record |= {"flatdemandstructure": [[{"rate": 6}]], "flatdemandmonths": [0] * 12}
    (tmp_path / "r.json").write_text(json.dumps({"items": [record]}))
    scenario = load(f'{OWN}urdb = "r.json"', top='format = 4\ncurrency = "EUR"')
    assert scenario.prices(0, 24)[0][:, 1] == pytest.approx(np.repeat([0.11, 0.31], 12))
    assert scenario.charge_shares.tolist() == [[1], [0.5]]
    assert "station 'B' tariff: The record's prices are in USD, not EUR." in scenario.notes


@pytest.mark.parametrize(("own", "sharing"), [(f"{OWN}buy = {SPOT}", GRID), ("", f"{GRID}price = {DEAL}")])
def test_prices_from_a_file_set_the_dates_to_which_other_series_are_aligned(load, tmp_path, own, sharing):
    times = pd.date_range("2019-01-01", periods=365 * 24, freq="h", tz="UTC")
    pd.DataFrame({"time": times, "load (kW)": 7}).to_csv(tmp_path / "old.csv", index=False)
    scenario = load(own, sharing, "format = 4\nalign = true", '{ file = "old.csv" }')
    assert (f"{scenario.start:%F}", scenario.slots) == ("2024-03-30", 48)


@pytest.mark.parametrize(
    ("own", "sharing", "key"),
    [(f"{OWN}buy = {SPOT}", GRID, "station 'B' tariff buy"), ("", f"{GRID}price = {DEAL}", "sharing price")],
)
def test_a_gap_in_their_series_is_refused_or_drops_its_episode(load, tmp_path, own, sharing, key):
    pd.read_csv(tmp_path / "s.csv").drop(range(30, 36)).to_csv(tmp_path / "s.csv", index=False)
    with pytest.raises(EvshareError, match=f"{key}: it has no data from"):
        load(own, sharing)
    assert load(own, sharing, 'format = 4\nlong_gaps = "drop"').episodes() == [0]


def test_copies_keep_the_prices(load):
    keys = f"{OWN}buy = {SPOT}", f"{GRID}price = {DEAL}"
    scenario = load(*keys)
    longer, buy = replace(scenario, slot_minutes=120), 0.11 + HOURS / 1000
    assert longer.prices(0, 24)[0][:, 1] == pytest.approx(buy[::2] + 0.0005)
    assert longer.agreed_prices(0, 24) == pytest.approx(0.06005 + HOURS[::2] / 10_000)
    for copy in (scenario.whole(), load(*keys, suffix="+2h")):
        assert copy.prices(0, 48)[0][:, 1] == pytest.approx(buy) and copy.sharing == scenario.sharing
    assert {tariff.billing for tariff in scenario.whole().tariffs} == {"month"}


def test_a_copy_of_the_scenarios_tariff_may_repeat_its_carbon_on_any_slots():
    common = Tariff(0.2, carbon=np.tile([0.2, 0.6], 12), carbon_price=0.1)
    scenario = hourly([Station("A", 1), Station("B", 1, tariff=replace(common, buy=0.3))], tariff=common)
    assert replace(scenario, slot_minutes=120).whole().prices(0, 1)[0][0] == pytest.approx([0.24, 0.34])
    with pytest.raises(EvshareError, match="Station 'B': carbon is the same for all stations"):
        replace(scenario, tariff=replace(common, carbon=0.3))


@pytest.mark.parametrize("seed", range(12))
def test_snapshots_pickles_and_specs_give_the_same_scenario(seed, tmp_path):
    scenario = odd_interests(seed)
    write_snapshot(scenario, tmp_path / "s.npz")
    spec = EnvSpec.from_json(gym.make(ENV_ID, scenario=scenario, split="all").spec.to_json())
    copies = (
        read_snapshot(tmp_path / "s.npz"),
        pickle.loads(pickle.dumps(scenario)),
        gym.make(spec).unwrapped.scenario,
    )
    for copy in copies:
        assert (replace(copy).fingerprint, copy.sharing) == (scenario.fingerprint, scenario.sharing)
        assert np.array_equal(copy.prices(0, 24), scenario.prices(0, 24))
        assert np.array_equal(copy.charge_shares, scenario.charge_shares)


def test_every_price_changes_the_fingerprint(load):
    prices = ['"mid-market"', '"auction"', '"supply-demand-ratio"', "0", "0.1", DEAL, SPOT]
    found = [load(sharing=f"{GRID}price = {price}") for price in prices]
    found += [load(f"{OWN}buy = {buy}") for buy in prices[3:]]
    assert len({each.fingerprint for each in found}) == 11 and found[0].fingerprint == load().fingerprint


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sharing": GRID + 'price = "mid market"'}, "Did you mean 'mid-market'"),
        ({"sharing": GRID + 'price = "0.08"'}, "a number without quotes"),
        ({"sharing": GRID + "price = nan"}, "sharing: price must be a finite number"),
        (
            {"sharing": GRID + 'price = { file = "s.csv", column = "load" }'},
            "sharing price: it needs a price",
        ),
        ({"sharing": 'limit_kw = 5\nprice = "auction"'}, 'The auction is for .* Set over = "grid"'),
        ({"sharing": 'price = "auction"'}, "The auction is for sharing over the grid"),
        ({"sharing": "price = 0.1"}, 'limit_kw is missing.* set over = "grid"'),
        ({"sharing": GRID + "price = 0.1", "top": "format = 3"}, "sharing.price is a key of format 4"),
        ({"own": OWN + "buy = 1", "top": "format = 3"}, r"station\[2].tariff is a key of format 4"),
        ({"own": OWN + "buy = 1\npublished_at = 13"}, r"'B': tariff.published_at .* Move it to \[tariff]"),
        ({"own": OWN + "sell = 0.1"}, "'B': the key tariff.buy is missing"),
        ({"own": OWN + 'buy = "0.3"'}, "tariff.buy should be a valid number"),
        ({"own": OWN + 'buy = { file = "s.csv", column = "load" }'}, "'B' tariff buy: it needs a price"),
        ({"own": "[[station.tariff]]\nbuy = 1"}, r"Begin it with \[station.tariff], in single brackets"),
        ({"own": "tariff = 0.3"}, r"Begin it with \[station.tariff]"),
        ({"own": "buy = 0.3"}, r"own buy goes under \[station.tariff]"),
        (
            {"own": OWN + "buy = 1\n[station.tariff.demand_charge]\nper_kw_month = 1"},
            r"Begin each with \[\[station.tariff.demand_charge]]",
        ),
    ],
)
def test_bad_input_is_told_its_cause_and_fix(load, keys, message):
    with pytest.raises(EvshareError, match=message):
        load(**keys)


def notes(scenario, opening):
    return [text for text in scenario.notes if text.startswith(opening)]


def pair(own, common=None, **more):
    stations = [Station("A", 1), Station("B", 1, tariff=own)]
    return hourly(stations, tariff=common or Tariff(0.2, 0.05), **more)


def test_the_notes_on_an_agreed_price_count_the_slots_in_which_a_side_loses():
    """A bids 0.18 and asks 0.05, and B bids 0.28 and asks 0.1."""
    price = np.repeat([0.03, 0.08, 0.1, 0.18, 0.25], [2, 3, 10, 5, 4])
    assert notes(pair(Tariff(0.3, 0.1), sharing=Sharing("grid", 0.02, price=price)), "The agreed") == [
        "The agreed price is below the sell price of A, B in 5 of 24 slots, by up to 0.07 USD per kWh. A seller is "
        "then worse off than with the grid.",
        "The agreed price is above the buy price less the fee of A in 4 of 24 slots, by up to 0.07 USD per kWh. "
        "A buyer is then worse off than with the grid.",
    ]
    (linked,) = notes(pair(None, links=[Link("A", "B", 5)], sharing=Sharing(price=0.21)), "The agreed")
    assert "above the buy price in 24 of 24 slots, by up to 0.01 USD" in linked


def test_a_station_that_cannot_trade_loses_nothing_by_the_agreed_price():
    """B's ask of 0.29 meets no bid, not even its own 0.28."""
    assert not notes(pair(Tariff(0.3, 0.29), sharing=Sharing("grid", 0.02, price=0.1)), "The agreed")
    bidder = pair(Tariff(0.06, 0.045), sharing=Sharing("grid", 0.02, price=0.1))  # and so B's bid of 0.04
    assert not notes(bidder, "The agreed")


def test_a_fee_prevents_sharing_only_if_the_highest_bid_misses_the_lowest_ask():
    assert not notes(pair(Tariff(0.3, 0.1), sharing=Sharing("grid", 0.24)), "The sharing fee")
    assert notes(pair(Tariff(0.3, 0.1), sharing=Sharing("grid", 0.26)), "The sharing fee")


def test_a_price_without_sharing_warns_until_there_are_links():
    with pytest.warns(EvshareWarning, match="has no effect, as the stations share nothing. Add links"):
        idle = pair(None, sharing=Sharing(price=0.1))
    assert not replace(idle, links=[Link("A", "B", 5)]).notes


def test_the_notes_on_tariffs_name_the_stations_that_they_are_about():
    buy = np.repeat([0.4, 0.07], [21, 3])
    battery = Battery(max_kwh=1, charge_kw=1, discharge_kw=1)
    stations = [
        Station("A", 1, 2, battery, import_limit_kw=5),
        Station("B", 1, 2, import_limit_kw=5, tariff=Tariff(buy, 0.1)),
        Station("C", 1, 2, tariff=Tariff(0.3, demand_charges=[DemandCharge(1)])),
    ]
    common = Tariff(0.2, 0.05, demand_charges=[DemandCharge(9)])
    assert [
        text.split(". ")[0] for text in hourly(stations, Limit("T", import_kw=3), tariff=common).notes
    ] == [
        "The sell price was cut at B in 3 of 24 slots, by up to 0.031 USD per kWh, to stay 0.001 below the buy price.",
        "The scenario's demand charges do not apply at B: a station's own tariff replaces them, and has none.",
        "The sell price is 0, so PV that is exported at C earns nothing",
        "By default, lost_load_cost is 20 at A, 40 at B, in USD per kWh: at each, 100 × the median buy price.",
        "By default, excess_cost is 4 USD per kWh for T: 20 × the median buy price, in the scenario's own tariff.",
    ]


def test_it_pays_to_leave_vehicles_short_only_by_a_stations_own_prices():
    def station(name, tariff):
        return Station(
            name, vehicles=Vehicles([(MONDAY, MONDAY.replace(hour=5), 5)], 7, unmet_cost=0.5), tariff=tariff
        )

    stations = [station("A", None), station("B", Tariff(np.repeat([0.1, 0.8], [22, 2])))]
    assert notes(hourly([*stations, Station("C", 1, tariff=Tariff(2))]), "It pays") == [
        "It pays to leave vehicles short at B: unmet_cost, 0.5, is below the buy price in 2 of 24 slots. To prevent "
        "that, raise it above 0.8."
    ]
