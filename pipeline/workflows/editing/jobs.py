"""The one thread that does a live session's long work, and how far that has got."""

import logging
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dicom_io import InputError
from pipeline.core import Advance, Progress

_log = logging.getLogger(__name__)


class Abandoned(Exception):
    """A job was stopped in a stage that has nothing to show for it."""


class Job(Progress):
    def __init__(self, work: Callable[["Job"], None], can_stop: bool, changed: Callable[[], None]):
        super().__init__()
        self.work, self.can_stop, self._changed = work, can_stop, changed
        self.title, self.note = "Starting", ""
        self.stop, self._deferring = threading.Event(), 0
        self.is_outdated = False
        """Whether it was stopped because the goals have changed since."""

    @contextmanager
    def deferring_interrupt(self) -> Iterator[threading.Event]:
        self._deferring += 1
        try:
            yield self.stop
        finally:
            self._deferring -= 1

    @contextmanager
    def _show(self, title: str) -> Iterator[Advance]:
        def advance(done: int, total: int | None = None, note: str = "") -> None:
            self.note = note or (f"{done} of {total}" if total else "")
            if self.stop.is_set() and not self._deferring:
                raise Abandoned

        self.title, self.note = title, ""
        self._changed()
        yield advance


class Jobs:
    """They run in turn. `failed` is told why one did not finish, and the next one still runs."""

    def __init__(self, changed: Callable[[], None], failed: Callable[[str], None]) -> None:
        self._changed, self._failed = changed, failed
        self._waiting: deque[Job] = deque()
        self._wake, self._closed = threading.Condition(), False
        self._thread = threading.Thread(target=self._run, name="jobs", daemon=True)
        self._thread.start()

    @property
    def running(self) -> Job | None:
        with self._wake:
            return self._waiting[0] if self._waiting else None

    def add(self, work: Callable[[Job], None], can_stop: bool = True) -> None:
        with self._wake:
            self._waiting.append(Job(work, can_stop, self._changed))
            self._wake.notify()

    def stop(self, outdated: bool = False) -> None:
        """All that can be stopped. Writing results cannot."""
        with self._wake:
            for job in (job for job in self._waiting if job.can_stop):
                job.is_outdated |= outdated
                job.stop.set()

    def close(self) -> None:
        self.stop(outdated=True)
        with self._wake:
            self._closed = True
            self._wake.notify()
        self._thread.join()

    def _run(self) -> None:
        while True:
            with self._wake:
                self._wake.wait_for(lambda: self._waiting or self._closed)
                if not self._waiting:
                    return
                job = self._waiting[0]
            if not job.stop.is_set():
                self._do(job)
            with self._wake:
                self._waiting.popleft()
            self._changed()

    def _do(self, job: Job) -> None:
        try:
            job.work(job)
        except Abandoned:
            _log.info("stopped during: %s", job.title)
        except InputError as error:
            self._failed("" if job.is_outdated else str(error))
        except MemoryError:
            self._failed("This does not fit in memory. Use a coarser grid, or fewer beamlets.")
        except Exception as error:  # the page must go on, and say that the fault is ours
            _log.exception("A fault in this program")
            self._failed(f"A fault in this program: {type(error).__name__}: {error}.")
