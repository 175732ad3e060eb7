"""Which rows are left out on purpose: by the user's filters, and bids that never competed."""

from __future__ import annotations

from collections.abc import Mapping

from ibpa_assets.ingest.reading.layout import Layout
from ibpa_assets.settings.phrases import RowFilter
from ibpa_assets.warehouse.sql import literal

# Patterns for a status in lower case, tried in this order. Both Python and DuckDB read them.
_COMPETED = (
    r"([\W_]*(bid|auction|won|win(ner|ning)?|lost|loss|lose|loser|losing|outbid|ok|success(ful)?"
    r"|valid|accepted|eligible|active|served|shown|rendered|targetingset|available|received|good"
    r"|complete[d]?|(not.?)?selected|(not?|un|non).?(blocked|rejected|filtered|error)"
    r"|none|null|n/?a|\\n))*[\W_]*"
)
_OUTBID = r"out.?bid|higher.?bid|lost.?(on|by).?price"
_BELOW_FLOOR = (
    r"(below|under|not.?me+t|lost|reject|filter).*(floor|reserve|minimum)"
    r"|(floor|reserve).*not.?met|^(price.?|bid.?)?floor(ed)?$|optimi[sz]ed.?pricing"
)
NEVER_COMPETED = (
    r"block|reject|filter|timed?.?out|(^|[^a-z]|too|bid)late($|[^a-z]|bid)|no.?bid|error|invalid"
    r"|ineligible|not.?eligible|not.?allowed|disapprov|excluded|no.?consent|unidentified|throttl|fraud"
)


def standing(layout: Layout) -> str:
    """SQL for what `status_cell` says: 'never_competed', 'below_floor', 'unknown' or NULL.

    NULL is a bid that competed. One that lost to a floor is known by its row's reserve, so without
    reserves its status is unknown.
    """
    if "status" not in layout.parts:
        return "NULL::VARCHAR"
    status = "lower(status_cell)"
    listed = layout.platform.never_competed if layout.platform else []
    platform_words = ", ".join(literal(word.lower()) for word in listed) or "NULL"
    below_floor = "below_floor" if "reserve" in layout.parts else "unknown"
    return f"""CASE
        WHEN status_cell IS NULL OR regexp_full_match({status}, {literal(_COMPETED)}) THEN NULL
        WHEN {status} IN ({platform_words}) THEN 'never_competed'
        WHEN regexp_matches({status}, {literal(_OUTBID)}) THEN NULL
        WHEN regexp_matches({status}, {literal(_BELOW_FLOOR)}) THEN '{below_floor}'
        WHEN regexp_matches({status}, {literal(NEVER_COMPETED)}) THEN 'never_competed'
        ELSE 'unknown'
    END"""


def filter_fault(layout: Layout, labels: Mapping[int, str]) -> str:
    """SQL for a row's `fault` once filters apply. `labels` gives each column as SQL text.

    A filtered row has the name of its rule as its fault, so nothing else looks at its cells.
    """
    if not layout.filters:
        return "fault"
    failures, doubts = [], []
    for condition, position in layout.filters:
        cell = f"nullif(tidy({labels[position]}), '\\N')"
        if condition.compares_numbers:
            unreadable = f"NOT is_missing({cell}) AND plain_number({cell}) IS NULL"
            reason = f"the cell of {condition.column!r} is not a plain number to filter by"
            doubts.append(f"WHEN {unreadable} THEN {literal(reason)}")
            failures.append(f"is_missing({cell}) OR NOT {_comparison(condition, cell)}")
        else:
            failures.append(f"NOT {_match(condition, cell)}")
    left_out = f"WHEN {' OR '.join(failures)} THEN 'filtered_out'"
    return f"coalesce(fault, CASE {left_out} {' '.join(doubts)} END)"


def _comparison(condition: RowFilter, cell: str) -> str:
    return f"(plain_number({cell}) {condition.operator} {literal(condition.value)}::DOUBLE)"


def _match(condition: RowFilter, cell: str) -> str:
    choices = ", ".join(f"lower({literal(choice)})" for choice in condition.choices)
    negation = "NOT" if condition.operator == "!=" else ""
    return f"(lower(coalesce({cell}, '')) {negation} IN ({choices}))"
