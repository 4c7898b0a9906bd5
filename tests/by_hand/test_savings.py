"""What each part of a site saves over a whole span: half a day of March and half a day of April, in four slots."""

from datetime import datetime

import numpy as np
import pytest

from evshare import Battery, DemandCharge, Scenario, Sharing, Station, Tariff, Vehicles, compare
from evshare.evaluate import load_results
from tests.by_hand.community import by_seed, stay
from tests.by_hand.pages import Page, bar_heights, kept_figures

START = datetime(2024, 3, 31, 12)
SCRIPT = by_seed(
    {"vehicle_kw": [0, 0, 4, 0], "battery_kw": [-1, -1, 0, 0]},
    {"vehicle_kw": [0, 0, 2, 2], "battery_kw": [-2, -2, 0, 0]},
)


def site():
    battery = Battery(max_kwh=60, charge_kw=2, discharge_kw=2, discharge_efficiency=1)
    stations = [
        Station("depot", vehicles=Vehicles([stay(0, 4, 24, START)], 4)),
        Station("roof", [2, 2, 0, 0], [0, 0, 3, 0], battery),
    ]
    tariff = Tariff(
        [0.5, 0.4, 0.2, 0.1], 0.05, demand_charges=[DemandCharge(93)]
    )  # 1.5 per kW, and then 1.55
    return Scenario(stations, tariff, sharing=Sharing("grid", 0.05), slot_minutes=360, start=START)


def test_each_step_is_a_mean_over_the_seeds(tmp_path):
    roof = 12 * 0.5 + 12 * 0.4 + 2 * 1.5 - 18 * 0.05
    uncontrolled = roof + 24 * 0.5 + 4 * 1.5
    smart_charging = roof + ((24 * 0.2 + 4 * 1.55) + (12 * 0.2 + 12 * 0.1 + 2 * 1.55)) / 2
    # A kW for two slots spares energy and peak. It costs wear, and 12 stored kWh at the median price.
    battery = smart_charging - (1 + 2) / 2 * (6 * 0.5 + 6 * 0.4 + 1.5 - 12 * 0.01 - 12 * 0.3)
    sharing = battery - (18 + 12) / 2 * (0.2 - 0.05 - 0.05)
    steps = {
        "uncontrolled": uncontrolled,
        "smart_charging": smart_charging,
        "battery": battery,
        "sharing": sharing,
    }

    with kept_figures() as figures:
        result = compare(
            site(), {"plain": "uncontrolled", "script": SCRIPT}, "whole", seeds=[0, 1], out=tmp_path
        )
    for each in (result, load_results(tmp_path)):
        assert each.savings == {"script": pytest.approx(steps)} and list(each.savings["script"]) == list(
            steps
        )
    unbilled = (1 + 2) / 2 * (12 * 0.01 + 12 * 0.3)
    bills = [uncontrolled, smart_charging, battery - unbilled, sharing - unbilled]
    assert list(result.bill_savings["script"].values()) == pytest.approx(bills)
    bars = [uncontrolled, *np.diff(bills), bills[-1]]
    assert bar_heights(Page(tmp_path, figures).figures["savings"]) == pytest.approx(bars)
    assert str(result).startswith(
        "custom: 2 stations; played whole from 2024-03-31 (1 day); mean of 2 seeds;"
    )
