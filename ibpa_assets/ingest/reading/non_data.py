"""The rows of a table that are not data: totals, notes, and headers that come again."""

from __future__ import annotations

from ibpa_assets.ingest.reading.cells import Cells, attribute_columns
from ibpa_assets.ingest.reading.delimited import TOO_FEW
from ibpa_assets.ingest.reading.kinds import BIDS, CLICKS
from ibpa_assets.ingest.reading.raw import RawTable
from ibpa_assets.warehouse.sql import Connection, fetch_value, fill_sql, literal

# Each spelling is tested once, since a report repeats a few over many rows.
_TOTAL_WORDS = """SET VARIABLE total_words = (
    SELECT list(cell) FROM (SELECT DISTINCT unnest(all_cells) AS cell FROM typed)
    WHERE may_say_total(cell))"""


def mark_non_data_rows(con: Connection, table: RawTable, cells: Cells) -> None:
    """In the table `typed`, name the rule that skips each such row."""
    layout, kind = cells.layout, cells.layout.kind
    amount = next(c for c in ("impressions", *kind.stand_ins(kind.amount)) if cells.has(c))
    others = [f"{c}_cell::VARCHAR" for c, i in layout.columns.items() if i > 0]
    others += attribute_columns(
        cells.settings, [n for n, i in layout.attributes.items() if 0 < i < len(table.header)]
    )
    says_total = " OR ".join(f"says_total({cell})" for cell in ("first_cell", *others))
    if kind is not BIDS:
        says_total += " OR list_bool_or(list_transform(all_cells, lambda cell: says_total(cell)))"
    if not layout.is_click_log:
        _mark_sums(con, cells, amount)
    statement = fill_sql(
        "read/non_data_rows.sql",
        key=kind.key,
        amount=amount,
        amount_cell=f"{amount}_cell::VARCHAR",
        amount_header=literal(layout.header[layout.columns[amount]]),
        says_total=says_total,
        rest_blank=" AND ".join(f"tidy({cell}) IS NULL" for cell in others),
        below_header=str((table.header_line or -1) + 1),
        too_few=literal(TOO_FEW),
    )
    con.execute(statement)


def _mark_sums(con: Connection, cells: Cells, amount: str) -> None:
    kind = cells.layout.kind
    keys, worded = [], "says_total(first_cell)"
    if kind is not BIDS:
        labels = ["advertiser", *attribute_columns(cells.settings, cells.layout.attributes)]
        keys = [f"if(is_missing(tidy({c})) OR may_say_total({c}), NULL, tidy({c}))" for c in labels]
        con.execute(_TOTAL_WORDS)
        worded = "coalesce(list_has_any(all_cells, getvariable('total_words')), false)"
    if kind is CLICKS:
        # A database fills the open keys of a total with its defaults: slot 0, and a day in 1970.
        keys.append("if(slot >= 1, slot::VARCHAR, NULL)")
        keys += ["if(year(day) >= 1990, day::VARCHAR, NULL)"] if cells.has("day") else []
    marked = " OR ".join([worded, *(f"{key} IS NULL" for key in keys)])
    among = "problem IS NULL" if kind is BIDS else "true"
    if not fetch_value(con, f"SELECT 1 FROM typed WHERE {among} AND ({marked}) LIMIT 1"):
        return
    for usable in ("true", "false"):
        fragments = {"first": amount, "second": "clicks" if kind is CLICKS else "0"}
        fragments |= {"keys": ", ".join(keys), "worded": worded, "usable": usable}
        con.execute(fill_sql("read/totals.sql", **fragments))
