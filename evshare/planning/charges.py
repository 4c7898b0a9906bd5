"""The demand charges that a plan faces. Each billing period that it reaches has its own."""

from typing import NamedTuple

import numpy as np

from evshare.arrays import Flags, Floats, Ints
from evshare.data.model.peak_calendar import PeakCalendar
from evshare.envs.quantities import Reading
from evshare.planning.steps import Steps


class Windows(NamedTuple):
    place: Ints  # [slot, charge]: how many slots of its window come before it
    slots: Ints  # [slot, charge]: the length of its window
    open_kwh: Floats  # [station, charge]: imported before the plan, in the window that it starts in


class Spans(NamedTuple):
    """Runs of steps over which a mean import counts towards a charge: a window, or several where steps are longer."""

    first_step: Ints
    charge: Ints
    slots: Ints
    open_kwh: Floats  # [span, station]: imported in it before the plan
    step: Ints  # each step that counts, once for each of its charges,
    of_step: Ints  # and its span


class Charges(NamedTuple):
    """For a run of slots. The charges of the present billing period come first, and then those of the next."""

    counts: Flags  # [slot, charge]
    prices: Floats  # per kW, for each charge
    paid_kw: Floats  # [station, charge], perhaps for each future: peaks up to here cost nothing more
    windows: Windows | None = None  # by default, each slot is its own

    def spans(self, steps: Steps) -> Spans:
        step, charge = np.nonzero(self.counts[steps.edges[:-1]])
        if self.windows is None:
            return Spans(
                step, charge, steps.slots[step], np.zeros((len(step), 1)), step, np.arange(len(step))
            )
        place, every = self.windows.place[steps.edges[:-1]], np.arange(len(steps.slots))[:, None]
        opened = np.maximum.accumulate(every * (place == 0))  # [step, charge]: the step that opened its span
        closed = np.minimum.accumulate(np.where(place == 0, every, len(every))[:0:-1])[::-1]
        closed = np.vstack([closed, np.full(place.shape[1], len(every))])  # and the one that opens the next
        _, member, of_step = np.unique(opened[step, charge] * place.shape[1] + charge, True, True)
        own, first, stop = charge[member], opened[step, charge][member], closed[step, charge][member]
        size = self.windows.slots[steps.edges[first], own]
        slots = place[first, own] + steps.edges[stop] - steps.edges[first]
        open_kwh = self.windows.open_kwh.T[own] * (first == 0)[:, None]
        return Spans(first, own, np.maximum(slots, size), open_kwh, step, of_step)

    def at_least(self, needed_kw: Floats) -> "Charges":
        """With peaks that will be paid for anyway. They may reach over more periods, or fewer."""
        both = min(len(self.prices), needed_kw.shape[-1])
        kw = np.zeros((*needed_kw.shape[:-1], len(self.prices)))
        kw[..., :both] = needed_kw[..., :both]
        return self._replace(paid_kw=np.maximum(self.paid_kw, kw))


def charges_ahead(calendar: PeakCalendar, reading: Reading, slots: int) -> tuple[Charges, Floats]:
    """At their whole prices. Also, for each, how many slots count from the plan's first to its period's end."""
    first = min(reading.slot, len(calendar.counts) - 1)
    span, count = np.arange(first, first + slots), len(calendar.window_slots)
    periods = np.arange(calendar.period_of(first), calendar.period_of(span[-1]) + 1)
    inside = (calendar.edges[periods] <= span[:, None]) & (span[:, None] < calendar.edges[periods + 1])
    counts = (inside[:, :, None] & calendar.counts[span, None]).reshape(slots, -1)

    def now(by_station: Floats) -> Floats:
        return np.hstack([by_station, np.zeros((len(by_station), counts.shape[1] - count))])

    windows = None
    if reading.window_kwh is not None:
        place, sizes = (
            np.tile(each, len(periods))
            for each in (calendar.window_place[span], calendar.window_length[span])
        )
        windows = Windows(place, sizes, now(reading.window_kwh))
    left = calendar.slots_left[np.maximum(calendar.edges[periods], first)].ravel()
    return Charges(counts, calendar.prices[periods].ravel(), now(reading.peak_kw), windows), left
