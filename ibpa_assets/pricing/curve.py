"""A fitted revenue curve with its menus, and the file that keeps it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ibpa_assets.archive import Arrays, Format, nest, unnest
from ibpa_assets.pricing.groups import Groups
from ibpa_assets.pricing.ladder import Ladder
from ibpa_assets.pricing.menus import Menus, describe
from ibpa_assets.pricing.settings import CurveSettings

_FORMAT = Format("revenue curve", 1)


@dataclass(frozen=True, eq=False)
class RevenueCurve:
    """The most that can be earned per impression from a bidder served with chance at most `q`.

    One prior's curve is per unit of scale and quality. A population's is per bidder drawn, with
    both included. Under matched caps, `nested` holds the ladders open to the matched rule.
    """

    ladder: Ladder
    nested: tuple[Ladder, ...]
    groups: Groups
    caps: str
    settings: CurveSettings
    seed: int
    fingerprint: str
    convergence: list[dict[str, Any]]
    seconds: float

    @property
    def q(self) -> np.ndarray:
        inside = np.append(0.0, self.ladder.q)
        return inside if inside[-1] >= 1 else np.append(inside, 1.0)

    @property
    def revenue(self) -> np.ndarray:
        return self._from_zero_to_one(self.ladder.revenue)

    @property
    def utility(self) -> np.ndarray:
        return self._from_zero_to_one(self.ladder.utility)

    @property
    def clearing_prices(self) -> np.ndarray:
        """What one more impression of each segment is worth at each `q`."""
        prices = self.ladder.clearing_prices
        first = prices[:1] if len(prices) else np.zeros((1, prices.shape[1]))
        return np.vstack([first, prices, 0 * first])[: len(self.q)]

    def at(self, q: ArrayLike) -> np.ndarray:
        return np.interp(np.asarray(q, float), self.q, self.revenue)

    def menu_rows(self, segment_names: Sequence[str]) -> list[dict[str, Any]]:
        """Each level's menu for each group, in money per impression."""
        ladder, size = self.ladder, len(self.groups.shares)
        return [
            {"level": k + 1, "q": float(q), "revenue": float(ladder.revenue[k]), "group": g}
            | describe(ladder.menus, k * size + g, segment_names)
            for k, q in enumerate(ladder.q)
            for g in range(size)
        ]

    def save(self, path: str | PathLike[str]) -> None:
        header = {name: getattr(self, name) for name in _PLAIN}
        header |= {"settings": asdict(self.settings), "ladders": 1 + len(self.nested)}
        arrays = nest("groups", self.groups._asdict())
        for i, ladder in enumerate((self.ladder, *self.nested)):
            arrays |= nest(str(i), _pack(ladder))
        _FORMAT.write(path, header, arrays)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> RevenueCurve:
        header, arrays = _FORMAT.read(path)
        ladder, *nested = (_unpack(unnest(str(i), arrays)) for i in range(header["ladders"]))
        return cls(
            ladder,
            tuple(nested),
            Groups(**unnest("groups", arrays)),
            settings=CurveSettings(**header["settings"]),
            **{name: header[name] for name in _PLAIN},
        )

    def _from_zero_to_one(self, values: np.ndarray) -> np.ndarray:
        inside = np.append(0.0, values)
        return np.append(inside, inside[-1])[: len(self.q)]


_PLAIN = ("caps", "seed", "fingerprint", "convergence", "seconds")
_MEASURES = [field.name for field in fields(Ladder)[1:]]


def _pack(ladder: Ladder) -> Arrays:
    return nest("menus", ladder.menus._asdict()) | {n: getattr(ladder, n) for n in _MEASURES}


def _unpack(arrays: Arrays) -> Ladder:
    return Ladder(Menus(**unnest("menus", arrays)), *(arrays[name] for name in _MEASURES))
