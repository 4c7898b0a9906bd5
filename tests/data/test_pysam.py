"""A year's bills under synthetic tariff records, against NREL's PySAM."""

import json

import numpy as np
import pytest

from evshare import compare
from tests.data.test_urdb import month_under


def rates(*prices):
    return [[{"rate": price}] for price in prices]


def schedule(winter, summer):
    return [summer if 5 <= month < 9 else winter for month in range(12)]


FLAT, EVENINGS, AFTERNOONS = [0] * 24, [0] * 17 + [1] * 4 + [0] * 3, [0] * 8 + [1] * 4 + [2] * 6 + [1] * 6
ENERGY = {
    "energyratestructure": [*rates(0.08, 0.15), [{"rate": 0.3, "adj": 0.02}]],
    "energyweekdayschedule": schedule(EVENINGS, AFTERNOONS),
    "energyweekendschedule": schedule(FLAT, EVENINGS),
}
SEASONAL = {"flatdemandstructure": rates(6, 11), "flatdemandmonths": schedule(0, 1)}
TIMED = {
    "demandratestructure": rates(0, 4, 17),
    "demandweekdayschedule": schedule(EVENINGS, AFTERNOONS),
    "demandweekendschedule": schedule(FLAT, EVENINGS),
}
MONTHLY = {"fixedchargefirstmeter": 447.44, "fixedchargeunits": "$/month"}
YEARLY = {"fixedchargefirstmeter": 1000, "fixedchargeunits": "$/year"}


@pytest.mark.parametrize(
    "record",
    [ENERGY, ENERGY | SEASONAL | YEARLY, ENERGY | SEASONAL | TIMED | MONTHLY],
    ids=["energy", "seasonal", "timed"],
)
def test_twelve_bills_agree_to_the_cent(tmp_path, record):
    model = pytest.importorskip("PySAM.Utilityrate5").new()
    from PySAM.UtilityRateTools import URDBv8_to_ElectricityRates

    kw = np.random.default_rng(0).gamma(2, 50, 8760).round(2)
    ours = compare(month_under(tmp_path, record, kw, 1, number=4), "idle", "whole").statements
    theirs = URDBv8_to_ElectricityRates(json.loads(json.dumps(record)))  # it changes the rows in place
    model.assign(
        {
            "ElectricityRates": theirs | {"rate_escalation": [0]},
            "Lifetime": {"analysis_period": 1, "inflation_rate": 0, "system_use_lifetime_output": 0},
            "SystemOutput": {"gen": [0] * 8760, "degradation": [0]},
            "Load": {"load": kw.tolist()},
        }
    )
    model.execute()
    assert list(ours["energy"]) == pytest.approx(
        model.Outputs.year1_monthly_ec_charge_without_system, abs=0.005
    )
    assert list(ours["bill"]) == pytest.approx(model.Outputs.year1_monthly_utility_bill_wo_sys, abs=0.005)
    outputs = model.Outputs
    assert list(ours["fixed_charge"]) == pytest.approx(outputs.year1_monthly_fixed_without_system, abs=0.005)
    demand = np.add(
        outputs.year1_monthly_dc_fixed_without_system, outputs.year1_monthly_dc_tou_without_system
    )
    assert list(ours.filter(like="demand_charge").sum(axis=1)) == pytest.approx(demand, abs=0.005)
