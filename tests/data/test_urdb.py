import json

import numpy as np
import pandas as pd
import pytest

from evshare import EvshareError, compare, load_scenario
from tests.helpers import MEASURED, needs_measured_data

EVENINGS = [[0] * 17 + [1] * 4 + [0] * 3] * 12
RECORD = {
    "energyRateStructure": [[{"rate": 0.1}], [{"rate": 0.25, "adj": 0.05}]],
    "energyWeekdaySchedule": EVENINGS,
    "energyWeekendSchedule": [[0] * 24] * 12,
    "demandRateStructure": [[{"rate": 0}], [{"rate": 7}]],
    "demandWeekdaySchedule": EVENINGS,
    "demandWeekendSchedule": EVENINGS,
    "flatDemandStructure": [[{"rate": 2}]],
    "flatDemandMonths": [0] * 12,
    "minCharge": 30,
}


def month_under(folder, record, kw, month=6, keys="", number=2):
    """By default, 30 days of 2018, a year that starts on a Monday as PySAM's does."""
    (folder / "rate.json").write_text(json.dumps(record))
    hours = pd.date_range(f"2018-{month}-01", periods=np.size(kw) if np.ndim(kw) else 720, freq="h")
    pd.DataFrame({"time": hours, "kW": kw}).to_csv(folder / "load.csv", index=False)
    (folder / "site.toml").write_text(
        f'format = {number}\ntimezone = "UTC-8"\nslot_minutes = 60\nepisode_days = 30\n'
        f'[tariff]\nurdb = "rate.json"\n{keys}\n[[station]]\nname = "A"\ndemand = {{ file = "load.csv" }}\n'
    )
    return load_scenario(folder / "site.toml")


def bill(scenario):
    return compare(scenario, "uncontrolled", "all").total("uncontrolled", "adjusted_cost")


def test_a_bill_worked_by_hand(tmp_path):
    scenario = month_under(tmp_path, RECORD, 10.0)
    assert bill(scenario) == pytest.approx(10 * (720 * 0.1 + 21 * 4 * 0.2 + 7 + 2))  # June has 21 weekdays
    assert "tariff: Not modelled: minimum charges." in scenario.notes


def test_a_peak_whose_hours_differ_at_weekends_is_one_peak(tmp_path):
    """2 June is a Saturday. Its 50 kW at 9:00 count, and the 90 kW at 9:00 on Monday do not."""
    record = RECORD | {"demandWeekendSchedule": [[0] * 9 + [1] + [0] * 14] * 12, "flatDemandStructure": []}
    kw = np.zeros(720)
    kw[[18, 24 + 9, 72 + 9]] = 20, 50, 90
    assert bill(month_under(tmp_path, record, kw)) == pytest.approx(20 * 0.3 + 140 * 0.1 + 7 * 50)


def test_thirty_days_across_two_seasons_pay_for_each_its_own_days(tmp_path):
    """From 1 February, 28 days have the first rate and 2 the second."""
    seasons = {
        "flatDemandStructure": [[{"rate": 3}], [{"rate": 12, "adj": 3}]],
        "flatDemandMonths": [0] * 2 + [1] * 10,
    }
    record = RECORD | seasons | {"energyRateStructure": [[{"rate": 0.1}]] * 2, "demandRateStructure": []}
    assert bill(month_under(tmp_path, record, 10.0, month=2)) == pytest.approx(10 * (72 + 2.8 + 1))


@pytest.mark.parametrize("key", ["demandrateunit", "demandRateUnits"])
@pytest.mark.parametrize(
    ("unit", "price"), [("kW", 7), ("kW daily", 210), ("hp", 9.387), ("hp daily", 281.6)]
)
def test_a_demand_unit_is_converted_and_named(tmp_path, key, unit, price):
    scenario = month_under(
        tmp_path, RECORD | {key: unit, "flatDemandUnits": "kW", "demandUnits": "kVA"}, 10.0
    )
    assert [charge.per_kw_month for charge in scenario.tariff.demand_charges] == pytest.approx(
        [2, price], rel=1e-4
    )
    assert any(f"per {unit} " in text for text in scenario.notes) == (unit != "kW")


@pytest.mark.parametrize(("minutes", "words"), [(15, "too low"), (120, "too high"), (60, None)])
def test_a_window_that_is_not_the_slot_is_named(tmp_path, minutes, words):
    notes = [
        text
        for text in month_under(tmp_path, RECORD | {"demandWindow": minutes}, 1.0).notes
        if "window" in text
    ]
    assert [words in text and f"slot_minutes = {minutes}" in text for text in notes] == [True] * bool(words)


def test_the_demand_window_of_a_record_is_billed(tmp_path):
    """Every other hour has 10 kW, so a mean over two has 5."""
    record, kw = RECORD | {"demandWindow": 120, "demandRateStructure": []}, np.tile([10.0, 0], 360)
    by_slot, by_window = (bill(month_under(tmp_path, record, kw, number=number)) for number in (2, 3))
    assert by_slot - by_window == pytest.approx(5 * 2)


def test_what_a_bulk_export_holds_beyond_the_model_is_named(tmp_path):
    more = {"demandReactPwrCharge": 0.25, "coincidentRateStrux": [[{"rate": 1}, {"rate": 2}], [{"rate": 3}]]}
    notes = month_under(tmp_path, RECORD | more | {"fixedChargeFirstMeter": 0}, 1.0).notes
    assert "tariff: Not modelled: minimum charges, reactive power, coincident demand charges." in notes


def test_tiers_are_refused_until_one_is_chosen(tmp_path):
    tiered = RECORD | {"flatDemandStructure": [[{"rate": 2, "max": 5}, {"rate": 3}]]}
    with pytest.raises(EvshareError, match="urdb_tier, from 1 to 2"):
        month_under(tmp_path, tiered, 10.0)
    for tier, price in ((1, 2), (2, 3), (3, 3)):
        scenario = month_under(tmp_path, tiered, 10.0, keys=f"urdb_tier = {tier}")
        assert scenario.tariff.demand_charges[0].per_kw_month == price


def test_a_period_of_the_scenario_file_wins_over_the_records(tmp_path):
    scenario = month_under(tmp_path, RECORD, 10.0, keys="period = [{ buy = 0.9, hours = [17, 18] }]")
    assert scenario.prices(16, 19)[0] == pytest.approx([0.1, 0.9, 0.3])


@pytest.mark.parametrize(
    ("record", "message"),
    [
        ({"items": [RECORD, RECORD]}, "2 records"),
        ({"items": []}, "no energyratestructure"),
        (RECORD | {"energyWeekendSchedule": [[0] * 23] * 12}, "12 × 24"),
        (RECORD | {"flatDemandMonths": [4] * 12}, "damaged"),
        (RECORD | {"demandRateUnit": "kVA"}, "per kVA"),
        (RECORD | {"flatDemandUnits": "kVA daily"}, 'power factor, and set flatdemandunits to "kW daily"'),
        (RECORD | {"demandUnits": "kVA"}, "may be per kVA"),
        (RECORD | {"flatDemandMonths": [0.5] * 12}, "numbers of periods"),
    ],
)
def test_a_bad_record_is_named(tmp_path, record, message):
    with pytest.raises(EvshareError, match=f"rate.json: .*{message}"):
        month_under(tmp_path, record, 10.0)


def test_inspect_lists_and_draws_a_record(tmp_path, cli):
    (tmp_path / "rate.json").write_text(json.dumps(RECORD))
    output = cli("inspect", tmp_path / "rate.json", "--out", tmp_path).output
    assert "0.3 USD per kWh: weekdays; 17 to 21 h" in output and (tmp_path / "inspect.png").is_file()


@needs_measured_data
@pytest.mark.parametrize("name", ["fpl-gsldt-1", "pge-bev-2", "sce-tou-8"])
@pytest.mark.parametrize("number", [3, 4], ids=["as released", "with fixed charges"])
def test_twelve_bills_agree_with_pysam_to_the_cent(tmp_path, name, number):
    model = pytest.importorskip("PySAM.Utilityrate5").new()
    from PySAM.UtilityRateTools import URDBv8_to_ElectricityRates

    document = json.loads((MEASURED / "tariffs" / f"{name}.json").read_text())
    kw = np.random.default_rng(0).uniform(0, 400, 8760).round(2)
    scenario = month_under(tmp_path, document, kw, 1, number=number)
    ours = compare(scenario, "uncontrolled", "whole").statements.loc[:, :"trades"].sum(axis=1)
    model.ElectricityRates.assign(URDBv8_to_ElectricityRates(document["items"][0]))
    model.ElectricityRates.assign(
        {"rate_escalation": [0]} | ({"ur_monthly_fixed_charge": 0} if number == 3 else {})
    )
    model.Lifetime.assign({"analysis_period": 1, "inflation_rate": 0, "system_use_lifetime_output": 0})
    model.SystemOutput.assign({"gen": [0] * 8760, "degradation": [0]})
    model.Load.load = kw.tolist()
    model.execute()
    assert list(ours) == pytest.approx(model.Outputs.year1_monthly_utility_bill_wo_sys, abs=0.005)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"peakkwcapacitymin": 500}, "customers with a peak of at least 500 kW."),
        ({"demandMin": 20, "demandMax": 2000, "demandUnits": "kVA"}, "at least 20 and at most 2,000 kVA."),
        ({"peakkwhusagemax": 15000}, "a monthly use of at most 15,000 kWh."),
        ({"enddate": 1551398400}, "end date is 2019-03-01."),
        ({"endDate": {"$date": "2019-03-01T08:00:00Z"}}, "end date is 2019-03-01."),
        ({"endDate": {"$date": 1551398400000}}, "end date is 2019-03-01."),
        ({"fixedchargefirstmeter": 1447.44}, "fixed charge of 1,447.44 USD a month is in no bill."),
        ({"fixedChargeFirstMeter": 2.5, "fixedChargeUnits": "$/day"}, "of 2.5 USD a day is"),
        ({"fixedmonthlycharge": 30}, "30 USD a month is in no bill. To bill it, set format = 4."),
        ({"energyRateStructure": [[{"rate": 0.1, "unit": "kWh/kW"}]] * 2}, "are measured in kWh/kW;"),
    ],
)
def test_whom_a_record_is_for_and_what_it_adds_are_named(tmp_path, keys, words):
    record = RECORD | {"flatDemandUnit": "kW", "demandRateUnit": "kW"} | keys
    assert sum(words in text for text in month_under(tmp_path, record, 10.0).notes) == 1


@pytest.mark.parametrize(
    ("structure", "tiers", "price"),
    [
        (None, ["hp", None], 2 / 0.7457),
        ("kW daily", ["kW", "kW"], 60),
        (None, ["kW", "kVA"], "power factor"),
        ("kW", ["kVA", "kVA"], "power factor"),
        ("kW", ["hp", "hp"], "both per kW and per hp"),
        (None, ["kW", "kW daily"], "both per kW and per kW daily"),
    ],
)
def test_a_tiers_own_unit_counts(tmp_path, structure, tiers, price):
    periods = [[{"rate": 2, "unit": unit}] for unit in tiers]
    record = RECORD | {"flatDemandStructure": periods, "flatDemandUnit": structure}
    if isinstance(price, str):
        with pytest.raises(EvshareError, match=price):
            month_under(tmp_path, record, 10.0)
    else:
        assert month_under(tmp_path, record, 10.0).tariff.demand_charges[0].per_kw_month == pytest.approx(
            price
        )


def test_energy_that_is_not_priced_per_kwh_is_refused(tmp_path):
    with pytest.raises(EvshareError, match="priced per MWh"):
        month_under(tmp_path, RECORD | {"energyRateStructure": [[{"rate": 90, "unit": "MWh"}]] * 2}, 10.0)


@pytest.mark.parametrize(
    ("fields", "keys", "june", "said"),
    [
        ({"fixedChargeFirstMeter": 2.5, "fixedChargeUnits": "$/day"}, "", 75, ""),
        ({"fixedChargeFirstMeter": "600", "fixedChargeUnits": "$/year"}, "", 50, ""),
        (
            {"fixedChargeFirstMeter": 40, "fixedChargeEaAddl": 9},
            "",
            40,
            "each station pays that of a first meter",
        ),
        ({"fixedMonthlyCharge": 30, "fixedChargeUnits": "$/day"}, "", 30, ""),
        ({"fixedChargeFirstMeter": 40}, "fixed_per_day = 1", 30, "is replaced by fixed_per_day"),
        ({"fixedChargeFirstMeter": 40, "fixedChargeUnits": "$/kW"}, "", 0, "40 $/kW, is left out"),
        ({"fixedChargeFirstMeter": -4}, "", 0, "-4 $/month, is left out"),
    ],
)
def test_a_fixed_charge_is_billed_in_its_unit(tmp_path, fields, keys, june, said):
    scenario = month_under(tmp_path, RECORD | fields, 10.0, keys=keys, number=4)
    assert compare(scenario, "idle", "whole").statements["fixed_charge"].item() == pytest.approx(june)
    notes = [text for text in scenario.notes if "fixed charge" in text]
    assert len(notes) == bool(said) and said in "".join(notes)
