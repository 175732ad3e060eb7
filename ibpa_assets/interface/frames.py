"""Tables in memory as files, so that they meet the same reader and rules as any other logs."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ibpa_assets.errors import InputError


class FrameFiles:
    """Writes tables to a folder, and puts their names in place of those files in messages."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.names: dict[Path, str] = {}

    def paths(self, logs: Any, kind: str) -> list[Any]:
        """The paths of "bids" or "clicks", given as None, a table, a path or a list of them."""
        if logs is None:
            return []
        if not isinstance(logs, list | tuple):
            return [self.path(logs, f"the {kind}")]
        return [self.path(part, f"{kind}[{i}], the") for i, part in enumerate(logs)]

    def reworded(self, message: str) -> str:
        for path, name in self.names.items():
            message = message.replace(f"{path}, line", f"{name}, row")
            message = message.replace(str(path), name).replace(path.name, name)
        return message

    def reworded_error(self, error: InputError) -> InputError:
        cause, remedy = self.reworded(error.cause), self.reworded(error.remedy)
        if error.file is None or Path(error.file) not in self.names:
            return InputError(cause, remedy, error.file, error.line)
        row = "" if error.line is None else f", row {error.line} (counting from 1)"
        return InputError(cause, remedy, self.names[Path(error.file)] + row)

    def path(self, logs: Any, described: str) -> Any:
        if isinstance(logs, str | os.PathLike):
            return Path(logs) if logs else logs
        name = f"{described} {type(logs).__name__}"
        if isinstance(logs, pd.DataFrame):
            table = _from_pandas(logs)
        elif hasattr(logs, "__arrow_c_stream__") and not isinstance(logs, pd.Series):
            table = pa.table(logs)
        else:
            remedy = "Give a DataFrame, an Arrow table, a path, or a list of them."
            raise InputError("this is not a table", remedy, name)
        columns = table.column_names
        if repeated := [column for column in columns if columns.count(column) > 1]:
            raise InputError(f"two columns are named {repeated[0]!r}", "Rename one.", name)
        if not columns:
            raise InputError("there are no columns", "Check how the table was made.", name)
        path = self.folder / f"in-memory-{len(self.names):06}.parquet"
        pq.write_table(table, path)
        self.names[path] = name
        return path


def _from_pandas(frame: pd.DataFrame) -> pa.Table:
    """Named levels of the index count as columns, unless a column has their name."""
    columns = list(frame.items())
    for level in frame.index.names:
        if level is not None and level not in frame.columns:
            columns.append((level, frame.index.get_level_values(level).to_series()))
    arrays = [_as_array(values) for _, values in columns]
    return pa.Table.from_arrays(arrays, names=[str(name) for name, _ in columns])


def _as_array(values: pd.Series) -> pa.Array:
    """What Arrow cannot hold as it stands goes as text, to be parsed as in a CSV file."""
    kind = values.dtype
    if isinstance(kind, pd.CategoricalDtype):
        kind = kind.categories.dtype
    if not isinstance(kind, pd.PeriodDtype | pd.IntervalDtype):
        try:
            return pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):
            pass
    return pa.array(
        values.astype(object).map(str, na_action="ignore"), pa.string(), from_pandas=True
    )
