"""Avro and ORC files, rewritten a piece at a time as JSON Lines and as Parquet."""

from __future__ import annotations

import bz2
import io
import json
import lzma
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.limits import MAX_BLOCK_BYTES, MAX_LINE_BYTES, MAX_NESTING
from ibpa_assets.ingest.reading.decoding import PlainText, refuse_swelling
from ibpa_assets.ingest.reading.raw import HEAD_ROWS, empty_file
from ibpa_assets.warehouse.sql import is_full_disk

_ORC_BATCH_ROWS = 2_048
_ROW_GROUP_BYTES = 32 << 20
_SYNC_BYTES = 16
# An Avro file's header is itself an Avro record, after the four bytes that mark the format.
_AVRO_METADATA = {"type": "map", "values": "bytes"}
_SMALLER = "Export only the fields that are needed, or export as Parquet."


@contextmanager
def _refusing_damage(path: Path, form: str) -> Iterator[None]:
    """The libraries report a bad file by whatever exception its bytes happen to cause."""
    try:
        yield
    except InputError:
        raise
    except MemoryError:
        raise InputError(f"the {form} file does not fit in memory", _SMALLER, path) from None
    except Exception as error:
        if is_full_disk(error):
            raise
        cause = f"the {form} file is cut short or damaged ({str(error).rpartition(': ')[2][:120]})"
        raise InputError(cause, "Copy or export it again.", path) from None


def orc_as_parquet(path: Path, readable: Path, scratch: Path, head_only: bool) -> Path:
    import pyarrow.dataset
    import pyarrow.parquet

    copy, size, rows = scratch / "orc.parquet", 0, 0
    with _refusing_damage(path, "ORC"), pa.OSFile(str(readable)) as source:
        stored = pyarrow.dataset.OrcFileFormat().make_fragment(source)
        batches = stored.to_batches(batch_size=_ORC_BATCH_ROWS, batch_readahead=1)
        with pyarrow.parquet.ParquetWriter(copy, stored.physical_schema) as writer:
            group: list[pa.RecordBatch] = []
            written = 0
            for batch in batches:
                size, rows = size + batch.nbytes, rows + len(batch)
                refuse_swelling(path, size)
                group.append(batch)
                if size - written > _ROW_GROUP_BYTES:
                    writer.write_table(pa.Table.from_batches(group))
                    group, written = [], size
                if head_only and rows >= HEAD_ROWS:
                    break
            writer.write_table(pa.Table.from_batches(group, stored.physical_schema))
    return copy


def avro_as_json(path: Path, readable: Path, scratch: Path, head_only: bool) -> PlainText:
    import msgspec

    copy, size, lines = scratch / "avro.jsonl", 0, 0
    encode = msgspec.json.Encoder().encode
    with _refusing_damage(path, "Avro"), readable.open("rb") as source, copy.open("wb") as sink:
        for record in islice(_avro_records(path, source), HEAD_ROWS if head_only else None):
            line = encode(record)
            size += sink.write((encode(_spelled(record)) if b"null" in line else line) + b"\n")
            lines += 1
            if lines % 256 == 0:
                refuse_swelling(path, size)
    if not lines:
        raise empty_file(path)
    return PlainText(copy, lines, "utf-8")


def _spelled(value: Any) -> Any:
    """A value with its infinities and NaNs as text, since JSON would make them nulls."""
    if isinstance(value, dict):
        return {key: _spelled(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_spelled, value))
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def _avro_records(path: Path, source: IO[bytes]) -> Iterator[Any]:
    """Read block by block, since fastavro's own reader unpacks a block of any size."""
    from fastavro import parse_schema, schemaless_reader

    source.seek(4)
    metadata: Any = schemaless_reader(_Rationed(path, source), _AVRO_METADATA)
    sync = source.read(_SYNC_BYTES)
    written = json.loads(metadata["avro.schema"])
    _least_bytes(path, written, {}, 0)
    schema, codec = parse_schema(written), metadata.get("avro.codec", b"null").decode()
    while source.read(1):
        source.seek(-1, io.SEEK_CUR)
        count, length = _long(source), _long(source)
        if length > MAX_BLOCK_BYTES:
            raise _large_block(path)
        packed = source.read(max(length, 0))
        if source.read(_SYNC_BYTES) != sync:
            raise ValueError("a block does not end where it should")
        block = _unpacked_block(path, packed, codec)
        if not 0 <= count <= len(block):
            raise ValueError("a block claims more records than it has bytes")
        records = io.BytesIO(block)
        for _ in range(count):
            # Only in a large block can one record be over the limit.
            stream = _Rationed(path, records) if len(block) > MAX_LINE_BYTES else records
            yield schemaless_reader(stream, schema)


def _long(source: IO[bytes]) -> int:
    from fastavro import schemaless_reader

    number: Any = schemaless_reader(source, "long")
    return int(number)


class _Rationed(io.BytesIO):
    """Reads from a stream, up to the size of one record."""

    def __init__(self, path: Path, source: IO[bytes]) -> None:
        self.path, self.source, self.left = path, source, MAX_LINE_BYTES

    def read(self, size: int | None = -1) -> bytes:
        if size is None or not 0 <= size <= self.left:
            cause = f"an Avro record is damaged, or is over the limit of {MAX_LINE_BYTES:,} bytes"
            raise InputError(cause, _SMALLER, self.path)
        self.left -= size
        return self.source.read(size)


def _unpacked_block(path: Path, packed: bytes, codec: str) -> bytes:
    most = MAX_BLOCK_BYTES + 1
    if codec == "null":
        block = packed
    elif codec == "deflate":
        block = zlib.decompressobj(-zlib.MAX_WBITS).decompress(packed, most)
    elif codec == "bzip2":
        block = bz2.BZ2Decompressor().decompress(packed, most)
    elif codec == "xz":
        block = lzma.LZMADecompressor().decompress(packed, most)
    elif codec == "zstandard":
        block = pa.CompressedInputStream(pa.BufferReader(packed), "zstd").read(most)
    elif codec == "snappy":
        # It starts with its unpacked size, seven bits to a byte, and Avro appends a checksum.
        digits = next(n for n, byte in enumerate(packed, 1) if byte < 0x80)
        size = sum((byte & 0x7F) << (7 * n) for n, byte in enumerate(packed[:digits]))
        if size >= most:
            raise _large_block(path)
        block = pa.decompress(packed[:-4], size, "snappy", asbytes=True)
    else:
        remedy = "Export it with snappy, deflate, zstandard, bzip2 or xz."
        raise InputError(f"the Avro file is compressed with {codec[:40]!r}", remedy, path)
    if len(block) >= most:
        raise _large_block(path)
    return block


def _large_block(path: Path) -> InputError:
    cause = f"a block of the Avro file is over the limit of {MAX_BLOCK_BYTES:,} bytes"
    return InputError(cause, "Export it with smaller blocks, or as Parquet.", path)


def _least_bytes(path: Path, schema: Any, named: dict[str, int], depth: int) -> int:
    """The fewest bytes that a value of an Avro type takes. Refuses types with no bound on memory.

    Those are types that contain themselves, and lists whose items take no bytes.
    """
    if depth > 2 * MAX_NESTING:
        cause = f"the records are nested deeper than the limit of {MAX_NESTING} levels"
        raise InputError(cause, _SMALLER, path)
    if isinstance(schema, str):
        least = named.get(schema.rpartition(".")[2], schema != "null")
        if least < 0:
            raise InputError(f"the Avro type {schema[:60]!r} contains itself", _SMALLER, path)
        return least
    if isinstance(schema, list):
        return 1 + min(_least_bytes(path, branch, named, depth + 1) for branch in schema)
    name = schema.get("name", "").rpartition(".")[2]
    if "fields" in schema:
        named[name] = -1
        types = [field["type"] for field in schema["fields"]]
        named[name] = sum(_least_bytes(path, each, named, depth + 1) for each in types)
        return named[name]
    if schema["type"] == "fixed":
        return named.setdefault(name, schema["size"])
    inner = schema.get("items", schema.get("values", schema["type"]))
    least = _least_bytes(path, inner, named, depth + 1)
    if "items" in schema and least == 0:
        raise InputError("the Avro schema has a list of items that hold nothing", _SMALLER, path)
    return 1 if "items" in schema or "values" in schema else least
