"""What an asset shows in Dagster. Names from users' files go in as text, never as markdown."""

from __future__ import annotations

import base64
import math
from collections.abc import Mapping, Sequence
from typing import Any

from dagster import MetadataValue, TableColumn, TableRecord, TableSchema

from ibpa_assets.report import plot_asset
from ibpa_assets.warehouse.sql import Connection, fetch_value, identifier
from ibpa_assets.warehouse.store import Table

PREVIEW_ROWS = 12


def describe_schema(tables: Sequence[Table | str]) -> dict[str, Any]:
    """The declared columns of an asset's main table, which Dagster shows before any run."""
    if not tables or isinstance(main := tables[0], str):
        return {}
    columns = [TableColumn(name, kind) for name, kind in main.columns.items()]
    return {"dagster/table_name": main.name, "dagster/column_schema": TableSchema(columns)}


def describe_tables(con: Connection, tables: list[str]) -> dict[str, Any]:
    """A preview of each table, and the size of the first."""
    metadata: dict[str, Any] = {}
    for table in tables:
        result = con.sql(f"FROM {identifier(table)} LIMIT {PREVIEW_ROWS}")
        columns = [TableColumn(name, str(kind)) for name, kind, *_ in result.description]
        records = [
            TableRecord({name: _cell(value) for name, value in row.items()})
            for row in result.to_arrow_table().to_pylist()
        ]
        preview = MetadataValue.table(records, TableSchema(columns))
        if metadata:
            metadata[f"preview of {table}"] = preview
            continue
        metadata = {
            "dagster/row_count": fetch_value(con, f"SELECT count(*) FROM {identifier(table)}"),
            "preview": preview,
        }
    return metadata


def describe_facts(facts: Mapping[str, Any]) -> dict[str, Any]:
    """Numbers stay numbers, which Dagster charts over time."""
    described = {}
    for name, fact in facts.items():
        value = fact if isinstance(fact, MetadataValue) else _cell(fact, longest=10_000)
        described[name] = MetadataValue.text(value) if isinstance(value, str) else value
    return described


def describe_plot(con: Connection, asset: str) -> dict[str, Any]:
    if (png := plot_asset(con, asset)) is None:
        return {}
    image = base64.b64encode(png).decode()
    return {"plot": MetadataValue.md(f"![{asset}](data:image/png;base64,{image})")}


def _cell(value: Any, longest: int = 200) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, float):
        return float(f"{value:.6g}") if math.isfinite(value) else str(value)
    if value is None or isinstance(value, int):
        return value
    return str(value)[:longest]
