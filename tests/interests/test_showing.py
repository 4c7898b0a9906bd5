"""Tariffs of their own and the price rules, wherever a scenario or a run is shown, varied or replayed."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from evshare import Battery, DemandCharge, Limit, Link, Period, Sharing, Station, Tariff, compare
from evshare.cli.data import inspect
from evshare.data.file_format.snapshot import write_snapshot
from evshare.envs import EVShareEnv
from evshare.evaluate import vary, write_report
from evshare.evaluate.playing.job import Job
from evshare.evaluate.playing.other_future import with_other_future
from evshare.evaluate.playing.peeking import Replays
from evshare.evaluate.report.plots import plot
from evshare.evaluate.report.slot_figures import inputs_by_episode
from evshare.policies import BasePolicy, Decision
from tests.browser import check_in_browser  # noqa: F401
from tests.grid.odd_grids import hourly
from tests.interests.odd_interests import odd_interests

pytestmark = pytest.mark.filterwarnings("ignore::evshare.errors.EvshareWarning")
SHOP = "<b>shop"
SHOP_BUY, AGREED = 0.3 + np.arange(48) / 1000, 0.1 + np.arange(48) / 1000


def street(price=AGREED, **more):
    """The roof has 4 kW to spare, and the shop needs 6. The kiosk has the roof's tariff, and needs 1."""
    own = Tariff(SHOP_BUY, 0.02, demand_charges=[DemandCharge(6, hours=(0, 6))])
    stations = [
        Station("roof", 1, 5, Battery(max_kwh=4, charge_kw=1, discharge_kw=1)),
        Station(SHOP, 6, tariff=own),
        Station("kiosk", 1),
    ]
    common = Tariff(0.2, 0.05, periods=[Period(0.25, hours=(18, 24))], demand_charges=[DemandCharge(30)])
    return replace(
        hourly(stations, days=2, tariff=common, sharing=Sharing("grid", 0.01, price=price)), **more
    )


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder, scenario = tmp_path_factory.mktemp("street"), street(limits=[Limit("T", import_kw=50)])
    return compare(scenario, ["uncontrolled", "offline"], 1, out=folder), folder


def test_inspect_and_the_card_give_each_tariff_and_the_price(tmp_path):
    write_snapshot(street(), tmp_path / "s.npz")
    output = CliRunner().invoke(inspect, [str(tmp_path / "s.npz")]).output
    assert (
        "tariff of roof, kiosk: buy 0.2 to 0.25 and sell 0.05 USD per kWh\n"
        "  period 1: buy 0.25 USD per kWh; 18 to 24 h\n"
        "  demand charge 1: 30 USD per kW and month; at all times (100% of slots)\n"
        "tariff of <b>shop: buy 0.3 to 0.347 and sell 0.02 USD per kWh\n"
        "  demand charge 1: 6 USD per kW and month; 0 to 6 h (25% of slots)\n"
        "sharing: over the grid, for a fee of 0.01 USD per kWh\n"
        "price of a shared kWh: agreed, 0.1 to 0.147 USD\n"
    ) in output
    assert "buy price at <b>shop, with fee: mean 0.3235" in output and "shared kWh: mean 0.1235" in output
    card = street("auction")._repr_html_()
    assert (
        "at &lt;b&gt;shop: 0.3 to 0.347 USD per kWh, with a median of 0.324. Demand charges, per kW and month: 6."
        in card
    )
    assert "Price of a shared kWh: by auction" in card and SHOP not in card


def test_one_tariff_that_replaces_the_scenarios_everywhere_is_the_one_that_is_shown():
    card = hourly([Station("A", 1, tariff=Tariff(0.4, demand_charges=[DemandCharge(7)]))])._repr_html_()
    assert (
        "median of 0.4. Demand charges, per kW and month: 7.<br>Every station has a tariff of its own" in card
    )


@pytest.mark.parametrize(
    ("price", "last"),
    [("auction", ["0.120", "0.155", "0.120"]), (AGREED, ["0.124"] * 3)],
    ids=["auction", "agreed"],
)
def test_render_shows_each_stations_prices_and_only_the_peaks_that_it_pays(price, last):
    """An entry of 0 names the middle between the sell price, and the buy price less the fee."""
    env = EVShareEnv(street(price), split="all", render_mode="ansi")
    env.reset(options={"episode": 1 - isinstance(price, str)})
    env.step(np.zeros(env.action_space.shape, np.float32))
    text, shop = env.render(), "0.300" if isinstance(price, str) else "0.324"
    _, peaks, prices = ([line.split() for line in table.splitlines()[1:4]] for table in text.split("\n\n"))
    assert f"buy 0.200 to {shop}, sell 0.020 to 0.050 USD/kWh" in text
    assert [row[-2:] for row in peaks] == [["0.0", "-"], ["-", "6.0"], ["1.0", "-"]]
    assert prices[1][1:3] == [shop, "0.020"] and [row[3] for row in prices] == last


def test_frames_and_csv_have_each_stations_prices(result):
    frame = result[0].trajectory("uncontrolled").to_frame()
    assert frame["buy_price"].iloc[20].to_dict() == pytest.approx({"roof": 0.25, SHOP: 0.344, "kiosk": 0.25})
    assert frame["agreed_price"].to_numpy() == pytest.approx(AGREED[24:])
    rows = pd.read_csv(next(result[1].glob("trajectories/1-*-stations.csv"))).set_index(["slot", "station"])
    assert rows.loc[(20, SHOP), ["buy_price", "sell_price", "agreed_price"]].tolist() == [0.344, 0.02, 0.144]
    assert rows.loc[(20, "kiosk"), ["buy_price", "sell_price"]].tolist() == [0.25, 0.05]
    named = (
        compare(street("auction"), ["uncontrolled"], 0).trajectory("uncontrolled").to_frame()["named_price"]
    )
    assert named.iloc[0].tolist() == pytest.approx([0.05, 0.29, 0.19])


def drawn(axes):
    return {line.get_gid(): line for line in axes.lines}


def test_figures_draw_a_line_for_each_stations_price(result):
    buy, sell, *_ = map(drawn, plot(result[0], "inputs").axes)
    assert buy["agreed price"].get_ydata() == pytest.approx(AGREED[24:])
    assert sell[SHOP].get_ydata() == pytest.approx(0.02)
    assert buy["roof"].get_linewidth() > buy["kiosk"].get_linewidth()  # which would hide it
    for kind, label in (("inputs", SHOP), ("stored-energy", f"price at {SHOP}"), ("local-prices", SHOP)):
        assert drawn(plot(result[0], kind).axes[0])[label].get_ydata() == pytest.approx(SHOP_BUY[24:])
    # Of the 72 prices, 36 are 0.2 and the next 12 are 0.25.
    assert drawn(inputs_by_episode(result[0]).axes[0])["median price"].get_ydata() == pytest.approx([0.225])


@pytest.mark.slow
def test_the_timeline_shows_the_chosen_stations_prices(result, tmp_path, check_in_browser):  # noqa: F811
    def drive(page):
        page.select_option("#timeline-station", index=1)
        page.wait_for_selector("#timeline[data-shown$=',1']")
        lines = dict(
            page.evaluate("document.getElementById('timeline').data.map(line => [line.name, line.y])")
        )
        assert lines["buy price"] == pytest.approx(SHOP_BUY[24:]) and lines["sell price"] == [0.02] * 24
        assert lines["agreed price"] == pytest.approx(AGREED[24:])

    check_in_browser(write_report(result[0], tmp_path), drive)


def linked_pair():
    """For a day, A pays 0.1 for its 2 kW, and B 0.3 for its 5."""
    stations = [Station("A", 2), Station("B", 5, tariff=Tariff(0.3))]
    return hourly(stations, links=[Link("A", "B", 3)], sharing=Sharing(price=0.2))


def test_a_link_is_worth_the_difference_between_two_tariffs(recwarn, tmp_path):
    table = vary(linked_pair(), "offline", 0, link_kw=[0, 3, 9])
    assert table["grid_bill"].tolist() == pytest.approx([40.8, 40.8 - 14.4, 40.8 - 24], rel=1e-4)
    assert not [each for each in recwarn if "has no effect" in str(each.message)]
    steps = compare(linked_pair(), ["uncontrolled", "ceilings"], "whole", out=tmp_path).bill_savings[
        "ceilings"
    ]
    assert steps == pytest.approx({"uncontrolled": 40.8, "smart_charging": 40.8, "sharing": 26.4})


@pytest.mark.parametrize("seed", range(16))
def test_another_future_keeps_the_past_and_the_spaces(seed):
    scenario = odd_interests(seed)
    other = with_other_future(scenario, 5, 24, bool(seed % 2))
    assert np.array_equal(other.prices(0, 6), scenario.prices(0, 6))
    assert np.array_equal(other.agreed_prices(0, 6), scenario.agreed_prices(0, 6))
    assert np.array_equal(other.charge_shares, scenario.charge_shares)


def test_another_future_keeps_equal_tariffs_equal_and_carbon_common():
    rng = np.random.default_rng(0)
    common = Tariff(rng.random(240), carbon=rng.random(240), carbon_price=0.1)
    stations = [Station("A", 1), Station("B", 1, tariff=replace(common))]
    assert not with_other_future(hourly(stations, tariff=common), 5, 240, True).has_own_tariffs
    stations.append(Station("C", 1, tariff=replace(common, buy=2)))
    other = with_other_future(hourly(stations, tariff=common), 5, 240, True)
    assert other.prices(6, 240)[0][:, 2] == pytest.approx(2 + 0.1 * other.carbon(6, 240))
    assert other.carbon(6, 240).min() > 0.9


@pytest.mark.parametrize("ahead", [0, 3])
@pytest.mark.parametrize(
    "series", [lambda s: s.stations[1].tariff.buy, lambda s: s.sharing.price], ids=["own", "agreed"]
)
def test_a_policy_that_reads_their_later_prices_is_found(series, ahead):
    class Reader(BasePolicy):
        def decide(self, reading):
            return Decision(series(self.env.scenario)[reading.slot + ahead], 0.0, 0.0)

    verdict = Replays(street(), 0).verdict(Job("reader", Reader, 0, 0, "links"))
    assert verdict.sees_future == bool(verdict.note) == bool(ahead)
