"""The forecasts at the end of an observation. No action changes them, so they are made a page at a time."""

from collections.abc import Iterator

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.data import Scenario
from evshare.data.model.grid_rows import EXPORT, GridRows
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


def side_rows(grid: GridRows) -> list[Ints]:
    """The rows of each side of each limit, with imports first."""
    keys = 2 * grid.limit + (grid.side == EXPORT)
    return [np.flatnonzero(keys == key) for key in np.unique(keys)]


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

    The rooms of a shared grid follow from the same forecasts of its limits, backgrounds and load share. Limits are
    known within their notice, and one with a timetable counts in each hour that it touches. Noise falls on the room.
    """

    def __init__(self, scenario: Scenario, starts: Starts, hours: int, kind: str) -> None:
        self._scenario, self._starts, self.kind = scenario, starts, kind
        self.hours, self.sees_future = check_forecast(hours, kind), kind != "past"
        self._prices = 2 * (len(scenario.stations) if scenario.has_own_tariffs else 1)  # the first series

    def forecasts(self, first: int, stop: int) -> Floats:
        """[slot, series, hour ahead], as seen in slots `first` up to `stop`. Hour 1 follows the slot."""
        scenario, slots = self._scenario, np.arange(first, stop)
        history = self.history(*self._span(first, stop, self.hours), first // scenario.episode_slots)
        slots_known = (scenario.published_stops(first, stop) - slots)[:, None].repeat(self._prices, axis=1)
        found = self._noisy(self._means(history, slots, self.hours, slots_known, self.sees_future), first)
        if (grid := scenario.grid.rows).rows:
            sides = side_rows(grid)
            hourly_kw = self.hourly_rooms_kw(first, stop, self.hours, 1, self.sees_future)
            least_kw = np.array(
                [np.transpose([kw[:, rows].min(axis=1) for rows in sides]) for kw in hourly_kw]
            )
            found = np.concatenate([found, self._noisy(least_kw, [first, 1])], axis=2)
        return found.transpose(1, 2, 0)

    def hourly_rooms_kw(
        self, first: int, stop: int, hours: int, step: int, sees_future: bool
    ) -> Iterator[Floats]:
        """For each hour ahead, [slot, row of the shared grid], as seen in every `step`th slot."""
        scenario, grid, slots = self._scenario, self._scenario.grid, np.arange(first, stop, step)
        low, high = self._span(first, stop, hours)
        if len(grid.notice_slots):
            history = self._history(
                grid.series(*self._in_data(low, high)), low, high, first // scenario.episode_slots
            )
            means = self._means(history, slots, hours, grid.notice_slots[None] + 1, sees_future)
        else:
            means = np.empty((hours, len(slots), 0))
        applied = grid.applies(first, high).cumsum(axis=0)
        for mean, (begin, end) in zip(means, self._hours_ahead(hours), strict=True):
            applies = applied[slots - first + end] > applied[slots - first + begin]
            yield grid.rooms_at_kw(mean, applies)

    def _hours_ahead(self, hours: int) -> Ints:
        """[hour, (begin, end)]: it touches the slots that lie more than `begin` ahead, and at most `end`."""
        edges = np.arange(hours + 1) / self._scenario.slot_hours
        return np.column_stack([np.floor(edges[:-1] + 1e-9), np.ceil(edges[1:] - 1e-9)]).astype(int)

    def _span(self, first: int, stop: int, hours: int) -> tuple[int, int]:
        """The slots that those forecasts read."""
        day = max(round(self._scenario.slots_per_day), 1)
        return first - SEARCHED_DAYS * day, stop + max(self._hours_ahead(hours)[-1, 1], day)

    def _means(
        self, history: History, slots: Ints, hours: int, slots_known: Ints, sees_future: bool
    ) -> Floats:
        """[hour ahead, slot, series]. `slots_known`, as [slot, the first series], counts the present one too."""
        rows, announced = SEARCHED_DAYS * history.day_slots + slots - slots[0], slice(slots_known.shape[1])
        usual, now = DailyMeans(history, rows, AVERAGED_DAYS, SEARCHED_DAYS), history.values[rows]
        if sees_future:
            slots_in_split = (self._starts.stops[slots // self._scenario.episode_slots] - slots)[:, None]
        found = np.zeros((hours, *now.shape))
        for mean, (begin, end) in zip(found, self._hours_ahead(hours).tolist(), strict=True):
            for ahead in range(begin + 1, end + 1):
                expected, true = usual.ahead(ahead), history.values[rows + ahead]
                expected = np.where(np.isnan(expected), now, expected)
                is_known = (ahead < slots_known) & history.readable[rows + ahead, None]
                np.copyto(expected[:, announced], true[:, announced], where=is_known)
                if sees_future:
                    expected = np.where(ahead < slots_in_split, true, expected)
                mean += expected / (end - begin)
        return found

    def _noisy(self, found: Floats, seed: int | list[int]) -> Floats:
        if self.kind != "noisy":
            return found
        spread = np.minimum(NOISE_AT_ONE_HOUR * np.arange(1, self.hours + 1) ** 0.5, MOST_NOISE)
        spread, noise = spread[:, None, None], np.random.default_rng(seed).normal(size=found.shape)
        return found * np.exp(spread * noise - spread**2 / 2)

    def series(self, first: int, stop: int, episode: int) -> tuple[Floats, Flags]:
        """[slot, series], with zeros outside the data; and which slots may serve as `episode`'s history."""
        history = self.history(first, stop, episode)
        return history.values, history.readable

    def history(self, first: int, stop: int, episode: int) -> History:
        """The same, on the local clock."""
        scenario = self._scenario
        low, high = self._in_data(first, stop)
        window = scenario.window(low, high)
        energies = [window.pv_kwh, window.demand_kwh]
        if any(scenario.chargers):
            stays, arriving = scenario.stays, np.zeros_like(window.pv_kwh)
            here = (stays.first >= low) & (stays.first < high)
            kwh = stays.kwh if stays.stated_kwh is None else stays.stated_kwh  # some may not have left
            np.add.at(arriving, (stays.first[here] - low, stays.station[here]), kwh[here])
            energies.append(arriving)
        kw = np.stack(energies, axis=2).reshape(high - low, -1) / scenario.slot_hours
        is_pv = np.zeros(self._prices + kw.shape[1], bool)
        is_pv[self._prices :: len(energies)] = True
        return self._history(np.column_stack([window.buy, window.sell, kw]), first, stop, episode, is_pv)

    def _in_data(self, first: int, stop: int) -> tuple[int, int]:
        return max(first, 0), min(stop, self._scenario.episode_count * self._scenario.episode_slots)

    def _history(
        self, in_data: Floats, first: int, stop: int, episode: int, by_sun: Flags | bool = False
    ) -> History:
        scenario, (low, high) = self._scenario, self._in_data(first, stop)
        values = np.pad(in_data, ((low - first, stop - high), (0, 0)))
        readable = readable_slots(scenario, first, stop, [episode, *self._starts.episodes])
        return History(values, scenario.week_seconds(first, stop), scenario.slot_hours, readable, by_sun)
