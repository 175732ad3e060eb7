"""Contexts: what advertisers already know about an auction, such as its keyword.

    log value = advertiser + segment + context + factor common to the auction + the bidder's noise

Equilibrium bids, and every price of a plan, are homogeneous in values. So a market's priors
describe a context of level 1, and every other context is that one in other units of money.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ibpa_assets.core.archive import Arrays, Content, Header
from ibpa_assets.core.text import clean_label
from ibpa_assets.errors import InputError
from ibpa_assets.market.distribution import Counts, normalised

UNSEEN = -1  # the place of every context that the logs never showed: the last of each array
_BY_CONTEXT = ("shares", "levels", "errors", "crowd_of", "mix_of")


@dataclass(frozen=True, eq=False)
class Contexts:
    """Arrays have shape [contexts + 1], and the last entry stands for all unseen contexts.

    Attributes:
        shares: Of the auctions to come.
        levels: What a context multiplies all values by, as estimated.
        errors: The standard deviation of the true log level around the estimated one.
        crowd_of: A place in `crowds`, or -1 for the market's own number of bidders.
        mix_of: A row of `mixes`, or -1 for the market's own shares of segments.
        crowds: Distributions of the number of bidders.
        mixes: Shares of the segments. Shape [mixes, segments].
    """

    names: tuple[str, ...]
    shares: np.ndarray
    levels: np.ndarray
    errors: np.ndarray
    crowd_of: np.ndarray
    mix_of: np.ndarray
    crowds: tuple[Counts, ...] = ()
    mixes: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def __post_init__(self) -> None:
        if any(np.shape(getattr(self, name)) != (len(self.names) + 1,) for name in _BY_CONTEXT):
            raise InputError("each array needs an entry for every context, and one for unseen ones")
        amounts = np.array([self.shares, self.levels, self.errors])
        if not (np.isfinite(amounts) & (amounts >= 0)).all() or not self.levels.all():
            raise InputError("levels must be positive, and shares and errors not negative")
        for places, size in (self.crowd_of, len(self.crowds)), (self.mix_of, len(self.mixes)):
            if not -1 <= np.min(places) <= np.max(places) < size:
                raise InputError("a context names a crowd or a mix that is not there")
        object.__setattr__(self, "shares", normalised(self.shares))

    def __len__(self) -> int:
        return len(self.names)

    @cached_property
    def index(self) -> dict[str, int]:
        return {name: place for place, name in enumerate(self.names)}

    @property
    def stakes(self) -> np.ndarray:
        """Each context's share of the auctions, times its mean level."""
        return self.shares * self.levels * np.exp(self.errors**2 / 2)

    def within(self, chosen: np.ndarray) -> Contexts:
        """With all the traffic in the contexts of a mask."""
        shares = self.shares * chosen
        return replace(self, shares=shares if shares.any() else chosen.astype(float))

    def with_one_mix(self) -> Contexts:
        return replace(self, mix_of=np.full(len(self.mix_of), -1), mixes=np.zeros((0, 0)))


class ContextFinder:
    """Finds a context by name, even if it is written with other spaces or in another encoding."""

    def __init__(self, names: Sequence[str]) -> None:
        exact = {name: place for place, name in enumerate(names)}
        self._places = {plain_spelling(name): place for name, place in exact.items()} | exact

    def place(self, name: str | None) -> int:
        """`UNSEEN` for an unknown name, or none."""
        if not name:
            return UNSEEN
        place = self._places.get(name)
        return self._places.get(plain_spelling(name), UNSEEN) if place is None else place

    def places(self, names: Sequence[str]) -> np.ndarray:
        """Of each of `names`, and then `UNSEEN`, which an index of -1 finds."""
        return np.array([*map(self.place, names), UNSEEN])


def plain_spelling(name: str) -> str:
    """Each column's part as the reader of logs cleans it, and with single spaces."""
    if name.isascii() and name.isprintable() and " " not in name:
        return name
    return "|".join(" ".join(clean_label(part).split()) for part in name.split("|"))


def places_among(names: Sequence[str], known: Sequence[str]) -> np.ndarray:
    """Where each of `names`, and then an unseen context, stands among the `known` ones."""
    if names == known:
        return np.append(np.arange(len(names)), UNSEEN)
    index = {name: place for place, name in enumerate(known)}
    return np.array([*(index.get(name, UNSEEN) for name in names), UNSEEN])


def pack_contexts(contexts: Contexts) -> Content:
    arrays = {name: getattr(contexts, name) for name in (*_BY_CONTEXT, "mixes")}
    for number, crowd in enumerate(contexts.crowds):
        arrays[f"crowds/{number}"] = np.array([crowd.values, crowd.probabilities])
    return {"names": list(contexts.names), "crowds": len(contexts.crowds)}, arrays


def unpack_contexts(header: Header, arrays: Arrays) -> Contexts:
    return Contexts(
        names=tuple(header["names"]),
        crowds=tuple(Counts(*arrays[f"crowds/{number}"]) for number in range(header["crowds"])),
        **{name: arrays[name] for name in (*_BY_CONTEXT, "mixes")},
    )
