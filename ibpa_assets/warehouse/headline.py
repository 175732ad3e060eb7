"""The few figures and settings by which one run is told from another."""

from __future__ import annotations

import json
from typing import Any

from ibpa_assets.warehouse.sql import Connection, fetch_rows, read_sql, table_names


def mechanism_rows(con: Connection) -> list[dict[str, Any]]:
    """Each mechanism's revenue and welfare, and its uplift over today's auction."""
    return fetch_rows(con, read_sql("results/headline.sql"))


def recommendation(con: Connection) -> dict[str, Any]:
    """Empty for results that have none."""
    rows = fetch_rows(con, "FROM recommendation") if "recommendation" in table_names(con) else []
    return rows[0] if rows else {}


def headline_metrics(con: Connection) -> dict[str, float]:
    """Such as `revenue/GSP-tuned`, `uplift/IBPA-matched` and `recommended/worst_uplift`."""
    metrics = {
        f"{figure}/{row['mechanism']}": row[figure]
        for row in mechanism_rows(con)
        for figure in ("revenue", "uplift")
    }
    advice = recommendation(con)
    figures = ("low_uplift", "high_uplift", "uplift", "worst_uplift", "day_one_uplift")
    metrics |= {f"recommended/{key}": advice.get(key) for key in figures}
    return {name: value for name, value in metrics.items() if value is not None}


def settings_used(con: Connection) -> dict[str, Any]:
    rows = con.execute("SELECT key, value FROM run_settings").fetchall()
    return {key: json.loads(value) for key, value in rows}
