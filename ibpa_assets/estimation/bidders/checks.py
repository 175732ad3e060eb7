"""What a reader should be told about the bidders: warnings, and each advertiser's own account."""

from __future__ import annotations

import shlex
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ibpa_assets.core.findings import Findings
from ibpa_assets.estimation.bidders.behaviour import Judgement
from ibpa_assets.estimation.logs import AuctionLog
from ibpa_assets.estimation.replay import replay
from ibpa_assets.estimation.values.best_response import FEWEST_BIDS, SEGMENT_BIDS
from ibpa_assets.estimation.values.bounds import Bounds
from ibpa_assets.estimation.values.valuation import ValueReader
from ibpa_assets.market.pricing_rules import PRICING_RULES

_MATCHING_PRICES = 0.9  # the share of logged prices that the replay should reproduce
_MOST_REGRET = 0.05  # of spend: past it, bids are no best responses
_BID_BINS = 24


class AdvertiserAccounts(NamedTuple):
    """Each has shape [advertisers], with anonymous bids last, and NaN where nothing is known.

    Attributes:
        bid_to_value: The sum of bids over the sum of values, among bids that show their value.
        regret: What the advertiser overpaid for its clicks, against the cheapest mix of bids that
            buys as many, as a share of its spend. Only the best-response rule measures it.
    """

    bids: np.ndarray
    spend: np.ndarray
    bid_to_value: np.ndarray
    regret: np.ndarray


def advertiser_accounts(
    sample: AuctionLog, reader: ValueReader, bounds: Bounds
) -> AdvertiserAccounts:
    size = len(reader.behaviour.standing_class)

    def total(weights: np.ndarray | None) -> np.ndarray:
        return np.bincount(sample.advertiser % size, weights, size)

    def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
        return above / np.where(below > 0, below, np.nan)

    exact = bounds.lower == bounds.upper
    spend = total(replay(sample, reader.slot_effects, reader.behaviour.pricing).spend)
    regret = total(reader.responses(sample).regret) if reader.curves else np.full(size, np.nan)
    shading = ratio(total(sample.bid * exact), total(bounds.lower * exact))
    return AdvertiserAccounts(total(None), spend, shading, ratio(regret, spend))


def bid_to_value_rows(sample: AuctionLog, bounds: Bounds) -> list[dict[str, Any]]:
    """The bids that show their value, in equal groups by size, with the spread of those values."""
    exact = np.flatnonzero(bounds.lower == bounds.upper)
    rows = []
    for group in np.array_split(exact[np.argsort(sample.bid[exact])], _BID_BINS):
        if len(group):
            low, median, high = np.quantile(bounds.lower[group], [0.1, 0.5, 0.9])
            bid = float(np.median(sample.bid[group]))
            rows.append({"bid": bid, "bids": len(group), "value": median, "low": low, "high": high})
    return rows


def check_behaviour(
    judgement: Judgement,
    reader: ValueReader,
    accounts: AdvertiserAccounts,
    context_by: Sequence[str] = (),
) -> Findings:
    """Which rule read the bids, and each reason to doubt that it suits them."""
    findings, behaviour, envy = Findings(), judgement.behaviour, judgement.envy
    rule = behaviour.rule
    findings.note(f"Values are read by the {rule.name} rule. {judgement.reason}")
    findings.show(valuation_rule=rule.name, standing_share=judgement.standing_share)
    _check_prices(judgement, findings)
    _warn_if_uneven(judgement, findings)
    _describe_factor(judgement, context_by, findings)
    if rule.envy_free and envy and envy.refutes:
        findings.warn(
            f"The {rule.name} rule assumes that bidders see each other's bids, but these logs "
            "break the envy-free conditions nearly as often as chance would. Use "
            "--valuation-rule auto."
        )
    if reader.too_thin:
        findings.warn(
            f"The best-response rule needs {FEWEST_BIDS} bids with rivals of other scores, which "
            "these logs lack. Each bid stands for its value, of which it is only a lower bound."
        )
    if reader.curves and (pooled := reader.curves.pooled_segments.sum()):
        findings.note(
            f"Segments with under {SEGMENT_BIDS} bids, or {FEWEST_BIDS} distinct ones, of which "
            f"there are {pooled:,}, are read against the rivals of all segments together."
        )
    regret = np.nansum(accounts.regret * accounts.spend) / (accounts.spend.sum() or 1)
    if regret > _MOST_REGRET:
        findings.warn(
            f"Bidders could have bought the same clicks for {regret:.0%} less, so their bids are "
            "poor best responses, and the values read from them are doubtful."
        )
    if behaviour.is_standing.any():
        findings.note(
            f"{judgement.standing_share:.0%} of bids stand unchanged from auction to auction. "
            "Those advertisers share the priors of their classes, with no scale of their own."
        )
    return findings


def _warn_if_uneven(judgement: Judgement, findings: Findings) -> None:
    if judgement.uneven:
        least, most = judgement.uneven
        findings.warn(
            f"The factor that an auction's bids share runs from {least.deviation:.2f} in "
            f"{least.segment!r} to {most.deviation:.2f} in {most.segment!r}. The model takes one "
            "size for all segments, so trust its figures for these two less."
        )


def _describe_factor(judgement: Judgement, context_by: Sequence[str], findings: Findings) -> None:
    """A note on any common factor, or a warning if a column of the logs would explain it."""
    findings.show(common_factor=(factor := judgement.behaviour.common_factor))
    if not factor:
        return
    message = (
        f"All values in an auction share a factor whose logarithm has a deviation of {factor:.2f}. "
        "It is taken out before values are read, and put back in every simulation."
    )
    if not judgement.suspects:
        findings.note(message)
        return
    best, *others = judgement.suspects
    columns = shlex.quote(",".join([*context_by, best.column]))
    message += (
        f" The column {best.column!r} would explain {best.explained:.0%} of its variance, and leave"
        f" about {best.left:.2f}. If advertisers know it when they bid, use --context-by {columns}."
    )
    if others:
        message += f" {others[0].column!r} would explain {others[0].explained:.0%}."
    findings.warn(message)


def _check_prices(judgement: Judgement, findings: Findings) -> None:
    if not judgement.prices:
        findings.check("prices_match_replay", True, "The logs have no prices paid to compare.")
        return
    pricing = judgement.behaviour.pricing
    match, title = judgement.prices[pricing], PRICING_RULES[pricing].title
    message = f"Replaying the bids under {title} gives {match.share:.0%} of the prices paid."
    if match.share < _MATCHING_PRICES:
        if np.isfinite(match.ratio):
            message += f" The logged prices add up to {match.ratio:.0%} of the replayed ones."
        best = max(judgement.prices, key=lambda name: judgement.prices[name].share)
        if judgement.prices[best].share >= _MATCHING_PRICES:
            message += f" They follow {PRICING_RULES[best].title}: use --pricing {best}."
        else:
            message += (
                " The logged auction is not the one that is replayed, so today's revenue may be"
                " wrong. Look for missing reserves, quality scores or bids, or for fees."
            )
    findings.check("prices_match_replay", match.share >= _MATCHING_PRICES, message)
