"""Each station in a process of its own, as a Dask actor."""

import copy
import time
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from evshare.arrays import Floats, Ints
from evshare.cluster import WORKERS_S, connect
from evshare.envs.quantities import Reading
from evshare.errors import EvshareError, note
from evshare.policies.market.protocol import PRICE, Bidder, mark_absent
from evshare.policies.market.station import Stations


class StationActor:
    """One station. It holds its own parameters, queues, ε and d; it gets its own meter readings and prices,
    and the offers on its links."""

    def __init__(self, station: Stations) -> None:
        self._station = station

    def configure(self, bidder: Bidder, reading: Reading) -> int:
        """Take the station's parameters, and tell the width of its outcome.

        The dry slot loads the compiled code while no clock is running.
        """
        self._bidder = bidder
        _, outcome = self.accept(self.hear(self.open(None, reading, 0.0, 1.0), False))
        self._station.start(0)
        return outcome.shape[1]

    def open(self, bidder: Bidder | None, reading: Reading, price: float, rho: float) -> Floats:
        self._bidder = bidder or self._bidder
        # Arrays arrive read-only, for which numba would compile everything again.
        self._reading = copy.deepcopy(reading)
        return self._station.open(self._bidder, self._reading, price, rho).copy()

    def hear(self, heard: Floats, answer: bool) -> Floats:
        return self._station.hear(heard.copy(), answer).copy()

    def accept(self, imports: Floats) -> tuple[Floats, Floats]:
        return self._station.accept(imports.copy())


class RemoteStations:
    """Stations on a cluster, dealt to its workers in turn.

    One that misses `timeout_s` is silent for the rest of the slot, and is not asked again until its late
    answer is in. One whose worker has died stays silent until the next episode places it anew. A note
    tells of either, once for each station and episode.
    """

    def __init__(self, stations: list[Stations], starts: Ints, scheduler: str, timeout_s: float) -> None:
        self._stations, self._timeout_s = stations, timeout_s
        self._arcs = [slice(*bounds) for bounds in pairwise(starts.tolist())]
        self._client = connect(scheduler, local_workers=len(stations))
        self.workers: list[str] = []  # the address of each station

    def start(self, episode: int) -> None:
        self._actors: list[Any] = []
        self._late: dict[int, Any] = {}
        self._dead: set[int] = set()
        self._was_late: set[int] = set()
        self._episode, self._slot = episode, 0

    def _place(self, bidder: Any, reading: Reading) -> None:
        available = sorted(self._client.nthreads())
        if not available:
            raise EvshareError("The cluster has no workers left for the stations. Start some.")
        self.workers = [available[i % len(available)] for i in range(len(self._stations))]
        placed = [
            self._client.submit(StationActor, station, actor=True, pure=False, workers=[worker])
            for station, worker in zip(self._stations, self.workers, strict=True)
        ]
        # A handle attaches to the current client when it is made, so make copies while ours is current.
        try:
            with self._client.as_current():
                self._actors = [copy.copy(future.result(WORKERS_S)) for future in placed]
        except TimeoutError:
            raise EvshareError(
                f"A worker did not take its station within {WORKERS_S} s. Check the cluster."
            ) from None
        calls = [
            actor.configure(bidder.for_station(i), bidder.own_reading(i, reading))
            for i, actor in enumerate(self._actors)
        ]
        self._width = max(call.result() for call in calls)
        self._bidders = [bidder] * len(self._actors)

    def open(self, bidder: Any, reading: Reading, price: float, rho: float) -> Floats:
        if not self._actors:
            self._place(bidder, reading)
        self._slot = reading.slot
        self._late = {i: call for i, call in self._late.items() if not call.done()}
        self._silent = self._dead | set(self._late)

        def ask(i: int, actor: Any) -> Any:
            changed, self._bidders[i] = self._bidders[i] is not bidder, bidder
            return actor.open(
                bidder.for_station(i) if changed else None, bidder.own_reading(i, reading), price, rho
            )

        return self._joined(self._answers(ask))

    def hear(self, heard: Floats, answer: bool) -> Floats:
        return self._joined(self._answers(lambda i, actor: actor.hear(heard[self._arcs[i]].copy(), answer)))

    def accept(self, imports: Floats) -> tuple[Floats, Floats]:
        answers = self._answers(lambda i, actor: actor.accept(imports[self._arcs[i]].copy()))
        outcome = np.empty((len(self._arcs), self._width))
        mark_absent(outcome, np.ones(len(outcome), bool))
        for i, (_, (own,)) in answers.items():
            outcome[i, : len(own) - 1], outcome[i, PRICE] = own[:PRICE], own[PRICE]
        return self._joined({i: kept for i, (kept, _) in answers.items()}), outcome

    def _answers(self, ask: Callable[[int, Any], Any]) -> dict[int, Any]:
        calls, answers = {}, {}
        for i, actor in enumerate(self._actors):
            try:
                if i not in self._silent:
                    calls[i] = ask(i, actor)
            except RuntimeError:  # how Dask says that the actor's worker is gone
                self._lose(i)
        deadline = time.monotonic() + self._timeout_s
        for i, call in calls.items():
            try:
                answers[i] = call.result(None if call.done() else max(deadline - time.monotonic(), 0.01))
            except TimeoutError:
                self._wait_for(i, call)
            except (OSError, KeyError):  # the worker is gone, or does not hold the actor any more
                self._lose(i)
        self._silent = set(range(len(self._actors))) - set(answers)
        return answers

    def _lose(self, i: int) -> None:
        self._dead.add(i)
        note(
            f"The worker of {self._who(i)} died in {self._when()}. The station was silent, with no trade and an "
            "idle battery, for the rest of the episode."
        )

    def _wait_for(self, i: int, call: Any) -> None:
        self._late[i] = call
        if i not in self._was_late:
            self._was_late.add(i)
            note(
                f"The worker of {self._who(i)} missed timeout_s = {self._timeout_s:g}, first in {self._when()}. "
                "While it was late the station was silent, with no trade and an idle battery."
            )

    def _who(self, i: int) -> str:
        return f"station {i + 1} of {len(self._stations)}"

    def _when(self) -> str:
        return f"slot {self._slot} of episode {self._episode}"

    def _joined(self, answers: dict[int, Floats]) -> Floats:
        values = np.full(self._arcs[-1].stop, np.nan)
        for i, own in answers.items():
            values[self._arcs[i]] = own
        return values

    def close(self) -> None:
        self._actors = []
        self._client.close()
