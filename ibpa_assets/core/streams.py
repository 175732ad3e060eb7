"""Every use of randomness has its own stream, so that no two steps of a run share draws."""

from __future__ import annotations

from enum import IntEnum, unique

import numpy as np

_GOLDEN_RATIO = (5**0.5 - 1) / 2


@unique
class Stream(IntEnum):
    """A number is part of every result drawn from its stream: add new ones, and never renumber.

    Zero is taken by the Sobol points of curve fitting, which are scrambled by a bare integer (see
    `training_seed` and `scoring_seed`).
    """

    SIMULATION = 1
    SYNTHETIC_CLICKS = 2
    SYNTHETIC_SEGMENTS = 3
    SYNTHETIC_ADVERTISERS = 4
    SYNTHETIC_AUCTIONS = 5
    AUDIT_DRIFT = 6
    RESERVES = 7
    AUDIT_TYPES = 8
    AUDIT_RIVALS = 9
    SCALAR_DISCLOSURE = 10
    ESTIMATION = 11
    AUCTION_SAMPLE = 12
    BOOTSTRAP = 13
    BACKTEST = 14
    HEDGING = 15
    STRESS = 16
    PACING = 17
    QUOTES = 18
    DECISIONS = 19
    SYNTHETIC_BIDDERS = 20
    VALUATION = 21
    FOLDS = 22
    REPLICATES = 23
    REHEARSAL = 24
    LEVELS = 25
    JOINT_STRESS = 26
    PILOT = 27
    TICKS = 28


def generator(seed: int, stream: Stream, *parts: int) -> np.random.Generator:
    """The random numbers of one stream, or of one numbered part of it, such as a chunk.

    NumPy pads a list of seeds with zeros, so `[seed, 3]` and `[seed, 3, 0]` give the same numbers.
    Parts therefore go in the spawn key, where length counts.
    """
    if stream == Stream.BOOTSTRAP:  # it always has exactly one part
        (part,) = parts
        return np.random.default_rng([seed, int(stream), part])
    return np.random.default_rng(np.random.SeedSequence([seed, int(stream)], spawn_key=parts))


def even_uniforms(indices: np.ndarray, start: float = 0.0) -> np.ndarray:
    """Numbers in [0, 1) of which every run is spread evenly: start + i * golden ratio, modulo 1."""
    return (start + _GOLDEN_RATIO * indices) % 1


def training_seed(seed: int) -> int:
    """Scrambles the Sobol points that menus are fitted on."""
    return 2 * seed


def scoring_seed(seed: int) -> int:
    """Scrambles the Sobol points that menus are scored on, which no solver has seen."""
    return 2 * seed + 1
