"""What the workers of one server share beside their files: retries, metrics and problems.

The process that started them keeps these in a `Hub`. Each worker has a `Link` to it, and an auction
uses that only if it has an idempotency key.
"""

from __future__ import annotations

import mmap
import signal
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

from prometheus_client.core import Metric

from ibpa_assets.serving.retries import Answer, Retries


class LinkError(OSError):
    """Another process of the server is gone, and the request cannot be answered without it."""


class Report(NamedTuple):
    """One worker's own."""

    problems: list[str]
    metrics: list[Metric]


class Hub:
    """Made before the workers, which inherit `bid_changes`: how many each has made."""

    def __init__(self, workers: int, retries: Retries) -> None:
        self.bid_changes = memoryview(mmap.mmap(-1, 8 * workers)).cast("q")
        self._retries = retries
        self._reports = [Report([], [])] * workers
        self._claims: dict[str, int] = {}  # the worker that is deciding each key
        self._gone: set[int] = set()
        self._changed = threading.Condition()

    def attend(self, worker: int, connection: Connection) -> None:
        """Answer one worker until it is gone. Each needs a thread of its own."""
        with connection, suppress(EOFError, OSError):
            while True:
                match connection.recv():
                    case "claim", keys:
                        connection.send(self._claim(worker, keys))
                    case "release", keys, answers:
                        self._release(keys, answers)
                    case "report", report:
                        self._reports[worker] = report
                        connection.send([p for each in self._others(worker) for p in each.problems])
                    case ("metrics",):
                        connection.send([each.metrics for each in self._others(worker)])
        with self._changed:
            self._gone.add(worker)
            self._changed.notify_all()

    def _others(self, worker: int) -> list[Report]:
        return self._reports[:worker] + self._reports[worker + 1 :]

    def _claim(self, worker: int, keys: list[str]) -> dict[str, Answer] | None:
        """Their answers so far. None if a worker died with one, as only its log knows the rest."""
        with self._changed:
            while holders := {self._claims[key] for key in keys if key in self._claims}:
                if holders & self._gone:
                    return None
                self._changed.wait()
            self._claims.update(dict.fromkeys(keys, worker))
            return self._retries.answers_to(keys)

    def _release(self, keys: list[str], answers: dict[str, Answer]) -> None:
        with self._changed:
            for key, answer in answers.items():
                self._retries.add(key, answer)
            for key in keys:
                del self._claims[key]
            self._changed.notify_all()


class Link:
    """A worker's end. Only its event loop may use it, so that no two exchanges overlap.

    `problems` are those of the other workers, as of the last report. Once the main process is
    found to be gone, the worker stops as it does on a signal.
    """

    def __init__(self, worker: int, connection: Connection, bid_changes: memoryview) -> None:
        self.worker, self._connection, self._bid_changes = worker, connection, bid_changes
        self.problems: list[str] = []

    def count_bid_change(self) -> None:
        self._bid_changes[self.worker] += 1

    def bid_changes_of_others(self) -> int:
        return sum(self._bid_changes) - self._bid_changes[self.worker]

    def report(self, report: Report) -> None:
        with suppress(LinkError):
            self.problems = self.ask("report", report)

    def metrics_of_others(self) -> list[list[Metric]]:
        return self.ask("metrics")

    def ask(self, *message: object) -> Any:
        try:
            self._connection.send(message)
            return self._connection.recv()
        except (EOFError, OSError):
            signal.raise_signal(signal.SIGTERM)
            raise LinkError("the server's main process is gone.") from None

    def tell(self, *message: object) -> None:
        with suppress(OSError):  # The next question finds that out.
            self._connection.send(message)


class SharedRetries(Retries):
    """A worker's view of the hub's answers, which holds only those of the keys it has claimed."""

    def __init__(self, link: Link) -> None:
        super().__init__()
        self._link = link
        self._new: dict[str, Answer] = {}

    @contextmanager
    def claimed(self, keys: Collection[str]) -> Iterator[None]:
        if not keys:
            yield
            return
        if (known := self._link.ask("claim", list(keys))) is None:
            raise LinkError("a worker was killed while it ran a request with this idempotency_key.")
        self._answers.update(known)
        try:
            yield
        finally:
            self._link.tell("release", list(keys), self._new)
            self._answers.clear()
            self._new.clear()

    def add(self, key: str, answer: Answer) -> None:
        self._new[key] = answer
