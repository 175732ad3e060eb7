"""What each advertiser spends in a day of the logs, and whose spend already looks capped."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypedDict

import numpy as np

from ibpa_assets.budgets.days import whole_days
from ibpa_assets.estimation.clicks.model import ClickModel
from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.replay import replay

_BIDS_TO_TELL_A_PAUSE = 10  # a day without bids means a pause only for one that bids this often
# Uncapped, the highest of ten days lies about 1.5 standard deviations above the median day.
_FEWEST_DAYS, _FLAT_TOP = 10, 0.35
_FEWEST_PAYMENTS = 5  # in a day. Fewer can add up to the same sum day after day by chance.
_MAD_TO_DEVIATION = 1.4826  # for a normal distribution


class SpendRow(TypedDict):
    """One advertiser's part of `LoggedSpend`."""

    advertiser: str
    daily_spend: float
    daily_spend_se: float
    active_share: float
    looks_capped: bool
    daily_clicks: float


class LoggedSpend(NamedTuple):
    """Arrays have shape [advertisers], with anonymous bids last. Money is for all of the traffic.

    Attributes:
        daily_spend: The mean over all whole days.
        standard_error: Of that mean, from the chance in which auctions were logged.
        active_share: The share of the days on which the advertiser was running.
        looks_capped: Whether its spend stops at the same level on most of its days.
        ads_shown: In the logs themselves, on all days.
        daily_clicks: Those expected from the ads shown, on the mean whole day.
    """

    daily_spend: np.ndarray
    standard_error: np.ndarray
    active_share: np.ndarray
    looks_capped: np.ndarray
    ads_shown: int
    daily_clicks: np.ndarray

    def rows(self, names: Sequence[str]) -> list[SpendRow]:
        """The rows of the table `advertiser_spend`. Anonymous bids get one only if they pay."""
        rows: list[SpendRow] = [
            {
                "advertiser": name,
                "daily_spend": float(self.daily_spend[place]),
                "daily_spend_se": float(self.standard_error[place]),
                "active_share": float(self.active_share[place]),
                "looks_capped": bool(self.looks_capped[place]),
                "daily_clicks": float(self.daily_clicks[place]),
            }
            for place, name in enumerate(names)
        ]
        return rows if self.daily_spend[-1] or len(rows) == 1 else rows[:-1]


class Payments(NamedTuple):
    """What the logged auctions charged on each day, in the logs' own money.

    Attributes:
        days: Since 1970, in order, and -1 for undated auctions. Shape [days].
        auctions: Shape [days].
        bids, ads_shown, spend, squared_payments, clicks: Shape [days, advertisers], anonymous
            bids last.
    """

    days: np.ndarray
    auctions: np.ndarray
    bids: np.ndarray
    ads_shown: np.ndarray
    spend: np.ndarray
    squared_payments: np.ndarray
    clicks: np.ndarray


def daily_payments(batches: Iterable[AuctionLog], clicks: ClickModel, pricing: str) -> Payments:
    """Replay whole auctions, with every quality score filled in, under their pricing rule."""
    size = len(clicks.qualities) + 1
    auctions: Counter[int] = Counter()
    totals: dict[int, np.ndarray] = defaultdict(lambda: np.zeros((5, size)))
    for log in batches:
        outcome = replay(log, clicks.slot_effects, pricing)
        effects = log.per_bid(clicks.segment_effects[log.segment])
        payments = outcome.spend * effects
        days, place, counts = np.unique(log.day, return_inverse=True, return_counts=True)
        cells = log.per_bid(place) * size + log.advertiser % size
        # In the order of `Payments`.
        measures = None, outcome.slot > 0, payments, payments**2, outcome.clicks * effects
        sums = np.array([np.bincount(cells, each, len(days) * size) for each in measures])
        for row, day in enumerate(days.tolist()):
            auctions[day] += counts[row]
            totals[day] += sums[:, row * size : (row + 1) * size]
    in_order = sorted(totals)
    by_measure = np.stack([totals[day] for day in in_order], axis=1)
    return Payments(np.array(in_order), np.array([auctions[day] for day in in_order]), *by_measure)


def logged_spend(
    payments: Payments,
    *,
    money_factor: float = 1.0,
    click_factor: float = 1.0,
    days_covered: float | None = None,
) -> LoggedSpend | None:
    """Spend a day. None if the logs have no dates and no `days_covered`.

    Args:
        money_factor: Turns the logs' payments into money in all of the traffic.
        click_factor: The same for clicks.
        days_covered: How many days the logs cover, in place of what their dates say.
    """
    is_dated = payments.days[0] >= 0
    if not is_dated and days_covered is None:
        return None
    kept = whole_days(payments.auctions) if days_covered is None else slice(None)
    _, auctions, bids, _, spend, squares, clicks = (by_day[kept] for by_day in payments)
    length = days_covered or len(auctions)
    days_with_bids = np.maximum(np.count_nonzero(bids, axis=0), 1)
    bids_often = is_dated & (bids.sum(axis=0) >= _BIDS_TO_TELL_A_PAUSE * days_with_bids)
    is_active = (bids > 0) | ~bids_often
    looks_capped = [
        is_dated and _has_flat_top(auctions[active], spend[active, a], squares[active, a])
        for a, active in enumerate(is_active.T)
    ]
    return LoggedSpend(
        daily_spend=money_factor * spend.sum(axis=0) / length,
        standard_error=money_factor * np.sqrt(squares.sum(axis=0)) / length,
        active_share=is_active.mean(axis=0),
        looks_capped=np.array(looks_capped),
        ads_shown=int(payments.ads_shown.sum()),
        daily_clicks=click_factor * clicks.sum(axis=0) / length,
    )


def _has_flat_top(auctions: np.ndarray, spend: np.ndarray, squares: np.ndarray) -> bool:
    """Whether the highest day is closer to the median day than chance and traffic would leave it.

    With n auctions and payments p, an uncapped day's spend S has the variance
    sum(p^2) - S^2 / n from chance, plus (S times the relative spread of n)^2 from traffic. Medians
    over the days stand for each term, so that one odd day makes nobody look capped.
    """
    if len(spend) < _FEWEST_DAYS:
        return False
    usual_spend, usual_squares = np.median(spend), np.median(squares)
    if usual_spend**2 <= _FEWEST_PAYMENTS * usual_squares:
        return False
    usual_auctions = np.median(auctions)
    traffic = _MAD_TO_DEVIATION * np.median(np.abs(auctions / usual_auctions - 1))
    chance = max(usual_squares - usual_spend**2 / usual_auctions, 0)
    deviation = np.sqrt(chance + (traffic * usual_spend) ** 2)
    return bool(spend.max() - usual_spend < _FLAT_TOP * deviation)
