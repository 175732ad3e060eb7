"""What a page is made of. Every string is plain text, which the template escapes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from ibpa_assets.report.formats import MISSING, count, mechanism_name, shortened
from ibpa_assets.report.results import Row

MOST_ROWS = 100
_ROWS_IN_VIEW = 16  # a longer table scrolls
_LONGEST_CELL = 400


@dataclass(frozen=True)
class Text:
    text: str
    style: str = "plain"  # or "note", for the small print
    kind: ClassVar[str] = "text"


@dataclass(frozen=True)
class Column:
    title: str
    cell: Callable[[Row], str]
    style: str  # "number", "name" (short, kept on a line) or "words"


@dataclass(frozen=True)
class Table:
    columns: Sequence[Column]
    cells: list[list[str]]
    marked: list[bool]
    source: str
    extent: str
    kind: ClassVar[str] = "table"

    @property
    def scrolls(self) -> bool:
        return len(self.cells) > _ROWS_IN_VIEW


@dataclass(frozen=True)
class Picture:
    title: str
    address: str


@dataclass(frozen=True)
class Pictures:
    pictures: list[Picture]
    kind: ClassVar[str] = "pictures"


@dataclass(frozen=True)
class Group:
    """Blocks under a heading. A "fold" hides them until the reader asks."""

    kind: str
    title: str
    blocks: list[Block]


Block = Text | Table | Pictures | Group


def say(*sentences: str | None) -> Text | None:
    """A paragraph of those sentences that there are."""
    return Text(text) if (text := " ".join(filter(None, sentences))) else None


def note(*sentences: str | None) -> Text | None:
    return Text(text, "note") if (text := " ".join(filter(None, sentences))) else None


def fold(title: str, *blocks: Block | None) -> Group | None:
    return _group("fold", title, blocks)


def part(title: str, *blocks: Block | None) -> Group | None:
    return _group("part", title, blocks)


def section(title: str, *blocks: Block | None) -> Group | None:
    return _group("section", title, blocks)


def number(title: str, key: str, spell: Callable[[Any], str]) -> Column:
    return Column(title, lambda row: spell(row[key]), "number")


def name(title: str, key: str) -> Column:
    """For the product's own short names."""
    return Column(title, lambda row: mechanism_name(str(row[key])), "name")


def words(title: str, key: str) -> Column:
    """For sentences and users' names, which may be of any length."""

    def cell(row: Row) -> str:
        return MISSING if row[key] is None else shortened(row[key], _LONGEST_CELL)

    return Column(title, cell, "words")


def table(
    rows: Sequence[Row],
    *columns: Column,
    source: str = "",
    mark: Callable[[Row], bool] = lambda row: False,
    total: int | None = None,
    most: int = MOST_ROWS,
) -> Table | None:
    """The first `most` rows, of `total` in the result table called `source`."""
    shown, total = rows[:most], total or len(rows)
    if not shown:
        return None
    cells = [[column.cell(row) for column in columns] for row in shown]
    extent = f"All {count(total)} rows." if total > _ROWS_IN_VIEW else ""
    if total > len(shown):
        extent = f"The first {len(shown)} of {count(total)} rows."
    return Table(columns, cells, [mark(row) for row in shown], source, extent)


def facts(pairs: Iterable[tuple[str, object]], source: str = "") -> Table | None:
    """A table without a header, of those pairs that have a value."""
    rows = [{"fact": fact, "value": value} for fact, value in pairs if value not in (None, MISSING)]
    return table(rows, words("", "fact"), words("", "value"), source=source)


def _group(kind: str, title: str, blocks: Iterable[Block | None]) -> Group | None:
    present = [block for block in blocks if block]
    return Group(kind, title, present) if present else None
