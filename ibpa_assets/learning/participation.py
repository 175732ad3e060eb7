"""Who takes part in logged requests, with which quality scores, and in which contexts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ibpa_assets.learning.requests import Requests
from ibpa_assets.market import Counts, Distribution, Market, Segments
from ibpa_assets.market.contexts import Contexts

_ABSENT_BIDS = 0.1  # an advertiser with no bid stays listed, with this many for its share
_ALWAYS = 0.95  # the share of requests in which each member of a roster bids
_LARGEST_ROSTER = 100  # a larger one is as good as a population, whose plan is far quicker to fit
_QUALITY_PIECES = 32
_LAUNCH_REQUESTS = 30  # what the contexts' shares at launch, and each crowd then, count for


def logged_segments(launch: Segments, requests: Requests) -> Segments:
    """The segments with their logged shares. Launch shares count for one request a segment."""
    counts = np.bincount(requests.traffic_segments, minlength=len(launch))
    return replace(launch, probabilities=counts + len(launch) * launch.probabilities)


def with_participation(market: Market, requests: Requests) -> Market:
    """The market with the logged shares, quality scores, and numbers of bidders and slots.

    It is a roster if the same advertisers bid in nearly every request, as when all standing bids
    take part. Those that are absent are then left to bid as newcomers. Otherwise it is a population
    in which no advertiser meets itself. The market must list everyone who bids.
    """
    size, contexts = len(market.advertisers), market.contexts
    places = np.array([market.advertiser_index[name] for name in requests.advertiser_names], int)
    advertiser_of = places[requests.advertisers]
    bids = np.bincount(advertiser_of, minlength=size)
    presence = np.bincount(advertiser_of[requests.is_first_ad], minlength=size)
    quality_totals = np.bincount(advertiser_of, requests.qualities, size)
    qualities = np.where(bids > 0, quality_totals / np.maximum(bids, 1), market.qualities[:size])
    quality_ratios = (requests.qualities / qualities[advertiser_of]).round(6)
    spread = None
    if np.ptp(quality_ratios) > 0:
        spread = Distribution.from_sample(quality_ratios, pieces=_QUALITY_PIECES)
    shares = np.maximum(bids, _ABSENT_BIDS) / bids.sum()
    advertisers = [
        replace(advertiser, quality=float(quality), share=float(share))
        for advertiser, quality, share in zip(market.advertisers, qualities, shares, strict=True)
    ]
    is_roster = bool(
        spread is None
        and np.count_nonzero(bids) <= _LARGEST_ROSTER
        and presence[bids > 0].min() >= _ALWAYS * len(requests)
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
        distinct=market.distinct or not is_roster,
        contexts=None if contexts is None else _with_traffic(contexts, requests, is_roster),
    )


def _with_traffic(contexts: Contexts, requests: Requests, is_roster: bool) -> Contexts:
    """With logged shares. Contexts keep their crowds and mixes, and each of those is counted again.

    A context that had no traffic at launch joins the crowd that is nearest in mean size.
    """
    sizes, places = np.diff(requests.offsets), requests.places_among(contexts.names)
    crowd_of, crowds = contexts.crowd_of.copy(), []
    if is_roster or not contexts.crowds:
        crowd_of[:] = -1
    else:
        means = np.array([crowd.mean for crowd in contexts.crowds])
        counts = np.bincount(places % len(crowd_of), minlength=len(crowd_of))
        new = np.flatnonzero((contexts.shares == 0) & (counts > 0))
        logged = np.bincount(places % len(crowd_of), sizes)[new] / counts[new]
        crowd_of[new] = np.abs(logged[:, None] - means).argmin(axis=1)
        for number, crowd in enumerate(contexts.crowds):
            weights = np.bincount(sizes[crowd_of[places] == number], minlength=crowd.values[-1] + 1)
            weights = weights.astype(float)
            weights[crowd.values] += _LAUNCH_REQUESTS * crowd.probabilities
            crowds.append(Counts(np.flatnonzero(weights), weights[weights > 0]))
    traffic = requests.places_among(contexts.names, traffic=True) % len(crowd_of)
    mix_of = contexts.mix_of[traffic]
    mixes = contexts.mixes * contexts.mixes.shape[1]  # as in `logged_segments`
    np.add.at(mixes, (mix_of[mix_of >= 0], requests.traffic_segments[mix_of >= 0]), 1)
    return replace(
        contexts,
        shares=np.bincount(traffic, minlength=len(crowd_of)) + _LAUNCH_REQUESTS * contexts.shares,
        crowd_of=crowd_of,
        crowds=tuple(crowds),
        mixes=mixes / mixes.sum(axis=1, keepdims=True),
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
