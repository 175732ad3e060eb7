"""Choosing, of the columns that could be the advertiser, those whose names two files share."""

from __future__ import annotations

import re
from collections.abc import Mapping
from contextlib import suppress
from itertools import product
from pathlib import Path

from ibpa_assets.core.text import clean_label
from ibpa_assets.ingest.inspection import open_head
from ibpa_assets.ingest.reading.cells import as_label
from ibpa_assets.ingest.reading.columns import UnclearAdvertiser, match_columns, nameable_columns
from ibpa_assets.ingest.reading.files import with_partitions
from ibpa_assets.ingest.reading.headers import renames
from ibpa_assets.ingest.reading.kinds import NAMES_ADVERTISERS, Kind, header_key
from ibpa_assets.settings.logs import LogSettings

# The names in each column, by its header. The column that would be read anyway comes first.
Choices = Mapping[str, set[str]]


def may_name_advertisers(header: str) -> bool:
    return bool(re.search(f"{NAMES_ADVERTISERS}|customer", header_key(header)))


def choices_in(path: Path, settings: LogSettings, kind: Kind) -> Choices:
    """Judged by the top of the file. A column that the user names is the only choice."""
    with open_head(path, settings, kind) as (con, table):
        usual = []
        with suppress(UnclearAdvertiser):
            usual = list(
                match_columns(with_partitions(table)[0], kind, settings).parts.get("advertiser", ())
            )
        plain = nameable_columns(table, range(len(table.header)))
        others = [i for i, name in plain.items() if may_name_advertisers(name) and i not in usual]
        positions = [i for i in usual if i < len(table.header)]
        positions += [] if "advertiser" in renames(settings, kind) else others
        rows = table.select(con, positions) if positions else "SELECT 1"
        stored = {row[0]: row[1] for row in con.execute(f"DESCRIBE {rows}").fetchall()}
        choices = {}
        for i in positions:
            query = f"SELECT DISTINCT {as_label(f'c{i}', stored[f'c{i}'])} FROM ({rows})"
            names = {clean_label(name) for (name,) in con.execute(query).fetchall() if name}
            choices[table.header[i]] = names - {""}
        return choices


def best_match(one: Choices, other: Choices) -> tuple[str, str] | None:
    """The first pair of columns to share over half as many names as any pair does, if any do."""
    shared = {(a, b): len(one[a] & other[b]) for a, b in product(one, other)}
    return next((pair for pair in shared if 2 * shared[pair] > max(shared.values())), None)
