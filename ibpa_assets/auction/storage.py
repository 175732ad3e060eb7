"""The format of a plan's file, and a plan's engine as arrays and JSON.

The field names of `Tariffs`, `Menus`, `Blocks`, `Steps` and `Resampling` are the names of the
arrays in the file, so renaming one needs a new version of the format.
"""

from __future__ import annotations

from ibpa_assets.auction.disclosure import Blocks
from ibpa_assets.auction.ibpa import LayeredRule
from ibpa_assets.auction.resampled import ResampledRule, Resampling
from ibpa_assets.auction.scalar import ScalarRule, Steps
from ibpa_assets.auction.tariffs import Tariffs
from ibpa_assets.core.archive import Arrays, Format, Header, nest, unnest
from ibpa_assets.pricing.menus import Menus

PLAN_FORMAT = Format("plan", 1)

# The tables and the kernel that settle a plan's auctions.
Engine = LayeredRule | ResampledRule | ScalarRule


def pack_engine(engine: Engine) -> tuple[Header, Arrays]:
    if isinstance(engine, ScalarRule):
        return {}, nest("blocks", engine.blocks._asdict()) | nest("steps", engine.steps._asdict())
    tariffs = engine.tariffs._asdict()
    header = {"pooled": tariffs.pop("pooled")}
    arrays = nest("menus", tariffs.pop("menus")._asdict()) | nest("tariffs", tariffs)
    if isinstance(engine, ResampledRule):
        arrays |= nest("resampling", engine.resampling._asdict())
    return header, arrays


def unpack_engine(header: Header, arrays: Arrays) -> Engine:
    """The engine of a whole plan's header and arrays."""
    if header["rule"] == "scalar":
        return ScalarRule(Blocks(**unnest("blocks", arrays)), Steps(**unnest("steps", arrays)))
    menus, proportional = Menus(**unnest("menus", arrays)), header["billing"] == "proportional"
    tariffs = Tariffs(menus=menus, pooled=header["pooled"], **unnest("tariffs", arrays))
    if header["rule"] == "resampled":
        return ResampledRule(tariffs, Resampling(**unnest("resampling", arrays)), proportional)
    return LayeredRule(tariffs, header["rule"] == "matched", proportional)
