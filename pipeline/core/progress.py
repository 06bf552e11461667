"""Warnings, progress and stage times of one run."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol

_log = logging.getLogger(__name__)


class Advance(Protocol):
    def __call__(self, done: int, total: int | None = None, note: str = "") -> None: ...


class Progress:
    """Keeps the warnings and times, and shows nothing."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        self.seconds: dict[str, float] = {}
        self._start_s = time.perf_counter()

    @property
    def elapsed_s(self) -> float:
        return time.perf_counter() - self._start_s

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)
            self._say(f"warning: {message}")

    @contextmanager
    def stage(self, key: str, title: str) -> Iterator[Advance]:
        start_s = time.perf_counter()
        with self._show(title) as advance:
            yield advance
        took_s = time.perf_counter() - start_s
        self.seconds[key] = self.seconds.get(key, 0.0) + took_s
        _log.info("%s took %.2f s", title, took_s)

    @contextmanager
    def deferring_interrupt(self) -> Iterator[threading.Event]:
        """On the command line, the first Ctrl-C only sets the event."""
        yield threading.Event()

    def _say(self, line: str) -> None:
        """Show one line."""

    @contextmanager
    def _show(self, title: str) -> Iterator[Advance]:
        yield lambda done, total=None, note="": None


class HeldBack(Progress):
    """Shows its stages through another, but keeps its warnings until they are known to apply."""

    def __init__(self, shown: Progress) -> None:
        super().__init__()
        self._shown = shown

    @contextmanager
    def stage(self, key: str, title: str) -> Iterator[Advance]:
        with self._shown.stage(key, title) as advance:
            yield advance

    @contextmanager
    def deferring_interrupt(self) -> Iterator[threading.Event]:
        with self._shown.deferring_interrupt() as interrupted:
            yield interrupted

    def pass_on(self) -> None:
        for each in self.warnings:
            self._shown.warn(each)
