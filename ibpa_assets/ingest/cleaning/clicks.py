"""Filling `clicks` from the staged click reports."""

from __future__ import annotations

from collections.abc import Sequence

import pyarrow as pa

from ibpa_assets.core.text import clean_label
from ibpa_assets.ingest.cleaning.account import Account
from ibpa_assets.ingest.cleaning.names import Names, attribute_values, segment_name
from ibpa_assets.ingest.cleaning.selection import Window, staged_rows
from ibpa_assets.ingest.reading.cells import attribute_columns, define_macros
from ibpa_assets.ingest.staging import StagedFile
from ibpa_assets.settings.logs import LogSettings
from ibpa_assets.warehouse.sql import Connection, fetch_value, fill_sql, registered


def load_clicks(
    con: Connection,
    files: Sequence[StagedFile],
    settings: LogSettings,
    window: Window,
    names: Names,
    account: Account,
) -> None:
    """Add up the reports by advertiser, slot, day and as much of the segment as they all give."""
    shared = [a for a in settings.segment_by if all(a in file.profile.attributes for file in files)]
    coarser = [file for file in files if len(file.profile.attributes) > len(shared)]
    account.warn_of(coarser, "segment columns that the other click reports lack were added up.")
    define_macros(con)
    rows = f"FROM ({staged_rows(con, files, settings)}) WHERE {window.condition()}"
    columns = ["advertiser", *attribute_columns(settings, shared)]
    spelled = con.sql(f"SELECT DISTINCT {', '.join(columns)} FROM ({rows})").to_arrow_table()
    with registered(con, _with_names(spelled), "click_names"):
        fragments = {"rows": rows, "columns": ", ".join(columns)}
        _label_segments(con, names, [settings.segment_by.index(name) for name in shared])
        whole = str(len(shared) == len(settings.segment_by))
        con.execute(fill_sql("load/clicks.sql", has_whole_segments=whole, **fragments))
    outside = sum(file.profile.usable - window.rows_of(file) for file in files)
    account.count("clicks", "outside_window", outside)
    # The parts of a log of impressions overlap by design.
    may_overlap = len(files) > 1 and any(file.profile.has("impressions") for file in files)
    query = fill_sql("load/click_overlap.sql", **fragments)
    if may_overlap and (overlap := fetch_value(con, query)):
        account.warnings.append(
            f"Several click reports cover the same advertiser, slot and day ({overlap:,} times),"
            " and were added up. If one corrects another, remove the older."
        )


def _with_names(spelled: pa.Table) -> pa.Table:
    rows = [list(row.values()) for row in spelled.to_pylist()]
    names = [clean_label(advertiser) for advertiser, *_ in rows]
    labels = [segment_name(attribute_values(values)) if values else None for _, *values in rows]
    table = spelled.append_column("name", pa.array(names, pa.string()))
    return table.append_column("click_segment", pa.array(labels, pa.string()))


def _label_segments(con: Connection, names: Names, positions: Sequence[int]) -> None:
    if positions:
        labels = [segment_name([values[i] for i in positions]) for values in names.segments]
        con.execute("UPDATE segments SET click_segment = (?::VARCHAR[])[segment + 1]", [labels])
