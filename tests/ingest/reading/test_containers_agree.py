"""One table, with empty and unusable cells, gives one result in every container."""

import csv
import io
import json
import math
import zipfile

import openpyxl
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from ibpa_assets.errors import InputError
from ibpa_assets.ingest import read_budgets
from ibpa_assets.settings import Settings
from tests.ingest.exports import avro, json_lines, orc, parquet

INFINITY, NAN, ERROR = float("inf"), float("nan"), "#DIV/0!"


def as_csv(records):
    text = io.StringIO()
    writer = csv.DictWriter(text, records[0], lineterminator="\n")
    writer.writeheader()
    writer.writerows(records)
    return text.getvalue()


def in_a_sheet(cell):
    """A sheet has no infinity and no NaN, and shows them as text."""
    return str(cell) if isinstance(cell, float) and not math.isfinite(cell) else cell


def xlsx(records):
    book, sink = openpyxl.Workbook(), io.BytesIO()
    for row in [records[0], *(record.values() for record in records)]:
        book.active.append(list(map(in_a_sheet, row)))
    book.save(sink)
    return sink.getvalue()


def ods(records):
    def cell(value):
        if value is None:
            return "<table:table-cell/>"
        stored = f'"string" office:string-value="{"" if value == ERROR else value}"'
        stored = stored if isinstance(value, str) else f'"float" office:value="{value}"'
        shown = f"<text:p>{value}</text:p>"
        return f"<table:table-cell office:value-type={stored}>{shown}</table:table-cell>"

    rows = [records[0], *(record.values() for record in records)]
    body = "".join(
        f"<table:table-row>{''.join(cell(in_a_sheet(c)) for c in row)}</table:table-row>"
        for row in rows
    )
    sink = io.BytesIO()
    with zipfile.ZipFile(sink, "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        book.writestr("content.xml", f'<table:table table:name="s">{body}</table:table>')
    return sink.getvalue()


def typed(write):
    """A typed column that holds an error's text holds its numbers as text too."""

    def written(records):
        texts = {key for record in records for key, cell in record.items() if cell == ERROR}
        empty = {key for key in records[0] if all(record[key] is None for record in records)}
        return write(
            [
                {
                    k: "" if k in empty else str(c) if k in texts and c is not None else c
                    for k, c in r.items()
                }
                for r in records
            ]
        )

    return written


def columns_and_rows(records):
    return json.dumps({"columns": list(records[0]), "data": [list(r.values()) for r in records]})


# Each with the number of lines above its first row.
CONTAINERS = {
    "csv": (as_csv, 1),
    "xlsx": (xlsx, 1),
    "ods": (ods, 1),
    "json lines": (json_lines, 0),
    "json": (lambda records: json.dumps(records, indent=1), 0),
    "columns and rows": (columns_and_rows, 0),
    "parquet": (typed(parquet), 0),
    "orc": (typed(orc), 0),
    "avro": (typed(avro), 0),
}
UNUSABLE = [None, NAN, INFINITY, -INFINITY, ERROR, -1.0]
SEEDED = settings(
    max_examples=3,
    phases=[Phase.generate],
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)


def cells(*usable):
    return st.sampled_from(usable) | st.sampled_from(UNUSABLE)


def in_every_container(records, read):
    results = {name: read(write(records), above) for name, (write, above) in CONTAINERS.items()}
    assert results == dict.fromkeys(results, results["csv"])
    return results["csv"]


def causes(loaded, above):
    """Containers spell a cell differently, so the quoted cell is left out."""
    return [(line - above, reason.partition(" (")[0]) for line, reason in loaded.rejected]


@SEEDED
@given(st.lists(st.tuples(cells(0.25, 0.5, 0.0), cells(0.125, 1.0)), min_size=8, max_size=12))
def test_bids(load, drawn):
    # Every unusable cell is in every table, beside enough rows for the file to be accepted.
    pairs = [*drawn, *((cell, 0.5) for cell in UNUSABLE), *((0.75, cell) for cell in UNUSABLE)]
    pairs += [(0.75, 0.5)] * len(pairs)
    records = [
        {"auction_id": n // 2, "site": "s", "bid": 1.5 + n, "reserve": reserve, "quality": quality}
        for n, (reserve, quality) in enumerate(pairs)
    ]

    def read(content, above):
        loaded = load(content, max_rejected_share=1)
        return sorted(loaded.bids("bid, quality, reserve")), causes(loaded, above), loaded.rules

    bids, _, _ = in_every_container(records, read)

    def is_empty(cell):
        return cell is None or cell is NAN

    usable = [
        record
        for record in records
        if record["quality"] not in UNUSABLE
        and (record["reserve"] not in UNUSABLE or is_empty(record["reserve"]))
    ]
    known = [record for record in usable if not is_empty(record["reserve"])]
    expected = []
    for record in usable:
        given = [other["reserve"] for other in known if other["auction_id"] == record["auction_id"]]
        expected.append((record["bid"], record["quality"], min(given, default=0)))
    assert bids == expected


@settings(SEEDED, max_examples=2)
@given(st.lists(st.tuples(cells(40.0, 0.0), cells(3.0, 50.0)), min_size=10, max_size=14))
def test_clicks(load, drawn):
    pairs = [*drawn, *[(70.0, 2.0)] * len(drawn)]
    records = [
        {"advertiser": f"a{n}", "slot": 1, "impressions": impressions, "clicks": clicks}
        for n, (impressions, clicks) in enumerate(pairs)
    ]

    def read(content, above):
        loaded = load(clicks=content, max_rejected_share=1)
        return loaded.clicks, causes(loaded, above)

    clicks, rejected = in_every_container(records, read)
    usable = [pair for pair in pairs if pair in [(40, 3), (70, 2)]]
    assert (sorted(row[2:] for row in clicks), len(rejected)) == (
        sorted(usable),
        len(pairs) - len(usable),
    )


@pytest.mark.parametrize("cell", [None, INFINITY, ERROR])
def test_budgets(load, cell):
    records = [{"advertiser": "a", "budget": 5.0}, {"advertiser": "b", "budget": cell}]

    def read(content, above):
        with pytest.raises(InputError) as refused:
            read_budgets(load.file(content), Settings())
        return refused.value.line - above, refused.value.cause.partition(" (")[0]

    assert in_every_container(records, read)[0] == 2


def test_a_nan_that_the_statistics_of_a_parquet_file_hide_is_no_bid(load):
    loaded = load(
        parquet({"auction_id": [1, 2, 3], "site": ["s"] * 3, "bid": [1.0, NAN, 2.0]}),
        max_rejected_share=0.5,
    )
    assert (loaded.column("bid"), causes(loaded, 0)) == ([1, 2], [(2, "bid is not a number")])
