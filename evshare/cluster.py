"""Connects to a Dask cluster. It needs the `cluster` extra."""

from typing import Any

from evshare.errors import EvshareError, import_extra

CONNECT_S = 10
WORKERS_S = 60
LOCAL = "local"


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
