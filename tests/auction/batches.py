"""Auctions written out by hand, or drawn."""

import numpy as np

from ibpa_assets.auction.batch import DRAWS, Auctions
from ibpa_assets.auction.draws import AuctionSampler


def drawn(market, size, seed=0):
    return AuctionSampler(market).draw(size, np.random.default_rng(seed))


def one_auction(values, slots, qualities=None, reserve=0.0):
    """In a market of one segment."""
    size = len(values)
    return Auctions(
        np.array([0, size]),
        np.array([0]),
        np.array([slots]),
        np.array([reserve]),
        np.arange(size),
        np.array(qualities or [1] * size, float),
        np.array(values, float)[:, None],
        np.random.default_rng(0).random((size, DRAWS)),
    )


def realised(auctions):
    """Each bid's segment, and its value there."""
    segments = auctions.segments.repeat(np.diff(auctions.offsets))
    return segments, auctions.values[np.arange(len(segments)), segments]
