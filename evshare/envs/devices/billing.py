"""Demand charges: a slot pays for what it adds to each peak, and a peak is a mean over a window of slots.

Within a window, the energy so far over the whole window's length only grows, so it can be billed as it comes.
"""

from typing import Any

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.compiling import borrowing
from evshare.data import Scenario
from evshare.data.model.quantity import Input, State
from evshare.envs.batch import ROW, SLOT, Batch
from evshare.envs.devices.connection import COUNTS, GRID_KW, PEAK_COST, PEAK_KW, POWER_SCALE_KW
from evshare.envs.fields import REWARD, SHARED, Groups, declare


def _window_scale_kwh(system: Any) -> float:
    return POWER_SCALE_KW


# Each is 1 in the last slot of a window or of a month.
WINDOW_ENDS, MONTH_ENDS = (
    declare("window_ends", Input(per="window")),
    declare("month_ends", Input(per="month")),
)
WINDOW_LENGTH = declare("window_length", Input(per="window"))  # in slots
WINDOW_KWH = declare("window_kwh", State(per="peak with windows", scale=_window_scale_kwh))
CHARGE_SHARE = declare("charge_share", State(per="peak"))  # of the charge's price, which the station pays
MONTH = declare("month", State(per="month"))  # how many have ended in the episode


def groups(system: Any, by_station: bool) -> Groups:
    charges, found = len(system.peak_prices), dict[str, Ints]()
    if system.has_windows:
        found |= {
            "window": np.full(charges, SHARED),
            "peak with windows": np.repeat(range(system.stations), charges),
        }
    return found | ({"month": np.array([SHARED])} if charges and system.is_monthly else {})


def inputs(scenario: Scenario, first: int, stop: int) -> dict[str, Any]:
    """The inputs of demand charges, as [slot, ...]."""
    calendar = scenario.peak_calendar(first, stop + 1)
    return {
        "peak_counts": calendar.counts[:-1],
        "window_ends": calendar.window_place[1:] == 0,
        "window_length": calendar.window_length[:-1],
        "month_ends": np.isin(np.arange(1, stop - first + 1), calendar.edges),
    }


@borrowing
def settle(batch: Batch, live: range, records: Floats) -> None:
    state, inputs, at, hours = batch.state, batch.inputs, batch.at, batch.slot_hours
    prices, stations, charges = batch.peak_prices, len(batch.params), batch.peak_prices.shape[1]
    for env in live:
        row = batch.cursor[env, ROW]
        for i in range(stations):
            cost = 0.0
            for k in range(charges):
                kw = records[env, at[GRID_KW] + i] * inputs[row, at[COUNTS] + k]
                if at[WINDOW_KWH]:
                    so_far = at[WINDOW_KWH] + i * charges + k
                    kwh = state[env, so_far] + max(kw, 0.0) * hours
                    kw = kwh / (inputs[row, at[WINDOW_LENGTH] + k] * hours)
                    state[env, so_far] = 0.0 if inputs[row, at[WINDOW_ENDS] + k] else kwh
                peak = at[PEAK_KW] + i * charges + k
                if kw > state[env, peak]:
                    share = state[env, at[CHARGE_SHARE] + i * charges + k]
                    cost += share * prices[env, k] * (kw - state[env, peak])
                    state[env, peak] = kw
            records[env, at[PEAK_COST] + i] = cost
            records[env, REWARD] -= cost
        if at[MONTH] and inputs[row, at[MONTH_ENDS]] and batch.cursor[env, SLOT] + 1 < batch.episode_slots:
            state[env, at[MONTH]] += 1
            state[env, at[PEAK_KW] : at[PEAK_KW] + stations * charges] = 0.0
            for k in range(charges):
                prices[env, k] = batch.month_prices[env, int(state[env, at[MONTH]]), k]
