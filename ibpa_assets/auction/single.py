"""One auction from a caller's arrays, checked, because the kernels trust their indices."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ibpa_assets.auction.batch import DRAWS, Auctions
from ibpa_assets.core.compiled import lean_kernel
from ibpa_assets.errors import InputError

_MINUS_ZERO, _ONE, _INFINITY = np.array([-0.0, 1.0, np.inf]).view(np.uint64)
# Within these, no bid that a request can hold overflows the kernels' single precision.
LEAST_VALUE_LEVEL, MOST_VALUE_LEVEL = 1e-12, 1e12
_ROUNDING = 1 + 1e-14


class OneAuction(NamedTuple):
    """The arrays that `Plan.run_one` takes, each with a row for every bid."""

    advertisers: np.ndarray
    values: np.ndarray
    uniforms: np.ndarray
    qualities: np.ndarray | None
    owners: np.ndarray | None


def checked_auction(
    listed_qualities: np.ndarray,
    segments: int,
    segment: int,
    slots: int,
    reserve: float,
    bids: OneAuction,
) -> Auctions:
    """A batch of one auction, for a plan with these quality scores and this many segments."""
    advertisers, values, uniforms, qualities, owners = bids
    advertisers = np.array(advertisers, np.int64)
    values, uniforms = np.array(values, float, order="C"), np.array(uniforms, float, order="C")
    if qualities is None:
        qualities = listed_qualities.take(advertisers, mode="clip")
    qualities, size = np.array(qualities, float), advertisers.size
    shapes = advertisers.shape, values.shape, uniforms.shape, qualities.shape
    if shapes != ((size,), (size, segments), (size, DRAWS), (size,)):
        raise InputError(f"each bid needs {segments} values, {DRAWS} draws and one quality")
    bits = values.view(np.uint64), uniforms.view(np.uint64), qualities.view(np.uint64)
    if not _are_sound(advertisers, len(listed_qualities), *bits):
        raise InputError(
            "advertisers must be the plan's, values and qualities finite and not negative, "
            "and draws from 0 up to 1"
        )
    integers = np.array([0, size, segment, slots])  # one allocation for three small arrays
    auction = Auctions(
        offsets=integers[:2],
        segments=integers[2:3],
        slots=integers[3:],
        reserves=np.array([reserve], float),
        advertisers=advertisers,
        qualities=qualities,
        values=values,
        uniforms=uniforms,
    )
    if owners is None:
        return auction
    if np.shape(owners) != (size,):
        raise InputError("each bid needs one owner")
    return auction._replace(owners=np.array(owners, np.int64))


def in_units(auction: Auctions, unit: float) -> None:
    """Divide the money of `checked_auction` by a value level."""
    np.divide(auction.values, unit, out=auction.values)
    auction.reserves[0] = auction.reserves.item() / unit


def in_money(price: float, unit: float, bid: float, reserve: float) -> float:
    """A price times a value level, which rounding takes neither past the bid nor under the reserve.

    Flat billing can charge a click more than its bid, and such a price stays as it is.
    """
    price *= unit
    if bid < price <= bid * _ROUNDING:
        price = bid
    return price if price > reserve else reserve


@lean_kernel
def _are_sound(
    advertisers: np.ndarray,
    listed: int,
    values: np.ndarray,
    draws: np.ndarray,
    qualities: np.ndarray,
) -> bool:
    """Floats are compared as bits, which orders them and puts NaN and negatives past infinity."""
    sound = True
    for b in range(len(advertisers)):
        sound &= (0 <= advertisers[b] < listed) & (0 < qualities[b] < _INFINITY)
        for t in range(values.shape[1]):
            sound &= (values[b, t] < _INFINITY) | (values[b, t] == _MINUS_ZERO)
        for d in range(draws.shape[1]):
            sound &= draws[b, d] < _ONE
    return sound
