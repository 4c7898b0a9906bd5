"""Runs tasks, here or in other processes, and yields each as it ends."""

import signal
import sys
from collections.abc import Generator, Sequence
from concurrent.futures import BrokenExecutor, as_completed

from evshare.data import Scenario
from evshare.evaluate.runs import Failure, Run, Task, attempt

Finished = Generator[tuple[int, Run | Failure], None, None]  # with each task's place in the list

_worker_scenario: Scenario


def sweep(scenario: Scenario, tasks: Sequence[Task], jobs: int) -> Finished:
    if jobs > 1 and len(tasks) > 1:
        return _in_processes(scenario, dict(enumerate(tasks)), min(jobs, len(tasks)))
    return ((k, attempt(scenario, task)) for k, task in enumerate(tasks))


def _in_processes(scenario: Scenario, waiting: dict[int, Task], jobs: int) -> Finished:
    # loky, unlike multiprocessing, takes lambdas and scripts without a __main__ guard.
    from loky import ProcessPoolExecutor

    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    while waiting:
        pool = ProcessPoolExecutor(jobs, initializer=_hold, initargs=(scenario,), env=one_thread)
        try:
            futures = {pool.submit(_attempt_held, task): k for k, task in waiting.items()}
            for future in as_completed(futures):
                k, error = futures.pop(future), future.exception()
                if not isinstance(error, BrokenExecutor):
                    del waiting[k]
                    yield (
                        k,
                        Failure(f"It cannot be sent to a process: {error} Use jobs=1.")
                        if error
                        else future.result(),
                    )
        except BrokenExecutor:
            pass  # a worker died before all tasks were handed over; they are still waiting
        finally:
            pool.shutdown(kill_workers=True)
        # A dead worker breaks the whole pool. One process at a time, the first task left is the culprit.
        if waiting and jobs == 1:
            k = next(iter(waiting))
            del waiting[k]
            yield k, Failure("Its process died. It may have run out of memory.")
        jobs = 1


def _hold(scenario: Scenario) -> None:
    global _worker_scenario
    _worker_scenario = scenario
    sys.stdout = sys.stderr  # what a policy prints must not land in the caller's JSON
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the caller handles Ctrl-C, and kills the workers


def _attempt_held(task: Task) -> Run | Failure:
    return attempt(_worker_scenario, task)
