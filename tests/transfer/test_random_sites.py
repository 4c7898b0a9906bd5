import warnings

import numpy as np
import pytest

from evshare import EvshareError
from evshare.controls.any_site.drawn import SEEDS
from evshare.data import random_site


@pytest.fixture(scope="module")
def sites():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return [random_site(seed) for seed in range(200)]


def test_a_seed_gives_one_site_and_another_seed_another(sites):
    assert random_site(7).fingerprint == sites[7].fingerprint
    assert len({site.fingerprint for site in sites}) == len(sites)


def test_the_splits_share_no_seed():
    assert len(SEEDS["test"]) == 100
    assert SEEDS["train"].stop <= SEEDS["validation"].start < SEEDS["validation"].stop <= SEEDS["test"].start


def test_each_site_has_three_weeks_before_its_test_week(sites):
    assert {(site.episode_count, *site.episodes("test")) for site in sites} == {(4, 3)}


def test_the_sites_span_the_kinds_that_the_manual_lists(sites):
    assert {len(site.stations) for site in sites} == {1, 2, 3, 4}
    assert {site.slot_minutes for site in sites} == {5, 10, 15, 30, 60}
    assert {len(site.demand_charges) for site in sites} == {0, 1, 2}
    kinds = {
        "links": lambda site: site.links,
        "over the grid": lambda site: site.nets_meters,
        "shared limit": lambda site: site.limits,
        "timed": lambda site: site.tariff.periods,
        "published": lambda site: site.tariff.published_at,
        "negative": lambda site: site.prices(0, site.slots)[0].min() < 0,
        "misjudging": lambda site: site.stays.stated_stop is not None,
        "no vehicles": lambda site: not any(site.chargers),
        "no exports": lambda site: site.stations[0].export_limit_kw == 0,
        "flexible": lambda site: site.stations[0].flexible_share,
    }
    for name, is_one in kinds.items():
        assert 2 <= sum(bool(is_one(site)) for site in sites) <= 120, name
    stays_h = [
        np.median(site.stays.stop - site.stays.first) * site.slot_hours
        for site in sites
        if any(site.chargers)
    ]
    assert min(stays_h) < 0.75 and max(stays_h) > 48


def test_no_connection_is_too_small_for_its_demand_and_no_request_too_large_for_its_stay(sites):
    for site in sites:
        assert not [note for note in site.notes if "delivers in the stay" in note]
        for station in site.stations:
            assert np.max(station.demand_kw) < (station.import_limit_kw or np.inf)


@pytest.mark.parametrize("seed", [-1, 1.5, "7", None])
def test_a_seed_is_a_whole_number(seed):
    with pytest.raises(EvshareError, match="seed must be"):
        random_site(seed)
