"""Per-impression value vectors in the layout that the pricing kernels read fastest."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ibpa_assets.market import Prior, Segments
from ibpa_assets.market.sampling import even_draws, is_enumerable
from ibpa_assets.pricing.groups import Groups

BLOCK = 256  # draws that a kernel takes at once: few enough that their sums stay in the CPU's cache

# A market of fewer segments than this gets more draws for the same work, up to a limit.
_FULL_WIDTH, _MOST_EXTRA_DRAWS = 32, 8
_CACHE_LINE = 64  # bytes
_LEAST_RUN = 1 / 32  # the part of the draws that even the smallest group gets


class Draws(NamedTuple):
    """`exact` says that these are the prior's whole support. Padding has weight zero."""

    values: np.ndarray  # [blocks, segments, BLOCK]
    weights: np.ndarray  # [blocks, BLOCK]
    exact: bool


def aligned_empty(*shape: int) -> np.ndarray:
    """Single-precision space that starts on a cache line, which kernels read a quarter faster."""
    size = math.prod(shape)
    space = np.empty(size + _CACHE_LINE // 4, np.float32)
    start = -space.ctypes.data % _CACHE_LINE // 4
    return space[start : start + size].reshape(shape)


def draw_blocks(prior: Prior, segments: Segments, size: int, seed: int) -> Draws:
    """`size` evenly spread draws of a prior, or its whole support if that is small."""
    values, weights = even_draws(prior, size, seed)
    if padding := -len(weights) % BLOCK:
        values, weights = np.pad(values, ((0, padding), (0, 0))), np.pad(weights, (0, padding))
    per_click = values.T.reshape(len(segments), -1, BLOCK).transpose(1, 0, 2)
    per_impression = aligned_empty(*per_click.shape)
    np.multiply(per_click, segments.click_effects[:, None], out=per_impression)
    return Draws(
        per_impression, weights.reshape(-1, BLOCK).astype(np.float32), is_enumerable(prior)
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

    Runs start at multiples of their length, which keeps a Sobol sequence balanced.
    """
    times = min(max(_FULL_WIDTH // len(segments), 1), _MOST_EXTRA_DRAWS)
    size = _power_of_two(size) * 2 ** int(math.log2(times))
    blocks = size // BLOCK
    # A group matters for the inventory that it takes, and for the money that it brings.
    stakes = groups.shares * groups.weights
    importance = (groups.shares + stakes / stakes.sum()) / 2
    by_group, position = [], 0
    for g, prior in enumerate(groups.priors):
        if g == 0 or prior != groups.priors[g - 1]:
            whole = draw_blocks(priors[prior], segments, size, seed)
        length = _power_of_two(size * np.clip(2 * importance[g], _LEAST_RUN, 1)) // BLOCK
        start = math.ceil(position / length) * length % blocks
        position = start + length
        if whole.exact:
            by_group.append(whole)
        else:
            weights = whole.weights[start:position] * np.float32(blocks / length)
            by_group.append(Draws(whole.values[start:position], weights, False))
    return by_group


def _power_of_two(size: float) -> int:
    """The least that is at least `size`, and at least one block."""
    return max(2 ** int(np.ceil(np.log2(size) - 1e-9)), BLOCK)
