"""The forecasts at the end of an observation. No action changes them, so they are made a page at a time."""

import numpy as np

from evshare.arrays import Flags, Floats
from evshare.data import Scenario
from evshare.envs.starts import Starts
from evshare.errors import EvshareError, check_choice, check_whole
from evshare.forecasting.history import DailyMeans, History, readable_slots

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
        history = self.history(first - before, stop + max(ends[-1], day), first // whole)
        values, readable = history.values[before:], history.readable[before:]
        now, slots = values[:rows], np.arange(first, stop)
        usual = DailyMeans(history, before + np.arange(rows), AVERAGED_DAYS, SEARCHED_DAYS)
        slots_in_split = (self._starts.stops[slots // whole] - slots)[:, None]
        slots_known = scenario.published_stops(first, stop) - slots
        found = np.zeros((self.hours, *now.shape))
        for mean, begin, end in zip(found, begins, ends, strict=True):
            for ahead in range(begin + 1, end + 1):
                expected, true = usual.ahead(ahead), values[ahead:][:rows]
                expected = np.where(np.isnan(expected), now, expected)
                if (is_published := (ahead < slots_known) & readable[ahead:][:rows]).any():
                    expected[is_published, :2] = true[is_published, :2]
                if self.sees_future:
                    expected = np.where(ahead < slots_in_split, true, expected)
                mean += expected / (end - begin)
        if self.kind == "noisy":
            spread = np.minimum(NOISE_AT_ONE_HOUR * np.arange(1, self.hours + 1) ** 0.5, MOST_NOISE)
            spread, noise = spread[:, None, None], np.random.default_rng(first).normal(size=found.shape)
            found *= np.exp(spread * noise - spread**2 / 2)
        return found.transpose(1, 2, 0)

    def series(self, first: int, stop: int, episode: int) -> tuple[Floats, Flags]:
        """[slot, series], with zeros outside the data; and which slots may serve as `episode`'s history."""
        history = self.history(first, stop, episode)
        return history.values, history.readable

    def history(self, first: int, stop: int, episode: int) -> History:
        """The same, on the local clock."""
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
        values = np.pad(np.column_stack([window.buy, window.sell, kw]), ((low - first, stop - high), (0, 0)))
        readable = readable_slots(scenario, first, stop, [episode, *self._starts.episodes])
        is_pv = np.zeros(values.shape[1], bool)
        is_pv[2 :: len(energies)] = True
        return History(values, scenario.week_seconds(first, stop), scenario.slot_hours, readable, is_pv)
