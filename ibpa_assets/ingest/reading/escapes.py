r"""Text files that escape with a backslash, as Spark, Hive, MySQL and Redshift write them.

Each of `\"`, `\\`, an escaped separator and an escaped line end is replaced in a copy by a
character that no text uses. The copy splits like any other file, and its cells are then restored.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from ibpa_assets.warehouse.sql import literal

# Unicode reserves these for a program's internal use.
_STAND_INS = "\ufdd0\ufdd1\ufdd2\ufdd3"
_LINES_TRIED = 200
# A row that runs on for longer than this ends in a stray backslash.
_MOST_EXTRA_LINES = 100


@dataclass(frozen=True)
class Escapes:
    separator: str

    @property
    def _stand_ins(self) -> dict[str, str]:
        return dict(zip(["\\", '"', self.separator, "\n"], _STAND_INS, strict=True))

    def hide(self, text: str) -> str:
        for character, stand_in in self._stand_ins.items():
            text = text.replace(f"\\{character}", stand_in)
        return text

    def restore(self, cell: str) -> str:
        for character, stand_in in self._stand_ins.items():
            cell = cell.replace(stand_in, character)
        return cell

    def restore_sql(self, cell: str) -> str:
        for character, stand_in in self._stand_ins.items():
            cell = f"replace({cell}, {literal(stand_in)}, {literal(character)})"
        return cell

    def fit_better(self, path: Path, width: int) -> bool:
        r"""Whether more rows have `width` cells with escapes than without, as `"C:\"` does not."""
        doubtful = re.compile(rf'\\["\n{re.escape(self.separator)}]')
        with path.open(encoding="utf-8-sig") as stream:
            rows = (row for row, _ in self._rows(stream) if "\\" in row and doubtful.search(row))
            tried = list(islice(rows, _LINES_TRIED))
        as_written = sum(self._has_width(line, width) for row in tried for line in row.split("\n"))
        hidden = [self.hide(row) for row in tried]
        unescaped = sum(self._has_width(row, width) for row in hidden)
        if unescaped != as_written:
            return unescaped > as_written
        # The rows split alike, so only quotation marks can tell: here every one has a backslash.
        return any('"' in row for row in tried) and not any('"' in row for row in hidden)

    def write_hidden(self, path: Path, to: Path) -> None:
        """Rows that spanned lines are followed by empty ones, so that every row keeps its line."""
        with path.open(encoding="utf-8-sig") as stream, to.open("w", encoding="utf-8") as copy:
            for row, extra_lines in self._rows(stream):
                copy.write(self.hide(row) + "\n" * extra_lines if "\\" in row else row)

    def _has_width(self, line: str, width: int) -> bool:
        try:
            return len(next(csv.reader([line], delimiter=self.separator, strict=True))) == width
        except csv.Error:
            return False

    def _continues(self, row: str) -> bool:
        return row.endswith("\\\n") and not self.hide(row).endswith("\n")

    def _rows(self, lines: Iterator[str]) -> Iterator[tuple[str, int]]:
        """Lines joined where their ends are escaped, each with the number joined to it."""
        for row in lines:
            extra = 0
            while self._continues(row) and extra < _MOST_EXTRA_LINES:
                row, extra = row + next(lines, "\n"), extra + 1
            yield row, extra
