"""Deciding at once the requests that are already waiting, with one write to the log for all."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence

LARGEST_GROUP = 16  # since the first of a group is answered only when the last is decided

_Waiting = tuple[bytes, asyncio.Future[bytes]]


class Groups:
    """A group is what one turn of the event loop has read, so no request waits for a later one.

    `answer_all` must decide nothing if it raises an error.
    """

    def __init__(self, answer_all: Callable[[Sequence[bytes]], list[bytes]]) -> None:
        self._answer_all = answer_all
        self._waiting: list[_Waiting] = []

    def answer(self, body: bytes) -> asyncio.Future[bytes]:
        loop = asyncio.get_running_loop()
        if not self._waiting:
            loop.call_soon(self._answer_next_group)
        self._waiting.append((body, answer := loop.create_future()))
        return answer

    def _answer_next_group(self) -> None:
        group, self._waiting = self._waiting[:LARGEST_GROUP], self._waiting[LARGEST_GROUP:]
        if self._waiting:
            asyncio.get_running_loop().call_soon(self._answer_next_group)
        self._settle([(body, answer) for body, answer in group if not answer.cancelled()])

    def _settle(self, group: Sequence[_Waiting]) -> None:
        try:
            outcomes = self._answer_all([body for body, _ in group])
        except Exception as error:
            if len(group) == 1:
                group[0][1].set_exception(error)
                return
        else:
            for (_, answer), outcome in zip(group, outcomes, strict=True):
                answer.set_result(outcome)
            return
        for each in group:  # so that a fault is only its own request's
            self._settle([each])
