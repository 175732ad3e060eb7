"""A plan as arrays and JSON."""

from __future__ import annotations

from os import PathLike
from typing import TYPE_CHECKING, Any

from ibpa_assets.archive import Arrays, Format, Header, nest, unnest
from ibpa_assets.auction.disclosure import Blocks
from ibpa_assets.auction.ibpa import LayeredRule
from ibpa_assets.auction.resampled import ResampledRule, Resampling
from ibpa_assets.auction.scalar import ScalarRule, Steps
from ibpa_assets.auction.tariffs import Tariffs
from ibpa_assets.errors import InputError
from ibpa_assets.market.storage import pack_segments, unpack_segments
from ibpa_assets.pricing.menus import Menus

if TYPE_CHECKING:
    from ibpa_assets.auction.plan import Plan

PLAN_FORMAT = Format("plan", 1)


def pack_plan(plan: Plan) -> tuple[Header, Arrays]:
    header: Header = {
        "rule": plan.rule,
        "billing": plan.billing,
        "segments": pack_segments(plan.segments),
        "advertisers": list(plan.names),
        "utility_weight": float(plan.utility_weight),
        "forecast": plan.forecast and list(plan.forecast),
    }
    arrays, engine = {"slot_effects": plan.slot_effects, "qualities": plan.qualities}, plan.engine
    if isinstance(engine, ScalarRule):
        arrays |= nest("blocks", engine.blocks._asdict()) | nest("steps", engine.steps._asdict())
        return header, arrays
    tariffs = engine.tariffs._asdict()
    header["pooled"] = tariffs.pop("pooled")
    arrays |= nest("menus", tariffs.pop("menus")._asdict()) | nest("tariffs", tariffs)
    if isinstance(engine, ResampledRule):
        arrays |= nest("resampling", engine.resampling._asdict())
    return header, arrays


def read_plan(path: str | PathLike[str]) -> dict[str, Any]:
    """The fields of the `Plan` in a file."""
    header, arrays = PLAN_FORMAT.read(path)
    try:
        return {
            "rule": header["rule"],
            "billing": header["billing"],
            "segments": unpack_segments(header["segments"]),
            "slot_effects": arrays["slot_effects"],
            "names": tuple(header["advertisers"]),
            "qualities": arrays["qualities"],
            "engine": _engine(header, arrays),
            "utility_weight": header["utility_weight"],
            "forecast": header["forecast"] and tuple(header["forecast"]),
        }
    except (KeyError, TypeError) as error:
        raise InputError("the file is no complete plan", "Make it again.", path) from error


def _engine(header: Header, arrays: Arrays) -> LayeredRule | ResampledRule | ScalarRule:
    if header["rule"] == "scalar":
        return ScalarRule(Blocks(**unnest("blocks", arrays)), Steps(**unnest("steps", arrays)))
    menus, proportional = Menus(**unnest("menus", arrays)), header["billing"] == "proportional"
    tariffs = Tariffs(menus=menus, pooled=header["pooled"], **unnest("tariffs", arrays))
    if header["rule"] == "resampled":
        return ResampledRule(tariffs, Resampling(**unnest("resampling", arrays)), proportional)
    return LayeredRule(tariffs, header["rule"] == "matched", proportional)
