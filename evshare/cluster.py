"""Connects to a Dask cluster. It needs the `cluster` extra."""

import time
from collections.abc import Iterator
from typing import Any

from evshare.errors import EvshareError, import_extra, note

CONNECT_S = 10
WORKERS_S = 60
LOCAL = "local"
POLL_S, COUNT_WORKERS_S = 0.05, 2.0
RESTART_S = 10  # Dask replaces a dead worker within about this time


def connect(scheduler: str, local_workers: int = 2) -> Any:
    """A client with at least one worker. "local" starts processes on the loopback address, which end with it."""
    distributed = import_extra("distributed", "cluster")
    if scheduler == LOCAL:
        return distributed.Client(
            n_workers=local_workers,
            threads_per_worker=1,
            processes=True,
            memory_limit=0,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            set_as_default=False,
        )
    try:
        client = distributed.Client(str(scheduler), timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise EvshareError(
            f"No Dask scheduler answers at {scheduler} ({error}). Start one with `dask scheduler`, and give its "
            "address as tcp://HOST:PORT."
        ) from None
    try:
        client.wait_for_workers(1, timeout=WORKERS_S)
    except TimeoutError:
        client.close()
        raise EvshareError(
            f"The cluster has no workers. Start some with `dask worker {scheduler}`."
        ) from None
    return client


def results(client: Any, futures: dict[Any, int]) -> Iterator[tuple[int, Any]]:
    """Each future's number with its result or its error, as it ends. It empties `futures`.

    Dask would wait for ever once the last worker is gone. Here the rest fail after WORKERS_S without one.
    """
    counted = staffed = time.monotonic()
    fetch_s, told = float(RESTART_S), False
    while futures:
        for future in [future for future in futures if future.done()]:
            try:
                result = future.result(timeout=fetch_s)
            except Exception as error:
                if isinstance(error, TimeoutError) and future.status != "error":
                    fetch_s *= 2  # it is large, or it was lost with its worker
                    break
                result = error
            future.release()
            yield futures.pop(future), result
            staffed = time.monotonic()
        time.sleep(POLL_S)
        if not futures or time.monotonic() - counted < COUNT_WORKERS_S:
            continue
        counted = time.monotonic()
        if _has_workers(client):
            staffed, told = counted, False
        elif counted - staffed > WORKERS_S:
            gone = EvshareError(f"it has had no workers for {WORKERS_S} s. Start some, and run this again.")
            while futures:
                yield futures.popitem()[1], gone
        elif counted - staffed > RESTART_S and not told:
            note(
                f"The cluster has no workers left. The sweep ends unless one joins within {WORKERS_S - RESTART_S} s."
            )
            told = True


def _has_workers(client: Any) -> bool:
    try:
        return bool(client.nthreads())
    except Exception:  # the scheduler is gone too, which Dask says in many ways
        return False
