"""Runs jobs, here or in other processes, and yields each as it ends."""

import gc
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Generator, Sequence
from concurrent.futures import BrokenExecutor, as_completed
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

from tqdm import tqdm

from evshare.cluster import connect, results
from evshare.data import Scenario
from evshare.evaluate.playing.job import Job
from evshare.evaluate.saving.loaded_code import Source, edited_files, loaded_sources
from evshare.evaluate.saving.resuming import code_digest, runs_users_code
from evshare.evaluate.scoring.run import Failure, Run, attempt

PARENT_CHECK_S = 0.5
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Ended(NamedTuple):
    outcome: Run | Failure
    sources: Sequence[Source] = ()  # for a user's policy: the modules of the process that ran it
    edited: Sequence[str] = ()  # the files among them that changed after that process imported them


Finished = Generator[tuple[int, Ended], None, None]  # with each job's number

_worker_scenario: Scenario


class Workers(AbstractContextManager[Any]):
    """Local processes that hold a scenario. They serve one sweep after another, until their `with` block ends."""

    def __init__(self) -> None:
        self._pool: Any = None
        self._made_for: tuple[Scenario, int] | None = None

    def __exit__(self, *_: object) -> None:
        self.close()

    def pool(self, scenario: Scenario, processes: int) -> Any:
        # loky, unlike multiprocessing, takes lambdas and scripts without a __main__ guard.
        from loky import ProcessPoolExecutor

        if self._made_for != (scenario, processes):
            self.close()
            held = scenario, os.getpid()
            self._pool = ProcessPoolExecutor(processes, initializer=_hold, initargs=held, env=ONE_THREAD)
            self._made_for = scenario, processes
        return self._pool

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown(kill_workers=True)  # without psutil this needs pgrep, which slim images lack
        self._pool = self._made_for = None


def sweep(
    scenario: Scenario, jobs: dict[int, Job], processes: int, scheduler: str | None, workers: Workers
) -> Finished:
    if scheduler and jobs:
        return _on_cluster(scenario, jobs, scheduler, processes)
    if processes > 1 and len(jobs) > 1:
        # Episode by episode, so that processes begin with different policies, and each compiles other code.
        in_turn = dict(sorted(jobs.items(), key=lambda item: item[1].episode))
        return _in_processes(scenario, in_turn, min(processes, len(jobs)), workers)
    return ((k, _attempt(scenario, job)) for k, job in jobs.items())


def _attempt(scenario: Scenario, job: Job) -> Ended:
    if not runs_users_code(scenario, job):
        return Ended(attempt(scenario, job))
    loaded_sources()  # read them before a long run gives time to edit them
    outcome, sources = attempt(scenario, job), loaded_sources()
    return Ended(outcome, sources, edited_files(sources))


def _failed(message: str) -> Ended:
    return Ended(Failure(message))


def _in_processes(scenario: Scenario, waiting: dict[int, Job], processes: int, workers: Workers) -> Finished:
    while waiting:
        try:
            pool = workers.pool(scenario, processes)
            futures = {pool.submit(_attempt_held, job): k for k, job in waiting.items()}
            for future in as_completed(futures):
                k, error = futures.pop(future), future.exception()
                if not isinstance(error, BrokenExecutor):
                    del waiting[k]
                    unsent = error and _failed(f"It cannot be sent to a process: {error} Use jobs=1.")
                    yield k, unsent or future.result()
        except BrokenExecutor:
            pass  # a worker died before all jobs were handed over; they are still waiting
        finally:
            if waiting:
                workers.close()
        # A dead worker breaks the whole pool. One process at a time, the first job left is the culprit.
        if waiting and processes == 1:
            k = next(iter(waiting))
            del waiting[k]
            yield k, _failed("Its process died. It may have run out of memory.")
        processes = 1


def _hold(scenario: Scenario, parent_pid: int) -> None:
    global _worker_scenario
    _worker_scenario = scenario
    gc.set_threshold(50_000)  # numba leaves many objects, which each full collection visits
    tqdm.set_lock(threading.RLock())  # its own lock is a semaphore, which a killed process would leak
    sys.stdout = sys.stderr  # what a policy prints must not land in the caller's JSON
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the caller handles Ctrl-C, and kills the workers
    if os.name == "posix":
        threading.Thread(target=_end_with, args=(parent_pid,), daemon=True).start()


def _end_with(parent_pid: int) -> None:
    """A caller that is killed cannot stop its workers. They see it in being handed to another parent."""
    while os.getppid() == parent_pid:
        time.sleep(PARENT_CHECK_S)
    os._exit(1)


def _attempt_held(job: Job) -> Ended:
    return _attempt(_worker_scenario, job)


def _on_cluster(scenario: Scenario, jobs: dict[int, Job], scheduler: str, processes: int) -> Finished:
    with connect(scheduler, local_workers=processes) as client:
        import cloudpickle

        # A Dask job, not scattered data, so that the scheduler can make it again if its workers die.
        # Bytes keep Dask from looking inside the arguments for more jobs.
        held = client.submit(pickle.loads, pickle.dumps(scenario), pure=False)
        futures = {}
        for k, job in jobs.items():
            try:
                sent = cloudpickle.dumps(job)
                futures[client.submit(_attempt_sent, held, sent, code_digest(), pure=False)] = k
            except (TypeError, pickle.PicklingError) as error:
                yield k, _failed(f"It cannot be sent to a worker: {error}")
        for k, ended in results(client, futures):
            is_lost = isinstance(ended, Exception)
            yield k, _failed(f"The cluster could not run it: {ended}") if is_lost else ended


def _attempt_sent(scenario: Scenario, job: bytes, senders_code: str) -> Ended:
    if senders_code != code_digest():
        return _failed("A worker has another version of evshare. Install the same one everywhere.")
    return _attempt(scenario, pickle.loads(job))
