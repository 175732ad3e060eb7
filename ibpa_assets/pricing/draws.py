"""Per-impression value vectors in the layout that the pricing kernels read fastest."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ibpa_assets.market import Prior, Segments
from ibpa_assets.market.sampling import even_draws, is_enumerable
from ibpa_assets.pricing.groups import Groups

BLOCK = 256


class Draws(NamedTuple):
    """`exact` says that these are the prior's whole support. Padding has weight zero."""

    values: np.ndarray  # [blocks, segments, BLOCK]
    weights: np.ndarray  # [blocks, BLOCK]
    exact: bool


def draw_blocks(prior: Prior, segments: Segments, size: int, seed: int) -> Draws:
    values, weights = even_draws(prior, size, seed)
    values *= segments.click_effects
    if padding := -len(weights) % BLOCK:
        values, weights = np.pad(values, ((0, padding), (0, 0))), np.pad(weights, (0, padding))
    blocks = values.reshape(-1, BLOCK, len(segments)).transpose(0, 2, 1)
    return Draws(
        np.ascontiguousarray(blocks, np.float32),
        weights.reshape(-1, BLOCK).astype(np.float32),
        is_enumerable(prior),
    )


def listed(draws: Draws) -> tuple[np.ndarray, np.ndarray]:
    """Values [draws, segments] and weights, without the padding."""
    weights = draws.weights.ravel().astype(float)
    values = draws.values.transpose(0, 2, 1).reshape(len(weights), -1).astype(float)
    return values[weights > 0], weights[weights > 0]


def draws_by_group(
    priors: Sequence[Prior], groups: Groups, segments: Segments, size: int, seed: int
) -> list[Draws]:
    """A run of its prior's draws for each group, longer for groups that matter more.

    Runs start at multiples of their length, which keeps a Sobol sequence balanced. Markets with few
    segments get more draws for the same work.
    """
    size = _power_of_two(size * float(np.clip(32 / len(segments), 1, 8)))
    stakes = groups.shares * groups.weights
    importance = (groups.shares + stakes / stakes.sum()) / 2
    lengths = [_power_of_two(np.clip(2 * size * i, size / 32, size)) // BLOCK for i in importance]
    result, position = [], 0
    for g, length in enumerate(lengths):
        if g == 0 or groups.priors[g] != groups.priors[g - 1]:
            whole = draw_blocks(priors[groups.priors[g]], segments, size, seed)
        start = -(-position // length) * length % (size // BLOCK)
        position, run = start + length, slice(start, start + length)
        scale = np.float32(size / BLOCK / length)
        result.append(
            whole if whole.exact else Draws(whole.values[run], whole.weights[run] * scale, False)
        )
    return result


def _power_of_two(size: float) -> int:
    return max(2 ** int(np.ceil(np.log2(size) - 1e-9)), BLOCK)
