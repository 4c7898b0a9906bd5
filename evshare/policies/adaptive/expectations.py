"""What the past says about the vehicles still to come, and about the peak that an episode will need."""

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.data.model.local_time import DAY_S, WEEK_S
from evshare.data.model.parking import Stays
from evshare.envs import EVShareEnv
from evshare.envs.devices.battery import INITIAL_KWH
from evshare.envs.devices.demand import BETA
from evshare.envs.devices.vehicles import RATE_KWH
from evshare.envs.quantities import Reading
from evshare.policies.adaptive import forward

WEEKS = 4
MEMORY_DAYS = 21.0  # a day's weight falls to 1/e at this age
OTHER_DAY_WEIGHTS = (0.3, 0.003)  # of another day of the same kind, working or weekend, and of the other kind
ODD_DAY = 0.3  # a day whose energy is off the usual by this share, as a holiday's is, counts half
PRIOR = 0.15  # of a day's expected energy: by then, today's arrivals weigh as much as the past
STAY_HOURS = np.array([2.0, 4.0, 7.0, 10.0, 14.0])  # the edges of the classes into which stays are pooled
PEAK_ROUNDS = 500
_KWH, _COUNT, _SLOTS = range(3)


class Expectations:
    """Made at the start of an episode, and told of each slot. A station's arrivals follow from its own alone."""

    def __init__(self, env: EVShareEnv) -> None:
        self.system = system = env.system
        history = round(7 * WEEKS * system.slots_per_day)
        past_week_s = env.past(history).week_s
        self._past = len(past_week_s)
        self._per_day = max(round(system.slots_per_day / forward.step_slots(system)), 1)
        local_s = np.unwrap(np.concatenate([past_week_s, env.clock()]), period=WEEK_S)
        self._place = local_s / DAY_S * self._per_day + 1e-9  # of each slot, in bins since a Monday 00:00
        shape = (system.stations, len(STAY_HOURS) + 1, 3)
        self._sums = np.zeros((int(local_s.max() // DAY_S) + 1, self._per_day, *shape))
        self._first_day = int(np.ceil(local_s[0] / DAY_S - 1e-9))
        self._profiles: dict[tuple[int, int], Floats] = {}
        self._slot, self._slots_left = -1, np.full(system.chargers, np.inf)
        stays = env.past_stays(history)
        self._note(stays.station, stays.first, stays.stop - stays.first, stays.kwh)
        self.usual_peak_kw = np.median(_optimal_peaks_kw(env), axis=0)  # [station, charge]

    @property
    def groups(self) -> int:
        """How many different keys `keyed_arrivals` gives."""
        return self._sums[0, ..., 0].size

    def _note(self, stations: Ints, first: Ints, slots: Floats | Ints, kwh: Floats) -> None:
        day, place = np.divmod(self._place[first].astype(int), self._per_day)
        classes = np.searchsorted(STAY_HOURS, slots * self.system.slot_hours)
        np.add.at(
            self._sums, (day, place, stations, classes), np.column_stack([kwh, np.ones(len(kwh)), slots])
        )

    def add(self, reading: Reading) -> None:
        if reading.slot <= self._slot or not self.system.chargers:
            return
        new = np.flatnonzero((reading.slots_left >= self._slots_left) & (reading.need_kwh > 0))
        if len(new):
            first = np.full(len(new), self._past + reading.slot)
            self._note(
                self.system.charger_stations[new], first, reading.slots_left[new], reading.need_kwh[new]
            )
        self._slot, self._slots_left = reading.slot, reading.slots_left

    def _profile(self, day: int, today: int) -> Floats:
        """[bin, station, class, sum]: a weighted mean of the whole days before today."""
        if (day, today) not in self._profiles:
            days = np.arange(max(self._first_day, today - 7 * WEEKS), today)
            weights = np.where((days % 7 >= 5) == (day % 7 >= 5), *OTHER_DAY_WEIGHTS)
            weights = np.where(days % 7 == day % 7, 1, weights) * np.exp((days - today) / MEMORY_DAYS)
            kwh = self._sums[days, ..., _KWH].sum(axis=(1, 3))
            usual = weights @ kwh / (weights.sum() + 1e-100)
            own = weights[:, None] / (1 + ((kwh - usual) / (ODD_DAY * usual + 1e-100)) ** 2)
            own /= own.sum(axis=0) + 1e-300
            self._profiles = {key: each for key, each in self._profiles.items() if key[1] == today}
            self._profiles[day, today] = np.einsum("di,dbics->bics", own, self._sums[days])
        return self._profiles[day, today]

    def keyed_arrivals(self, slot: int, slots: int) -> tuple[Ints, Stays, Floats]:
        """As `arrivals`, with a key for each group that stays the same from slot to slot."""
        per_bin = self.system.slots_per_day / self._per_day
        now = self._place[self._past + slot] + 1 / per_bin  # this slot's vehicles are here already
        (today, begun), part = divmod(int(now), self._per_day), now % 1
        bins = int(np.ceil(part + (slots - 1) / per_bin - 1e-6))
        days = range(today, today + (begun + bins) // self._per_day + 1)
        sums = np.concatenate([self._profile(day, today) for day in days])[begun : begun + bins]
        if today < len(self._sums):
            by_bin = self._profile(today, today)[..., _KWH].sum(axis=2)
            prior = PRIOR * by_bin.sum(axis=0) + 1e-100
            due = by_bin[:begun].sum(axis=0) + part * by_bin[begun]
            busy = (self._sums[today, ..., _KWH].sum(axis=(0, 2)) + prior) / (due + prior)
            sums[: self._per_day - begun] *= np.minimum(busy, 2)[:, None, None]
        sums[:1] *= 1 - part
        ahead, stations, classes = np.nonzero(sums[..., _KWH] > 1e-3 * self.system.params[:, RATE_KWH, None])
        kwh, count, stay_slots = sums[ahead, stations, classes].T
        first = np.clip(np.round(1 + (ahead + 0.4 - part) * per_bin), 1, slots - 1).astype(int)
        stop = first + np.maximum(np.round(stay_slots / count), 1).astype(int)
        keys = np.ravel_multi_index(
            ((begun + ahead) % self._per_day, stations, classes), self._sums.shape[1:4]
        )
        return keys, Stays(stations, np.full(len(keys), -1), first, stop, kwh), count

    def arrivals(self, slot: int, slots: int) -> tuple[Stays, Floats]:
        """Groups of vehicles that are expected after `slot` and within `slots`, with slots counted from it.

        With each comes the number of vehicles that it stands for.
        """
        return self.keyed_arrivals(slot, slots)[1:]


def _optimal_peaks_kw(env: EVShareEnv) -> Floats:
    """The peaks that would have been best on the same days of each of the last weeks; with no past, zero."""
    system, step = env.system, forward.step_slots(env.system)
    week, peaks = round(7 * system.slots_per_day), []
    if len(system.peak_prices):
        past, stays, counts = (
            env.past(WEEKS * week),
            env.past_stays(WEEKS * week),
            env.peak_slots(WEEKS * week),
        )
        known = len(past.buy)
        firsts = range(known - week, -1, -week) if known >= week else [0] * (known >= system.slots_per_day)
        for first in firsts:
            steps = min(system.episode_slots, week, known) // step
            if not steps:
                break
            span, hours = slice(first, first + steps * step), step * system.slot_hours

            def means(series: Floats, span: slice = span) -> Floats:
                return np.ascontiguousarray(series[span].reshape(-1, step, *series.shape[1:]).mean(axis=1).T)

            nothing = np.zeros((system.stations, len(system.peak_prices), 2))
            horizon = forward.Horizon(
                hours * np.arange(steps + 1.0),
                means(past.buy),
                means(past.sell),
                means(past.pv_kwh) / system.slot_hours,
                means(past.demand_kwh) / system.slot_hours,
                means(past.flexible_kwh) / system.slot_hours,
                system.params[:, INITIAL_KWH].copy(),
                float(np.median(past.buy[span])),
                system.params[:, BETA].copy(),
                np.ceil(means(counts.astype(float))),
                system.peak_prices * steps * step / system.episode_slots,
                nothing[..., 0].copy(),
                nothing,
            )
            own = stays.cut(span.start, span.stop)
            times_h = own.first * system.slot_hours, own.stop * system.slot_hours
            rates_kw = system.params[own.station, RATE_KWH] / system.slot_hours
            visits = forward.Visits(np.arange(len(own.kwh)), own.station, *times_h, own.kwh, rates_kw)
            plan = forward.Plan.empty(system, steps, len(own.kwh))
            forward.improve(system, plan, horizon, visits, forward.Hedges(0.0, 0.0, 0.05), PEAK_ROUNDS)
            peaks.append(plan.peak_kw)
    return np.array(peaks) if peaks else np.zeros((1, system.stations, len(system.peak_prices)))
