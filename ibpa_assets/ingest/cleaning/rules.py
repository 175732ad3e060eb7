"""The rules for what happens within an auction, on batches sorted by auction and advertiser.

Once rows are sorted, every rule is a comparison of neighbours. The same rules in SQL would each
group the whole log again.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ibpa_assets.ingest.cleaning.names import ANONYMOUS
from ibpa_assets.ingest.limits import MAX_BIDDERS
from ibpa_assets.ingest.reading.raw import LINE_BITS

# Later than every day, so that an auction's earliest day ignores its undated rows.
UNDATED = 65_535
# An auction of this many rows cannot come under the limit by dropping repeats.
MOST_ROWS = 100 * MAX_BIDDERS


@dataclass(frozen=True, eq=False)
class Rows:
    """Whole auctions, with an entry for each bid. `auction` is the position of its id in `ids`.

    `ad` is a hash of the ad's name, and `shown_slot` the slot that the bid won. Each is 0 for none.
    """

    ids: pa.Array
    auction: np.ndarray
    advertiser: np.ndarray
    segment: np.ndarray
    bid: np.ndarray
    quality: np.ndarray
    slots: np.ndarray
    reserve: np.ndarray
    day: np.ndarray
    place: np.ndarray
    price_paid: np.ndarray | None = None
    context: np.ndarray | None = None
    ad: np.ndarray | None = None
    shown_slot: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.auction)

    @cached_property
    def continues(self) -> np.ndarray:
        """For each row after the first, whether it is in the auction of the row before."""
        return self.auction[1:] == self.auction[:-1]

    @cached_property
    def starts(self) -> np.ndarray:
        return np.flatnonzero(np.append(len(self) > 0, ~self.continues))

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts, append=len(self))

    def take(self, rows: np.ndarray) -> Rows:
        columns = {each.name: getattr(self, each.name) for each in fields(self)[1:]}
        return Rows(self.ids, **{name: c[rows] for name, c in columns.items() if c is not None})

    def without(self, mask: np.ndarray) -> Rows:
        return self.take(~mask) if mask.any() else self

    def extremes(self, column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the least and the greatest value of a column in its auction."""
        low, high = (pick.reduceat(column, self.starts) for pick in (np.minimum, np.maximum))
        return np.repeat(low, self.sizes), np.repeat(high, self.sizes)

    def varying(self, column: np.ndarray) -> np.ndarray:
        """A mask of the rows of auctions in which the column is not constant."""
        changes = self.continues & (column[1:] != column[:-1])
        if not changes.any():
            return np.zeros(len(self), bool)
        marked = np.zeros(len(self.ids), bool)
        marked[self.auction[1:][changes]] = True
        return marked[self.auction]


@dataclass
class Findings:
    """What the rules met: for each, the number of rows and the first place."""

    counts: dict[str, tuple[int, int]] = field(default_factory=dict)

    def note(self, rule: str, rows: Rows, mask: np.ndarray) -> None:
        if mask.any():
            places = rows.place[mask]
            before, first = self.counts.get(rule, (0, places[0]))
            self.counts[rule] = (before + len(places), int(min(first, places.min())))

    def rows(self, rule: str) -> int:
        return self.counts.get(rule, (0, 0))[0]


def whole_auctions(batches: Iterable[pa.RecordBatch]) -> Iterator[Rows]:
    """Regroup sorted batches so that no auction is split between two."""
    waiting = None
    for batch in batches:
        joined = batch if waiting is None else pa.concat_batches([waiting, batch])
        if not len(joined):
            continue
        starts = _starts(joined["auction_id"])
        cut = int(starts[-1])
        if len(joined) - cut > MOST_ROWS:
            yield _rows(joined, starts)
            waiting = None
            continue
        if cut:
            yield _rows(joined.slice(0, cut), starts[:-1])
        waiting = joined.slice(cut)
    if waiting is not None:
        yield _rows(waiting, np.zeros(1, np.int64))


def _starts(ids: pa.Array) -> np.ndarray:
    changes = pc.not_equal(ids[1:], ids[:-1]).to_numpy(zero_copy_only=False)
    return np.flatnonzero(np.append(True, changes))


def _rows(batch: pa.RecordBatch, starts: np.ndarray) -> Rows:
    auction = np.repeat(np.arange(len(starts), dtype=np.int32), np.diff(starts, append=len(batch)))
    columns = {name: batch[name].to_numpy() for name in batch.schema.names if name != "auction_id"}
    return Rows(batch["auction_id"].take(starts), auction, **columns)


def within_window(rows: Rows, first: int, last: int, findings: Findings) -> Rows:
    """Date each auction by its earliest row, and keep those from day `first` to day `last`."""
    dated = np.where(rows.day == UNDATED, 0, rows.day)
    several = rows.varying(rows.day)
    if several.any():
        earliest = np.repeat(np.minimum.reduceat(rows.day, rows.starts), rows.sizes)
        latest = np.repeat(np.maximum.reduceat(dated, rows.starts), rows.sizes)
        findings.note("day_varies", rows, several & (latest > earliest))
        rows = replace(rows, day=earliest)
    outside = (rows.day != UNDATED) & ((rows.day < first) | (rows.day > last))
    findings.note("outside_window", rows, outside)
    return rows.without(outside)


def with_known_reserves(rows: Rows, findings: Findings) -> Rows:
    """Fill each empty reserve, which is NaN, with the lowest that its auction's rows give."""
    empty = np.isnan(rows.reserve)
    if not empty.any():
        return rows
    lowest = np.repeat(np.fmin.reduceat(rows.reserve, rows.starts), rows.sizes)
    findings.note("blank_reserve", rows, empty & ~np.isnan(lowest))
    findings.note("no_reserve", rows, np.isnan(lowest))
    return replace(rows, reserve=np.where(empty, np.nan_to_num(lowest), rows.reserve))


def without_zero_bids(rows: Rows, findings: Findings) -> Rows:
    zero = rows.bid == 0
    findings.note("zero_bid", rows, zero)
    return rows.without(zero)


def with_one_setting(rows: Rows, findings: Findings) -> Rows:
    """Give each auction its lowest reserve and its largest number of slots."""
    for rule, name, pick in (
        ("reserve_varies", "reserve", np.minimum),
        ("slots_vary", "slots", np.maximum),
    ):
        column = getattr(rows, name)
        several = rows.varying(column)
        if several.any():
            findings.note(rule, rows, several)
            settled = np.repeat(pick.reduceat(column, rows.starts), rows.sizes)
            rows = replace(rows, **{name: settled})
    return rows


def without_repeats(rows: Rows, findings: Findings) -> Rows:
    """Keep the best-ranked bid of each ad of a named advertiser in an auction.

    Bids that name no ad count as one ad of their advertiser.
    Equal anonymous bids are ties and all stay, unless two files hold the same copy of the auction.
    """
    split = rows.varying(rows.place >> LINE_BITS)
    findings.note("several_files", rows, split)
    again = np.append(False, rows.continues & (rows.advertiser[1:] == rows.advertiser[:-1]))
    if not again.any():
        return rows
    rows = _best_first(rows, again)
    named = rows.advertiser != ANONYMOUS
    better = _next_better(rows, again)
    repeats = named & (better != np.arange(len(rows)))
    same = (rows.bid == rows.bid[better]) & (_scores(rows) == _scores(rows)[better])
    duplicate = repeats & same | _copied_across_files(rows, split & ~named)
    repeated = repeats & ~same
    no_ad = np.ones(len(rows), bool) if rows.ad is None else rows.ad == 0
    file = rows.place >> LINE_BITS
    findings.note("duplicate_row", rows, duplicate)
    findings.note("repeated_bidder", rows, repeated & no_ad)
    findings.note("repeated_ad", rows, repeated & ~no_ad)
    findings.note("files_disagree", rows, repeated & (file != file[better]))
    findings.note("dropped_winner", rows, repeats & _won_apart(rows, better, same))
    return rows.without(duplicate | repeated)


def _next_better(rows: Rows, again: np.ndarray) -> np.ndarray:
    """For each row, the last before it with its auction, advertiser and ad, or else itself."""
    better = np.arange(len(rows))
    if rows.ad is None:
        return better - again
    run = np.cumsum(~again)
    tied = np.flatnonzero(again | np.append(again[1:], False))
    by_ad = tied[np.lexsort((rows.ad[tied], run[tied]))]
    earlier, later = by_ad[:-1], by_ad[1:]
    is_repeat = (run[earlier] == run[later]) & (rows.ad[earlier] == rows.ad[later])
    better[later[is_repeat]] = earlier[is_repeat]
    return better


def _won_apart(rows: Rows, better: np.ndarray, same_bid: np.ndarray) -> np.ndarray:
    """A mask of the rows that show a price paid or a slot, and are no copy of the better row."""
    won = np.zeros(len(rows), bool)
    for prize in (rows.price_paid, rows.shown_slot):
        if prize is not None:
            won |= (prize > 0) & ~(same_bid & (prize == prize[better]))
    return won


def _scores(rows: Rows) -> np.ndarray:
    return np.nan_to_num(rows.quality, nan=1.0)


def _best_first(rows: Rows, again: np.ndarray) -> Rows:
    """Order the rows that the sort left tied, so that nothing depends on how they arrived."""
    tied = np.flatnonzero(again | np.append(again[1:], False))
    bid, run = rows.bid[tied], np.cumsum(~again[tied])
    order = np.arange(len(rows))
    # Of two equal bids, the one that paid is the one to keep.
    paid = np.zeros(len(tied)) if rows.price_paid is None else np.nan_to_num(rows.price_paid[tied])
    keys = (rows.place[tied], -paid, -bid, -bid * _scores(rows)[tied], run)
    order[tied] = tied[np.lexsort(keys)]
    return rows.take(order)


def _copied_across_files(rows: Rows, candidates: np.ndarray) -> np.ndarray:
    """A mask of the anonymous bids whose auction has exactly the same ones in an earlier file."""
    copies = np.zeros(len(rows), bool)
    if not candidates.any():
        return copies
    auction, file = rows.auction[candidates], rows.place[candidates] >> LINE_BITS
    parts, part = np.unique(np.column_stack([auction, file]), axis=0, return_inverse=True)
    # Each part's bids come in one order, so equal parts have equal sums to the last bit.
    bid, score = rows.bid[candidates], _scores(rows)[candidates]
    sums = [np.bincount(part, weights) for weights in (None, bid, np.log(bid), bid * score)]
    _, originals = np.unique(np.column_stack([parts[:, 0], *sums]), axis=0, return_index=True)
    copies[candidates] = ~np.isin(part, originals)
    return copies
