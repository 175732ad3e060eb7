"""What a whole command costs, its worker processes included."""

from __future__ import annotations

import resource
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import psutil

_SECONDS_BETWEEN_SAMPLES = 0.5


class Cost(NamedTuple):
    """Memory is the peak sum over the command and its workers, with shared pages counted once."""

    seconds: float
    cpu_seconds: float
    peak_gb: float


def cost_of(command: Sequence[Any], **options: Any) -> Cost:
    """Run a command to its end, and exit if it fails. `options` go to `subprocess.Popen`."""
    started, used, peak = time.perf_counter(), _cpu_seconds(), 0
    run = subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, **options)
    while run.poll() is None:
        with suppress(psutil.Error):
            parent = psutil.Process(run.pid)
            sizes = [each.memory_full_info() for each in [parent, *parent.children(recursive=True)]]
            peak = max(peak, sum(getattr(size, "pss", size.rss) for size in sizes))
        with suppress(subprocess.TimeoutExpired):
            run.wait(_SECONDS_BETWEEN_SAMPLES)
    if run.returncode:
        sys.exit(f"Exit status {run.returncode} from: {subprocess.list2cmdline(run.args)}")
    return Cost(time.perf_counter() - started, _cpu_seconds() - used, peak / 1e9)


def _cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
