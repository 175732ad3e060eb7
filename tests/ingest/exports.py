"""Writers for the formats that platforms and warehouses export, and a way to follow a remedy."""

import io
import json
import re
import shlex
import tomllib

import fastavro
import pyarrow as pa
import pyarrow.orc
import pyarrow.parquet as pq


def json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def parquet(data):
    sink = io.BytesIO()
    pq.write_table(pa.Table.from_pylist(data) if isinstance(data, list) else pa.table(data), sink)
    return sink.getvalue()


def orc(records):
    sink = io.BytesIO()
    pyarrow.orc.write_table(pa.Table.from_pylist(records), sink, compression="zlib")
    return sink.getvalue()


def avro(records, codec="deflate", schema=None, **options):
    sink = io.BytesIO()
    schema = schema or _avro_type(pa.struct(pa.Table.from_pylist(records).schema), "row")
    fastavro.writer(sink, schema, records, codec, **options)
    return sink.getvalue()


def _avro_type(stored, name):
    if pa.types.is_struct(stored):
        fields = [{"name": f.name, "type": ["null", _avro_type(f.type, f.name)]} for f in stored]
        return {"type": "record", "name": name, "fields": fields}
    if pa.types.is_list(stored):
        return {"type": "array", "items": _avro_type(stored.value_type, name)}
    if pa.types.is_timestamp(stored):
        return {"type": "long", "logicalType": "timestamp-micros"}
    return {"int64": "long", "double": "double"}.get(str(stored), "string")


def zstd(data):
    return pa.compress(data, "zstd", asbytes=True)


def advice(message, theirs="THEIRS"):
    """The settings for each flag and each `key = value` that a message suggests, in order."""
    word = r"(?:'[^']*'|[^\s'])*?"
    pattern = rf"--(column|where) ({word})(?=\.?(?:\s|$)|,\s)|(\w+ = (?:\"[^\"]*\"|{{[^}}]*}}))"
    for flag, value, assignment in re.findall(pattern, str(message).replace("THEIRS", theirs)):
        if assignment:
            yield tomllib.loads(assignment)
        else:
            yield {"columns" if flag == "column" else "where": shlex.split(value)}
