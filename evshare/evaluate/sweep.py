"""Runs tasks, here or in other processes, and yields each as it ends."""

import pickle
import signal
import sys
from collections.abc import Generator
from concurrent.futures import BrokenExecutor, as_completed

from evshare.cluster import connect
from evshare.data import Scenario
from evshare.evaluate.runs import Failure, Run, Task, attempt
from evshare.evaluate.store import code_digest

Finished = Generator[tuple[int, Run | Failure], None, None]  # with each task's number

_worker_scenario: Scenario


def sweep(scenario: Scenario, tasks: dict[int, Task], jobs: int, scheduler: str | None) -> Finished:
    if scheduler and tasks:
        return _on_cluster(scenario, tasks, scheduler, jobs)
    if jobs > 1 and len(tasks) > 1:
        return _in_processes(scenario, dict(tasks), min(jobs, len(tasks)))
    return ((k, attempt(scenario, task)) for k, task in tasks.items())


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


def _on_cluster(scenario: Scenario, tasks: dict[int, Task], scheduler: str, jobs: int) -> Finished:
    with connect(scheduler, local_workers=jobs) as client:
        import cloudpickle
        from distributed import as_completed as as_finished

        # A task, not scattered data, so that the scheduler can make it again if its workers die.
        # Bytes keep Dask from looking inside the arguments for more tasks.
        held = client.submit(pickle.loads, pickle.dumps(scenario), pure=False)
        futures = {}
        for k, task in tasks.items():
            try:
                futures[
                    client.submit(_attempt_sent, held, cloudpickle.dumps(task), code_digest(), pure=False)
                ] = k
            except (TypeError, pickle.PicklingError) as error:
                yield k, Failure(f"It cannot be sent to a worker: {error}")
        for future in as_finished(list(futures), loop=client.loop):
            k = futures.pop(future)
            try:
                outcome = future.result()
            except Exception as error:
                outcome = Failure(f"The cluster could not run it: {error}")
            future.release()
            yield k, outcome


def _attempt_sent(scenario: Scenario, task: bytes, senders_code: str) -> Run | Failure:
    if senders_code != code_digest():
        return Failure("A worker has another version of evshare. Install the same one everywhere.")
    return attempt(scenario, pickle.loads(task))
