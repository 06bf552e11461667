"""Planning on an existing Dask cluster that shares this machine's file system."""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from dicom_io import InputError
from pipeline.workflows.cohort.worker import plan_apart
from pipeline.workflows.request import PlanRequest

_CONNECT_S, _NO_WORKERS_S, _POLL_S = 15, 60, 2


@contextmanager
def on_cluster(address: str) -> Iterator[tuple[Callable[[PlanRequest], str], int]]:
    """A function like `plan_apart` that runs on a worker, and how many can run at once."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "--scheduler needs Dask. Install this project with its extra: pip install '.[cluster]'"
        ) from error
    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"{address}: no Dask scheduler answers there. Start one, or correct the address."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_S)
        except TimeoutError as error:
            raise InputError(f"{address}: this scheduler has no workers. Start some.") from error
        yield partial(_plan_remotely, client), max(sum(client.nthreads().values()), 1)


def _plan_remotely(client: Any, request: PlanRequest) -> str:
    try:
        future, seen_s = client.submit(_plan_on_worker, request, pure=False), time.monotonic()
        while time.monotonic() - seen_s < _NO_WORKERS_S:
            try:
                return future.result(timeout=_POLL_S)
            except TimeoutError:
                seen_s = time.monotonic() if client.nthreads() else seen_s
        future.cancel()
    except Exception as error:  # a lost worker, a lost scheduler, or a worker without this project
        return f"The cluster could not run it ({type(error).__name__}: {error})."
    return "The cluster has no workers left. Start some, and run the study again."


def _plan_on_worker(request: PlanRequest) -> str:
    # Dask's workers are daemons, which may start no process lest it outlive them. Ours will not.
    multiprocessing.current_process().daemon = False
    return plan_apart(request)
