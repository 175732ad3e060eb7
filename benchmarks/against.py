"""Whole runs of this checkout against another commit, timed alternately on the same logs.

python -m benchmarks.against [--commit 199b44e] [--repeats 1] [WORK ...]

The commit is installed beside the checkout, in a folder that is kept for the next time. Each WORK
runs `ibpa run` with default settings. The first four time both versions.

first      1,500 auctions, with no kernel compiled yet
small      1,500 auctions and 6 segments
medium     60,000 auctions and 36 segments
paper      The paper's size: 44.4M bids, and 10M simulated auctions
scenarios  A scenario that changes only the budgets, or only the doubt, against a full run
workers    Two workers against one
scaling    Ten times the bids, the advertisers or the segments
"""

from __future__ import annotations

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.commands import Cost, cost_of
from ibpa_assets.cli.common import print_table
from ibpa_assets.synthetic import SyntheticLogs, Traffic, random_market, write_demo, write_logs
from ibpa_assets.warehouse import Home, fetch_rows, open_published

ROOT = Path(__file__).parents[1]
WORK = ("first", "small", "medium", "paper", "scenarios", "workers", "scaling")
# One would mix the versions. The other would have only the checkout compile itself on every start.
_NOT_INHERITED = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE")
_STEPS = "SELECT asset, seconds FROM pipeline_steps WHERE seconds >= 1 ORDER BY seconds DESC"


@dataclass(frozen=True)
class Version:
    """An interpreter with ibpa installed, and a folder for its homes and compiled kernels."""

    python: Path
    folder: Path

    def run(self, logs: SyntheticLogs, *flags: str, fresh_home: bool = True) -> Cost:
        if fresh_home:
            shutil.rmtree(self.folder / "home", ignore_errors=True)
        self.folder.mkdir(exist_ok=True)
        command = [self.python, "-m", "ibpa_assets", "run", "--home", "home", *flags]
        command += ["--bids", logs.bids, "--clicks", logs.clicks]
        command += ["--segment-by", ",".join(logs.settings["segment_by"])]
        environment = {key: x for key, x in os.environ.items() if key not in _NOT_INHERITED}
        environment["NUMBA_CACHE_DIR"] = str(self.folder / "kernels")
        return cost_of(command, cwd=self.folder, env=environment, stderr=subprocess.DEVNULL)


def install(commit: str) -> Path:
    """The interpreter of a virtual environment that holds `commit` and its pinned versions."""
    folder = ROOT / f".venv-{commit}"
    python, source = folder / "bin" / "python", folder / "source"
    if not (folder / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", "--clear", folder], check=True)
        source.mkdir()
        tree = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", source], input=tree.stdout, check=True)
        pip = [python, "-m", "pip", "install"]
        if shutil.which("uv"):
            pip = ["uv", "pip", "install", "--compile-bytecode", "--python", python]
        subprocess.run([*pip, "-q", "-c", source / "constraints.txt", source], check=True)
        (folder / "installed").touch()
    return python


def logs_of(folder: Path, auctions: int, segments: int, advertisers: int) -> SyntheticLogs:
    market = random_market(0, segments, advertisers)
    traffic = Traffic(auctions, "bayes-nash", days=28, impressions=500)
    return write_logs(folder / f"{auctions}-{segments}-{advertisers}", market, traffic, 0)


def row(work: str, before: Sequence[Cost], after: Sequence[Cost]) -> dict[str, object]:
    """Medians of the baseline and of what is compared with it."""
    seconds = [statistics.median(cost.seconds for cost in costs) for costs in (before, after)]
    memory = [max(cost.peak_gb for cost in costs) for costs in (before, after)]
    figures = {"baseline s": seconds[0], "s": seconds[1], "speed": seconds[0] / seconds[1]}
    result = {"work": work} | figures | {"baseline GB": memory[0], "GB": memory[1]}
    print(result, file=sys.stderr, flush=True)
    return result


def measure(work: str, old: Version, new: Version, repeats: int) -> list[dict[str, object]]:
    folder = new.folder.parent

    def alternately(logs: SyntheticLogs, *flags: str) -> dict[str, object]:
        pairs = [(old.run(logs, *flags), new.run(logs, *flags)) for _ in range(repeats)]
        with open_published(Home(new.folder / "home")) as con:
            print_table(fetch_rows(con, _STEPS), title=work, formats={"seconds": ".1f"})
        return row(work, *zip(*pairs, strict=True))

    if work == "small":
        return [alternately(logs_of(folder, 1_500, 6, 24))]
    if work == "paper":
        return [alternately(write_demo(folder / "paper", "paper"), "--auctions", "10000000")]
    if work == "scaling":
        sizes = {"bids": (200_000, 12, 120), "advertisers": (20_000, 12, 1200)}
        sizes["segments"] = (20_000, 120, 120)
        base = [new.run(logs_of(folder, 20_000, 12, 120))]
        return [row(f"10x {k}", base, [new.run(logs_of(folder, *x))]) for k, x in sizes.items()]
    medium = logs_of(folder, 60_000, 36, 160)
    if work == "workers":
        return [row(work, *([new.run(medium, "--workers", n)] for n in "12"))]
    if work == "scenarios":
        budgets = folder / "budgets.csv"
        budgets.write_text(f"advertiser,daily_budget\n{medium.market.advertisers[0].name},0.1\n")
        full, changes = [new.run(medium)], {"budgets": f"budgets={budgets}", "doubt": "doubt=0.5"}
        return [
            row(name, full, [new.run(medium, "--scenario", name, "--set", key, fresh_home=False)])
            for name, key in changes.items()
        ]
    return [alternately(medium)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("work", nargs="*", help=f"any of {', '.join(WORK)}; by default, all")
    parser.add_argument("--commit", default="199b44e")
    parser.add_argument("--repeats", type=int, default=1)
    options = parser.parse_args()
    if unknown := set(options.work) - set(WORK):
        parser.error(f"there is no work {unknown.pop()!r}")
    with tempfile.TemporaryDirectory() as scratch:
        old = Version(install(options.commit), Path(scratch, "old"))
        new = Version(Path(sys.executable), Path(scratch, "new"))
        # The first run compiles each version's kernels, so every other work needs it.
        small = logs_of(Path(scratch), 1_500, 6, 24)
        rows = [row("first", [old.run(small)], [new.run(small)])]
        for work in options.work or WORK:
            rows += measure(work, old, new, options.repeats) if work != "first" else []
    print_table(rows, formats=dict.fromkeys(list(rows[0])[1:], ".2f"))


if __name__ == "__main__":
    main()
