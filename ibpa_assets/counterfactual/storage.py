"""A designed mechanism in a file: a plan as itself, and a position auction as arrays and JSON."""

from __future__ import annotations

from os import PathLike

from ibpa_assets.auction import Gsp, Plan
from ibpa_assets.auction.batch import Mechanism
from ibpa_assets.auction.disclosure import Blocks
from ibpa_assets.auction.mechanisms import Family
from ibpa_assets.core.archive import Format, nest, unnest

_POSITION_AUCTION = Format("position auction", 1)
_RULES = ("equilibrium", "per_click", "pricing", "price_factor", "keeps_own")


def save_mechanism(mechanism: Mechanism, path: str | PathLike[str]) -> None:
    """Write a `Plan` or a `Gsp`. IBPA that is split by partitions has no file format."""
    if isinstance(mechanism, Plan):
        mechanism.save(path)
        return
    if not isinstance(mechanism, Gsp):
        raise TypeError(f"a {type(mechanism).__name__} cannot be stored")
    arrays = nest("blocks", mechanism.blocks._asdict()) | {"slot_effects": mechanism.slot_effects}
    for name in ("reserves", "levels"):
        if getattr(mechanism, name) is not None:
            arrays[name] = getattr(mechanism, name)
    _POSITION_AUCTION.write(path, {name: getattr(mechanism, name) for name in _RULES}, arrays)


def load_mechanism(path: str | PathLike[str], family: Family) -> Plan | Gsp:
    """Read what `save_mechanism` wrote for a mechanism of this family."""
    if family != "position":
        return Plan.load(path)
    rules, arrays = _POSITION_AUCTION.read(path)
    return Gsp(
        blocks=Blocks(**unnest("blocks", arrays)),
        slot_effects=arrays["slot_effects"],
        reserves=arrays.get("reserves"),
        levels=arrays.get("levels"),
        **rules,
    )
