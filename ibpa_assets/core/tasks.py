"""How the library hands out independent work without knowing who runs it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

Result = TypeVar("Result")

# Takes picklable calls without arguments and a label for progress bars, and yields the results in
# order. Each call carries its own seed, so results never depend on the number of workers.
RunTasks = Callable[[Sequence[Callable[[], Any]], str], Iterable[Any]]


def run_serially(tasks: Sequence[Callable[[], Result]], label: str = "") -> Iterable[Result]:
    """Run each task in this process."""
    return (task() for task in tasks)
