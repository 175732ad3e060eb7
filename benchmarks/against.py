"""Whole runs of this checkout against another commit, timed alternately on the same logs.

python -m benchmarks.against [--commit 199b44e] [--repeats 1] [WORK ...]

The commit is installed beside the checkout, in a folder that is kept for the next time. Each WORK
runs `ibpa run` with default settings. The first four time both versions, and the last three of
those also time this one with `--decision-only`.

first      1,500 auctions, with no kernel compiled yet
small      1,500 auctions and 6 segments
medium     60,000 auctions and 36 segments
paper      The paper's size: 44.4M bids, and 10M simulated auctions
scenarios  A scenario with other budgets, or another doubt, in full and for the decision only
workers    Two workers against one
scaling    Ten times the bids, contexts, advertisers or segments
"""

from __future__ import annotations

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks import limits
from benchmarks.commands import Cost, cost_of
from ibpa_assets.cli.common import print_table
from ibpa_assets.synthetic import SyntheticLogs, Traffic, random_market, write_demo, write_logs
from ibpa_assets.warehouse import Home, fetch_rows, open_published

ROOT = Path(__file__).parents[1]
WORK = ("first", "small", "medium", "paper", "scenarios", "workers", "scaling")
# One would mix the versions. The other would have only the checkout compile itself on every start.
_NOT_INHERITED = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE")
_SHORT = "--decision-only"
_ANALYSE = """import sys, ibpa_assets as ibpa
ibpa.analyse(ibpa.estimate(sys.argv[1], sys.argv[2], sys.argv[3].split(",")))"""
_STEPS = "SELECT asset, seconds FROM pipeline_steps WHERE seconds >= 1 ORDER BY seconds DESC"


@dataclass(frozen=True)
class Version:
    """An interpreter with ibpa installed, and a folder for its homes and compiled kernels."""

    python: Path
    folder: Path

    def run(self, flags: Sequence[str], fresh_home: bool = True) -> Cost:
        if fresh_home:
            shutil.rmtree(self.folder / "home", ignore_errors=True)
        return self._cost("-m", "ibpa_assets", "run", "--home", "home", *flags)

    def analyse(self, flags: Sequence[str]) -> Cost:
        """The same decision from Python, with no home. `flags` are those of `flags_for`."""
        return self._cost("-c", _ANALYSE, *flags[1::2])

    def _cost(self, *arguments: str) -> Cost:
        self.folder.mkdir(exist_ok=True)
        command = [self.python, *arguments]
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


def flags_for(logs: SyntheticLogs) -> list[str]:
    files = ["--bids", str(logs.bids), "--clicks", str(logs.clicks)]
    return [*files, "--segment-by", ",".join(logs.settings["segment_by"])]


def logs_of(folder: Path, auctions: int, segments: int, advertisers: int) -> SyntheticLogs:
    market = random_market(0, segments, advertisers)
    traffic = Traffic(auctions, "bayes-nash", days=28, impressions=500)
    return write_logs(folder / f"{auctions}-{segments}-{advertisers}", market, traffic, 0)


def with_contexts(folder: Path, contexts: int) -> list[str]:
    (folder := folder / f"{contexts}-contexts").mkdir()
    limits.write_logs(folder, 100_000, contexts=contexts)
    files = ["--bids", str(folder / "bids.parquet"), "--clicks", str(folder / "clicks.csv")]
    return [*files, "--segment-by", "segment", "--context-by", "keyword"]


def row(work: str, before: Sequence[Cost], after: Sequence[Cost]) -> dict[str, object]:
    """Medians. The speed is that of the ratios within a round, as a machine's pace drifts."""
    ratios = [old.seconds / new.seconds for old, new in zip(before, after, strict=True)]
    seconds = [statistics.median(cost.seconds for cost in costs) for costs in (before, after)]
    memory = [max(cost.peak_gb for cost in costs) for costs in (before, after)]
    figures = {"baseline s": seconds[0], "s": seconds[1], "speed": statistics.median(ratios)}
    result = {"work": work} | figures | {"baseline GB": memory[0], "GB": memory[1]}
    print(result, file=sys.stderr, flush=True)
    return result


def in_turn(repeats: int, runs: Mapping[str, Callable[[], Cost]]) -> list[dict[str, object]]:
    """The runs, alternately. Each is compared with the first."""
    baseline, *others = zip(
        *([run() for run in runs.values()] for _ in range(repeats)), strict=True
    )
    return [row(name, baseline, costs) for name, costs in zip(list(runs)[1:], others, strict=True)]


def measure(work: str, old: Version, new: Version, repeats: int) -> list[dict[str, object]]:
    folder = new.folder.parent

    def against_old(flags: list[str]) -> list[dict[str, object]]:
        short = {f"{work}, decision only": partial(new.run, [*flags, _SHORT])}
        if work != "paper":
            short[f"{work}, in Python"] = partial(new.analyse, flags)
        runs = {"": partial(old.run, flags), **short, work: partial(new.run, flags)}
        rows = in_turn(repeats, runs)
        with open_published(Home(new.folder / "home")) as con:
            print_table(fetch_rows(con, _STEPS), title=work, formats={"seconds": ".1f"})
        return rows

    if work == "small":
        return against_old(flags_for(logs_of(folder, 1_500, 6, 24)))
    if work == "paper":
        logs = write_demo(folder / "paper", "paper")
        return against_old([*flags_for(logs), "--auctions", "10000000"])
    if work == "scaling":
        sizes = {"": (20_000, 12, 120), "10x bids": (200_000, 12, 120)}
        sizes |= {"10x advertisers": (20_000, 12, 1200), "10x segments": (20_000, 120, 120)}
        larger = {name: flags_for(logs_of(folder, *size)) for name, size in sizes.items()}
        wider = {"": with_contexts(folder, 1_000), "10x contexts": with_contexts(folder, 10_000)}
        return [
            each
            for runs in (larger, wider)
            for each in in_turn(repeats, {name: partial(new.run, x) for name, x in runs.items()})
        ]
    medium = logs_of(folder, 60_000, 36, 160)
    flags = flags_for(medium)
    if work == "workers":
        runs = {f"{n} workers": partial(new.run, [*flags, "--workers", n]) for n in "12"}
        return in_turn(repeats, runs)
    if work == "scenarios":
        budgets = folder / "budgets.csv"
        budgets.write_text(f"advertiser,daily_budget\n{medium.market.advertisers[0].name},0.1\n")
        runs = {"": partial(new.run, flags)}
        for name, key in {"budgets": f"budgets={budgets}", "doubt": "doubt=0.5"}.items():
            for scenario, more in (name, []), (f"{name}-decision-only", [_SHORT]):
                changes = ["--scenario", scenario, "--set", key, *more]
                runs[scenario] = partial(new.run, [*flags, *changes], fresh_home=False)
        return in_turn(repeats, runs)
    return against_old(flags)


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
        small = flags_for(logs_of(Path(scratch), 1_500, 6, 24))
        rows = [row("first", [old.run(small)], [new.run(small)])]
        for work in options.work or WORK:
            rows += measure(work, old, new, options.repeats) if work != "first" else []
    print_table(rows, formats=dict.fromkeys(list(rows[0])[1:], ".2f"))


if __name__ == "__main__":
    main()
