import json

import numpy as np
import pandas as pd
import pytest

from evshare import EvshareError, compare, load_scenario
from tests.helpers import MEASURED, needs_measured_data


@pytest.fixture
def build(tmp_path):
    """A one-station scenario from pandas Series, each given as (series, more keys) or alone."""

    def build(top="", **roles):
        lines = {"buy": "buy = 0.1", "demand": "demand = 1"}
        for role, given in roles.items():
            series, keys = given if isinstance(given, tuple) else (given, "")
            series.rename("per kWh" if role == "buy" else "kW").rename_axis("time").to_csv(
                tmp_path / f"{role}.csv"
            )
            lines[role] = f'{role} = {{ file = "{role}.csv"{keys} }}'
        text = ["format = 1", top, "[tariff]", lines.pop("buy"), "[[station]]", 'name = "A"', *lines.values()]
        (tmp_path / "site.toml").write_text("\n".join(text))
        return load_scenario(tmp_path / "site.toml")

    return build


def over(start, step, values, zone="UTC"):
    return pd.Series(values, pd.date_range(start, periods=len(values), freq=step, tz=zone), float)


def test_resampling_conserves_energy_and_weights_prices_by_time(build):
    scenario = build(
        buy=over("2024-01-01", "15min", [0.1, 0.3]), demand=over("2024-01-01", "5min", [1, 3, 0, 0, 8, 4])
    )
    assert scenario.tariff.buy == pytest.approx([0.1, 0.2, 0.3])
    assert scenario.stations[0].demand_kw == pytest.approx([2, 0, 6])
    demand = over("2024-01-01", "7min", np.random.default_rng(0).random(600))
    assert build(demand=demand).stations[0].demand_kw.sum() * 10 == pytest.approx(demand.sum() * 7)


def test_short_gaps_are_filled_and_long_ones_stop_or_drop_their_episodes(build):
    demand = over("2024-01-01", "h", np.arange(24 * 28))
    short = build("slot_minutes = 60", demand=demand.drop(demand.index[5]))
    assert short.stations[0].demand_kw[5] == 5 and "1 short gaps were filled: 60 minutes" in short.notes[-1]
    holed = demand.drop(demand.index[330:340])
    with pytest.raises(EvshareError, match=r"demand: it has no data from 2024-01-14 18:00 UTC.*long_gaps"):
        build(demand=holed)
    dropped = build('long_gaps = "drop"', demand=holed)
    assert dropped.episodes() == [0, 3] and "episodes dropped: 1, 2" in str(compare(dropped, "adaptive"))


def test_small_negative_pv_is_zeroed_and_large_is_an_error(build):
    scenario = build(pv=over("2024-01-01", "10min", [-0.1, -0.2, 50]))
    assert scenario.stations[0].pv_kw.tolist() == [0, 0, 50] and "2 small negative" in scenario.notes[0]
    with pytest.raises(EvshareError, match="-999 kW at 2024-01-01 00:10"):
        build(pv=over("2024-01-01", "10min", [0, -999, 50]))


def test_series_that_do_not_overlap_show_their_spans(build):
    with pytest.raises(
        EvshareError, match=r"(?s)buy: 2024-01-01 00:00 UTC to .*demand: 2019-01-01 00:00 UTC to .*align"
    ):
        build(buy=over("2024-01-01", "h", [1, 2]), demand=over("2019-01-01", "h", [1, 2]))


def test_aligning_keeps_weekdays_and_the_clock_for_demand_and_dates_for_pv(build):
    def clock(index):
        return 100.0 * index.day_of_week + index.hour

    there = pd.date_range("2019-01-01", "2020-01-01", freq="h", tz="America/Denver")
    sun = pd.date_range("2021-01-01", "2022-01-01", freq="h", tz="Etc/GMT+7")
    scenario = build(
        'timezone = "Europe/Berlin"\nslot_minutes = 60\nalign = true',
        buy=over("2024-01-01", "h", np.ones(24 * 366), "Europe/Berlin"),
        demand=(pd.Series(clock(there), there), ', timezone = "America/Denver"'),
        pv=pd.Series(100.0 * sun.day + sun.hour, sun),
    )
    here = pd.date_range("2024-01-01", periods=24 * 366, freq="h", tz="Europe/Berlin")
    standard, station = here.tz_convert("Etc/GMT-1"), scenario.stations[0]
    assert (
        np.sum(station.demand_kw != clock(here)) <= 12
    )  # the small hours of the days on which a clock changes
    assert np.sum(station.pv_kw != 100 * standard.day + standard.hour) == 24  # 29 February repeats the 28th


def test_another_season_needs_a_shift(build):
    summer, winter = over("2024-07-01", "h", np.ones(48)), over("2024-01-01", "h", np.arange(48))
    with pytest.raises(EvshareError, match="shift_days"):
        build(buy=summer, demand=(winter, ", align = true"))
    assert (
        build("slot_minutes = 60", buy=summer, demand=(winter, ", shift_days = 182")).stations[0].demand_kw[7]
        == 7
    )


@pytest.mark.parametrize(
    ("days", "heading"), [(2, "episode 0 (2 days)"), (16, "episodes 0, 1 (7 days each)")]
)
def test_short_data_runs_and_says_which_episodes_were_used(build, days, heading):
    text = str(compare(build(demand=over("2024-01-01", "h", np.ones(24 * days))), "greedy", "test"))
    assert heading in text and "has no test episode" in text


def test_start_and_end_choose_the_span(build):
    scenario = build(
        "start = 2024-01-02\nend = 2024-01-03T12:00:00", demand=over("2024-01-01", "D", [1, 2, 3, 4])
    )
    assert (scenario.slots, scenario.stations[0].demand_kw[0]) == (216, 2)


def test_init_writes_a_scenario_that_runs_and_overwrites_nothing(cli, tmp_path):
    file = tmp_path / "new" / "scenario.toml"
    assert cli("init", file.parent).exit_code == 0
    assert json.loads(cli("compare", "--scenario", file, "--policies", "adaptive", "--json").stdout)[
        "episodes"
    ] == [3]
    assert "would be overwritten" in cli("init", file).stderr
    file.write_text(file.read_text().replace("\n", "\r\n"), "utf-16")
    shown = cli("inspect", file, "--out", tmp_path / "plot.png").stdout
    assert (
        "4,032 slots of 10 minutes" in shown
        and "test episodes: 3" in shown
        and (tmp_path / "plot.png").exists()
    )


def test_inspect_shows_a_series_a_log_and_what_it_knows_before_an_error(cli, tmp_path):
    file = tmp_path / "data.csv"
    file.write_text(
        "time;Load (kW);x\n13.01.2024 00:00;1,5;1\n13.01.2024 01:00;2,5;1\n13.01.2024 04:00;2;1\n"
    )
    stopped = cli("inspect", file)
    assert "columns: time, Load (kW), x" in stopped.stdout and "Set timezone" in stopped.stderr
    shown = cli("inspect", file, "--timezone", "Europe/Berlin").stdout
    for fact in (
        "zone: Europe/Berlin",
        "of 60 minutes",
        "gaps: 1, 2.0 hours",
        "total: 6.000 kWh",
        "unit not stated",
    ):
        assert fact in shown
    file.write_text("start,end,kWh,site\n2024-01-01T10:00Z,2024-01-01T12:00Z,7,A\n")
    assert "A: 1 sessions, 7.0 kWh" in cli("inspect", file).stdout


@needs_measured_data
def test_three_real_downloads_run_through_compare(tmp_path):
    exports = (MEASURED / "exports").as_posix()
    station = f"""
        demand = {{ sessions = "{exports}/boulder-sessions.csv", site = "SITE", align = true }}
        pv = {{ file = "{exports}/nsrdb.csv", peak_kw = 20, align = true }}
        battery = {{ max_kwh = 50, charge_kw = 10, discharge_kw = 10 }}"""
    stations = "".join(
        f'\n[[station]]\nname = "{n}"' + station.replace("SITE", f"*{n}*") for n in ("REC CENTER", "BASELINE")
    )
    (tmp_path / "site.toml").write_text(
        f'format = 1\ntariff.buy.file = "{exports}/aemo.csv"\nsharing.limit_kw = 20{stations}'
    )
    result = compare(tmp_path / "site.toml", ["adaptive", "offline"], "test")
    assert result.episodes == [3] and result.keeps_constraints("adaptive")
    week = result.scenario.episode_window(3)
    hour = week.week_s % 86400 / 3600
    assert (
        11 < np.average(hour, weights=week.pv_kwh[:, 0]) < 13.5
        and 10 < np.average(hour, weights=week.demand_kwh[:, 0]) < 16
    )
