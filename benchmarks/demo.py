"""Time and memory of `ibpa demo` from start to finish, and where the time goes.

python -m benchmarks.demo [--size small|paper] [any other flag of ibpa demo]

Memory is the peak sum over the command and its workers, with shared pages counted once. The tiny
demo runs first, so that compiling the kernels, which happens once after installation, is apart.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from pathlib import Path

from benchmarks.commands import cost_of
from ibpa_assets.cli.common import print_table
from ibpa_assets.warehouse import Home, fetch_rows, open_published

_SLOWEST = "SELECT asset, seconds FROM pipeline_steps WHERE seconds >= 1 ORDER BY seconds DESC"


def measure(size: str, home: Path, flags: list[str]) -> dict[str, object]:
    command = [sys.executable, "-m", "ibpa_assets", "demo", "--size", size, "--home", str(home)]
    return {"size": size} | cost_of([*command, *flags])._asdict()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", choices=["small", "paper"], default="small")
    parser.add_argument("--keep", type=Path, help="a new home to leave the results in")
    options, flags = parser.parse_known_args()
    with tempfile.TemporaryDirectory() as scratch:
        home = options.keep or Path(scratch, options.size)
        rows = [measure("tiny", Path(scratch, "tiny"), []), measure(options.size, home, flags)]
        with open_published(Home(home)) as con:
            print_table(fetch_rows(con, _SLOWEST), title="Steps", formats={"seconds": ".0f"})
    print_table(rows, formats={"seconds": ".0f", "cpu_seconds": ".0f", "peak_gb": ".2f"})


if __name__ == "__main__":
    main()
