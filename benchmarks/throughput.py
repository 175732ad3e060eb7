"""The server with its log, against a release and against several workers. See `serving`."""

from __future__ import annotations

import subprocess
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.against import install
from benchmarks.load import Load, Server, load, started
from ibpa_assets.cli.common import print_table

CONNECTIONS = 8  # for each worker
RELEASE_TARGET = 2.0
_BUILD_PLAN = """
from ibpa_assets.auction import build_plan
from ibpa_assets.market import read_market
from ibpa_assets.pricing import CurveSettings
settings = CurveSettings(draws=2048, scoring_draws=8192)
build_plan(read_market("market.toml"), settings=settings).save("release.ibpa")
"""


def in_turns(
    servers: Mapping[str, Server],
    bodies: list[bytes],
    connections: int,
    seconds: float,
    rounds: int,
) -> dict[str, list[Load]]:
    """Each server's turns, after one to warm it up."""
    for server in servers.values():
        load(server, bodies, connections, 0.3)
    turns: dict[str, list[Load]] = {name: [] for name in servers}
    for _ in range(rounds):
        for name, server in servers.items():
            turns[name].append(load(server, bodies, connections, seconds))
    return turns


def rows_of(requests: str, turns: Mapping[str, list[Load]]) -> list[dict[str, object]]:
    """Medians over the turns. Each ratio is to the first server's turn in the same round."""
    baseline = next(iter(turns.values()))
    rows = []
    for name, loads in turns.items():
        ratios = np.divide([each.rate for each in loads], [each.rate for each in baseline])
        rows.append(
            {
                "requests": requests,
                "server": name,
                "a second": round(median(each.rate for each in loads)),
                "ratio": round(float(median(ratios)), 2),
                "range": f"{ratios.min():.2f}-{ratios.max():.2f}",
                "p99 ms": round(median(each.p99_ms for each in loads), 1),
                "CPU µs": round(median(each.server_microseconds for each in loads)),
                "client's cores": round(median(e.client_cpu_seconds / e.seconds for e in loads), 2),
                "lost": sum(each.lost for each in loads),
            }
        )
    return rows


def _logging(plan: Path, log: Path, *flags: str) -> list[object]:
    return ["ibpa_assets", "serve", plan, "--port=0", "--log", log, *flags]


def compare_release(
    folder: Path, commit: str, kinds: Mapping[str, list[bytes]], seconds: float, rounds: int
) -> bool:
    """One worker each. The release runs a plan that it has built itself, of the same market."""
    python, rows, met = install(commit), [], True
    subprocess.run([python, "-E", "-c", _BUILD_PLAN], cwd=folder, check=True)
    for kind, bodies in kinds.items():
        with ExitStack() as stack:
            logs = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=folder)))
            old = started(_logging(folder / "release.ibpa", logs / "old"), logs / "old.txt", python)
            new = started(_logging(folder / "plan.ibpa", logs / "new"), logs / "new.txt")
            servers = {commit: stack.enter_context(old), "this": stack.enter_context(new)}
            before, after = rows_of(kind, in_turns(servers, bodies, CONNECTIONS, seconds, rounds))
        rows += before, after
        met &= after["ratio"] >= RELEASE_TARGET and after["p99 ms"] <= before["p99 ms"]
        met &= not after["lost"]
    title = f"With the log, {CONNECTIONS} callers (target: {RELEASE_TARGET:g}x, and no worse p99)"
    print_table(rows, title=f"\n{title}")
    return met


def compare_workers(
    folder: Path, workers: int, kinds: Mapping[str, list[bytes]], seconds: float, rounds: int
) -> bool:
    """The sink does no work, so its rate is the least that the client can reach."""
    plan, rows = folder / "plan.ibpa", []
    for kind, bodies in kinds.items():
        with ExitStack() as stack:
            logs = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=folder)))
            commands = {
                "1 worker": _logging(plan, logs / "one"),
                f"{workers} workers": _logging(plan, logs / "several", f"--workers={workers}"),
                "sink": ["benchmarks.serving", "--empty=sink"],
            }
            servers = {
                name: stack.enter_context(started(command, logs / f"{name}.txt"))
                for name, command in commands.items()
            }
            rows += rows_of(kind, in_turns(servers, bodies, workers * CONNECTIONS, seconds, rounds))
    print_table(rows, title=f"\nWith the log, {workers * CONNECTIONS} callers")
    return not any(row["lost"] for row in rows)
