"""Numbering contexts, and refusing columns that cannot be one.

There may be a million, so their names stay in Arrow. Only unusual spellings pass through Python.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ibpa_assets.errors import InputError
from ibpa_assets.ingest.cleaning.names import BLANK, attribute_values, segment_name, store_codes
from ibpa_assets.ingest.limits import MAX_CONTEXTS
from ibpa_assets.ingest.reading.cells import context_columns
from ibpa_assets.settings.logs import LogSettings
from ibpa_assets.warehouse.sql import Connection, insert_rows, run_sql

# Printable ASCII with no padding, bar or backslash, which neither tidying nor escaping changes.
_PLAIN = r"^[!-\[\]-{}~]([ -\[\]-{}~]*[!-\[\]-{}~])?$"
# A column with a new value in this share of auctions is an id, given enough auctions to tell.
_ID_SHARE, _FEWEST_AUCTIONS = 0.99, 10
# A smaller file among others may be blank throughout by chance.
_FEWEST_BLANK_BIDS = 100


@dataclass(frozen=True, eq=False)
class Contexts:
    """Contexts in the order of their codes, which is that of their names.

    `values` has a column for each name in `context_by`.
    """

    names: pa.Array
    values: pa.Table

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def is_blank(self) -> np.ndarray:
        """Shape [contexts, columns]."""
        return np.column_stack([pc.equal(each, BLANK).to_numpy() for each in self.values.columns])

    def differing_column(self, one: np.ndarray, other: np.ndarray) -> pa.Array:
        """For each pair of codes, the name of the first column in which the two differ."""
        differs = [pc.not_equal(c.take(one), c.take(other)).to_numpy() for c in self.values.columns]
        return pa.array(self.values.column_names).take(np.argmax(differs, axis=0))

    def only(self, kept: np.ndarray) -> Contexts:
        return replace(self, names=self.names.filter(kept), values=self.values.filter(kept))


def number_contexts(con: Connection, rows: str, settings: LogSettings, path: Path) -> Contexts:
    """Fill `context_codes`, which gives the code for each spelling in `rows`."""
    # Spellings may outnumber contexts, but an id on every row should not be fetched whole.
    most = 2 * MAX_CONTEXTS
    query = f"SELECT DISTINCT {', '.join(context_columns(settings))} FROM ({rows}) LIMIT {most}"
    spelled = con.sql(query).to_arrow_table().combine_chunks()
    every = _tidied(spelled.rename_columns(list(settings.context_by)))
    ranks = pc.rank(every.names, tiebreaker="dense").to_numpy().astype(np.int32) - 1
    _, firsts = np.unique(ranks, return_index=True)
    contexts = Contexts(every.names.take(firsts), every.values.take(firsts))
    if len(contexts) > MAX_CONTEXTS or len(spelled) == most:
        values, name = _most_varied(contexts)
        cause = (
            f"{', '.join(settings.context_by)} makes more contexts than the limit of"
            f" {MAX_CONTEXTS:,}"
        )
        remedy = (
            f"Leave {name!r} out of --context-by, as it has at least {values:,} values. If it is"
            " not an id, group its rare values into one."
        )
        raise InputError(cause, remedy, path)
    store_codes(con, "context_codes", spelled.append_column("context", pa.array(ranks)))
    return contexts


def _tidied(spelled: pa.Table) -> Contexts:
    """The values and the name for each row of spellings, exactly as for a segment."""
    columns = [column.combine_chunks().cast(pa.string()) for column in spelled.columns]
    odd = pc.invert(reduce(pc.and_, (pc.match_substring_regex(c, _PLAIN) for c in columns)))
    rows = zip(*(column.filter(odd).to_pylist() for column in columns), strict=True)
    tidy = list(map(attribute_values, rows))

    def mended(column: pa.Array, texts: list[str]) -> pa.Array:
        return pc.replace_with_mask(column, odd, pa.array(texts, pa.string()))

    names = mended(pc.binary_join_element_wise(*columns, "|"), list(map(segment_name, tidy)))
    values = [mended(column, [row[i] for row in tidy]) for i, column in enumerate(columns)]
    return Contexts(names, pa.table(values, names=spelled.column_names))


def _most_varied(contexts: Contexts) -> tuple[int, str]:
    """The largest number of values in one column, and that column's name."""
    names = contexts.values.column_names
    return max((pc.count_distinct(contexts.values[name]).as_py(), name) for name in names)


class ContextTally:
    """Counts each context's auctions and each file's blank cells as clean bids are stored."""

    def __init__(self, contexts: Contexts, paths: Sequence[Path]) -> None:
        self.contexts, self.paths = contexts, paths
        self.auctions = np.zeros(len(contexts), np.int64)
        self.bids = np.zeros(len(paths), np.int64)
        self.blanks = np.zeros((len(paths), contexts.values.num_columns), np.int64)

    def add(self, context: np.ndarray, file: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Count bids, whose auctions begin at `starts`. Returns which have a blank value."""
        np.add.at(self.auctions, context[starts], 1)
        self.bids += np.bincount(file, minlength=len(self.paths))
        is_blank = self.contexts.is_blank[context]
        for column, mask in enumerate(is_blank.T):
            self.blanks[:, column] += np.bincount(file[mask], minlength=len(self.paths))
        return is_blank.any(axis=1)

    def store(self, con: Connection) -> None:
        """Fill `logged_contexts` with those that kept an auction, and close the gaps in codes."""
        kept = self.auctions > 0
        if not kept.any():
            return
        contexts = self.contexts.only(kept)
        self._refuse_empty_columns()
        self._refuse_ids(contexts)
        rows = {
            "context": np.arange(len(contexts)),
            "name": contexts.names,
            "attributes": _as_maps(contexts.values),
            "auctions": self.auctions[kept],
        }
        insert_rows(con, "logged_contexts", rows)
        if not kept.all():
            codes = pa.table({"context": np.flatnonzero(kept), "final": rows["context"]})
            store_codes(con, "final_contexts", codes)
            con.execute("ALTER TABLE auctions RENAME TO _auctions")
            run_sql(con, "load/auctions.sql")
            run_sql(con, "load/renumber_contexts.sql")

    def _refuse_empty_columns(self) -> None:
        for name, blanks in zip(self.contexts.values.column_names, self.blanks.T, strict=True):
            is_empty = blanks == self.bids
            fewest = 1 if is_empty.all() else _FEWEST_BLANK_BIDS
            for file in np.flatnonzero(is_empty & (self.bids >= fewest)).tolist():
                remedy = "Export it again with its values, or leave it out of --context-by."
                raise InputError(f"the context column {name!r} is empty", remedy, self.paths[file])

    def _refuse_ids(self, contexts: Contexts) -> None:
        auctions = self.auctions.sum()
        if auctions < _FEWEST_AUCTIONS or len(contexts) < _ID_SHARE * auctions:
            return
        values, name = _most_varied(contexts)
        if values >= _ID_SHARE * auctions:
            every = "every" if values == auctions else "almost every"
            cause = (
                f"the context column {name!r} is different in {every} auction, with {values:,}"
                f" values in {auctions:,} auctions"
            )
            remedy = (
                "Give --context-by a column that many auctions share, such as a keyword or a"
                " placement, and not an id."
            )
            raise InputError(cause, remedy, self.paths[int(self.bids.argmax())])


def _as_maps(values: pa.Table) -> pa.MapArray:
    """Each row as a map from the columns' names to its values."""
    rows, width = values.shape
    keys = pa.array(values.column_names).take(np.tile(np.arange(width), rows))
    by_column = pa.concat_arrays([column.combine_chunks() for column in values.columns])
    items = by_column.take(np.arange(rows * width).reshape(width, rows).T.ravel())
    return pa.MapArray.from_arrays(np.arange(rows + 1, dtype=np.int32) * width, keys, items)
