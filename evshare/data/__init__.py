"""Scenarios: their types, the file format, the generator, and readers of users' files."""

from typing import TYPE_CHECKING

from evshare.data.loading import ScenarioLike, load_scenario
from evshare.data.model.feeder import Feeder
from evshare.data.model.parking import Stays, Vehicles
from evshare.data.model.parts import Battery, Link, Station, Tariff, all_pairs, ring
from evshare.data.model.scenario import Scenario
from evshare.data.model.shared_limit import Limit
from evshare.data.model.sharing_terms import Sharing
from evshare.data.model.tariff_rules import DemandCharge, Period
from evshare.importing import lazy_names

if TYPE_CHECKING:
    from evshare.data.reading.series import read_series
    from evshare.data.reading.sessions import read_sessions
    from evshare.data.reading.visits import read_visits
    from evshare.data.synthetic.generator import synthetic_scenario
    from evshare.data.synthetic.random_sites import random_site

__all__ = [
    "Battery",
    "DemandCharge",
    "Feeder",
    "Limit",
    "Link",
    "Period",
    "Scenario",
    "ScenarioLike",
    "Sharing",
    "Station",
    "Stays",
    "Tariff",
    "Vehicles",
    "all_pairs",
    "load_scenario",
    "random_site",
    "read_series",
    "read_sessions",
    "read_visits",
    "ring",
    "synthetic_scenario",
]

# Loaded on first use: they need pandas or numba.
__getattr__ = lazy_names(
    __name__,
    {
        "random_site": "data.synthetic.random_sites",
        "read_series": "data.reading.series",
        "read_sessions": "data.reading.sessions",
        "read_visits": "data.reading.visits",
        "synthetic_scenario": "data.synthetic.generator",
    },
)
