"""Random numbers that belong to one auction or one bid, whatever else is drawn.

An ordinary generator deals its numbers in turn, so one more bidder in an early auction changes
every later one. Here each number is a hash of a key, the auction's number, the bid's place and a
column. Two similar markets then get similar auctions from one key, and the difference between their
results has little noise: these are common random numbers.

The hash is SplitMix64 (Steele, Lea and Flood, "Fast Splittable Pseudorandom Number Generators").
"""

from __future__ import annotations

import numpy as np

from ibpa_assets.core.compiled import inlined, lean_kernel

_STEP = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio
_FIRST_FACTOR, _SECOND_FACTOR = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_LOW_HALF, _HALF_BITS = np.uint64(2**32 - 1), np.uint64(32)
_SPACING = 2.0**-32  # of the uniform numbers, which lie in the middle of their cells
# Each use of a key takes its own range of 2**40 outputs.
_BID_KEYS, _NUMBERS = 0, 2**40


def new_key(rng: np.random.Generator) -> int:
    """A key for a series of auctions."""
    return int(rng.integers(2**63))


def auction_keys(key: int, first: int, size: int) -> np.ndarray:
    """A key for each of the `size` auctions of a series that start at number `first`."""
    return _keys_under(np.array([key], np.uint64), np.array([0, size]), first)


def bid_keys(auction_keys: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """A key for each bid, where auction i has the bids `offsets[i]` to `offsets[i + 1]`."""
    return _keys_under(auction_keys, offsets, _BID_KEYS)


def uniforms(keys: np.ndarray, columns: int, part: int = 0) -> np.ndarray:
    """Numbers [keys, columns] strictly between 0 and 1. Each `part` of a key has its own."""
    numbers = np.empty((len(keys), columns))
    _fill_uniforms(keys, _NUMBERS * (1 + part), numbers)
    return numbers


def _keys_under(parents: np.ndarray, offsets: np.ndarray, first: int) -> np.ndarray:
    keys = np.empty(offsets[-1], np.uint64)
    _fill_keys(parents, offsets, first, keys)
    return keys


@inlined
def _output(key: np.uint64, number: int) -> np.uint64:
    """The 64 bits that a generator seeded with `key` gives as its output `number`, from 0."""
    bits = key + np.uint64(number + 1) * _STEP
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST_FACTOR
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND_FACTOR
    return bits ^ (bits >> np.uint64(31))


@lean_kernel
def _fill_keys(parents: np.ndarray, offsets: np.ndarray, first: int, keys: np.ndarray) -> None:
    for i in range(len(parents)):
        for place in range(offsets[i + 1] - offsets[i]):
            keys[offsets[i] + place] = _output(parents[i], first + place)


@lean_kernel
def _fill_uniforms(keys: np.ndarray, first: int, numbers: np.ndarray) -> None:
    """Each output makes two numbers."""
    columns = numbers.shape[1]
    for i in range(len(keys)):
        key = keys[i]
        for pair in range(columns // 2):
            bits = _output(key, first + pair)
            numbers[i, 2 * pair] = (np.int64(bits >> _HALF_BITS) + 0.5) * _SPACING
            numbers[i, 2 * pair + 1] = (np.int64(bits & _LOW_HALF) + 0.5) * _SPACING
        if columns % 2:
            bits = _output(key, first + columns // 2)
            numbers[i, columns - 1] = (np.int64(bits >> _HALF_BITS) + 0.5) * _SPACING
