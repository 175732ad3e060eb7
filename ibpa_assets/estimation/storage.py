"""Files for what one step of estimation hands to the next, where a table does not suit it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from ibpa_assets.core.archive import Format, Header
from ibpa_assets.estimation.levels.bid_levels import BidLevels
from ibpa_assets.estimation.priors.carryover import Slope
from ibpa_assets.estimation.priors.classes import Classes
from ibpa_assets.estimation.priors.fitting import Pooling
from ibpa_assets.estimation.values.intervals import Floors, IntervalCounts, Intervals, SegmentTotals

_INTERVALS = Format("count of value bounds", 1)
_POOLING = Format("choice of pooling", 2)
_BID_LEVELS = Format("regression of log bids", 1)


def save_intervals(counts: IntervalCounts, path: Path) -> None:
    arrays = {name: np.array(getattr(counts, name)) for name in ("intervals", "floors", "totals")}
    _INTERVALS.write(path, {"largest_bid": counts.largest_bid}, arrays)


def load_intervals(path: Path) -> IntervalCounts:
    header, arrays = _INTERVALS.read(path)
    return IntervalCounts(
        Intervals(*arrays["intervals"]),
        Floors(*arrays["floors"]),
        SegmentTotals(*arrays["totals"]),
        header["largest_bid"],
    )


def save_pooling(pooling: Pooling | None, options: Header, path: Path) -> None:
    """With the `options` that it was chosen under. None stands for one prior for all."""
    if pooling is None:
        _POOLING.write(path, {"options": options}, {})
        return
    classes = pooling.classes
    header = {
        "options": options,
        "gains": list(classes.gains.items()),
        "chosen": classes.chosen,
        "own_gain": classes.own_gain,
        "slope": pooling.slope,
    }
    arrays = {
        "class_of": classes.class_of,
        "own_fits": classes.own_fits,
        "strength": np.array([pooling.strength]),  # JSON has no infinity
        "strength_gains": pooling.strength_gains,
        "prior_of": pooling.prior_of,
        "kept": pooling.kept,
        "noise": pooling.noise,
    }
    _POOLING.write(path, header, arrays)


def load_pooling(path: Path) -> tuple[Pooling | None, Header]:
    header, arrays = _POOLING.read(path)
    if not arrays:
        return None, header["options"]
    classes = Classes(
        class_of=arrays["class_of"],
        own_fits=arrays["own_fits"],
        gains=dict(header["gains"]),
        chosen=header["chosen"],
        own_gain=header["own_gain"],
    )
    pooling = Pooling(
        classes=classes,
        strength=float(arrays["strength"][0]),
        strength_gains=arrays["strength_gains"],
        slope=Slope(*header["slope"]) if header["slope"] else None,
        prior_of=arrays["prior_of"],
        kept=arrays["kept"],
        noise=arrays["noise"],
    )
    return pooling, header["options"]


def save_bid_levels(levels: BidLevels | None, path: Path) -> None:
    parts = vars(levels) if levels else {}
    arrays = {name: part for name, part in parts.items() if isinstance(part, np.ndarray)}
    _BID_LEVELS.write(path, {name: parts[name] for name in parts if name not in arrays}, arrays)


def load_bid_levels(path: Path) -> BidLevels | None:
    header, arrays = _BID_LEVELS.read(path)
    parts: dict[str, Any] = header | arrays
    return BidLevels(**parts) if parts else None
