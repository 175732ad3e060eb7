"""What can be counted straight from the logs."""

from __future__ import annotations

from ibpa_assets.core.findings import Findings
from ibpa_assets.estimation.checks import check_probabilities, check_segments
from ibpa_assets.warehouse.estimation.arrays import read_columns, read_labels
from ibpa_assets.warehouse.sql import Connection, fetch_rows, fill_sql, run_sql


def write_bid_summary(con: Connection) -> Findings:
    anonymous = read_labels(con).with_anonymous()[-1]
    run_sql(con, "estimation/bid_summary.sql", {"anonymous": anonymous})
    (means,) = fetch_rows(con, "FROM bid_summary")
    return Findings(facts=means)


def write_segment_probabilities(con: Connection) -> Findings:
    run_sql(con, "estimation/segment_probabilities.sql")
    columns = read_columns(con, "SELECT probability, auctions FROM segment_probabilities")
    return check_segments(columns["probability"], columns["auctions"])


def write_counts(con: Connection, table: str, column: str) -> Findings:
    """The distribution of one column of `auctions`."""
    con.execute(fill_sql("estimation/counts.sql", table=table, column=column))
    columns = read_columns(con, f"FROM {table}")
    findings = check_probabilities(columns["probability"])
    findings.show(mean=float(columns[column] @ columns["probability"]))
    return findings
