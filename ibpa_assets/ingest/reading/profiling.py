"""What one file holds: its columns, its days, and what became of its lines."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from datetime import date

from pydantic import BaseModel

from ibpa_assets.ingest.reading.cells import Cells
from ibpa_assets.ingest.reading.columns import roleless_columns
from ibpa_assets.ingest.reading.headers import column_flag, find_platform_field, renames
from ibpa_assets.ingest.reading.hints import reading_hints
from ibpa_assets.ingest.reading.kinds import BIDS
from ibpa_assets.ingest.reading.layout import Layout
from ibpa_assets.ingest.reading.raw import RawTable
from ibpa_assets.settings.phrases import PER_THOUSAND
from ibpa_assets.warehouse.sql import Connection, fetch_rows, fill_sql

_IS_INTEGER = "coalesce(try_cast(auction_id AS BIGINT)::VARCHAR = auction_id, false)"
_STATUSES_KEPT = 20

# A number of rows, and the first line among them.
Tally = tuple[int, int]


class Profile(BaseModel):
    """What one file holds. Its lines below the header are `usable`, `rejected` or `skipped`."""

    format: str
    columns: dict[str, str]
    attributes: dict[str, str]
    contexts: dict[str, str]
    others: list[str]  # the columns that have no role
    shows_slots: bool
    renamed: list[str]  # the user's names for columns that it has
    empty_columns: list[str]
    platform: str | None
    pricing: list[str]  # the rules that its platform, or its top rows, say were used
    per: str | None  # whether its money, as read, is for a click or a thousand impressions
    integer_ids: bool = True
    in_place: bool = False
    first_line: int | None = None  # set when the file took the fast path
    optional: list[str] = []  # the optional columns that the fast path wrote
    shape: str | None = None  # set on both kinds of large file; equal where one query reads both
    usable: int = 0
    rejected: int = 0
    skipped: dict[str, Tally] = {}
    defaulted: dict[str, Tally] = {}
    days: dict[date, int] = {}
    currencies: dict[str, int] = {}  # spelling: first line
    statuses_left_out: list[str] = []
    statuses_unknown: list[str] = []
    warnings: list[str]

    def has(self, column: str) -> bool:
        return column in self.columns and column not in self.empty_columns

    @property
    def undated(self) -> int:
        return self.usable - sum(self.days.values())

    @property
    def rows(self) -> int:
        return self.usable + self.rejected + sum(rows for rows, _ in self.skipped.values())


def profile_header(table: RawTable, cells: Cells) -> Profile:
    """What a file's header and top rows tell, with no row counted."""
    layout = cells.layout
    hints = reading_hints(table, layout, renames(cells.settings, layout.kind))
    empty = [f"the {column} column is empty, and was left out." for column in cells.empty]
    return Profile(
        format=table.format,
        columns=layout.names,
        attributes={name: layout.header[i] for name, i in layout.attributes.items()},
        contexts={name: layout.header[i] for name, i in layout.contexts.items()},
        others=list(roleless_columns(table, layout).values()),
        shows_slots=layout.shown_slot is not None,
        renamed=list(layout.renamed),
        empty_columns=list(cells.empty),
        platform=layout.platform.title if layout.platform else None,
        pricing=_pricing(table, layout),
        per=cells.basis.target,
        warnings=[*table.warnings, *empty, *hints, *_basis_warnings(cells)],
    )


def profile_rows(con: Connection, table: RawTable, cells: Cells, source: str) -> Profile:
    """Count the typed rows in `source`, in one pass."""
    profile = profile_header(table, cells)
    is_bids = cells.layout.kind is BIDS
    # The rules that keep a row, each with the SQL that says whether it applied.
    defaults = {
        "unenforced_reserve": "unenforced" if cells.has("reserve_enforced") else "false",
        "unreadable_price": "price_unreadable" if cells.has("price_paid") else "false",
        "impression_row": str(cells.layout.is_click_log),
    }
    query = fill_sql(
        "read/profile.sql",
        rows=source,
        numbered=_IS_INTEGER if is_bids and not cells.has_integer_ids else "true",
        reserve_currency="reserve_currency" if cells.has("reserve") else "NULL",
        status="noted_status" if cells.has("status") else "NULL",
        **defaults,
    )
    days: Counter[date] = Counter()
    for group in fetch_rows(con, query):
        problem, rows, line = group["problem"], group["rows"], group["line"]
        if problem is None:
            profile.usable += rows
            profile.integer_ids &= bool(group["numbered"])
            days.update({group["day"]: rows} if group["day"] else {})
            for currency in {group["currency"], group["reserve_currency"]} - {None}:
                profile.currencies.setdefault(currency, line)
            for rule in (rule for rule in defaults if group[rule]):
                _add(profile.defaulted, rule, rows, line)
            _note(profile.statuses_unknown, group["status"])
        elif " " in problem:
            profile.rejected += rows
        else:
            _add(profile.skipped, problem, rows, line)
            if problem == "never_competed":
                _note(profile.statuses_left_out, group["status"])
    profile.days = dict(sorted(days.items()))
    # Whoever filters by the status has seen its values.
    if {i for _, i in cells.layout.filters} & set(cells.layout.parts.get("status", ())):
        profile.statuses_unknown = []
    return profile


def _add(tallies: dict[str, Tally], rule: str, rows: int, line: int) -> None:
    before, first = tallies.get(rule, (0, line))
    tallies[rule] = (before + rows, first)


def _note(statuses: list[str], status: str | None) -> None:
    if status and status not in statuses and len(statuses) < _STATUSES_KEPT:
        statuses.append(status)


def _pricing(table: RawTable, layout: Layout) -> list[str]:
    platform = layout.platform
    if platform is None:
        return []
    if platform.pricing:
        return [platform.pricing]
    name = platform.pricing_field
    position = find_platform_field(table, name)
    if position is None:
        # A flat export has the field by its own name. Without it, only whole requests imply a rule.
        position = find_platform_field(table, name.partition(" beside ")[0])
    if position is None:
        has_neighbour = find_platform_field(table, f"{name.partition(' beside ')[2]}.id")
        values = {""} if has_neighbour is not None else set()
    else:
        values = {cell.strip().lower() for cell in table.sample_of(position)}
        for condition, filtered in layout.filters:
            if filtered == position and not condition.compares_numbers:
                listed = {choice.lower() for choice in condition.choices}
                values = values & listed if condition.operator == "=" else values - listed
    return sorted({platform.pricing_values[v] for v in values if v in platform.pricing_values})


def _basis_warnings(cells: Cells) -> Iterator[str]:
    """Say what was assumed about prices per click and per thousand."""
    basis, names = cells.basis, cells.layout.names
    if basis.converts:
        yield (
            f"bids were brought to a price per {basis.target}, taking {names['quality']!r} as the"
            " click rate."
        )
    elif basis.drops_quality:
        yield (
            f"{names['quality']!r} was not used, since a click rate does not multiply a bid per"
            f" thousand. If the ranking uses it, give {column_flag('quality', names['quality'])}."
        )
    elif (
        not basis.written
        and cells.has("quality")
        and cells.layout.unit("reserve").per == PER_THOUSAND
    ):
        yield (
            f"{names['reserve']!r} is per thousand impressions, and so the bids were taken to be."
            ' If they are per click, set units = { bid = "per click" }.'
        )
    if basis.target == PER_THOUSAND:
        yield (
            f"{names['bid']!r} was read as a price for a thousand impressions, so money in the"
            " results is for a thousand auctions."
        )
