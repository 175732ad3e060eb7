"""Whole runs at each stated limit, against a run on ordinary logs.

python -m benchmarks.limits [PART ...]

Each is `ibpa run` with default settings, or `ibpa check` where the limit is on a file's form.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.commands import Cost, cost_of
from ibpa_assets.cli.common import print_table
from ibpa_assets.ingest import limits


def write_logs(
    folder: Path,
    auctions: int,
    segments: int = 6,
    bidders: int = 4,
    slots: int = 2,
    contexts: int = 0,
) -> list[str]:
    """Lognormal bids of advertisers with scales of their own, and the flags that read them."""
    rng, advertisers = np.random.default_rng(0), max(40, bidders + bidders // 5)
    auction = np.repeat(np.arange(auctions), bidders)
    first = rng.integers(advertisers, size=auctions)
    who = (first[auction] + np.tile(np.arange(bidders), auctions)) % advertisers
    segment = (np.arange(auctions) % segments)[auction]
    level = rng.normal(0, 0.3, advertisers)[who] + rng.normal(0, 0.2, segments)[segment]
    bids = pd.DataFrame({"auction_id": auction, "segment": segment, "advertiser": who})
    bids["day"] = np.datetime64("2025-05-01") + rng.integers(28, size=auctions)[auction]
    if contexts:
        bids["keyword"] = auction // (auctions // contexts)
        level += rng.normal(0, 0.3, contexts)[bids["keyword"]]
    bids.assign(bid=rng.lognormal(level, 0.5), slots=slots).to_parquet(folder / "bids.parquet")
    who, slot = np.divmod(np.arange(advertisers * slots), slots)
    clicks = {"impressions": 50_000, "clicks": rng.binomial(50_000, 0.05 / (1 + slot) ** 0.7)}
    pd.DataFrame({"advertiser": who, "slot": slot + 1} | clicks).to_csv(folder / "clicks.csv")
    flags = ["run", "--bids", "bids.parquet", "--clicks", "clicks.csv"]
    return flags + ["--context-by", "keyword"] * bool(contexts)


def wide_file(folder: Path) -> list[str]:
    """As many columns as are allowed, in lines of nearly the greatest length."""
    others = limits.MAX_COLUMNS - 3
    cell = "x" * (limits.MAX_LINE_BYTES // others - 2)
    lines = [f"auction_id,segment,bid,{','.join(f'c{n}' for n in range(others))}"]
    lines += [f"{n // 4},s,{1 + n % 7},{','.join([cell] * others)}" for n in range(200)]
    (folder / "bids.csv").write_text("\n".join(lines))
    return ["check", "bids.csv"]


def large_records(folder: Path) -> list[str]:
    """Records of nearly the greatest size and depth, with nearly as many keys as are allowed."""
    deep: object = "x" * (limits.MAX_RECORD_BYTES - 20 * limits.MAX_KEYS)
    for _ in range(limits.MAX_NESTING - 2):
        deep = {"in": deep}
    extra = {"deep": deep, "keys": {f"k{n}": n for n in range(limits.MAX_KEYS - 10)}}
    records = ({"auction_id": n, "segment": "s", "bids": [1, 2]} | extra for n in range(10))
    (folder / "bids.jsonl").write_text("\n".join(map(json.dumps, records)))
    return ["check", "bids.jsonl", "--set", "memory_limit=6GB"]


PARTS: dict[str, Callable[[Path], list[str]]] = {
    "ordinary": lambda folder: write_logs(folder, 12_000),
    "segments": lambda folder: write_logs(folder, 12_000, segments=limits.MAX_SEGMENTS),
    "contexts": lambda folder: write_logs(
        folder, 2 * limits.MAX_CONTEXTS, contexts=limits.MAX_CONTEXTS
    ),
    "bidders": lambda folder: write_logs(folder, 1_000, bidders=limits.MAX_BIDDERS),
    "slots": lambda folder: write_logs(
        folder, 2_000, bidders=limits.MAX_SLOTS + 20, slots=limits.MAX_SLOTS
    ),
    "columns": wide_file,
    "records": large_records,
}


def measure(part: str) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        flags = [*PARTS[part](Path(folder)), "--segment-by", "segment", "--home", "home"]
        command = [sys.executable, "-m", "ibpa_assets", *flags]
        return cost_of(command, cwd=folder, stderr=subprocess.DEVNULL)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parts = dict.fromkeys(["ordinary", *(parser.parse_args().parts or PARTS)])
    if unknown := set(parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    rows = []
    for part in parts:
        cost = measure(part)
        rows.append({"limit": part, "s": cost.seconds, "GB": cost.peak_gb})
        rows[-1]["times the ordinary run"] = cost.seconds / rows[0]["s"]
        print(rows[-1], file=sys.stderr, flush=True)
    print_table(rows, formats=dict.fromkeys(list(rows[0])[1:], ".1f"))


if __name__ == "__main__":
    main()
