"""Build a scenario from pandas, and divide the gain from sharing."""

import numpy as np
import pandas as pd

import evshare
from evshare import Battery, Link, Scenario, Station, Tariff

# A synthetic week. The index gives the scenario its start, its slot length and its zone.
times = pd.date_range("2024-06-03", periods=7 * 96, freq="15min", tz="Europe/Berlin")
hour = pd.Series(times.hour + times.minute / 60, times)
sun = np.sin(np.pi * (hour - 6) / 14).clip(lower=0)

scenario = Scenario(
    stations=[
        Station("office", demand_kw=40 * hour.between(8, 17), flexible_share=0.3),
        Station("mall", demand_kw=30 * hour.between(16, 21), pv_kw=20 * sun),
        Station("farm", 5, pv_kw=90 * sun, battery=Battery(max_kwh=150, charge_kw=30, discharge_kw=30)),
    ],
    tariff=Tariff(buy=0.2 + 0.15 * hour.between(17, 21), sell=0.05),
    links=[Link("office", "farm", limit_kw=40), Link("mall", "farm", limit_kw=25)],
    currency="EUR",
)
print(evshare.compare(scenario, "adaptive", bills="shapley").bills.round(2))
