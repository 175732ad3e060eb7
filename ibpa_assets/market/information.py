"""The market as it looks to a publisher that knows less, or to bidders who are told more."""

from __future__ import annotations

import numpy as np

from ibpa_assets.errors import InputError
from ibpa_assets.market.distribution import Distribution
from ibpa_assets.market.market import Market
from ibpa_assets.market.prior import Prior
from ibpa_assets.market.sampling import BlockPrior, even_draws
from ibpa_assets.market.segments import Partition, Segments


def block_distributions(
    prior: Prior, averaging: np.ndarray, draws: int, seed: int
) -> tuple[Distribution, ...]:
    """The distribution of each column of `values @ averaging`; exact for a lone segment."""
    members = [np.flatnonzero(column) for column in averaging.T]
    if all(len(m) == 1 for m in members):
        return tuple(prior.marginals[m[0]] for m in members)
    values, weights = even_draws(prior, draws, seed)
    averages = averaging.T @ values.T
    return tuple(
        prior.marginals[m[0]] if len(m) == 1 else Distribution.from_sample(row, weights, 512)
        for m, row in zip(members, averages, strict=True)
    )


def require_feasible(segments: Segments, information: Partition, disclosure: Partition) -> None:
    """Refuse to disclose a distinction that the publisher does not observe."""
    if not len(information.block_of) == len(disclosure.block_of) == len(segments):
        raise InputError(f"a partition must place each of the {len(segments)} segments")
    for block, name in enumerate(information.names):
        split = np.unique(disclosure.block_of[information.block_of == block])
        if len(split) > 1:
            first, second = (disclosure.names[d] for d in split[:2])
            raise InputError(
                f"the publisher cannot disclose {first!r} against {second!r}, because it sees "
                f"only {name!r}",
                "Disclose fewer attributes, or add them to the information.",
            )


def view(
    market: Market, information: Partition, blocks: np.ndarray, draws: int, seed: int
) -> Market:
    """The market whose segments are the chosen `blocks` of the information partition."""
    merged = market.segments.merged(information)
    averaging = market.segments.averaging(information)[:, blocks]
    segments = Segments(
        tuple(merged.names[b] for b in blocks),
        merged.probabilities[blocks],
        merged.click_effects[blocks],
    )
    priors = [
        BlockPrior(
            block_distributions(prior, averaging, draws, seed),
            prior.correlation,
            prior.name,
            source=prior,
            averaging=averaging,
        )
        for prior in market.priors
    ]
    contexts = None if market.contexts is None else market.contexts.with_one_mix()
    return market.with_priors(
        priors, segments=segments, contexts=contexts, reserves=None, readings={}
    )
