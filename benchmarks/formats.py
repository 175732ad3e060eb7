"""Loading one log from each format, at two sizes, to see that the work grows with the bids.

Work is CPU time over all threads, which other programs on the machine hardly disturb. Each load has
a process of its own, warmed on a small file, and starts from an empty home.
"""

import argparse
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

BIDS_AN_AUCTION = 4
_FLAT = f"""
    SELECT 'a' || (n // {BIDS_AN_AUCTION}) AS auction_id,
        'site ' || (n // {BIDS_AN_AUCTION} % 20) AS site,
        TIMESTAMP '2025-05-17' + INTERVAL (n // {BIDS_AN_AUCTION} % 2000000) SECOND AS time,
        0.25::DOUBLE AS reserve, 'bidder ' || (n % 101) AS advertiser,
        (1 + hash(n) % 999) / 100 AS bid
    FROM range({{bids}}) AS bids(n)"""
_NESTED = f"""
    SELECT auction_id, site, time, reserve, list({{{{advertiser: advertiser, bid: bid}}}}) AS bids
    FROM ({_FLAT}) GROUP BY ALL"""
_QUOTED = f"""SELECT *, '"top"' AS targeting FROM ({_FLAT})"""
FORMATS = {
    "Parquet": (_FLAT, "FORMAT parquet"),
    "CSV": (_FLAT, "FORMAT csv"),
    "CSV in zstd": (_FLAT, "FORMAT csv, COMPRESSION zstd"),
    "CSV with escapes": (_QUOTED, "FORMAT csv, ESCAPE '\\'"),
    "JSON Lines": (_FLAT, "FORMAT json"),
    "Nested JSON Lines": (_NESTED, "FORMAT json"),
    "Nested Parquet": (_NESTED, "FORMAT parquet"),
    "ORC": (_FLAT, None),
    "Avro": (_FLAT, None),
}


def write(form: str, bids: int, to: Path) -> None:
    import fastavro
    import pyarrow.orc

    from ibpa_assets.warehouse.sql import connect, literal

    template, options = FORMATS[form]
    con, query = connect(), template.format(bids=bids)
    if options:
        con.execute(f"COPY ({query}) TO {literal(str(to))} ({options})")
        return
    rows = con.sql(query).to_arrow_table()
    if form == "ORC":
        pyarrow.orc.write_table(rows, to, compression="zstd")
        return
    moment = {"type": "long", "logicalType": "timestamp-micros"}
    types = {"time": moment, "reserve": "double", "bid": "double"}
    fields = [{"name": name, "type": types.get(name, "string")} for name in rows.column_names]
    records = (row for batch in rows.to_batches(10_000) for row in batch.to_pylist())
    with to.open("wb") as sink:
        fastavro.writer(
            sink, {"type": "record", "name": "bid", "fields": fields}, records, "deflate"
        )


def load(warm: Path, path: Path) -> tuple[int, float, float]:
    """The bids loaded, the CPU seconds and the peak memory in GB."""
    from ibpa_assets.ingest.checking import check_logs
    from ibpa_assets.settings import Settings

    for each in (warm, path):
        start = time.process_time()
        bids = check_logs(Settings(bids=each, segment_by="site")).summary.bids
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    return bids, time.process_time() - start, peak


def alone(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bids", type=int, default=1_000_000)
    parser.add_argument("--only", choices=FORMATS, action="append")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        sizes = {"warm": 100, "tenth": options.bids // 10, "full": options.bids}
        warm, tenth, full = (Path(scratch, name) for name in sizes)
        for form in options.only or FORMATS:
            for name, bids in sizes.items():
                alone(write, form, bids, Path(scratch, name))
            (_, small, _), (bids, large, peak) = (alone(load, warm, each) for each in (tenth, full))
            ratio = f"{large / small:.1f}x the time of a tenth"
            print(f"{form}: {bids:,} bids in {large:.1f} s, {ratio}, {peak:.1f} GB", flush=True)


if __name__ == "__main__":
    main()
