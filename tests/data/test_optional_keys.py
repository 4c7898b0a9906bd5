import pytest

from evshare import EvshareError, Link, Scenario, Sharing, Station, Tariff
from tests.data.logged_site import ROW, STATED, site


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"sharing": '[sharing]\nover = "grid"\nfee = -1'}, "sharing: fee"),
        ({"sharing": '[sharing]\nover = "gird"'}, "sharing: .*'grid'"),
        ({"sharing": "[sharing]\nlimit_kw = 5\nfee = 0.1"}, 'Set over = "grid"'),
        ({"sharing": '[sharing]\nover = "grid"\nlimit_kw = 5'}, "limit_kw is for links"),
        ({"vehicles": "round_trip = 1.2"}, "'A': vehicles: round_trip"),
        ({"vehicles": "lend_kwh = -2"}, "'A': vehicles: lend_kwh"),
        ({"vehicles": 'misjudge = "wild"'}, "'A': vehicles: .*typical"),
        ({"vehicles": STATED + '\nmisjudge = "typical"'}, "hold no statements"),
        ({"vehicles": 'stated_energy_column = "wish"'}, "stated_energy_column"),
        ({"vehicles": 'stated_energy_column = "kW"'}, "which is in kW"),
        ({"vehicles": 'stated_departure_column = "site"'}, "most cells of 'site'"),
        ({"vehicles": 'power_column = "kW"\ncharging_time_column = "kW"'}, "Keep one"),
        ({"sessions": ROW.format("max_kw = 0")}, "session 1: max_kw"),
        ({"sessions": ROW.format("stated_kwh = -3")}, "session 1: stated_kwh"),
        ({"tariff": "published_at = 25"}, "tariff: published_at"),
        ({"tariff": 'billing = "monthly"'}, "tariff: .*'month'"),
        (
            {"tariff": "demand_charge = [{ per_kw_month = 1, window_minutes = 0 }]"},
            "demand_charge 1: window_minutes",
        ),
    ],
)
def test_a_wrong_value_names_its_place(tmp_path, keys, message):
    with pytest.raises(EvshareError, match=message):
        site(tmp_path, **keys)


def test_a_community_has_no_links():
    with pytest.raises(EvshareError, match="have no links"):
        Scenario([Station("A"), Station("B")], Tariff(1), [Link("A", "B", 1)], sharing=Sharing("grid"))


def test_inspect_shows_each_part(tmp_path, cli):
    tariff = 'published_at = 12.75\nbilling = "month"\ndemand_charge = [{ per_kw_month = 1, window_minutes = 120 }]'
    site(
        tmp_path,
        STATED + '\npower_column = "kW"\ndischarge_kw = 4',
        tariff,
        '[sharing]\nover = "grid"\nfee = 0.02',
    )
    output = cli("inspect", tmp_path / "site.toml").output
    for words in (
        "from 12:45",
        "first of each month",
        "over 120 minutes",
        "fee of 0.02",
        "1.45 times",
        "from 2 to 11 kW",
        "up to 4 kW",
    ):
        assert words in output


def test_a_flag_takes_nothing_but_true_or_false():
    with pytest.raises(EvshareError, match="Station 'A': curtail must be true or false, not 'no'"):
        Station("A", curtail="no")
