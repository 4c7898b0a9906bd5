"""The program of `size` against `offline`: the same cost at its sizes, and no lower one beside them."""

from dataclasses import replace

import numpy as np
import pytest

from evshare import (
    DemandCharge,
    Limit,
    Scenario,
    Station,
    Tariff,
    Vehicles,
    load_scenario,
)
from evshare.baselines.offline import episode_case
from evshare.envs import EVShareEnv
from evshare.evaluate.dispatch import Runner
from evshare.evaluate.investment.equipment import Offer, annuity_factor
from evshare.evaluate.investment.optimum import Study
from tests.devices.sites import week_of_heat
from tests.evaluate.test_size import ANNUITY, LOSSLESS, SUN, TARIFF, town
from tests.interests.odd_interests import odd_interests


def assert_no_neighbour_is_cheaper(study, neighbours, tolerance):
    best = study.best_sizes()
    least = study.cost_with_foresight(best)
    played = Study(study.equipment, study.episodes, study.annuity_factor, Runner())
    assert played.cost_with_foresight(best) == pytest.approx(least, rel=1e-4)
    costs = [played.cost_with_foresight(sizes.clip(0, study.equipment.caps)) for sizes in neighbours(best)]
    assert min(costs) >= least - tolerance * abs(least)
    return best


@pytest.mark.parametrize("seed", range(16))
def test_offline_finds_no_cheaper_sizes_at_odd_stations(seed):
    scenario, rng = odd_interests(seed), np.random.default_rng(seed)
    sun = np.sin(np.arange(scenario.slots) / 4).clip(min=0)
    equipment = Offer(rng.choice([200, 600]), rng.choice([0.5, 4]), 300, 3000, 200, sun, None).at(scenario)
    study = Study(equipment, scenario.episodes()[:2], annuity_factor(10, 0.05), Runner())

    def neighbours(best):
        return [best * rng.uniform(0.7, 1.3, best.shape) + rng.normal(0, 1, best.shape) for _ in range(3)]

    assert_no_neighbour_is_cheaper(study, neighbours, 2e-3 if study.is_local else 1e-6)


@pytest.mark.slow
def test_offline_finds_no_cheaper_sizes_at_workplace():
    equipment = Offer(100, 2, None, 1000, None, None, None).at(load_scenario("workplace"))
    study = Study(equipment, [3, 27], annuity_factor(10, 0.05), Runner())
    steps = 5 * np.eye(6)[[0, 4]].reshape(2, 2, 3)
    best = assert_no_neighbour_is_cheaper(study, lambda best: [*(best + steps), *(best - steps)], 1e-6)
    assert best.any(axis=1).all()


@pytest.mark.parametrize("cause", ["price", "shared limit", None])
def test_the_optimum_is_the_bound_also_where_it_pays_to_waste_energy(cause):
    """The bound then charges and discharges at once."""
    lossy = replace(LOSSLESS, charge_efficiency=0.8, discharge_efficiency=0.7)
    tariff = Tariff(-0.2, -0.3) if cause == "price" else TARIFF
    limits = [Limit("group", export_kw=1)] * (cause == "shared limit")
    scenario = town(lossy, tariff, pv_kw=(3 * SUN, 50 * SUN), limits=limits)
    study = Study(Offer(100, 2, 5, None, None, None, None).at(scenario), [0], ANNUITY, Runner())
    assert assert_no_neighbour_is_cheaper(study, lambda best: [0.9 * best], 1e-6).any()


def test_a_device_of_ones_own_is_part_of_the_program():
    equipment = Offer(100, 2, 500, None, None, None, None).at(week_of_heat())
    study = Study(equipment, [0], annuity_factor(10, 0.05), Runner())
    assert assert_no_neighbour_is_cheaper(study, lambda best: [0.9 * best, 1.1 * best], 1e-6).any()


@pytest.mark.parametrize("seed", range(6))
def test_slots_that_are_alike_are_merged_without_loss(seed):
    """Each input changes at a time of its own, so that a change which is missed shows."""
    rng = np.random.default_rng(seed)

    def stepped(low, high):
        return np.repeat(rng.uniform(low, high, 3), np.diff([0, *np.sort(rng.choice(96, 2, False)), 96]))

    stays = [(f"2024-01-01 0{k}:15", f"2024-01-01 1{k}:45", rng.uniform(10, 40)) for k in rng.choice(9, 3)]
    cars = Vehicles(stays, 7, discharge_kw=5 * (seed % 2), lend_kwh=4 * (seed % 2))
    stations = [Station("A", stepped(0, 9), stepped(0, 5), flexible_share=0.5), Station("B", vehicles=cars)]
    charge = DemandCharge(40, hours=(5.5, 13), window_minutes=60 if seed == 5 else None)
    tariff = Tariff(stepped(0.1, 0.4), stepped(0, 0.05), demand_charges=[charge])
    scenario = Scenario(
        stations, tariff, slot_minutes=15, episode_days=1, limits=[Limit("group", import_kw=stepped(3, 12))]
    )
    env = EVShareEnv(scenario, split="all")
    env.reset(options={"episode": 0})
    assert (len(episode_case(env, merged=True).steps.slots) < 24) == (seed != 5)
    study = Study(Offer(100, 2, 50, 900, 20, "A", None).at(scenario), [0], ANNUITY, Runner())
    assert_no_neighbour_is_cheaper(study, lambda best: [0.9 * best, 1.1 * best], 1e-6)
