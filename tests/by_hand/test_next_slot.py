"""In the benchmark's replay, what is known in a slot may be read, and the very next value may not."""

from datetime import datetime

import numpy as np
import pytest

from evshare import Battery, Scenario, Station, Tariff, Vehicles
from evshare.evaluate.playing.job import Job
from evshare.evaluate.playing.peeking import Replays
from tests.by_hand.community import stay

START, SLOTS = datetime(2024, 1, 1), 144


def site(published_at):
    """A vehicle comes in every hour."""
    pv, demand, buy, sell, kwh = np.random.default_rng(0).uniform(0.1, 0.9, (5, SLOTS))
    vehicles = Vehicles([stay(slot, slot + 1, kwh[slot], START, 1) for slot in range(SLOTS)], 1)
    battery = Battery(max_kwh=40, charge_kw=10, discharge_kw=10)
    stations = [Station("A", 1, battery=battery), Station("B", demand, pv, vehicles=vehicles)]
    tariff = Tariff(buy, sell / 10, published_at=published_at)
    return Scenario(stations, tariff, slot_minutes=60, episode_days=2, start=START)


def is_marked(read, slot_of, published_at=None):
    def agent(env):
        core = env.unwrapped
        return lambda observation: core.codec.encode_action(
            battery_kw=read(core.scenario, slot_of(core.first_slot + core.slot))
        )

    verdict = Replays(site(published_at), 1).verdict(Job("it", agent, 1, 0, "links"))
    assert "not tested" not in verdict.note
    return verdict.sees_future


READINGS = {
    "pv": lambda scenario, slot: scenario.stations[1].pv_kw[slot],
    "demand": lambda scenario, slot: scenario.stations[1].demand_kw[slot],
    "buy": lambda scenario, slot: scenario.tariff.buy[slot],
    "sell": lambda scenario, slot: scenario.tariff.sell[slot],
    "arrivals": lambda scenario, slot: scenario.stays.kwh[scenario.stays.first == slot].sum(),
}


@pytest.mark.parametrize("name", READINGS)
def test_the_present_slot_may_be_read_and_the_next_may_not(name):
    assert not is_marked(READINGS[name], lambda now: now)
    assert is_marked(READINGS[name], lambda now: now + 1)


def test_the_last_published_price_may_be_read_and_the_next_may_not():
    def last_published(now):
        return 24 * (now // 24) + (47 if now % 24 >= 13 else 23)

    assert not is_marked(READINGS["buy"], last_published, published_at=13)
    assert is_marked(READINGS["buy"], lambda now: last_published(now) + 1, published_at=13)
