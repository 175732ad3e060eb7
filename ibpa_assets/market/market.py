"""The market: everything that a mechanism is designed for and scored on."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from ibpa_assets.core.archive import Arrays, Header, digest, nest, unnest
from ibpa_assets.errors import InputError, did_you_mean
from ibpa_assets.market.advertiser import Advertiser
from ibpa_assets.market.contexts import UNSEEN, Contexts, pack_contexts, unpack_contexts
from ibpa_assets.market.distribution import Counts, Distribution
from ibpa_assets.market.pricing_rules import payment_of, pricing_rule
from ibpa_assets.market.prior import Prior
from ibpa_assets.market.segments import Segments
from ibpa_assets.market.storage import (
    MARKET_FORMAT,
    pack_advertisers,
    pack_distributions,
    pack_segments,
    unpack_advertisers,
    unpack_distributions,
    unpack_segments,
)

MOST_COMMON_FACTOR = 3.0
# The fields that are stored only where they differ from these defaults.
_OPTIONAL: dict[str, Any] = {
    "pricing": "gsp",
    "equilibrium": None,
    "doubt": 1.0,
    "price_factor": 1.0,
    "distinct": False,
    "common_factor": 0.0,
    "factor_with_bidders": 0.0,
    "reserve_elasticity": 0.0,
    "open_priors": (),
}


@dataclass(frozen=True, eq=False, repr=False)
class Market:
    """Segments, slot effects, advertisers and who takes part.

    With `bidders`, each auction draws that many advertisers independently in proportion to their
    shares (a population), whatever the segment; one that does not want the segment values it at
    zero. Without it every advertiser bids every time (a roster). `slots` defaults to all of them.
    A bid's quality score is its advertiser's times a draw from `quality_spread`. `reserves` are
    today's per-click reserves by segment, and `newcomer` stands for advertisers not seen before.

    The next six fields describe the logs behind an estimated market. `pricing` is how today's
    auction charges, and `equilibrium` how its bidders play (None when no logs have said).
    `readings` holds the same logs as other plausible valuation rules read them, by name. `doubt`
    scales how far the values may be off: 1 when they are inferred from bids, and less as exact
    values accumulate. `price_factor` is what today's bidders pay, over the threshold payments that
    revenue equivalence predicts. `is_estimated` says that the market came from logs, of bids or of
    decisions, so that its values may be wrong. It is true whenever `equilibrium` is given.
    `open_priors` names the priors whose correlation across segments is only assumed.

    With `distinct`, a population is drawn without replacement, so no advertiser meets itself. All
    values in an auction are multiplied by the level of one of the `contexts`, and by a lognormal
    factor with median 1 that every bidder sees. `common_factor` is the standard deviation of its
    logarithm, and `factor_with_bidders` its normal correlation with the number of bidders. Today's
    reserve is multiplied by both, to the power `reserve_elasticity`.
    """

    segments: Segments
    slot_effects: np.ndarray
    advertisers: tuple[Advertiser, ...]
    bidders: Counts | None = None
    slots: Counts | None = None
    quality_spread: Distribution | None = None
    reserves: tuple[Distribution, ...] | None = None
    newcomer: Advertiser | None = None
    pricing: str = "gsp"
    equilibrium: str | None = None
    readings: Mapping[str, Market] = field(default_factory=dict)
    doubt: float = 1.0
    price_factor: float = 1.0
    is_estimated: bool = False
    distinct: bool = False
    contexts: Contexts | None = None
    common_factor: float = 0.0
    factor_with_bidders: float = 0.0
    reserve_elasticity: float = 0.0
    open_priors: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        effects = np.atleast_1d(np.asarray(self.slot_effects, float))
        object.__setattr__(self, "slot_effects", effects)
        object.__setattr__(self, "advertisers", tuple(self.advertisers))
        ordered = effects.size and (np.diff(effects) <= 0).all()
        if not (ordered and 0 < effects[0] <= 1 and effects[-1] >= 0):
            raise InputError("slot effects must lie between 0 and 1, start above 0 and never rise")
        if not self.advertisers or len({a.name for a in self.advertisers}) != len(self.advertisers):
            raise InputError("a market needs at least one advertiser, and each name only once")
        if any(len(prior.marginals) != len(self.segments) for prior in self.priors):
            raise InputError("each prior needs one distribution for each segment")
        if self.slots and not 1 <= self.slots.values[0] <= self.slots.values[-1] <= len(effects):
            raise InputError(f"slot counts must lie between 1 and {len(effects)}")
        if self.bidders and self.bidders.mean == 0:
            raise InputError("no auction has a bidder")
        if self.quality_spread and not self.bidders:
            raise InputError("quality scores can vary only in a market that gives bidder counts")
        self._check_description_of_logs()
        self._check_levels()

    def _check_levels(self) -> None:
        if not 0 <= self.common_factor <= MOST_COMMON_FACTOR:
            cause = f"common_factor cannot be {self.common_factor}"
            raise InputError(cause, f"Use a standard deviation from 0 to {MOST_COMMON_FACTOR:g}.")
        if not (abs(self.factor_with_bidders) < 1 and 0 <= self.reserve_elasticity < np.inf):
            raise InputError("factor_with_bidders is a correlation, and no elasticity is negative")
        for name in ("common_factor", "factor_with_bidders", "reserve_elasticity"):
            object.__setattr__(self, name, float(getattr(self, name)))
        if (contexts := self.contexts) is None:
            return
        if len(contexts.mixes) and contexts.mixes.shape[1] != len(self.segments):
            raise InputError("each mix of a context needs a share for every segment")
        if contexts.crowds and not self.bidders:
            raise InputError("contexts can differ in their bidders only in a population")

    def _check_description_of_logs(self) -> None:
        rule = pricing_rule(self.pricing)
        payment_of(self.pricing, self.equilibrium or rule.default_equilibrium)  # or raises
        if not 0 <= self.doubt < np.inf:
            raise InputError(f"doubt must be finite and not negative, and {self.doubt} is not")
        if not 0 < self.price_factor < np.inf:
            raise InputError(f"price_factor must be positive, and {self.price_factor} is not")
        object.__setattr__(self, "doubt", float(self.doubt))
        object.__setattr__(self, "price_factor", float(self.price_factor))
        object.__setattr__(self, "is_estimated", bool(self.is_estimated or self.equilibrium))
        object.__setattr__(self, "readings", dict(self.readings))
        object.__setattr__(self, "open_priors", tuple(self.open_priors))
        for name, reading in self.readings.items():
            if not isinstance(reading, Market) or reading.segments.names != self.segments.names:
                raise InputError(f"the reading {name!r} must be a market with the same segments")

    def __repr__(self) -> str:
        bidders = self.bidder_counts.mean
        auction = self.pricing + (f", {self.equilibrium} equilibrium" if self.equilibrium else "")
        lines = {
            "segments": f"{len(self.segments):,}",
            "advertisers": f"{len(self.advertisers):,}",
            "contexts": f"{len(self.contexts):,}" if self.contexts is not None else "",
            "common factor": f"{self.common_factor:.2g}" if self.common_factor else "",
            "distinct priors": f"{len(self.priors):,}",
            "bidders per auction": f"{bidders:.3g} on average" if self.bidders else "all",
            "slots per auction": f"{self.slot_counts.mean:.3g} on average",
            "today's auction": auction + (", with reserves" if self.reserves else ""),
            "other readings": ", ".join(self.readings),
            "budgets": sum(a.budget is not None for a in self.advertisers),
            "return targets": sum(a.target_roas is not None for a in self.advertisers),
        }
        return "\n".join(["Market", *(f"  {key:<21}{text}" for key, text in lines.items() if text)])

    @property
    def everyone(self) -> tuple[Advertiser, ...]:
        """The advertisers, and then the newcomer if there is one."""
        return self.advertisers + ((self.newcomer,) if self.newcomer else ())

    @cached_property
    def priors(self) -> tuple[Prior, ...]:
        """The distinct priors. Each needs one revenue curve."""
        distinct: dict[str, Prior] = {}
        for advertiser in self.everyone:
            distinct.setdefault(advertiser.prior.fingerprint, advertiser.prior)
        return tuple(distinct.values())

    @cached_property
    def prior_index(self) -> np.ndarray:
        """For each of `everyone`, its place in `priors`."""
        place = {prior.fingerprint: i for i, prior in enumerate(self.priors)}
        return np.array([place[a.prior.fingerprint] for a in self.everyone])

    @cached_property
    def advertiser_index(self) -> dict[str, int]:
        return {advertiser.name: place for place, advertiser in enumerate(self.advertisers)}

    @cached_property
    def scales(self) -> np.ndarray:
        return np.array([a.scale for a in self.everyone], float)

    @cached_property
    def qualities(self) -> np.ndarray:
        return np.array([a.quality for a in self.everyone], float)

    @cached_property
    def shares(self) -> np.ndarray:
        """For each of `advertisers`, the chance that a bid is its own."""
        shares = np.array([a.share if self.bidders else 1.0 for a in self.advertisers])
        return shares / shares.sum()

    @property
    def bidder_counts(self) -> Counts:
        return self.bidders or Counts.of({len(self.advertisers): 1.0})

    @property
    def slot_counts(self) -> Counts:
        return self.slots or Counts.of({len(self.slot_effects): 1.0})

    @property
    def reserves_vary(self) -> bool:
        """Whether auctions of one segment differ in their reserve, so that each brings its own."""
        spread = any(each.lower[0] != each.upper[-1] for each in self.reserves or ())
        return spread or self.reserve_elasticity > 0

    @property
    def lowest_reserves(self) -> np.ndarray:
        """Per click. Reserves that follow the value level have no floor. Shape [segments]."""
        if not self.reserves or self.reserve_elasticity:
            return np.zeros(len(self.segments))
        return np.array([each.lower[0] for each in self.reserves])

    @property
    def has_levels(self) -> bool:
        """Whether auctions differ in the level of all their values."""
        return self.contexts is not None or self.common_factor > 0

    @property
    def unknown_level(self) -> float:
        """The standard deviation of an auction's log level, given a context that the logs saw."""
        if self.contexts is None or not (stakes := self.contexts.stakes[:UNSEEN]).any():
            return self.common_factor
        variance = np.average(self.contexts.errors[:UNSEEN] ** 2, weights=stakes)
        return float(np.sqrt(self.common_factor**2 + variance))

    def in_context(self, place: int) -> Market:
        """One context as a market of its own, in units of its level.

        What is not known of that level joins the common factor.
        """
        assert self.contexts is not None
        contexts, level = self.contexts, float(self.contexts.levels[place])
        shares = [*contexts.mixes, self.segments.probabilities][contexts.mix_of[place]]
        unit = level ** (self.reserve_elasticity - 1)
        return replace(
            self,
            segments=replace(self.segments, probabilities=shares),
            bidders=[*contexts.crowds, self.bidders][contexts.crowd_of[place]],
            reserves=self.reserves and tuple(each.scaled(unit) for each in self.reserves),
            contexts=None,
            common_factor=np.hypot(self.common_factor, contexts.errors[place]),
            readings={},
        )

    def without_contexts(self) -> Market:
        """A typical context, of level 1, with the bidders and the segments of all together."""
        if self.contexts is None:
            return self
        readings = {name: each.without_contexts() for name, each in self.readings.items()}
        return replace(self, contexts=None, common_factor=self.unknown_level, readings=readings)

    def with_bidders(self, change: Callable[[Counts], Counts]) -> Market:
        """The same population with `change` made to its number of bidders, in every context."""
        contexts = self.contexts
        if contexts is not None:
            contexts = replace(contexts, crowds=tuple(map(change, contexts.crowds)))
        return replace(self, bidders=self.bidders and change(self.bidders), contexts=contexts)

    def with_priors(self, priors: Sequence[Prior], **changes: Any) -> Market:
        """The same market with each of `self.priors` replaced."""
        moved = [
            replace(a, prior=priors[i])
            for a, i in zip(self.everyone, self.prior_index, strict=True)
        ]
        return replace(
            self,
            advertisers=tuple(moved[: len(self.advertisers)]),
            newcomer=moved[-1] if self.newcomer else None,
            **changes,
        )

    def with_correlation(self, correlation: float) -> Market:
        return self.with_priors([replace(p, correlation=correlation) for p in self.priors])

    @property
    def has_budgets(self) -> bool:
        """Whether any advertiser has a budget or a return target."""
        return any(a.budget is not None or a.target_roas is not None for a in self.advertisers)

    def with_budgets(
        self,
        daily_budgets: Mapping[str, float] | None = None,
        target_roas: Mapping[str, float] | None = None,
        *,
        daily_auctions: float | None = None,
    ) -> Market:
        """The same market with these budgets and return targets, by name, and no others.

        Args:
            daily_budgets: Money a day, in the unit of the values. A pandas Series will do.
            target_roas: The least value that an autobidder must win for each unit of spend.
            daily_auctions: Auctions a day in all of the traffic, those without a bid included.
                Budgets need it.
        """
        budgets = {} if daily_budgets is None else _by_advertiser(daily_budgets, self)
        targets = {} if target_roas is None else _by_advertiser(target_roas, self)
        if budgets:
            if daily_auctions is None or not 0 < daily_auctions < np.inf:
                raise InputError("daily budgets need a positive number of daily_auctions")
            budgets = {name: budget / daily_auctions for name, budget in budgets.items()}
        advertisers = tuple(
            replace(a, budget=budgets.get(a.name), target_roas=targets.get(a.name))
            for a in self.advertisers
        )
        return replace(self, advertisers=advertisers)

    @cached_property
    def fingerprint(self) -> str:
        return digest(*pack_market(self))[:16]

    def save(self, path: str | PathLike[str]) -> None:
        header, arrays = pack_market(self)
        if self.is_estimated and not self.equilibrium:  # it is no part of the fingerprint
            header["is_estimated"] = True
        MARKET_FORMAT.write(path, header, arrays)

    @staticmethod
    def load(path: str | PathLike[str]) -> Market:
        """Read what `save` wrote. For a market file in TOML, use `read_market`."""
        return unpack_market(*MARKET_FORMAT.read(path))


def _by_advertiser(amounts: Mapping[str, float], market: Market) -> dict[str, float]:
    """`amounts` as a dictionary, if it names only the market's advertisers, and each once."""
    known = dict.fromkeys(advertiser.name for advertiser in market.advertisers)
    checked: dict[str, float] = {}
    for name, amount in amounts.items():
        if name not in known:
            remedy = did_you_mean(str(name), known)
            raise InputError(f"the market has no advertiser {name!r}", remedy)
        if name in checked:
            raise InputError(f"advertiser {name!r} is listed twice", "Keep one.")
        checked[name] = float(amount)
    return checked


def pack_market(market: Market) -> tuple[Header, Arrays]:
    header, arrays = pack_advertisers(market.everyone, market.priors, market.prior_index)
    header["segments"] = pack_segments(market.segments)
    header["newcomer"] = market.newcomer is not None
    arrays["slot_effects"] = market.slot_effects
    arrays |= nest("reserves", pack_distributions(market.reserves or ()))
    spread = [market.quality_spread] if market.quality_spread else []
    arrays |= nest("quality_spread", pack_distributions(spread))
    for name, counts in (("bidders", market.bidders), ("slots", market.slots)):
        if counts:
            arrays[name] = np.array([counts.values, counts.probabilities])
    for key, default in _OPTIONAL.items():
        if getattr(market, key) != default:
            header[key] = getattr(market, key)
    if market.contexts is not None:
        header["contexts"], context_arrays = pack_contexts(market.contexts)
        arrays |= nest("contexts", context_arrays)
    for number, (name, reading) in enumerate(market.readings.items()):
        reading_header, reading_arrays = pack_market(reading)
        header.setdefault("readings", []).append([name, reading_header])
        arrays |= nest(f"readings/{number}", reading_arrays)
    return header, arrays


def unpack_market(header: Header, arrays: Arrays) -> Market:
    advertisers = unpack_advertisers(header, arrays)
    newcomer = advertisers.pop() if header["newcomer"] else None
    counts: dict[str, Any] = {k: Counts(*arrays[k]) for k in ("bidders", "slots") if k in arrays}
    contexts = header.get("contexts")
    return Market(
        unpack_segments(header["segments"]),
        arrays["slot_effects"],
        tuple(advertisers),
        quality_spread=next(iter(unpack_distributions(unnest("quality_spread", arrays))), None),
        reserves=unpack_distributions(unnest("reserves", arrays)) or None,
        newcomer=newcomer,
        contexts=contexts and unpack_contexts(contexts, unnest("contexts", arrays)),
        is_estimated=header.get("is_estimated", False),
        readings={
            name: unpack_market(reading, unnest(f"readings/{number}", arrays))
            for number, (name, reading) in enumerate(header.get("readings", []))
        },
        **{key: header.get(key, default) for key, default in _OPTIONAL.items()},
        **counts,
    )
