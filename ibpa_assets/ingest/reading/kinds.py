"""The kinds of input file, and the names that their columns go by."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

CURRENCY_CODES = (
    "USD|EUR|GBP|JPY|CNY|INR|CAD|AUD|NZD|CHF|SEK|NOK|DKK|PLN|CZK|HUF|RON|RUB|UAH|TRY|BRL|MXN|ARS"
    "|CLP|COP|KRW|HKD|TWD|SGD|IDR|MYR|THB|VND|PHP|ZAR|NGN|EGP|AED|SAR|ILS"
)
UNIT_IN_HEADER = re.compile(
    rf"(?:[\s_.(\[-]+(?:in[\s_]+)?|(?=(?-i:M)icros?$))"
    rf"({CURRENCY_CODES}|micros?|cents|[$€£¥%])[)\]]?$",
    re.IGNORECASE,
)
# The number inside a record of money, such as {"amount": 2, "currency": "USD"}.
_AMOUNT_IN_RECORD = re.compile(r"\.(amount|value)$", re.IGNORECASE)
# In the key of a header, a sign that its column may say who bid.
NAMES_ADVERTISERS = (
    r"advertiser|bidder|buyer|seat|dsp|brand|campaign|account|adomain|partner|merchant"
)

_ADVERTISER = (
    "advertiser id, advertiser name, bidder, bidder id, bidder name, bidder code, buyer, buyer id,"
    " seat, account, account id, account name, customer id"
)
_TIME = (
    "timestamp, date time, auction time, event time, auction date, event date, date, day, ts, dt"
)


@lru_cache(maxsize=8192)
def header_key(header: str) -> str:
    """A header without its case, spacing or punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header).casefold())


def key_without_unit(header: str) -> str:
    return header_key(_AMOUNT_IN_RECORD.sub("", UNIT_IN_HEADER.sub("", header[:200])))


@dataclass(frozen=True)
class Kind:
    """A kind of input: its columns, each with the other names that it goes by.

    `key` says whose row it is, and `amount` is the number that every row has. In nested records,
    the list that holds `amount` gives the rows. Any of `other_amounts` will do in its place.
    """

    name: str
    required: tuple[str, ...]
    synonyms: Mapping[str, str]
    numbers: tuple[str, ...]
    money: tuple[str, ...]
    key: str
    amount: str
    date: str = ""
    other_amounts: tuple[str, ...] = ()

    def spellings(self, column: str) -> list[str]:
        keys = [header_key(name) for name in [column, *self.synonyms[column].split(",")] if name]
        money = {"currency": self.amount, "reserve_currency": "reserve"}.get(column)
        names = self.spellings(money) if money else []
        return keys + [name + end for name in names for end in ("currency", "currencycode", "cur")]

    def stand_ins(self, column: str) -> tuple[str, ...]:
        """The columns of which a file needs one, to count as having this required one."""
        return (column, *self.other_amounts) if column == self.amount else (column,)


BIDS = Kind(
    name="bids",
    required=("auction_id", "bid"),
    synonyms={
        "auction_id": "auction, auction key, auction no, auction number, request id, impression id",
        "bid": "bid amount, bid price, bid value, max bid, max cpc, cpc bid, bid cpc, max cpc bid,"
        " cpm, bid cpm",
        "advertiser": _ADVERTISER,
        "ad": "ad id, creative id, crid, creative, ad name, creative name",
        "quality": "quality score, qual score, qs, pctr, predicted ctr",
        "slots": "num slots, n slots, number of slots, slot count, ad slots, available slots",
        "reserve": "reserve price, floor, floor price, bid floor, price floor",
        "price_paid": "paid price, clearing price, winning price, win price, pay price,"
        " paying price, cpc paid, paid cpc, actual cpc, charged price, paid",
        "time": _TIME,
        "currency": "currency code, cur, ccy",
        "reserve_currency": "",
        "reserve_enforced": "floor enforced",
        "bid_type": "rate type, price type, cost type, pricing model, pricing type, bid unit",
        "status": "bid status, status message, outcome, bid outcome, result, bid result,"
        " rejection reason, reject reason, bid rejection reason, loss reason, filter reason",
    },
    numbers=("bid", "quality", "slots", "reserve", "price_paid"),
    money=("bid", "reserve", "price_paid"),
    key="auction_id",
    amount="bid",
    date="time",
)
CLICKS = Kind(
    name="clicks",
    required=("advertiser", "slot", "impressions", "clicks"),
    synonyms={
        "advertiser": _ADVERTISER,
        "slot": "position, pos, ad position, slot position, slot number, rank, ad slot",
        "impressions": "impr, imps, impression, impression count, num impressions, views",
        "clicks": "click, click count, num clicks, clks, clicked, is click, is clicked",
        "day": f"date, report date, time, {_TIME}",
        "record_id": "idempotency id, idempotency key, dedup id, dedup key, deduplication id,"
        " message id, event id, insert id, uuid",
    },
    numbers=("slot", "impressions", "clicks"),
    money=(),
    key="advertiser",
    amount="clicks",
    date="day",
)
_BUDGET_AMOUNTS = ("daily_budget", "weekly_budget", "monthly_budget", "lifetime_budget")
BUDGETS = Kind(
    name="budgets",
    required=("advertiser", "daily_budget"),
    synonyms={
        "advertiser": _ADVERTISER,
        "daily_budget": "budget per day, daily cap, daily spend cap, daily budget amount, budget,"
        " budget amount",
        "weekly_budget": "budget per week, weekly cap, weekly spend cap, weekly spend limit",
        "monthly_budget": "budget per month, monthly cap, monthly spend cap, monthly spend limit",
        "lifetime_budget": "total budget, lifetime cap, total cap, flight budget, total spend cap",
        "budget_period": "budget type, budget mode, period, budget interval, cap type",
        "budget_on": "use daily budget, use budget, has budget, budget enabled,"
        " daily budget enabled",
        "start_date": "start, start time, starts, flight start, from",
        "end_date": "end, end time, ends, stop time, flight end, to",
        "target_roas": "roas target, troas, min roas, minimum roas",
        "currency": "currency code, cur, ccy",
    },
    numbers=(*_BUDGET_AMOUNTS, "target_roas"),
    money=_BUDGET_AMOUNTS,
    key="advertiser",
    amount="daily_budget",
    other_amounts=_BUDGET_AMOUNTS[1:],
)
KINDS = {kind.name: kind for kind in (BIDS, CLICKS, BUDGETS)}
