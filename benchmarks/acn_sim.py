"""Plays stays, given as JSON on standard input, through ACN-Sim's least laxity first.

It imports nothing of evshare, so it can run in an environment of its own.
"""

import json
import sys
import time
from datetime import datetime
from typing import Any

from acnportal import acnsim, algorithms

VOLTS = 208


def play(stays: list[Any], charger_kw: float, limit_kw: float, slot_minutes: float) -> dict[str, float]:
    network, chargers = acnsim.ChargingNetwork(), sorted({str(stay[0]) for stay in stays})
    for charger in chargers:
        network.register_evse(acnsim.EVSE(charger, max_rate=1000 * charger_kw / VOLTS), VOLTS, 0)
    network.add_constraint(acnsim.Current(chargers), 1000 * limit_kw / VOLTS, "connection")
    vehicles = [
        acnsim.EV(first, stop, kwh, str(charger), str(k), acnsim.Battery(kwh, 0, charger_kw))
        for k, (charger, first, stop, kwh) in enumerate(stays)
    ]
    events = acnsim.EventQueue([acnsim.PluginEvent(each.arrival, each) for each in vehicles])
    scheduler = algorithms.SortedSchedulingAlgo(algorithms.least_laxity_first)
    simulator = acnsim.Simulator(
        network, scheduler, events, datetime(2019, 9, 9), slot_minutes, verbose=False
    )
    started = time.perf_counter()
    simulator.run()
    return {"acn_seconds": time.perf_counter() - started, "acn_kwh": acnsim.total_energy_delivered(simulator)}


if __name__ == "__main__":
    print(json.dumps(play(**json.load(sys.stdin))))
