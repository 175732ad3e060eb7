"""The format of a plan's file, and each kind of engine as arrays and JSON.

Version 2 holds:

    header  mechanism, rule, billing, segments, advertisers, utility_weight, forecast, and
            engine: its `kind`, beside whatever that kind keeps
    arrays  slot_effects, qualities, and the engine's own under engine/

A plan for many contexts also has `contexts` in its header, and arrays under contexts/. A matched
engine with open prices has the keys `bar` and `crowd` and arrays under open/, and a scalar one that
goes on above its top step has the key `open_ended`.

A reader refuses, by name, any kind, key or array that it would not write back. So the format grows
without a new version, in two ways: by an entry in `_ENGINE_KINDS`, and by a key or array that is
written only for the plans that use it. Other plans then keep their hashes, and an older reader
never runs a plan without a part of it. An engine's header and arrays stand alone, so one engine can
hold others.

Version 1 names no mechanism, and has the engine's keys and arrays at the top. A plan's hash is that
of its stored content, so a plan from a version 1 file is saved as version 1 again.

The field names of an engine's tables, such as `Tariffs` and `Menus`, are the names of the arrays
in the file, so renaming one needs a new version of the format.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from functools import partial
from typing import Any, NamedTuple

from ibpa_assets.auction.disclosure import Blocks
from ibpa_assets.auction.entry_fee import FeeRule, FeeTable
from ibpa_assets.auction.ibpa import LayeredRule
from ibpa_assets.auction.open_prices import OpenPrices
from ibpa_assets.auction.position import PositionRule
from ibpa_assets.auction.resampled import ResampledRule, Resampling
from ibpa_assets.auction.rival_levels import LevelTable
from ibpa_assets.auction.scalar import ScalarRule, Steps
from ibpa_assets.auction.tariffs import Tariffs
from ibpa_assets.core.archive import Arrays, Content, Format, Header, nest, unnest
from ibpa_assets.errors import InputError
from ibpa_assets.market.pricing_rules import PRICING_RULES
from ibpa_assets.pricing.menus import Menus

# The tables and the kernel that settle a plan's auctions.
Engine = LayeredRule | ResampledRule | ScalarRule | PositionRule | FeeRule

_FEE_TERMS = ("share", "reserve", "level_spread")
_UPGRADE = "Upgrade ibpa if a later release wrote it, or else make the plan again."


def _from_version_1(header: Header, arrays: Arrays) -> Content:
    engine = header | {"kind": header["rule"]}
    return header | {"mechanism": None, "engine": engine}, arrays | nest("engine", arrays)


def as_version_1(header: Header, arrays: Arrays) -> Content:
    """The content of version 2 in the layout of version 1."""
    own = {key: value for key, value in header.items() if key not in ("mechanism", "engine")}
    engine = {key: value for key, value in header["engine"].items() if key != "kind"}
    return own | engine, {name.removeprefix("engine/"): array for name, array in arrays.items()}


PLAN_FORMAT = Format("plan", 2, {1: _from_version_1})
TODAYS_PLAN = "today.ibpa"  # which a run publishes beside its plan, and a server looks for there


def pack_engine(engine: Engine) -> Content:
    name = next(name for name, kind in _ENGINE_KINDS.items() if kind.holds(engine))
    header, arrays = _ENGINE_KINDS[name].pack(engine)
    return {"kind": name} | header, arrays


def unpack_engine(header: Header, arrays: Arrays, billing: str) -> Engine:
    """The engine of what `pack_engine` gave."""
    require_known("kind of engine", header["kind"], _ENGINE_KINDS)
    return _ENGINE_KINDS[header["kind"]].unpack(header, arrays, billing == "proportional")


def require_known(what: str, value: object, known: Collection[str]) -> None:
    if not isinstance(value, str) or value not in known:
        raise InputError(f"the plan has an unknown {what}, {value!r:.80}", _UPGRADE)


def require_all_read(stored: Content, rewritten: Content) -> None:
    """Refuse whatever a file holds that its plan would not write again."""
    (header, arrays), (known_header, known_arrays) = stored, rewritten
    for key in _unknown_keys(header, known_header):
        raise InputError(f"the plan has an unknown header key, {key!r:.80}", _UPGRADE)
    for name in arrays:
        require_known("array", name, known_arrays)


def _unknown_keys(stored: Header, known: Header) -> Iterator[str]:
    for key, value in stored.items():
        if key not in known:
            yield key
        elif isinstance(value, dict) and isinstance(known[key], dict):
            yield from (f"{key}.{inner}" for inner in _unknown_keys(value, known[key]))


def _pack_tariffs(engine: LayeredRule | ResampledRule) -> Content:
    tariffs = engine.tariffs._asdict()
    header = {"pooled": tariffs.pop("pooled")}
    return header, nest("menus", tariffs.pop("menus")._asdict()) | nest("tariffs", tariffs)


def _unpack_tariffs(header: Header, arrays: Arrays) -> Tariffs:
    menus = _table(Menus, "menus", arrays)
    return _table(Tariffs, "tariffs", arrays, menus=menus, pooled=header["pooled"])


def _pack_layered(engine: LayeredRule) -> Content:
    header, arrays = _pack_tariffs(engine)
    if engine.open_prices is None:
        return header, arrays
    tables = engine.open_prices._asdict()
    return header | {key: tables.pop(key) for key in ("bar", "crowd")}, arrays | nest(
        "open", tables
    )


def _unpack_layered(header: Header, arrays: Arrays, proportional: bool, matched: bool) -> Engine:
    open_prices = None
    if matched and "bar" in header:
        bar, crowd = float(header["bar"]), int(header["crowd"])
        open_prices = _table(OpenPrices, "open", arrays, bar=bar, crowd=crowd)
    return LayeredRule(_unpack_tariffs(header, arrays), matched, proportional, open_prices)


def _pack_resampled(engine: ResampledRule) -> Content:
    header, arrays = _pack_tariffs(engine)
    return header, arrays | nest("resampling", engine.resampling._asdict())


def _unpack_resampled(header: Header, arrays: Arrays, proportional: bool) -> Engine:
    resampling = _table(Resampling, "resampling", arrays)
    return ResampledRule(_unpack_tariffs(header, arrays), resampling, proportional)


def _pack_scalar(engine: ScalarRule) -> Content:
    header = {"open_ended": True} if engine.open_ended else {}
    return header, nest("blocks", engine.blocks._asdict()) | nest("steps", engine.steps._asdict())


def _unpack_scalar(header: Header, arrays: Arrays, proportional: bool) -> Engine:
    tables = _table(Blocks, "blocks", arrays), _table(Steps, "steps", arrays)
    return ScalarRule(*tables, open_ended=header.get("open_ended") is True)


def _pack_fee(engine: FeeRule) -> Content:
    header = {name: float(getattr(engine, name)) for name in _FEE_TERMS}
    return header, nest("table", engine.table._asdict()) | nest("levels", engine.levels._asdict())


def _unpack_fee(header: Header, arrays: Arrays, proportional: bool) -> Engine:
    tables = _table(FeeTable, "table", arrays), _table(LevelTable, "levels", arrays)
    share, reserve, level_spread = (header[name] for name in _FEE_TERMS)
    return FeeRule(*tables, share, reserve, level_spread, proportional)


def _is_position(engine: Engine, pricing: str) -> bool:
    return isinstance(engine, PositionRule) and engine.pricing == pricing


def _pack_position(engine: PositionRule) -> Content:
    return {}, {"reserves": engine.reserves}


def _unpack_position(header: Header, arrays: Arrays, proportional: bool) -> Engine:
    return PositionRule(arrays["reserves"], header["kind"])


def _table(table: Any, prefix: str, arrays: Arrays, **others: object) -> Any:
    """A named tuple of the arrays under `prefix`. `require_all_read` refuses any left over."""
    fields = unnest(prefix, arrays) | others
    return table(*(fields[name] for name in table._fields))


class _EngineKind(NamedTuple):
    """`unpack` takes what `pack` gave, and whether the billing is proportional."""

    holds: Callable[[Engine], bool]
    pack: Callable[[Any], Content]
    unpack: Callable[[Header, Arrays, bool], Engine]


_ENGINE_KINDS = {
    "matched": _EngineKind(
        lambda engine: isinstance(engine, LayeredRule) and engine.matched,
        _pack_layered,
        partial(_unpack_layered, matched=True),
    ),
    "published": _EngineKind(
        lambda engine: isinstance(engine, LayeredRule) and not engine.matched,
        _pack_layered,
        partial(_unpack_layered, matched=False),
    ),
    "resampled": _EngineKind(
        lambda engine: isinstance(engine, ResampledRule), _pack_resampled, _unpack_resampled
    ),
    "scalar": _EngineKind(
        lambda engine: isinstance(engine, ScalarRule), _pack_scalar, _unpack_scalar
    ),
    "vcg-fee": _EngineKind(lambda engine: isinstance(engine, FeeRule), _pack_fee, _unpack_fee),
    **{
        name: _EngineKind(partial(_is_position, pricing=name), _pack_position, _unpack_position)
        for name in PRICING_RULES
    },
}
