"""Writing tables out as CSV or Parquet."""

from __future__ import annotations

import os
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path

from ibpa_assets.errors import InputError
from ibpa_assets.warehouse.querying import no_such_table
from ibpa_assets.warehouse.sql import (
    Connection,
    identifier,
    literal,
    path_text,
    plain_failures,
    table_names,
)

# A spreadsheet would run such a cell as a formula. Counting apostrophes that are already there
# keeps the guard reversible.
_FORMULA = r"^('*(?:[\t\r]|\s*[-=+@＝＋－＠]))"


def as_text(cell: str) -> str:
    """For a CSV file, so that no spreadsheet runs it."""
    return re.sub(_FORMULA, r"'\1", cell)


def export_tables(
    con: Connection, names: Sequence[str], folder: Path, form: str, replace: bool = False
) -> dict[Path, int]:
    """Write the named tables, or all of them, into a folder. Returns the rows in each file."""
    known = {name.lower(): name for name in table_names(con)}
    for name in names:
        if name.lower() not in known:
            raise no_such_table(con, name)
    chosen = [known[name.lower()] for name in names] or list(known.values())
    files = {name: folder / f"{name}.{form}" for name in chosen}
    inputs = (
        con.execute("SELECT file FROM source_files").fetchall() if "source_files" in known else []
    )
    refuse_to_overwrite(list(files.values()), [Path(file) for (file,) in inputs], replace)
    return {file: export_table(con, name, file, form) for name, file in files.items()}


def refuse_to_overwrite(targets: Sequence[Path], inputs: Sequence[Path], replace: bool) -> None:
    sources = {os.path.realpath(path) for path in inputs}
    for target in targets:
        if os.path.realpath(target) in sources:
            raise InputError("this is one of the input files", "Write somewhere else.", target)
        if os.path.isdir(target):
            raise InputError("this is a folder", "Write somewhere else.", target)
    for target in targets:
        if os.path.lexists(target) and not replace:
            raise InputError("the file exists", "Add --force to replace it.", target)


def export_table(con: Connection, table: str, to: Path, form: str) -> int:
    """Write one table as "csv" or "parquet". The file appears whole or not at all."""
    source, options = f"FROM {identifier(table)}", "FORMAT parquet"
    if form == "csv":
        source, options = _as_csv(con, table)
    with draft_folder(to) as folder, plain_failures(to.parent):
        draft = Path(folder, "table")
        statement = f"COPY ({source}) TO {literal(path_text(draft))} ({options})"
        rows = con.execute(statement).fetchall()[0][0]
        os.replace(draft, to)
    return int(rows)


def draft_folder(target: Path) -> tempfile.TemporaryDirectory[str]:
    """A hidden folder beside a file that is about to be written."""
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        return tempfile.TemporaryDirectory(prefix=".ibpa-", dir=target.parent)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        cause = f"nothing can be written here ({error.strerror})"
        raise InputError(cause, "Choose another place.", target.parent) from None


def _as_csv(con: Connection, table: str) -> tuple[str, str]:
    """Text is quoted and guarded against being run. Lists and maps are written as JSON."""
    cells, quoted = [], []
    for name, stored, *_ in con.execute(f"DESCRIBE {identifier(table)}").fetchall():
        cell, heading = identifier(name), identifier(as_text(name))
        if stored.endswith("]") or stored.startswith(("MAP", "STRUCT")):
            cell = f"to_json({cell})::VARCHAR"
            quoted.append(heading)
        elif stored == "VARCHAR" or stored.startswith("ENUM"):
            cell = f"regexp_replace({cell}::VARCHAR, {literal(_FORMULA)}, '''\\1')"
            quoted.append(heading)
        cells.append(f"{cell} AS {heading}")
    quoting = f", FORCE_QUOTE ({', '.join(quoted)})" if quoted else ""
    return f"SELECT {', '.join(cells)} FROM {identifier(table)}", f"FORMAT csv, HEADER{quoting}"
