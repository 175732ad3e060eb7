"""Each asset's data version, and whether what it last made is what it would make now.

A data version is a digest of an asset's tables, work files, checks and notes. A step's result is a
function of the code, its declared options and its inputs, so it holds while none of those changes.
"""

from __future__ import annotations

import hashlib
from pathlib import Path

from ibpa_assets.defs.pipeline import Pipeline
from ibpa_assets.defs.recipe import Recipe
from ibpa_assets.ingest.staging import fingerprint
from ibpa_assets.tracking.code import code_version
from ibpa_assets.warehouse.results.logs import RUN_SETTINGS
from ibpa_assets.warehouse.sql import Connection, identifier, run_sql


def record_version(pipeline: Pipeline, recipe: Recipe) -> str:
    """Note what an asset has just made, and from what. Returns its data version."""
    row = _row(pipeline, recipe)
    pipeline.con.execute("INSERT INTO _data_versions VALUES (?, ?, ?)", row)
    return row[1]


def still_holds(pipeline: Pipeline, recipe: Recipe) -> bool:
    """Whether running the asset again would give the tables and files that are there."""
    stored = pipeline.con.execute("FROM _data_versions WHERE asset = ?", [recipe.name]).fetchall()
    return stored == [_row(pipeline, recipe)]


def _row(pipeline: Pipeline, recipe: Recipe) -> tuple[str, str, str]:
    query = "SELECT asset, data_version FROM _data_versions WHERE asset IN ?::VARCHAR[] ORDER BY 1"
    upstream = pipeline.con.execute(query, [list(recipe.deps)]).fetchall()
    step, settings = recipe.step, pipeline.settings
    options = (repr(step.options(settings)), step.is_left_out(settings)) if step else None
    basis = fingerprint([code_version(), options, upstream])
    return recipe.name, _data_version(pipeline, recipe), basis


def _data_version(pipeline: Pipeline, recipe: Recipe) -> str:
    con, store = pipeline.con, pipeline.store
    # The table of settings lists every key, so any scenario changes it. No step reads it.
    tables = set(filter(store.has, recipe.table_names)) - {RUN_SETTINGS.name}
    contents = {table: _table_digest(con, table) for table in sorted(tables)}
    files = [_file_digests(store.file(name)) for name in recipe.files]
    findings = run_sql(con, "results/step_findings.sql", {"asset": recipe.name}).fetchall()
    return fingerprint([contents, files, findings])


def _table_digest(con: Connection, table: str) -> object:
    name = identifier(table)
    rows = con.execute(f"SELECT count(*), bit_xor(hash(rowid, *COLUMNS(*))) FROM {name}").fetchall()
    return con.table(name).columns, rows


def _file_digests(path: Path) -> list[tuple[str, str]]:
    files = sorted(path.iterdir()) if path.is_dir() else [path] * path.exists()
    return [(file.name, hashlib.sha256(file.read_bytes()).hexdigest()) for file in files]
