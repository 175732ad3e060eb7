"""The market file: a whole market, written by hand in TOML."""

from __future__ import annotations

import hashlib
from dataclasses import replace
from os import PathLike

import numpy as np

from ibpa_assets.core.text import read_toml
from ibpa_assets.errors import did_you_mean
from ibpa_assets.market import file_values
from ibpa_assets.market.advertiser import Advertiser
from ibpa_assets.market.distribution import Counts, Distribution
from ibpa_assets.market.file_entry import Entry
from ibpa_assets.market.file_segments import by_segment, read_segments
from ibpa_assets.market.market import MOST_COMMON_FACTOR, Market
from ibpa_assets.market.pricing_rules import PRICING_RULES
from ibpa_assets.market.prior import Prior
from ibpa_assets.market.segments import Segments

MOST_SLOTS = 100
MOST_BIDDERS = 2_000
MOST_ADVERTISERS = 100_000
MOST_MARGINALS = 1_000_000

_SETTINGS = (
    "slot_effects",
    "bidders",
    "slots",
    "attributes",
    "newcomer",
    "pricing",
    "daily_auctions",
    "common_factor",
)
_TABLES = ("segments", "click_effects", "advertisers")
_ADVERTISER_KEYS = (
    "name",
    "count",
    "quality",
    "correlation",
    "values",
    "by_segment",
    "daily_budget",
    "target_roas",
)
_ADVERTISER = '[[advertisers]], and under it name = "acme"'


def read_market(path: str | PathLike[str]) -> Market:
    """Read a market file. Anything wrong with it raises `InputError` with the line."""
    source = read_toml(path)
    file = Entry(source.data, (), source)
    file.table("", _SETTINGS + _TABLES)
    _refuse_misplaced_settings(file)
    slot_effects = _slot_effects(file.require("slot_effects", "slot_effects = [1.0, 0.6]"))
    segments = read_segments(file)
    table = file.require("advertisers", _ADVERTISER)
    blocks = table.items(_ADVERTISER, MOST_MARGINALS // len(segments))
    daily_auctions = file["daily_auctions"].positive() if "daily_auctions" in file else None
    kinds = _share_priors([_advertiser(block, segments, daily_auctions) for block in blocks])
    if not any(kind.prior.means.any() for kind in kinds):
        raise table.error("every value is 0", "Give an advertiser a positive value somewhere.")
    advertisers = _copies(blocks, kinds)
    if "bidders" not in file and len(advertisers) > MOST_BIDDERS:
        raise table.error(
            f"{len(advertisers):,} advertisers would bid in every auction",
            f"Use at most {MOST_BIDDERS:,}, or draw some of them with bidders = 20.",
        )
    return Market(
        segments,
        slot_effects,
        advertisers,
        bidders=_counts(file["bidders"], 0, MOST_BIDDERS) if "bidders" in file else None,
        slots=_counts(file["slots"], 1, len(slot_effects)) if "slots" in file else None,
        newcomer=_newcomer(file["newcomer"], kinds) if "newcomer" in file else None,
        pricing=_pricing(file["pricing"]) if "pricing" in file else "gsp",
        common_factor=_common_factor(file),
    )


def _common_factor(file: Entry) -> float:
    return file["common_factor"].number(0, MOST_COMMON_FACTOR) if "common_factor" in file else 0.0


def _refuse_misplaced_settings(file: Entry) -> None:
    """TOML files a key under the last [heading], wherever its writer meant it to go."""
    tables = [file[name] for name in _TABLES if name in file]
    for table in list(tables):
        if isinstance(table.value, list):
            tables += [table[position] for position in range(len(table.value))]
    for table in (table for table in tables if isinstance(table.value, dict)):
        for key in (key for key in _SETTINGS if key in table):
            value = table.value[key]
            could_be_segment = table.keys[0] != "advertisers" and isinstance(value, float)
            if not could_be_segment:
                raise table[key].error(
                    f"{key} stands under a heading, so it counts as part of {table.label}",
                    "Move it to the top of the file, above the first [heading].",
                )


def _pricing(entry: Entry) -> str:
    if entry.name() not in PRICING_RULES:
        remedy = did_you_mean(entry.name(), PRICING_RULES)
        raise entry.error(f"there is no pricing {entry.value!r}", remedy)
    return entry.name()


def _slot_effects(entry: Entry) -> np.ndarray:
    items = entry.items("slot_effects = [1.0, 0.6]", MOST_SLOTS)
    effects = np.array([item.number() for item in items])
    items[0].positive()
    if effects.max() > 1:
        raise entry.error(
            f"a slot effect of {effects.max():g} is above 1",
            "Give each slot's clicks as a share of the top slot's, as in [1.0, 0.6].",
        )
    for slot in np.flatnonzero(np.diff(effects) > 0) + 1:
        raise items[slot].error(
            f"slot {slot + 1} has a higher effect than slot {slot}", "List the best slot first."
        )
    return effects


def _counts(entry: Entry, least: int, most: int) -> Counts:
    """A whole number, or a table from whole numbers to their probabilities."""
    example = f"{entry.label} = {{ 1 = 0.5, 2 = 0.5 }}"
    if isinstance(entry.value, int | float):
        return Counts.of({entry.whole(1, most): 1.0})
    shares: dict[int, float] = {}
    for key, item in entry.table(example).items():
        count = int(key) if key.isascii() and key.isdigit() and len(key) < 10 else -1
        if not least <= count <= most or count in shares or isinstance(item.value, dict):
            raise item.error(
                f"the keys of {entry.label} must be distinct whole numbers from {least} to "
                f"{most:,}, and {key[:80]!r} is not",
                f"Write it as in: {example}",
            )
        shares[count] = item.number()
    entry.check_sum(list(shares.values()))
    if not any(count * share for count, share in shares.items()):
        raise entry.error("no auction has a bidder", f"Write it as in: {example}")
    return Counts.of(shares)


def _advertiser(block: Entry, segments: Segments, daily_auctions: float | None) -> Advertiser:
    block.table(_ADVERTISER, _ADVERTISER_KEYS)
    name = block.require("name", 'name = "acme"').name()
    least = -1 / max(len(segments) - 1, 1)
    correlation = block["correlation"].number(least, 1) if "correlation" in block else 0.0
    quality = block["quality"].positive() if "quality" in block else 1.0
    return Advertiser(
        name,
        Prior(_marginals(block, segments), correlation, name),
        quality=quality,
        budget=_budget(block["daily_budget"], daily_auctions) if "daily_budget" in block else None,
        target_roas=block["target_roas"].positive() if "target_roas" in block else None,
    )


def _budget(entry: Entry, daily_auctions: float | None) -> float:
    """Money a day, as money per auction."""
    if daily_auctions is None:
        raise entry.error(
            "a daily_budget needs the number of auctions in a day",
            "Add it at the top of the file, as in: daily_auctions = 100000",
        )
    return entry.number() / daily_auctions


def _marginals(block: Entry, segments: Segments) -> tuple[Distribution, ...]:
    marginals = {}
    if "values" in block:
        marginals = dict.fromkeys(segments.names, file_values.read_values(block["values"]))
    if "by_segment" in block:
        example = "by_segment.desktop = { points = [1, 2] }"
        overrides = by_segment(block["by_segment"], segments.index, example)
        marginals |= {name: file_values.read_values(entry) for name, entry in overrides.items()}
    for name in segments.names:
        if name not in marginals:
            raise block.error(
                f"advertiser {block.value['name']!r} has no values for segment {name!r}",
                f"Add {file_values.EXAMPLE}, or values = 0 if it wants only what by_segment lists.",
            )
    return tuple(marginals[name] for name in segments.names)


def _share_priors(advertisers: list[Advertiser]) -> list[Advertiser]:
    """Give priors that differ only by a scale the first one's prior, so that one fit serves all."""
    first: dict[tuple[float, bytes], tuple[Prior, float]] = {}
    shared = []
    for advertiser in advertisers:
        prior = advertiser.prior
        top_value = float(max(marginal.upper[-1] for marginal in prior.marginals)) or 1.0
        key = (prior.correlation, _shape(prior, top_value))
        prior, unit = first.setdefault(key, (prior, top_value))
        shared.append(replace(advertiser, prior=prior, scale=top_value / unit))
    return shared


def _shape(prior: Prior, top_value: float) -> bytes:
    """Equal for priors that agree to about seven digits once each is divided by its top value."""
    digests = {}
    for marginal in set(prior.marginals):
        pieces = [marginal.lower / top_value, marginal.upper / top_value, marginal.mass]
        digests[marginal] = hashlib.sha256(np.array(pieces, np.float32).tobytes()).digest()
    return b"".join(digests[marginal] for marginal in prior.marginals)


def _copies(blocks: list[Entry], kinds: list[Advertiser]) -> tuple[Advertiser, ...]:
    advertisers: dict[str, Advertiser] = {}
    seen: set[str] = set()
    for block, kind in zip(blocks, kinds, strict=True):
        names = [kind.name]
        if "count" in block:
            count = block["count"].whole(1, MOST_ADVERTISERS)
            names = [f"{kind.name}-{number + 1}" for number in range(count)]
        for name in {kind.name, *names} & seen:
            raise block["name"].error(
                f"there is already an advertiser named {name!r}",
                "Rename one, or use count for identical advertisers.",
            )
        seen.update([kind.name, *names])
        block.limit(len(advertisers) + len(names), MOST_ADVERTISERS, "names")
        advertisers |= {name: replace(kind, name=name) for name in names}
    return tuple(advertisers.values())


def _newcomer(entry: Entry, kinds: list[Advertiser]) -> Advertiser:
    by_name = {kind.name: kind for kind in kinds}
    if entry.name() not in by_name:
        raise entry.error(
            f"newcomer names {entry.value!r}, which is not among the advertisers",
            did_you_mean(entry.value, by_name),
        )
    return replace(by_name[entry.name()], name="(newcomer)", budget=None, target_roas=None)
