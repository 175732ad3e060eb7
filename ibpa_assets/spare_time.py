"""Work for a pool's idle moments: tasks that a later step is known to need."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

Task = Callable[[], Any]


class SpareTime:
    """Stands before a pool's `submit`, and starts offered tasks whenever a worker is free.

    They never take the last worker, whose core the caller needs between its own tasks.
    """

    def __init__(self, submit: Callable[[Task], Future[Any]], workers: int) -> None:
        self._submit, self._workers = submit, workers
        self._lock = threading.RLock()  # a future's callbacks run in the pool's own thread
        self._offered: list[Task] = []
        self._early: dict[Task, Future[Any]] = {}
        self._unfinished: set[Future[Any]] = set()

    def offer(self, tasks: Iterable[Task]) -> None:
        with self._lock:
            self._offered += tasks
            self._start_offered()

    def submit(self, task: Task) -> Future[Any]:
        """The task's future. One that was offered may have begun already, and runs only once."""
        with self._lock:
            if task in self._offered:
                self._offered.remove(task)
            return self._early.pop(task, None) or self._watch(self._submit(task))

    def withdraw(self) -> None:
        with self._lock:
            self._offered.clear()

    def _watch(self, future: Future[Any]) -> Future[Any]:
        self._unfinished.add(future)
        future.add_done_callback(self._finished)
        return future

    def _finished(self, future: Future[Any]) -> None:
        with self._lock:
            self._unfinished.discard(future)
            if not future.cancelled() and future.exception() is None:
                self._start_offered()

    def _start_offered(self) -> None:
        # A pool that is broken says so when the task is asked for.
        with suppress(RuntimeError):
            while self._offered and self._has_room():
                task = self._offered.pop(0)
                self._early[task] = self._submit(task)
                self._watch(self._early[task])

    def _has_room(self) -> bool:
        early = len(self._unfinished.intersection(self._early.values()))
        return len(self._unfinished) < self._workers and early < self._workers - 1
