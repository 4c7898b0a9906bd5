"""The forecasts at the end of an observation. No action changes them, so they are made a page at a time."""

import numpy as np

from evshare.arrays import Flags, Floats
from evshare.data import Scenario
from evshare.data.scenario import is_test
from evshare.envs.starts import Starts
from evshare.errors import EvshareError, check_choice, check_whole

KINDS = ("past", "noisy", "exact")
MOST_HOURS = 168
AVERAGED_DAYS, SEARCHED_DAYS = 7, 14  # the search reaches over one week that may not be read
NOISE_AT_ONE_HOUR, MOST_NOISE = 0.1, 0.5  # of the logarithm; it grows as the root of the hours ahead


class Outlook:
    """Hourly means of the buy and sell price, then of each station's PV, demand and arrivals in kW."""

    def __init__(self, scenario: Scenario, starts: Starts, hours: int, kind: str) -> None:
        check_choice("forecast", kind, KINDS)
        self._scenario, self._starts, self._kind = scenario, starts, kind
        self.hours, self.sees_future = check_whole("forecast_hours", hours, 0, MOST_HOURS), kind != "past"
        if self.sees_future and not self.hours:
            raise EvshareError(f"forecast={kind!r} needs a horizon. Add forecast_hours, such as 24.")

    def forecasts(self, first: int, stop: int) -> Floats:
        """[slot, series, hour ahead], as seen in slots `first` up to `stop`. Hour 1 follows the slot."""
        scenario, rows = self._scenario, stop - first
        day, whole = max(round(scenario.slots_per_day), 1), scenario.episode_slots
        edges = np.arange(self.hours + 1) / scenario.slot_hours
        begins, ends = np.floor(edges[:-1] + 1e-9).astype(int), np.ceil(edges[1:] - 1e-9).astype(int)
        before = SEARCHED_DAYS * day
        values, readable = self._series(first - before, stop + max(ends[-1], day), first // whole)
        usual, now = _usual(values, readable, day, rows + day), values[before : before + rows]
        slots = np.arange(first, stop)
        slots_in_split = (self._starts.stops[slots // whole] - slots)[:, None]

        found = np.zeros((self.hours, *now.shape))
        for mean, begin, end in zip(found, begins, ends, strict=True):
            for ahead in range(begin + 1, end + 1):
                expected = usual[(ahead - 1) % day + 1 :][:rows]  # at most a day on, so made of the past
                expected = np.where(np.isnan(expected), now, expected)
                if self.sees_future:
                    expected = np.where(ahead < slots_in_split, values[before + ahead :][:rows], expected)
                mean += expected / (end - begin)
        if self._kind == "noisy":
            spread = np.minimum(NOISE_AT_ONE_HOUR * np.arange(1, self.hours + 1) ** 0.5, MOST_NOISE)
            spread, noise = spread[:, None, None], np.random.default_rng(first).normal(size=found.shape)
            found *= np.exp(spread * noise - spread**2 / 2)
        return found.transpose(1, 2, 0)

    def _series(self, first: int, stop: int, episode: int) -> tuple[Floats, Flags]:
        """[slot, series], with zeros outside the data; and which slots may serve as `episode`'s history."""
        scenario = self._scenario
        low, high = max(first, 0), min(stop, scenario.episode_count * scenario.episode_slots)
        window = scenario.window(low, high)
        energies = [window.pv_kwh, window.demand_kwh]
        if any(scenario.chargers):
            stays, arriving = scenario.stays, np.zeros_like(window.pv_kwh)
            here = (stays.first >= low) & (stays.first < high)
            np.add.at(arriving, (stays.first[here] - low, stays.station[here]), stays.kwh[here])
            energies.append(arriving)
        kw = np.stack(energies, axis=2).reshape(high - low, -1) / scenario.slot_hours
        episodes = np.arange(low, high) // scenario.episode_slots
        readable = ~np.isin(episodes, scenario.dropped_episodes)
        if not any(map(is_test, [episode, *self._starts.episodes])):
            readable &= ~is_test(episodes)
        margins = (low - first, stop - high)
        values = np.column_stack([window.buy, window.sell, kw])
        return np.pad(values, (margins, (0, 0))), np.pad(readable, margins)


def _usual(values: Floats, readable: Flags, day: int, rows: int) -> Floats:
    """For `rows` slots after the history, the mean at that time of the latest days; NaN where there is none."""
    total, days = np.zeros((rows, values.shape[1])), np.zeros((rows, 1))
    for first in range((SEARCHED_DAYS - 1) * day, -1, -day):
        counts = readable[first : first + rows, None] & (days < AVERAGED_DAYS)
        total += values[first : first + rows] * counts
        days += counts
    return total / np.where(days > 0, days, np.nan)
