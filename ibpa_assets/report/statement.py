"""One page for an advertiser. It holds its own figures, and nothing about any rival."""

from __future__ import annotations

import json
from datetime import date, timedelta

from ibpa_assets.rehearsal.auctions import AfterLaunch
from ibpa_assets.rehearsal.outlook import OutlookRow
from ibpa_assets.rehearsal.readings import AS_LOGGED, SERVED, TODAY, VALUES
from ibpa_assets.rehearsal.scoring import takes_one_bid
from ibpa_assets.rehearsal.suggestions import Statement
from ibpa_assets.report.formats import amount, change, more_or_less
from ibpa_assets.report.page import template

_LITTLE = 0.02  # a smaller change in spend or clicks is within the error of these figures


def render_statement(statement: Statement) -> str:
    """HTML that fetches nothing and runs no script."""
    rows = {row.bids: row for row in statement.outlook}
    is_launched = isinstance(statement.logged, AfterLaunch)
    has_money = any(row.daily_spend is not None for row in rows.values())
    offer = {each.segment: each.suggested_bid for each in statement.bids if each.suggested_bid}
    unit = "thousand impressions" if statement.per_thousand else "click"
    return template("statement.html").render(
        statement=statement,
        is_launched=is_launched,
        one_bid=takes_one_bid(statement.plan),
        period=_period(statement),
        summary=_summary(statement, rows, is_launched),
        has_money=has_money,
        outlook=[
            _cells(label, rows[bids], statement.per_thousand)
            for bids, label in _labels(statement, is_launched).items()
            if bids in rows and (has_money or bids != TODAY)
        ],
        money=f" ({statement.currency})" if statement.currency else "",
        unit=unit,
        volume="Impressions" if statement.per_thousand else "Clicks",
        amount=amount,
        offer=json.dumps({"values": offer}, ensure_ascii=False) if offer else None,
    )


def _labels(statement: Statement, is_launched: bool) -> dict[str, str]:
    adjusted = "the suggested bids" if statement.plan.takes_values else "bids adjusted to it"
    return {
        TODAY: "Under the old auction" if is_launched else "Today",
        SERVED: "Actual, since the change",
        AS_LOGGED: "New auction, with your bids unchanged",
        VALUES: f"New auction, with {adjusted}",
    }


def _cells(label: str, row: OutlookRow, per_thousand: bool) -> dict[str, str]:
    price = None
    if row.daily_spend is not None and row.daily_clicks:
        price = row.daily_spend / row.daily_clicks * (1000 if per_thousand else 1)
    changes = (
        ("", "")
        if row.bids == TODAY
        else (change(c, 0) for c in (row.spend_change, row.clicks_change))
    )
    return dict(zip(("spend_change", "clicks_change"), changes, strict=True)) | {
        "label": label,
        "spend": amount(row.daily_spend),
        "clicks": amount(row.daily_clicks),
        "price": amount(price),
    }


def _summary(statement: Statement, rows: dict[str, OutlookRow], is_launched: bool) -> list[str]:
    volume = "impressions" if statement.per_thousand else "clicks"

    def outcome(row: OutlookRow) -> str | None:
        if row.spend_change is None or row.clicks_change is None:
            return None
        clicks = f"about as many {volume}"
        if abs(row.clicks_change) >= _LITTLE:
            clicks = f"{more_or_less(row.clicks_change, less='fewer')} {volume}"
        spend = (
            "about the same" if abs(row.spend_change) < _LITTLE else more_or_less(row.spend_change)
        )
        return f"{clicks}, and spend {spend}"

    if not rows:
        return ["Your ads won too few of the auctions that were studied to give any figures."]
    openings = {
        SERVED: "Since the change you get",
        AS_LOGGED: "If you leave your bids as they are, you can expect",
        VALUES: "With the suggested bids you can expect",
    }
    if is_launched and SERVED in rows:
        del openings[AS_LOGGED]
    if not statement.plan.takes_values:
        del openings[VALUES]
    found = {bids: outcome(rows[bids]) for bids in openings if bids in rows}
    return [f"{openings[bids]} {text}." for bids, text in found.items() if text]


def _period(statement: Statement) -> str:
    days = statement.logged.log.day
    if days.min() < 0:
        return ""
    first, last = (date(1970, 1, 1) + timedelta(int(day)) for day in (days.min(), days.max()))
    return f" on {first}" if first == last else f" from {first} to {last}"
