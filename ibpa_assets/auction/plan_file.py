"""A whole plan as arrays and JSON. `storage` describes the format, and packs the engines."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ibpa_assets.auction.interim_allocation import Forecast
from ibpa_assets.auction.mechanisms import BILLINGS, MECHANISM_TABLE, RULES
from ibpa_assets.auction.routing import pack_routing, unpack_routing
from ibpa_assets.auction.storage import as_version_1, pack_engine, require_known, unpack_engine
from ibpa_assets.core.archive import Arrays, Content, Header, nest, unnest
from ibpa_assets.errors import InputError
from ibpa_assets.market.pricing_rules import PRICING_RULES
from ibpa_assets.market.storage import pack_segments, unpack_segments

if TYPE_CHECKING:
    from ibpa_assets.auction.plan import Plan


def pack_plan(plan: Plan) -> Content:
    """In the plan's own version of the format."""
    engine_header, engine_arrays = pack_engine(plan.engine)
    header = {
        "mechanism": plan.mechanism,
        "rule": plan.rule,
        "billing": plan.billing,
        "segments": pack_segments(plan.segments),
        "advertisers": list(plan.names),
        "utility_weight": float(plan.utility_weight),
        "forecast": plan.forecast and list(plan.forecast),
        "engine": engine_header,
    }
    arrays = {"slot_effects": plan.slot_effects, "qualities": plan.qualities}
    arrays |= nest("engine", engine_arrays)
    if plan.currency is not None:
        header["currency"] = plan.currency
    if plan.contexts is not None:
        header["contexts"], context_arrays = pack_routing(plan.contexts)
        arrays |= nest("contexts", context_arrays)
    return as_version_1(header, arrays) if plan.format_version == 1 else (header, arrays)


def plan_fields(version: int, header: Header, arrays: Arrays) -> dict[str, Any]:
    """The arguments of `Plan`, from content that was stored in `version` and has been migrated."""
    rule, billing = header["rule"], header["billing"]
    require_known("rule", rule, (*RULES, *PRICING_RULES))
    require_known("billing", billing, BILLINGS)
    if version > 1:
        require_known("mechanism", header["mechanism"], MECHANISM_TABLE)
    engine = unpack_engine(header["engine"], unnest("engine", arrays), billing)
    if (kind := header["engine"]["kind"]) != rule:
        raise InputError(f"the plan states the {rule} rule, but has a {kind} engine")
    routing = None
    if "contexts" in header:
        routing = unpack_routing(header["contexts"], unnest("contexts", arrays))
    return {
        "rule": rule,
        "billing": billing,
        "segments": unpack_segments(header["segments"]),
        "slot_effects": arrays["slot_effects"],
        "names": tuple(header["advertisers"]),
        "qualities": arrays["qualities"],
        "engine": engine,
        "utility_weight": header["utility_weight"],
        "forecast": header["forecast"] and Forecast(*header["forecast"]),
        "mechanism": header["mechanism"],
        "contexts": routing,
        "currency": header.get("currency"),
    }
