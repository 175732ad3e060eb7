"""Prices are personal, so an advertiser can shed its own by bidding under a new name."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ibpa_assets.auction.batch import Auctions, Inventory, Mechanism
from ibpa_assets.auction.tally import tally_bids
from ibpa_assets.core.streams import even_uniforms
from ibpa_assets.market import Market

_GROUPS = 12  # advertisers alike in prior and scale decide together, for about one bid in this many


def chosen_names(market: Market, mechanism: Mechanism, auctions: Auctions) -> np.ndarray:
    """The index that each advertiser bids under: the newcomer's if that gains, or else its own.

    One bid of each auction tries the new name, with its own values and quality, while its rivals
    keep theirs. Shape [advertisers].
    """
    newcomer, sizes = len(market.advertisers), np.diff(auctions.offsets)
    places = (sizes * even_uniforms(np.arange(len(sizes)))).astype(np.int64)
    trying = (auctions.offsets[:-1] + places)[sizes > 0]
    renamed = auctions._replace(advertisers=auctions.advertisers.copy())
    renamed.advertisers[trying] = newcomer
    before, after = (
        tally_bids(Inventory.of(market), auctions, mechanism.run(batch)).utility[trying]
        for batch in (auctions, renamed)
    )
    groups = _groups(market)
    gains = (after - before) * sizes[sizes > 0]  # a bid that tries stands for all of its auction's
    by_group = np.bincount(groups[auctions.advertisers[trying]], gains, groups.max() + 1)
    return np.where(by_group[groups] > 0, newcomer, np.arange(newcomer))


def _groups(market: Market) -> np.ndarray:
    """A number for each advertiser. One with a large share of the bids has its own."""
    size = len(market.advertisers)
    priors = market.prior_index[:size]
    order = np.lexsort((market.scales[:size], priors))
    middles = np.cumsum(market.shares[order]) - market.shares[order] / 2
    groups = np.empty(size, np.int64)
    groups[order] = priors[order] * _GROUPS + (middles * _GROUPS).astype(np.int64)
    return groups


def with_dearer_newcomer(market: Market, factor: float) -> Market:
    """The market as prices see it, if a new name is priced for values `factor` times as high.

    The newcomer takes up no inventory, so the masses of the matched rule stay as they are.
    """
    if market.newcomer is None:
        return market
    return replace(market, newcomer=replace(market.newcomer, scale=market.newcomer.scale * factor))
