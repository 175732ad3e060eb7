"""Each asset's data version, and whether what it last made is what it would make now.

A data version is a digest of an asset's tables, work files, checks and notes. An asset's result is
a function of the code, the settings that it reads and the data of everything upstream, so it
still holds if none of those has changed.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Collection, Sequence
from pathlib import Path

from ibpa_assets.defs.inputs import Inputs, state_of
from ibpa_assets.defs.pipeline import Pipeline
from ibpa_assets.ingest.staging import fingerprint
from ibpa_assets.tracking.code import code_version
from ibpa_assets.warehouse.sql import Connection, fetch_rows, identifier, run_sql, table_names

# It lists every key, so any scenario changes it. Assets read their settings from `Step`.
_UNVERSIONED = "run_settings"


def work_stamps(pipeline: Pipeline) -> set[tuple[str, int, int]]:
    """Each work file's name, and what changes when it is written."""
    folder = pipeline.outputs.work
    statuses = ((file, file.stat()) for file in folder.rglob("*") if file.is_file())
    return {(str(f.relative_to(folder)), s.st_ino, s.st_ctime_ns) for f, s in statuses}


def record_version(
    pipeline: Pipeline,
    asset: str,
    inputs: Inputs,
    *,
    tables: Sequence[str],
    files: Collection[str],
    left_out: bool,
) -> str:
    """Note what an asset that is now in `pipeline_steps` read and made. Returns its version."""
    version = _data_version(pipeline, asset, tables, files)
    row = [asset, version, _basis(pipeline.con, asset, left_out), json.dumps(inputs.states)]
    pipeline.con.execute(
        "INSERT INTO _asset_versions VALUES (?, ?, ?, ?, ?, ?)",
        [*row, sorted(files), inputs.outside],
    )
    return version


def still_holds(pipeline: Pipeline, asset: str, left_out: bool) -> bool:
    """Whether running the asset again would give the tables and files that are there."""
    query = "FROM _asset_versions JOIN pipeline_steps USING (asset) WHERE asset = ?"
    rows = fetch_rows(pipeline.con, query, [asset])
    if not rows or rows[0]["read_outside"]:
        return False
    (last,) = rows
    states = json.loads(last["settings_read"])
    return (
        last["basis"] == _basis(pipeline.con, asset, left_out)
        and all(state_of(pipeline.settings, key) == state for key, state in states.items())
        and set(last["tables"]) <= set(table_names(pipeline.con))
        and last["data_version"] == _data_version(pipeline, asset, last["tables"], last["files"])
    )


def _basis(con: Connection, asset: str, left_out: bool) -> str:
    """Every ancestor counts, since an asset may read past its parents."""
    upstream = run_sql(con, "results/upstream_versions.sql", {"asset": asset}).fetchall()
    return fingerprint([code_version(), upstream, left_out])


def _data_version(
    pipeline: Pipeline, asset: str, tables: Sequence[str], files: Collection[str]
) -> str:
    con = pipeline.con
    contents = {table: _table_digest(con, table) for table in tables if table != _UNVERSIONED}
    stored = {name: _file_digest(pipeline.outputs.work / name) for name in files}
    findings = run_sql(con, "results/step_findings.sql", {"asset": asset}).fetchall()
    return fingerprint([contents, stored, findings])


def _table_digest(con: Connection, table: str) -> object:
    name = identifier(table)
    rows = con.execute(f"SELECT count(*), bit_xor(hash(rowid, *COLUMNS(*))) FROM {name}").fetchall()
    return con.table(name).columns, rows


def _file_digest(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
