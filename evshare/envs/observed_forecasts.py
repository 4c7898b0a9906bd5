"""The forecasts at the end of an observation. No action changes them, so they are made a page at a time."""

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.data import Scenario
from evshare.data.model.local_time import clock_shifts
from evshare.data.model.scenario import is_test
from evshare.envs.starts import Starts
from evshare.errors import EvshareError, check_choice, check_whole

KINDS = ("past", "noisy", "exact")
MOST_HOURS = 168
AVERAGED_DAYS, SEARCHED_DAYS = 7, 14  # the search reaches over one week that may not be read
NOISE_AT_ONE_HOUR, MOST_NOISE = 0.1, 0.5  # of the logarithm; it grows as the root of the hours ahead


def check_forecast(hours: object, kind: object) -> int:
    check_choice("forecast", kind, KINDS)
    whole = check_whole("forecast_hours", hours, 0, MOST_HOURS)
    if kind != "past" and not whole:
        raise EvshareError(f"forecast={kind!r} needs a horizon. Add forecast_hours, such as 24.")
    return whole


class Outlook:
    """The forecasts of `forecast_hours`: hourly means of both prices, then of each station's PV, demand and arrivals.

    | `forecast` | Each slot's value |
    |---|---|
    | "past" | the mean at that local time of day over the latest 7 readable days of the last 14; or else the present |
    | "exact" | the truth, as far as the split reaches, and "past" from there on |
    | "noisy" | "exact", with hour h times a lognormal error of mean 1 and σ = min(0.1 √h, 0.5) |

    Episodes that were dropped for a gap are never readable. Test episodes are readable only if the split or the
    episode in play is a test one, so that no training observation depends on test data.

    "past" holds published prices where they reach, and does not tell weekdays from weekends. When the clocks change,
    prices, demand and arrivals move with them, and PV stays with the sun. The noise does not follow the seed: an
    episode always has the same errors. "exact" and "noisy" set the environment's `future_was_read`.
    """

    def __init__(self, scenario: Scenario, starts: Starts, hours: int, kind: str) -> None:
        self._scenario, self._starts, self.kind = scenario, starts, kind
        self.hours, self.sees_future = check_forecast(hours, kind), kind != "past"

    def forecasts(self, first: int, stop: int) -> Floats:
        """[slot, series, hour ahead], as seen in slots `first` up to `stop`. Hour 1 follows the slot."""
        scenario, rows = self._scenario, stop - first
        day, whole = max(round(scenario.slots_per_day), 1), scenario.episode_slots
        edges = np.arange(self.hours + 1) / scenario.slot_hours
        begins, ends = np.floor(edges[:-1] + 1e-9).astype(int), np.ceil(edges[1:] - 1e-9).astype(int)
        before = SEARCHED_DAYS * day
        span = first - before, stop + max(ends[-1], day)
        values, readable = self.series(*span, first // whole)
        now, slots = values[before : before + rows], np.arange(first, stop)
        shifts = clock_shifts(scenario.week_seconds(*span), scenario.slot_hours)
        by_clock = by_sun = _Usual(values, readable, shifts, day, rows)
        is_pv = np.zeros(values.shape[1], bool)
        if shifts.any():  # prices and people follow the clock when it changes, and the sun does not
            by_sun = _Usual(values, readable, 0 * shifts, day, rows)
            is_pv[2 :: 3 if any(scenario.chargers) else 2] = True
        slots_in_split = (self._starts.stops[slots // whole] - slots)[:, None]
        slots_known = scenario.published_stops(first, stop) - slots
        found = np.zeros((self.hours, *now.shape))
        for mean, begin, end in zip(found, begins, ends, strict=True):
            for ahead in range(begin + 1, end + 1):
                expected = by_clock.ahead(ahead)
                if by_sun is not by_clock:
                    expected = np.where(is_pv, by_sun.ahead(ahead), expected)
                expected = np.where(np.isnan(expected), now, expected)
                if (is_published := (ahead < slots_known) & readable[before + ahead :][:rows]).any():
                    expected[is_published, :2] = values[before + ahead :][:rows][is_published, :2]
                if self.sees_future:
                    expected = np.where(ahead < slots_in_split, values[before + ahead :][:rows], expected)
                mean += expected / (end - begin)
        if self.kind == "noisy":
            spread = np.minimum(NOISE_AT_ONE_HOUR * np.arange(1, self.hours + 1) ** 0.5, MOST_NOISE)
            spread, noise = spread[:, None, None], np.random.default_rng(first).normal(size=found.shape)
            found *= np.exp(spread * noise - spread**2 / 2)
        return found.transpose(1, 2, 0)

    def series(self, first: int, stop: int, episode: int) -> tuple[Floats, Flags]:
        """[slot, series], with zeros outside the data; and which slots may serve as `episode`'s history."""
        scenario = self._scenario
        low, high = max(first, 0), min(stop, scenario.episode_count * scenario.episode_slots)
        window = scenario.window(low, high)
        energies = [window.pv_kwh, window.demand_kwh]
        if any(scenario.chargers):
            stays, arriving = scenario.stays, np.zeros_like(window.pv_kwh)
            here = (stays.first >= low) & (stays.first < high)
            kwh = stays.kwh if stays.stated_kwh is None else stays.stated_kwh  # some may not have left
            np.add.at(arriving, (stays.first[here] - low, stays.station[here]), kwh[here])
            energies.append(arriving)
        kw = np.stack(energies, axis=2).reshape(high - low, -1) / scenario.slot_hours
        episodes = np.arange(low, high) // scenario.episode_slots
        readable = ~np.isin(episodes, scenario.dropped_episodes)
        if not any(map(is_test, [episode, *self._starts.episodes])):
            readable &= ~is_test(episodes)
        margins = (low - first, stop - high)
        values = np.column_stack([window.buy, window.sell, kw])
        return np.pad(values, (margins, (0, 0))), np.pad(readable, margins)


class _Usual:
    """The mean of the latest days at each time of day, as seen from the `rows` slots that follow the history.

    `shifts` is how many slots the clock has been put forward by, in each slot of `values`.
    """

    def __init__(self, values: Floats, readable: Flags, shifts: Ints, day: int, rows: int) -> None:
        before = SEARCHED_DAYS * day
        # Each slot's place on the clock, counted so that the first of the rows is at 0.
        places = np.arange(len(values)) - before + shifts - shifts[before]
        self._places, self._day, self._rows = places[before:], day, rows
        self._lowest = self._places[:rows].min()
        wanted = np.arange(self._lowest, self._places[:rows].max() + day + 1)
        # Of an hour that repeats, the first pass is read. One that is skipped has no slot.
        known, slot_of = np.unique(places, return_index=True)
        total, days = np.zeros((len(wanted), values.shape[1])), np.zeros((len(wanted), 1))
        for age in range(1, SEARCHED_DAYS + 1):
            slots = slot_of[np.searchsorted(known, wanted - age * day).clip(max=len(known) - 1)]
            counts = (readable[slots] & (places[slots] == wanted - age * day))[:, None] & (
                days < AVERAGED_DAYS
            )
            total += values[slots] * counts
            days += counts
        self._means = total / np.where(days > 0, days, np.nan)

    def ahead(self, slots: int) -> Floats:
        """[row, series], or NaN where no day can be read. It looks at most a day on, so it is made of the past."""
        now, then = self._places[: self._rows], self._places[slots:][: self._rows]
        return self._means[now + (then - now - 1) % self._day + 1 - self._lowest]
