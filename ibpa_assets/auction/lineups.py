"""Who is in an auction, when no advertiser can meet itself."""

from __future__ import annotations

import numpy as np

from ibpa_assets.core.compiled import kernel
from ibpa_assets.market import Counts

_ROUNDS, _NEWTON_STEPS = 20, 4
_SIZE_STEP = 0.02  # advertisers whose log shares are this close get one correction
_MOST_CORRECTION = 30.0  # an advertiser that is in nearly every auction has no finite weight
_TRIES = 16


def successive_weights(shares: np.ndarray, bidders: Counts) -> np.ndarray:
    """Weights that keep these shares of the bids, when bidders are drawn without replacement.

    Large advertisers would fall short under their own shares, since each is drawn at most once. In
    an auction of n, one with weight w takes part with a chance of about 1 - exp(-w t), where t
    makes these chances sum to n (Rosén, "Asymptotic Theory for Order Sampling").
    """
    usable = (bidders.values > 0) & (bidders.values < len(shares))
    if not usable.any():
        return shares
    sizes, chances = bidders.values[usable], bidders.probabilities[usable]
    _, size_of, members = np.unique(
        np.round(np.log(shares) / _SIZE_STEP), return_inverse=True, return_counts=True
    )
    usual = np.bincount(size_of, shares) / members
    # An auction with room for everyone has everyone, which leaves the rest for the others.
    full = bidders.probabilities[bidders.values >= len(shares)].sum()
    wanted = np.maximum(usual * bidders.mean - full, usual * bidders.mean / _MOST_CORRECTION)
    corrections, times = np.ones(len(usual)), sizes.astype(float)
    for _ in range(_ROUNDS):
        weights = usual * corrections
        for _ in range(_NEWTON_STEPS):
            absent = np.exp(-times[:, None] * weights)
            step = (sizes - (1 - absent) @ members) / np.maximum(
                absent @ (members * weights), 1e-12
            )
            times = np.clip(times + step, times / 2, times * 2)
        present = chances @ -np.expm1(-times[:, None] * weights)
        present = np.where(sizes.max() > 1, present, usual * (chances @ sizes))
        corrections *= wanted / present * (present @ members) / (wanted @ members)
        corrections = np.minimum(corrections, _MOST_CORRECTION * corrections.min())
        corrections /= (usual * corrections) @ members
    return shares * corrections[size_of]


@kernel
def separate(
    places: np.ndarray, offsets: np.ndarray, cumulative: np.ndarray, uniforms: np.ndarray
) -> None:
    """Draw again each bidder that its auction already has, from the advertisers that it lacks.

    Only an auction with more bidders than there are advertisers keeps any repeat.

    Args:
        places: Each bid's advertiser, as a place in `cumulative`. Changed in place.
        cumulative: The sum of the weights up to each advertiser, which ends at 1.
        uniforms: One for each bid.
    """
    size = len(cumulative)
    last_auction = np.full(size, -1)
    for auction in range(len(offsets) - 1):
        first = offsets[auction]
        for bid in range(first, min(offsets[auction + 1], first + size)):
            place, draw = places[bid], uniforms[bid]
            for attempt in range(_TRIES):
                if last_auction[place] != auction:
                    break
                place = min(np.searchsorted(cumulative, draw), size - 1)
                draw = (draw * 1021.0 + 0.618034 * (attempt + 1)) % 1
            while last_auction[place] == auction:
                place = (place + 1) % size
            places[bid], last_auction[place] = place, auction
