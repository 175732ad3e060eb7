"""Tuned reserves as a table of floors, and as the few rules that keep most of their gain."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ibpa_assets.core.text import name_parts
from ibpa_assets.rehearsal.auctions import LoggedAuctions
from ibpa_assets.rehearsal.reserves import revenues_under

ANY = "*"
_CANDIDATES = 64  # floors for a rule that covers several cells


class Rules(NamedTuple):
    """Floors per click by the values of some columns, in lower case. The longest match wins.

    Attributes:
        floors: A key has the values of the first few `columns`, and holds for any of the others.
        by_cell: The floor that each cell gets from them.
    """

    columns: list[str]
    floors: dict[tuple[str, ...], float]
    default: float
    by_cell: np.ndarray


@dataclass(frozen=True, eq=False)
class FloorTable:
    """A cell is a context and a segment. Floors are money per click, with shape [cells].

    Attributes:
        columns: Each cell's value in each column of the logs that makes a context or a segment.
        tuned: The segment's reserve times the context's level, and with contexts at least today's.
        today: The segment's lowest, or the median of the cell's own reserves if that is higher.
    """

    logged: LoggedAuctions
    columns: dict[str, np.ndarray]
    tuned: np.ndarray
    today: np.ndarray

    @classmethod
    def of(
        cls, logged: LoggedAuctions, reserves: np.ndarray, context_columns: Sequence[str]
    ) -> FloorTable:
        segments, contexts = logged.market.segments, logged.market.contexts
        by_segment = dict(segments.attributes) or {"segment": segments.names}
        size = len(contexts.names) if contexts else 1
        columns = {name: np.tile(np.array(each, object), size) for name, each in by_segment.items()}
        own = _own_reserves(logged, size)
        today = np.maximum(np.tile(logged.todays_reserves, size), own)
        if contexts is None:
            return cls(logged, columns, np.maximum(reserves, own), today)
        parts = [name_parts(name, len(context_columns)) for name in contexts.names]
        if None in parts:
            parts, context_columns = [[name] for name in contexts.names], ["context"]
        values = np.array(parts, object).repeat(len(segments), axis=0).T
        tuned = np.maximum(np.outer(contexts.levels[:-1], reserves).ravel(), today)
        return cls(logged, dict(zip(context_columns, values, strict=True)) | columns, tuned, today)

    def uplifts(self, floors: np.ndarray) -> np.ndarray:
        """Over today's floors on the logged auctions, as logged and at values, before budgets."""
        ours, theirs = (self._revenues(each).sum(axis=1) for each in (floors, self.today))
        return np.divide(ours, theirs, np.ones(2), where=theirs > 0) - 1

    def rules(
        self, floors: np.ndarray, columns: Sequence[str], most_rules: int, most_columns: int
    ) -> Rules:
        """These floors within the limits, using only some `columns`.

        Columns, and then rules, are added one at a time, each the one that earns most on the logs.
        A cell gets no credit for earning more than at its own floor, and no rule may lose on day
        one, which keeps the hedge. What no rule covers has today's lowest floor.
        """
        default = float(self.logged.todays_reserves.min())
        keys = {name: [value.lower() for value in self.columns[name]] for name in columns}
        usable = [name for name, values in keys.items() if len(set(values)) > 1]
        cells = list(zip(*(keys[name] for name in usable), strict=True)) or [()] * len(floors)
        lowest: dict[tuple[str, ...], float] = {}  # Names that differ only in case share a rule.
        for cell, floor in zip(cells, floors.tolist(), strict=True):
            lowest[cell] = default if ANY in cell else min(floor, lowest.get(cell, floor))
        needed = {cell: floor for cell, floor in lowest.items() if floor != default}
        has_every_column = all(
            name in columns or len(set(v)) == 1 for name, v in self.columns.items()
        )
        if has_every_column and len(usable) <= most_columns and len(needed) <= most_rules:
            return Rules(usable, needed, default, np.array([lowest[cell] for cell in cells]))
        search = _Search(self, floors, default, keys)
        return search.rules(search.best_columns(usable, most_columns), most_rules)

    @cached_property
    def cell_of(self) -> np.ndarray:
        """Each logged auction's, or -1 in an unseen context."""
        return _cells(self.logged)

    @cached_property
    def _under(self) -> Callable[[np.ndarray], np.ndarray]:
        return revenues_under(self.logged)

    def _revenues(self, floors: np.ndarray) -> np.ndarray:
        return self._under(floors[self.cell_of])[:, self.cell_of >= 0]

    def earnings(self, floors: np.ndarray) -> np.ndarray:
        """As logged and at values. Shape [2, cells]."""
        cells = self.cell_of[self.cell_of >= 0]
        return np.array([np.bincount(cells, each, len(floors)) for each in self._revenues(floors)])


class _Search:
    """Works on the cells that have logged auctions, and their earnings at each candidate floor."""

    def __init__(
        self, table: FloorTable, floors: np.ndarray, default: float, keys: dict[str, list[str]]
    ) -> None:
        self._keys, self._size = keys, len(floors)
        self._has_contexts = table.logged.market.contexts is not None
        self._seen = np.unique(table.cell_of[table.cell_of >= 0])
        quantiles = np.quantile(floors[self._seen], np.linspace(0, 1, _CANDIDATES), method="lower")
        self._candidates = np.append(default, np.unique(quantiles))
        own, today = (table.earnings(each)[:, self._seen, None] for each in (floors, table.today))
        tried = (np.full(len(floors), each) for each in self._candidates)
        earnings = np.stack([table.earnings(each)[:, self._seen] for each in tried], axis=-1)
        self._curves, self._day_one = np.minimum(earnings, own).mean(axis=0), (earnings - today)[0]

    def best_columns(self, names: Sequence[str], most: int) -> list[str]:
        chosen: list[str] = []
        while len(chosen) < min(most, len(names)):
            earned = {
                name: self._most_earned(self._groups([*chosen, name])[1])
                for name in names
                if name not in chosen
            }
            chosen.append(max(earned, key=earned.__getitem__))
        return chosen

    def rules(self, columns: list[str], most: int) -> Rules:
        # A rule for everything would reach contexts that the logs have not seen.
        depths = range(self._has_contexts, len(columns) + 1)
        levels = {depth: self._groups(columns[:depth]) for depth in depths}
        rows, chosen = np.arange(len(self._seen)), {}
        depth_of, floor_of = np.full(len(rows), -1), np.zeros(len(rows), np.int64)
        for _ in range(most):
            best, gains = (0.0, 0, 0, 0), self._curves - self._curves[rows, floor_of][:, None]
            so_far = (self._day_one[rows, floor_of] * (depth_of >= 0))[:, None]
            for depth, (_, members) in levels.items():
                reached = (depth_of < depth)[:, None]
                sums, day_one = members @ (gains * reached), members @ (self._day_one * reached)
                # Neither the rule nor all of them together may lose before bids change.
                others = so_far.sum() - members @ (so_far * reached)
                sums[(day_one < 0) | (day_one + others < 0)] = 0
                group, floor = np.unravel_index(sums.argmax(), sums.shape)
                best = max(best, (sums[group, floor], depth, int(group), int(floor)))
            gain, depth, group, floor = best
            if gain <= 0:
                break
            keys, members = levels[depth]
            cells = members[[group]].indices
            cells = cells[depth_of[cells] < depth]
            depth_of[cells], floor_of[cells] = depth, floor
            chosen[keys[group]] = float(self._candidates[floor])
        used = columns[: max(map(len, chosen), default=0)]
        default = float(self._candidates[0])
        by_cell = [_match(chosen, key, default) for key in self._cell_keys(used, range(self._size))]
        return Rules(used, dict(sorted(chosen.items())), default, np.array(by_cell))

    def _most_earned(self, members: sparse.csr_array) -> float:
        """With a rule for each of these groups that does not lose on day one."""
        curves = members @ self._curves
        return float(np.where(members @ self._day_one < 0, curves[:, :1], curves).max(axis=1).sum())

    def _cell_keys(self, columns: Sequence[str], cells: Iterable[int]) -> list[tuple[str, ...]]:
        return [tuple(self._keys[name][cell] for name in columns) for cell in cells]

    def _groups(self, columns: Sequence[str]) -> tuple[list[tuple[str, ...]], sparse.csr_array]:
        """The keys of rules on these columns, and their cells. A name that is `*` gets none."""
        codes: dict[tuple[str, ...], int] = {}
        keys = self._cell_keys(columns, self._seen.tolist())
        groups = [codes.setdefault(key, len(codes)) for key in keys]
        weights = [float(ANY not in key) for key in keys]
        return list(codes), sparse.csr_array((weights, (groups, range(len(groups)))))


def _match(floors: dict[tuple[str, ...], float], key: tuple[str, ...], default: float) -> float:
    return next((floors[key[:n]] for n in range(len(key), -1, -1) if key[:n] in floors), default)


def _cells(logged: LoggedAuctions) -> np.ndarray:
    if logged.market.contexts is None:
        return logged.log.segment
    cells = logged.contexts * len(logged.market.segments) + logged.log.segment
    return np.where(logged.contexts < 0, -1, cells)


def _own_reserves(logged: LoggedAuctions, contexts: int) -> np.ndarray:
    """The median of the reserves that each cell's auctions brought, or else its context's."""
    segments, cells = len(logged.market.segments), _cells(logged)
    cells, reserves = cells[cells >= 0], logged.log.reserve[cells >= 0]

    def medians(groups: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
        ranked, sizes = (
            np.lexsort([reserves, groups]),
            np.bincount(groups, minlength=len(otherwise)),
        )
        middle = np.cumsum(sizes) - sizes // 2 - 1
        return np.where(sizes > 0, reserves[ranked][middle], otherwise)

    return medians(cells, medians(cells // segments, np.zeros(contexts)).repeat(segments))
