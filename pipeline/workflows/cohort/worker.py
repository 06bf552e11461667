"""One patient in a process of its own, so that a crash or a kill costs no other."""

import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

from threadpoolctl import threadpool_limits

from dicom_io import InputError
from pipeline.core import Progress
from pipeline.workflows.plan import run_plan
from pipeline.workflows.request import PlanRequest


def plan_apart(request: PlanRequest) -> str:
    """Why the patient could not be planned; empty if the results were written."""
    # A pool for each patient: one that loses a process fails all of its jobs.
    with ProcessPoolExecutor(
        max_workers=1,
        mp_context=multiprocessing.get_context("spawn"),
        initializer=signal.signal,  # Ctrl-C during the imports then prints no traceback
        initargs=(signal.SIGINT, signal.SIG_DFL),
    ) as pool:
        try:
            return pool.submit(_plan_here, request).result()
        except BrokenProcessPool:
            return "Its process was killed, perhaps for lack of memory. Try fewer --jobs."


def _plan_here(request: PlanRequest) -> str:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # so that half-written results go
    try:
        with threadpool_limits(1):  # the other cores have patients of their own
            run_plan(request, Progress())
    except InputError as error:
        return str(error)
    except MemoryError:
        return "It does not fit in memory."
    except Exception as error:
        fault = f"{type(error).__name__}: {error}"
        return f"A fault in this program: {fault}. Plan this patient alone to see more."
    return ""


def _end_with_parent() -> None:
    """An orphan would go on to write results while the next run writes the same ones."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
