"""From a file of bids to valuation distributions, against DuckDB just reading and sorting it.

Each measurement has a process of its own, so that its peak memory is its own. Imports and compiled
kernels are warmed on a tiny log first. Ours starts from an empty home, and includes the file's
SHA-256, every check on its rows, and writing the warehouse to disk.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from ibpa_assets.warehouse.sql import connect, literal

PAPER_AUCTIONS, PAPER_ADVERTISERS = 9_600_000, 1_207


def alone(function, *arguments):
    """Run in a new process. Returns the result and the peak memory in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function, *arguments):
    return function(*arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def write(folder: Path, auctions: int) -> dict:
    from ibpa_assets.synthetic.auctions import Traffic
    from ibpa_assets.synthetic.files import write_logs
    from ibpa_assets.synthetic.markets import demo_market

    traffic = Traffic(auctions, impressions=100, distinct=True)
    return write_logs(folder, demo_market(PAPER_ADVERTISERS, 0), traffic, 0).settings


def rewrite(source: str, to: Path, order: str) -> None:
    query = f"FROM {literal(source)} {order}"
    connect(spill=to.parent / "spill").execute(f"COPY ({query}) TO {literal(str(to))}")


def duckdb_sort(path: str, keep: bool) -> float:
    """With all the memory it wants. The rows go into a table in memory, or are thrown away."""
    import pyarrow  # noqa: F401

    con, query = connect(), f"FROM {literal(path)} ORDER BY auction_id"
    start = time.perf_counter()
    if keep:
        con.execute(f"CREATE TABLE sorted AS {query}")
    else:
        for _ in con.sql(query).to_arrow_reader(122_880):
            pass
    return time.perf_counter() - start


def ours(values: dict, folder: Path, memory_limit: str) -> tuple[int, float, float]:
    """The number of bids, and the seconds to load them and then to estimate."""
    from ibpa_assets.analysis.analysing import Runner
    from ibpa_assets.analysis.steps import primitives
    from ibpa_assets.ingest import load_logs
    from ibpa_assets.settings import Settings
    from ibpa_assets.synthetic import write_demo
    from ibpa_assets.warehouse import Home, open_warehouse
    from ibpa_assets.warehouse.bid_logs import StoredBidLogs

    for each in (write_demo(folder / "tiny", "tiny").settings, values):
        settings = Settings(**each, memory_limit=memory_limit)
        with tempfile.TemporaryDirectory(dir=folder) as root:
            home, start = Home(Path(root)), time.perf_counter()
            with open_warehouse(home, memory_limit) as con:
                bids = load_logs(con, home, settings).bids
                loaded = time.perf_counter()
                run, logs = Runner(settings), StoredBidLogs(con)
                means, clicks = (
                    run(primitives.bid_summary, logs),
                    run(primitives.slot_effects, logs),
                )
                qualities = run(primitives.quality_scores, logs, means, clicks).qualities
                bidders = run(primitives.bidding_behaviour, logs, clicks, qualities).judgement
                bounds = run(primitives.value_bounds, logs, clicks, qualities, bidders.behaviour)
                run(primitives.valuation_distributions, bounds)
            done = time.perf_counter()
    return bids, loaded - start, done - loaded


def measure(title: str, values: dict, folder: Path, memory_limit: str) -> float:
    (bids, loading, estimating), peak = alone(ours, values, folder, memory_limit)
    total = loading + estimating
    print(f"{title}: {bids:,} bids")
    print(f"  load {loading:.1f} s + estimate {estimating:.1f} s = {total:.1f} s, {peak:.1f} GB")
    for keep, name in ((True, "into a table"), (False, "and discarding the rows")):
        seconds, peak = alone(duckdb_sort, values["bids"][0], keep)
        ratios = f"{total / seconds:.1f}x in all, {loading / seconds:.1f}x to load"
        print(f"  DuckDB sorting {name} {seconds:.1f} s, {peak:.1f} GB: {ratios}", flush=True)
    return total


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--auctions", type=int, default=PAPER_AUCTIONS)
    parser.add_argument("--memory-limit", default="1.5GB")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder, limit = Path(scratch), options.memory_limit
        tenth, _ = alone(write, folder / "tenth", options.auctions // 10)
        full, _ = alone(write, folder / "full", options.auctions)
        small = measure("A tenth, Parquet", tenth, folder, limit)
        large = measure("Full size, Parquet", full, folder, limit)
        print(f"Ten times the bids take {large / small:.1f}x the time")
        for title, values, name, order in (
            ("Full size, Parquet in random order", full, "mixed.parquet", "ORDER BY hash(bid)"),
            ("A tenth, CSV", tenth, "bids.csv", ""),
        ):
            alone(rewrite, values["bids"][0], folder / name, order)
            measure(title, values | {"bids": [str(folder / name)]}, folder, limit)


if __name__ == "__main__":
    main()
