"""Who takes part in logged requests, and with which quality scores."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ibpa_assets.learning.bidders import Bidders
from ibpa_assets.learning.requests import Requests
from ibpa_assets.market import Counts, Distribution, Market, Segments

_ABSENT_BIDS = 0.1  # an advertiser with no bid stays listed, with this many for its share
_ALWAYS = 0.95  # the share of requests in which each member of a roster bids
_LARGEST_ROSTER = 100  # a larger one is as good as a population, whose plan is far quicker to fit
_QUALITY_PIECES = 32


def logged_segments(launch: Segments, requests: Requests) -> Segments:
    """The segments with their logged shares. Launch shares count for one request a segment."""
    counts = np.bincount(requests.traffic_segments, minlength=len(launch))
    return replace(launch, probabilities=counts + len(launch) * launch.probabilities)


def with_participation(market: Market, requests: Requests, bidders: Bidders) -> Market:
    """The market with the logged shares, quality scores, and numbers of bidders and slots.

    It is a roster if the same advertisers bid in nearly every request, as when all standing bids
    take part. Those that are absent are then left to bid as newcomers.
    """
    size = len(market.advertisers)
    bids = bidders.bids[:size]
    quality_totals = np.bincount(bidders.advertiser_of, requests.qualities, size)
    qualities = np.where(bids > 0, quality_totals / np.maximum(bids, 1), market.qualities[:size])
    quality_ratios = (requests.qualities / qualities[bidders.advertiser_of]).round(6)
    spread = None
    if np.ptp(quality_ratios) > 0:
        spread = Distribution.from_sample(quality_ratios, pieces=_QUALITY_PIECES)
    shares = np.maximum(bids, _ABSENT_BIDS) / bids.sum()
    advertisers = [
        replace(advertiser, quality=float(quality), share=float(share))
        for advertiser, quality, share in zip(market.advertisers, qualities, shares, strict=True)
    ]
    is_roster = (
        spread is None
        and np.count_nonzero(bids) <= _LARGEST_ROSTER
        and bids[bids > 0].min() >= _ALWAYS * len(requests)
        and (market.newcomer is not None or bids.all())
    )
    if is_roster:
        advertisers = [advertisers[index] for index in np.flatnonzero(bids)]
    return replace(
        market,
        advertisers=tuple(advertisers),
        bidders=None if is_roster else _counts(np.diff(requests.offsets)),
        slots=_counts(np.minimum(requests.slots, len(market.slot_effects))),
        quality_spread=spread,
    )


def _counts(observed: np.ndarray) -> Counts:
    return Counts(*np.unique(observed, return_counts=True))


def bids_follow_the_segment(requests: Requests) -> bool:
    """Whether bids were chosen or trimmed by the request's segment, which the model rules out.

    If they were not, a bid is as likely to be zero in its request's segment as in a random one.
    """
    shares = np.bincount(requests.segments, minlength=len(requests.segment_names)) / len(requests)
    is_zero = requests.values == 0
    expected = is_zero.sum(axis=0) @ shares
    observed = is_zero[np.arange(len(is_zero)), requests.segments[requests.request_of]].sum()
    return bool(expected > len(is_zero) / 20 and observed < expected / 2)
