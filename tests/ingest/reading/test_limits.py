"""Files that would take any amount of memory or disk are refused, in a process capped at 2 GiB."""

import io
import json
import subprocess
import sys

import fastavro
import pyarrow as pa
import pyarrow.orc
import pytest

from ibpa_assets.ingest.limits import MAX_BLOCK_BYTES, MAX_NESTING, MAX_RECORD_BYTES
from tests.ingest.exports import avro, orc, zstd

ROW = {"auction_id": 1, "site": "s", "bid": 2.0}
CAPPED = """
import os, resource, sys
os.environ["OPENBLAS_NUM_THREADS"] = "1"
resource.setrlimit(resource.RLIMIT_DATA, (2 << 30, 2 << 30))
from pathlib import Path
from ibpa_assets.errors import InputError
from ibpa_assets.ingest.checking import check_logs
from ibpa_assets.settings import Settings

for path in sys.argv[1:]:
    try:
        check_logs(Settings(bids=Path(path), segment_by="site", memory_limit="400MB"))
        print("read")
    except InputError as error:
        print(error.cause)
"""


def nested(depth):
    return json.dumps(ROW)[:-1] + ', "deep": ' + "[" * depth + "1" + "]" * depth + "}\n"


def avro_with_block(field_type, data, codec="null", count=1):
    """A file whose one block is given byte for byte."""
    schema = {"type": "record", "name": "row", "fields": [{"name": "a", "type": field_type}]}
    sink, sync = io.BytesIO(), b"s" * 16
    metadata = {"avro.schema": json.dumps(schema).encode(), "avro.codec": codec.encode()}
    fastavro.schemaless_writer(sink, {"type": "map", "values": "bytes"}, metadata)
    sink.write(sync)
    fastavro.schemaless_writer(sink, "long", count)
    fastavro.schemaless_writer(sink, "bytes", data)
    return b"Obj\x01" + sink.getvalue() + sync


def swelling_orc():
    sink = io.BytesIO()
    rows = pa.table({name: pa.repeat(1, 1_000_000) for name in ROW})
    with pyarrow.orc.ORCWriter(sink, compression="zstd", batch_size=65_536) as writer:
        for _ in range(8):
            writer.write(rows)
    return sink.getvalue()


def test_oversized_files_are_refused_in_little_memory(load):
    endless = b"\xfe\xff\xff\xff\xff\xff\x0f"
    flags = {"type": "array", "items": "boolean"}
    files = [
        (nested(MAX_NESTING - 1), "read"),
        (nested(MAX_NESTING), "nested deeper"),
        (nested(200_000), "nested deeper"),
        ('{"a": "' + "x" * MAX_RECORD_BYTES + '"}\n', "longer than the limit"),
        (zstd(b"auction_id,site,bid\n") + zstd(b"1,s,2\n" * 2_000_000) * 40, "times its size"),
        (avro_with_block("bytes", zstd(bytes(MAX_BLOCK_BYTES // 4)) * 200, "zstandard"), "a block"),
        (avro_with_block(flags, zstd(endless + bytes(5_000_000)), "zstandard"), "over the limit"),
        (avro_with_block({"type": "array", "items": "null"}, endless), "hold nothing"),
        (avro_with_block(["null", "row"], b"\x02" * 100_000), "contains itself"),
        (avro_with_block("null", b"", count=10**15), "more records than"),
        (swelling_orc(), "times its size"),
    ]
    paths = [str(load.file(content)) for content, _ in files]
    command = [sys.executable, "-c", CAPPED, *paths]
    causes = subprocess.check_output(command, text=True).splitlines()
    for cause, (_, expected) in zip(causes, files, strict=True):
        assert expected in cause


@pytest.mark.parametrize(
    "data",
    [
        lambda: avro([ROW] * 50)[:-20],
        lambda: orc([ROW] * 50)[:-20],
        lambda: zstd(b"auction_id,site,bid\n1,s,2\n")[:-4],
    ],
    ids=["avro", "orc", "zstd"],
)
def test_a_file_that_is_cut_short_is_refused(load, data):
    assert "cut short or damaged" in load.refusal(data()).cause


def test_avro_is_read_in_every_standard_codec(load):
    fields = [{"name": name, "type": "long"} for name in ROW]
    record = {"type": "record", "name": "inner", "fields": fields}
    files = [avro([ROW | {"auction_id": n}], c) for n, c in enumerate(["null", "bzip2", "xz"])]
    # The numbers 1, 2 and 3, as Avro writes them.
    data = b"\x02\x04\x06"
    snappy = pa.compress(data, "snappy", asbytes=True) + bytes(4)
    assert load(files).column("auction_id") == ["0", "1", "2"]
    for codec, block in (("snappy", snappy), ("zstandard", zstd(data))):
        assert load(avro_with_block(record, block, codec)).bids("segment, bid") == [("2", 3.0)]


def test_a_format_that_cannot_be_read_is_named(load):
    assert "LZ4" in load.refusal(pa.compress(b"a,b\n", "lz4", asbytes=True)).cause
