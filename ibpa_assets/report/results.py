"""The result tables as rows, with an absent table read as an empty one."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from typing import Any

from ibpa_assets.auction.mechanisms import (
    GSP_FD,
    GSP_TUNED,
    IBPA_MATCHED,
    IBPA_PUBLISHED,
    IBPA_ROBUST,
    MECHANISM_TABLE,
    mechanisms_where,
)
from ibpa_assets.decision import Evidence, Recommendation, recommend
from ibpa_assets.warehouse.results import read
from ibpa_assets.warehouse.sql import Connection
from ibpa_assets.warehouse.store import Store, record

Row = dict[str, Any]

MATCHED, PUBLISHED, TUNED, FULL_DISCLOSURE = IBPA_MATCHED, IBPA_PUBLISHED, GSP_TUNED, GSP_FD


class Results:
    """A number that is not finite is read as None, like NULL."""

    def __init__(self, con: Connection) -> None:
        self._store = Store(con, finite=True)
        self._read: dict[str, list[Row]] = {}

    def rows(self, table: str, **equal: Any) -> list[Row]:
        """The rows of a small table, in stored order, whose columns have these values."""
        if table not in self._read:
            self._read[table] = self.query(table, "FROM {table}")
        return [row for row in self._read[table] if all(row[k] == v for k, v in equal.items())]

    def one(self, table: str, **equal: Any) -> Row:
        """The first such row, or an empty one."""
        return next(iter(self.rows(table, **equal)), {})

    def query(self, table: str, query: str, *params: Any) -> list[Row]:
        """For a table too large to read whole, which the query calls {table}."""
        return self._store.rows(table, query, *params)

    def setting(self, key: str) -> Any:
        return json.loads(self.one("run_settings", key=key).get("value", "null"))

    def notes(self, *assets: str) -> list[str]:
        """What these assets said about how they worked, or why they were skipped."""
        notes = self.rows("run_notes", level="note")
        return [row["message"] for row in notes if row["asset"] in assets]

    @property
    def logs(self) -> Row:
        return self.one("log_summary")

    @property
    def today(self) -> str:
        """The mechanism that stands for today's auction."""
        return self.one("simulation").get("today", GSP_FD)

    @property
    def planned(self) -> str | None:
        """The mechanism of this run's candidate."""
        return self.one("auction_plan").get("mechanism")

    @cached_property
    def advice(self) -> Recommendation:
        """Results of a release that made none get it from the tables that they have."""
        row = self.one("recommendation")
        return record(Recommendation, row) if row else recommend(self.evidence)

    @property
    def lead(self) -> str:
        """What the findings are about: the advised plan, or else the candidate."""
        advised = self.one("recommendation").get("mechanism", self.today)
        return advised if advised != self.today else self.planned or MATCHED

    @property
    def main_plans(self) -> list[str]:
        """The run's plan, the robust and exact ones, the best scalar one and tuned reserves."""
        scalar = self.one("auction_plan").get("best_scalar")
        names = [self.lead, self.planned, IBPA_ROBUST, MATCHED, scalar, TUNED]
        compared = column(self.rows("counterfactual_metrics"), "mechanism")
        return [name for name in dict.fromkeys(names) if name and name in compared]

    @cached_property
    def evidence(self) -> Evidence:
        rule = MECHANISM_TABLE[self.planned].rule if self.planned else None
        tolerance = self.setting("backtest_tolerance") or math.inf
        return replace(read(Evidence, self._store), rule=rule, backtest_tolerance=tolerance)

    @property
    def per_auction(self) -> str:
        return "per 1,000 auctions" if self.logs.get("per_thousand") else "per auction"

    @property
    def currency(self) -> str:
        return self.logs.get("currency") or "bid units"

    @property
    def price_unit(self) -> str:
        """From CPM bids, every amount but a total is per 1,000."""
        return self.currency + (" per 1,000" if self.logs.get("per_thousand") else "")

    def money(self, label: str, *, is_total: bool = False) -> str:
        """A label for amounts, with their unit."""
        if "per auction" in label:
            return f"{label.replace('per auction', self.per_auction)} ({self.currency})"
        return f"{label} ({self.currency if is_total else self.price_unit})"


def is_ibpa(name: str) -> bool:
    return name in mechanisms_where(family="ibpa")


def complete(rows: Iterable[Row], *keys: str) -> list[Row]:
    """The rows that have all these values."""
    return [row for row in rows if all(row[key] is not None for key in keys)]


def several(rows: list[Row]) -> list[Row]:
    """No rows in place of a single one, which is not worth a chart."""
    return rows if len(rows) > 1 else []


def column(rows: Iterable[Row], key: str) -> list[Any]:
    return [row[key] for row in rows]


def ranked(rows: Iterable[Row], key: str) -> list[Row]:
    """Largest first, and those without a value last."""
    return sorted(rows, key=lambda row: math.inf if row[key] is None else -row[key])
