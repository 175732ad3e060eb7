"""From bids by name to the arrays that a plan runs on."""

from __future__ import annotations

import struct
from collections.abc import Mapping, Sequence
from numbers import Real
from operator import itemgetter
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ibpa_assets.core.text import clean_label
from ibpa_assets.errors import InputError, did_you_mean
from ibpa_assets.protocol.messages import LARGEST_AMOUNT, Bid, Offer

if TYPE_CHECKING:
    from ibpa_assets.auction import Plan


class Entrants(NamedTuple):
    """Who takes part in one auction.

    `advertisers` are places in the plan, and `values` is [bidders, segments], per click.
    `qualities` is None when every bidder has its usual one. `owners` has equal numbers for the
    ads of one advertiser, and is None when no advertiser has several.
    """

    names: list[str]
    advertisers: np.ndarray
    values: np.ndarray
    qualities: np.ndarray | None
    newcomers: list[str]
    owners: np.ndarray | None = None


class PackedBid(NamedTuple):
    """A bid in one plan's terms: the bytes of its values by segment, and any quality given."""

    row: bytes
    quality: float | None


class BidReader:
    """Reads bids in terms of one plan's segments and advertisers."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._segments = plan.segments
        self._size = len(plan.segments)
        self._zeros = dict.fromkeys(plan.segments.names, 0.0)
        # Packing rows as bytes is several times faster than building an array from lists.
        self._pack = struct.Struct(f"{self._size}d").pack
        self._pick = itemgetter(*plan.segments.names)
        self._ends = plan.segments.names[0], plan.segments.names[-1]
        # For each attribute: a code for each of its values, and each segment's code.
        self._attributes: dict[str, tuple[dict[str, int], np.ndarray]] = {}
        for attribute, values in plan.segments.attributes.items():
            codes = {value: code for code, value in enumerate(dict.fromkeys(values))}
            self._attributes[attribute] = codes, np.array([codes[value] for value in values])

    def entrants(self, bids: Sequence[Bid], standing: Mapping[str, PackedBid]) -> Entrants:
        """The bids as arrays. One that gives no values takes its advertiser's standing bid."""
        names = [bid.advertiser for bid in bids]
        owners = _owners(bids) if len(set(names)) < len(names) else None
        known, newcomers = self._plan.advertisers, []
        try:
            indices = [known[name] for name in names]
        except KeyError:
            indices = [self.index(name) for name in names]
            newcomers = [name for name in names if name not in known]
        rows, qualities = [], [bid.quality for bid in bids]
        for place, bid in enumerate(bids):
            if bid.values is None and bid.base is None and bid.modifiers is None:
                row, quality = _standing_bid(bid.advertiser, standing)
                qualities[place] = bid.quality or quality
            else:
                row = self._row(bid.advertiser, bid)
            rows.append(row)
        values = self._checked_values(names, rows)
        return Entrants(
            names,
            np.array(indices, np.int64),
            values,
            self._with_usual_qualities(qualities, indices),
            newcomers,
            owners,
        )

    def pack(self, name: str, offer: Offer) -> PackedBid:
        """Check one advertiser's offer, and put it in the plan's terms."""
        self.index(name)
        row = self._row(name, offer)
        self._checked_values([name], [row])
        return PackedBid(row, offer.quality)

    def index(self, name: str) -> int:
        """An advertiser's place in the plan, or the newcomer's if it is not listed."""
        known = self._plan.advertisers
        if name not in known and clean_label(name) in known:
            raise InputError(
                f"advertiser {name!a} differs from the plan's only in spaces or encoding",
                f"Write it as {clean_label(name)!a}.",
            )
        index = known.get(name, self._plan.newcomer)
        if index is None:
            raise InputError(
                f"the plan has no advertiser {name!r}, and no default curve for newcomers",
                did_you_mean(name, self._plan.advertisers),
            )
        return index

    def segment(self, name: str, whose: str = "") -> int:
        if name not in self._segments.index:
            raise InputError(
                f"unknown segment {str(name)[:80]!r}{whose}",
                did_you_mean(str(name), self._segments.names),
            )
        return self._segments.index[name]

    def _row(self, name: str, offer: Offer) -> bytes:
        values = offer.values
        if values is None or offer.base is not None or offer.modifiers is not None:
            check_form(name, offer)
            return self._from_modifiers(name, offer.base or 0.0, offer.modifiers or {}).tobytes()
        if isinstance(values, memoryview) and (values.format, len(values)) == ("d", self._size):
            return values.tobytes()
        try:
            if type(values) is not dict:
                values = dict(values.items())
            if self._is_in_plan_order(values):
                return self._pack(*self._pick(values))
            # Picking would jump about in memory, where merging reads the bid straight through.
            # An unknown segment leaves one value too many to pack.
            return self._pack(*(self._zeros | values).values())
        except (AttributeError, KeyError, OverflowError, struct.error):
            raise self._fault(name, values) from None

    def _is_in_plan_order(self, values: dict[str, float]) -> bool:
        """A guess from the first and last segments, which decides only how a bid is read."""
        if not 1 < len(values) == self._size:
            return False
        return (next(iter(values)), next(reversed(values))) == self._ends

    def _fault(self, name: str, values: object) -> InputError:
        if isinstance(values, Mapping):
            for segment, value in values.items():
                self.segment(segment, f" in the bid of {name!r}")
                if not isinstance(value, Real) or value < 0 or not value <= LARGEST_AMOUNT:
                    return _bad_amount(name, f"value for segment {segment!r}", value)
        return InputError(f"the values of {name!r} must map segment names to numbers")

    def _from_modifiers(
        self, name: str, base: float, modifiers: Mapping[str, Mapping[str, float]]
    ) -> np.ndarray:
        """In each segment, the base times the modifier of each of its attribute values."""
        if not 0 <= base <= LARGEST_AMOUNT:
            raise _bad_amount(name, "base", base)
        row = np.full(self._size, base, float)
        for attribute, given in modifiers.items():
            if attribute not in self._attributes:
                raise InputError(
                    f"unknown attribute {attribute[:80]!r} in the bid of {name!r}",
                    did_you_mean(attribute, self._attributes)
                    if self._attributes
                    else "Give values.",
                )
            codes, code_of_segment = self._attributes[attribute]
            factors = np.ones(len(codes))
            for value, factor in given.items():
                if value not in codes:
                    raise InputError(
                        f"unknown {attribute} {value[:80]!r} in the bid of {name!r}",
                        did_you_mean(value, codes),
                    )
                if not 0 <= factor <= LARGEST_AMOUNT:
                    raise _bad_amount(name, f"modifier for {attribute} {value!r}", factor)
                factors[codes[value]] = factor
            row *= factors[code_of_segment]
        return row

    def _checked_values(self, names: list[str], rows: list[bytes]) -> np.ndarray:
        # A bytearray keeps the array writable, which is the type that the kernel is compiled for.
        values = np.frombuffer(bytearray().join(rows)).reshape(len(rows), self._size)
        if rows and not (values.min() >= 0 and values.max() <= LARGEST_AMOUNT):
            bidder, segment = np.argwhere(~((values >= 0) & (values <= LARGEST_AMOUNT)))[0]
            what = f"value for segment {self._segments.names[segment]!r}"
            raise _bad_amount(names[bidder], what, float(values[bidder, segment]))
        return values

    def _with_usual_qualities(
        self, qualities: list[float | None], indices: list[int]
    ) -> np.ndarray | None:
        if not any(qualities):
            return None
        usual = self._plan.qualities
        return np.array([given or usual[i] for given, i in zip(qualities, indices, strict=True)])


def check_form(name: str, offer: Offer) -> None:
    by_base = offer.base is not None and offer.values is None
    if not by_base and (offer.values is None or (offer.base, offer.modifiers) != (None, None)):
        raise InputError(
            f"the bid of {name!r} must take one of two forms",
            "Give values by segment, or a base with optional modifiers.",
        )


def _owners(bids: Sequence[Bid]) -> np.ndarray:
    """For each bid, the place of its advertiser's first. No ad may have two bids."""
    seen, first_bids = set(), dict[str, int]()
    for place, bid in enumerate(bids):
        if (bid.advertiser, bid.ad) in seen:
            which = "" if bid.ad is None else f" for ad {bid.ad!r}"
            raise InputError(
                f"advertiser {bid.advertiser!r} bids twice{which}",
                "Send one bid for each, or give each of its bids a different ad.",
            )
        seen.add((bid.advertiser, bid.ad))
        first_bids.setdefault(bid.advertiser, place)
    return np.array([first_bids[bid.advertiser] for bid in bids], np.int64)


def _standing_bid(name: str, standing: Mapping[str, PackedBid]) -> PackedBid:
    if name not in standing:
        raise InputError(
            f"the bid of {name!r} gives no values, and it has no standing bid in force",
            "Give values or a base, or register a standing bid.",
        )
    return standing[name]


def _bad_amount(name: str, what: str, amount: object) -> InputError:
    negative = isinstance(amount, int | float) and amount < 0
    return InputError(
        f"the bid of {name!r} has {'a negative' if negative else 'an unusable'} {what}: "
        f"{amount!r:.40}",
        f"Use a number from 0 to {LARGEST_AMOUNT:g}.",
    )
