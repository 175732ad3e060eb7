"""One page for an advertiser. It holds its own figures, and nothing about any rival."""

from __future__ import annotations

import json
from datetime import date, timedelta

from ibpa_assets.rehearsal.auctions import AfterLaunch
from ibpa_assets.rehearsal.outlook import OutlookRow
from ibpa_assets.rehearsal.readings import AS_LOGGED, SERVED, TODAY, VALUES
from ibpa_assets.rehearsal.scoring import takes_one_bid
from ibpa_assets.rehearsal.suggestions import Statement
from ibpa_assets.report.formats import MISSING, amount, change, more_or_less
from ibpa_assets.report.page import template

_LITTLE = 0.02  # a smaller change in spend or clicks is within the error of these figures


def render_statement(statement: Statement) -> str:
    """HTML that fetches nothing and runs no script."""
    rows = {row.bids: row for row in statement.outlook}
    if SERVED in rows:  # which says the same from what really happened
        rows.pop(AS_LOGGED, None)
    is_launched = isinstance(statement.logged, AfterLaunch)
    has_money = any(row.daily_spend is not None for row in rows.values())
    offer = {each.segment: each.suggested_bid for each in statement.bids if each.suggested_bid}
    unit = "thousand impressions" if statement.per_thousand else "click"
    return template("statement.html").render(
        statement=statement,
        one_bid=takes_one_bid(statement.plan),
        period=_period(statement),
        summary=_summary(statement, rows),
        has_money=has_money,
        outlook=[
            _cells(label, rows[bids], statement.per_thousand)
            for bids, label in _labels(statement, is_launched).items()
            if bids in rows and (has_money or bids != TODAY)
        ],
        bids=sorted(statement.bids, key=lambda each: not each.suggested_bid),
        money=f" ({statement.currency or 'in the unit of your bids'})",
        unit=unit,
        volume="Impressions" if statement.per_thousand else "Clicks",
        amount=amount,
        offer=json.dumps({"values": offer}, ensure_ascii=False)
        if offer and not statement.context
        else None,
    )


def _labels(statement: Statement, is_launched: bool) -> dict[str, str]:
    suggested = ", and you bid as suggested" if statement.plan.takes_values else ""
    return {
        TODAY: "Under the old auction" if is_launched else "Today",
        SERVED: "Actual, since the change",
        AS_LOGGED: "New auction, while nobody changes a bid",
        VALUES: f"New auction, once all have adjusted{suggested}",
    }


def _cells(label: str, row: OutlookRow, per_thousand: bool) -> dict[str, str]:
    price = None
    if row.daily_spend is not None and row.daily_clicks:
        price = row.daily_spend / row.daily_clicks * (1000 if per_thousand else 1)

    def cell(daily: float | None, moved: float | None) -> str:
        figures = [] if daily is None else [amount(daily)]
        if moved is not None and row.bids != TODAY:
            figures.append(f"({change(moved, 0)})" if figures else change(moved, 0))
        return " ".join(figures) or MISSING

    spend, clicks = (
        cell(row.daily_spend, row.spend_change),
        cell(row.daily_clicks, row.clicks_change),
    )
    return {"label": label, "spend": spend, "clicks": clicks, "price": amount(price)}


def _summary(statement: Statement, rows: dict[str, OutlookRow]) -> list[str]:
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
        return f"{clicks}, and you spend {spend}"

    if not rows:
        return ["Your ads won too few of the auctions that were studied to give any figures."]
    openings = {
        SERVED: "Since the change, you get",
        AS_LOGGED: "While nobody changes a bid, you get",
        VALUES: "Once all advertisers have adjusted, the suggested bids get you",
    }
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
