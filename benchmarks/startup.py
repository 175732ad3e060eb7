"""How long the quick commands take, beside what Python and DuckDB alone need.

python -m benchmarks.startup
"""

from __future__ import annotations

import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from ibpa_assets.cli.common import print_table
from ibpa_assets.warehouse import Home, open_warehouse, publish

REPEATS = 9


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        home = Home(Path(scratch))
        with open_warehouse(home) as con:
            con.execute("CREATE TABLE numbers AS FROM range(100)")
            publish(home, con, {})
        ibpa = [str(Path(sys.executable).with_name("ibpa"))]
        query = ["sql", "FROM numbers", "--home", scratch]
        cases = {
            "python, doing nothing": ([sys.executable, "-c", "pass"], None),
            "python, importing duckdb": ([sys.executable, "-c", "import duckdb"], None),
            "ibpa --help": ([*ibpa, "--help"], 0.5),
            "ibpa sql": ([*ibpa, *query], 1.0),
            "ibpa sql --json": ([*ibpa, *query, "--json"], 1.0),
        }
        rounds = [[_seconds(command) for command, _ in cases.values()] for _ in range(1 + REPEATS)]
    # The first round compiles bytecode and fills the disk cache.
    medians = [statistics.median(times) for times in zip(*rounds[1:], strict=True)]
    rows = [
        {"command": name, "seconds": median, "times python": median / medians[0], "guide": guide}
        for (name, (_, guide)), median in zip(cases.items(), medians, strict=True)
    ]
    formats = {"seconds": ".3f", "times python": ".1f"}
    print_table(rows, title=f"Median of {REPEATS} runs", formats=formats)


def _seconds(command: list[str]) -> float:
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    started = time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, env=environment)
    return time.perf_counter() - started


if __name__ == "__main__":
    main()
