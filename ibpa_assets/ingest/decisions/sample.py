"""A second pass over decision logs: the bids of a random sample of requests, as value vectors."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import msgspec
import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.auction.plan import branches_of
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.errors import InputError
from ibpa_assets.ingest.decisions.excerpts import chosen_lines
from ibpa_assets.ingest.decisions.files import RESTORE, Line, placed, with_changes
from ibpa_assets.ingest.decisions.index import Index
from ibpa_assets.learning.requests import Requests
from ibpa_assets.market.contexts import plain_spelling
from ibpa_assets.protocol.lenient import parse_loosely, read_leniently
from ibpa_assets.protocol.messages import AuctionRequest, Offer
from ibpa_assets.protocol.parsing import decode
from ibpa_assets.protocol.requests import CheckedRequest, RequestReader

MOST_REQUESTS = 100_000
# The sample is thinned while it holds more numbers than this (80 MB), down to the fewest requests.
MOST_NUMBERS, _FEWEST_REQUESTS = 20_000_000, 600
_NUMBERS_BESIDE_VALUES = 8  # for each bid
_THINNING = 0.8
_SPARE = 1.25  # times the sample is kept of each file, for when the window holds fewer decisions


class _Decision(msgspec.Struct):
    request: msgspec.Raw
    outcome: dict[str, msgspec.Raw]


_DECISION = msgspec.json.Decoder(_Decision)


class _SampledRequest(NamedTuple):
    place: int  # among the decisions
    slots: int
    reserve: float
    is_shaded: bool
    advertisers: list[int]
    qualities: np.ndarray
    values: np.ndarray


def sample_requests(
    index: Index, decisions: np.ndarray, plans: Mapping[int, Plan], seed: int
) -> Requests:
    """The requests of these decisions, or of a random sample if they are many.

    `plans` holds the plan for each of their plan codes. All have the same segments, which are
    given in the order of the last decision's plan.
    """
    segment_names = plans[decisions["plan"][-1]].segments.names
    columns = {
        code: np.array([plan.segments.index[name] for name in segment_names])
        for code, plan in plans.items()
    }
    # A request is in the sample if its random rank is under the limit, so thinning keeps it random.
    ranks = _ranks(decisions, seed)
    limit, numbers = min(MOST_REQUESTS, len(decisions)), 0
    names: dict[str, int] = {}
    sample: list[_SampledRequest] = []
    for place, line, in_force in _chosen(index, decisions, ranks, lambda: limit, plans):  # noqa: B023
        if ranks[place] >= limit:
            continue
        checked = _read(line, in_force, index.files[decisions["file"][place]])
        order = columns[decisions["plan"][place]]
        sample.append(_sampled(place, checked, in_force.plan, order, names))
        numbers += _size(sample[-1])
        while numbers > MOST_NUMBERS and limit > _FEWEST_REQUESTS:
            limit = max(int(limit * _THINNING), _FEWEST_REQUESTS)
            sample = [request for request in sample if ranks[request.place] < limit]
            numbers = sum(map(_size, sample))
    sample.sort(key=lambda request: request.place)
    segments = _segment_places(index, decisions, segment_names)
    places = [request.place for request in sample]
    sorted_names = sorted(names)
    alphabetical = np.argsort([names[name] for name in sorted_names])
    requests = Requests(
        segment_names=segment_names,
        advertiser_names=tuple(sorted_names),
        times=decisions["time"][places],
        segments=segments[places],
        slots=np.array([request.slots for request in sample]),
        offsets=np.cumsum([0, *(len(request.advertisers) for request in sample)]),
        advertisers=alphabetical[[code for request in sample for code in request.advertisers]],
        qualities=np.concatenate([request.qualities for request in sample]),
        values=np.concatenate([request.values for request in sample]),
        traffic_times=decisions["time"].copy(),
        traffic_segments=segments,
        reserves=np.array([request.reserve for request in sample]),
        revenues=decisions["revenue"][places],
    )
    if decisions["value_level"].any():
        requests = replace(requests, value_levels=decisions["value_level"][places])
    if (shaded := np.array([request.is_shaded for request in sample])).any():
        requests = replace(requests, shaded=shaded)
    if (decisions["context"] >= 0).any():
        context_names, contexts = _contexts(index, decisions, plans[decisions["plan"][-1]])
        requests = replace(
            requests,
            context_names=context_names,
            contexts=contexts[places],
            traffic_contexts=contexts,
        )
    return requests


def _contexts(
    index: Index, decisions: np.ndarray, newest: Plan
) -> tuple[tuple[str, ...], np.ndarray]:
    """The contexts' names, each in one spelling, and each decision's place among them or -1."""
    written, routing = index.names["context"], newest.contexts
    spellings = {}
    for code in np.unique(decisions["context"][decisions["context"] >= 0]).tolist():
        name = written[code]
        if routing is not None and name in routing:
            spellings[code] = routing.names[routing.place(name)]
        else:
            spellings[code] = plain_spelling(name)
    names = sorted(set(spellings.values()) - {""})
    place_of = {name: place for place, name in enumerate(names)}
    places = np.full(len(written) + 1, -1, np.int32)
    places[list(spellings)] = [place_of.get(name, -1) for name in spellings.values()]
    return tuple(names), places[decisions["context"]]


def _is_shaded(request: AuctionRequest, plan: Plan) -> bool:
    """Whether a position auction ran it in a context."""
    if plan.contexts is None:
        return bool(request.context) and not plan.takes_values
    branch, _ = plan.contexts.route(request.context, request.value_level)
    return not branches_of(plan)[branch].takes_values


def read_every_request(
    index: Index, decisions: np.ndarray, plans: Mapping[int, Plan]
) -> Iterator[tuple[np.void, CheckedRequest, Plan]]:
    """File by file, and with no excerpt kept."""
    everything = _chosen(
        replace(index, cache=None), decisions, np.zeros(len(decisions)), lambda: 1, plans
    )
    for place, line, in_force in everything:
        yield (
            decisions[place],
            _read(line, in_force, index.files[decisions["file"][place]]),
            in_force.plan,
        )


def _ranks(decisions: np.ndarray, seed: int) -> np.ndarray:
    """A random order, in which two decisions stand alike whatever others there are."""
    mixed = (decisions["time"] * 1000).astype(np.uint64) << np.uint64(20)
    mixed += decisions["count"].astype(np.uint64)
    for factor in generator(seed, Stream.DECISIONS, 0).integers(2**63, size=3, dtype=np.uint64):
        mixed *= 2 * factor + np.uint64(1)
        mixed ^= mixed >> np.uint64(32)
    return np.argsort(np.argsort(mixed, kind="stable"))


def _read(line: Line, in_force: RequestReader, file: Path) -> CheckedRequest:
    try:
        decision = decode(line.text, _DECISION)
        if "lenient" in decision.outcome:
            return read_leniently(parse_loosely(bytes(decision.request)), in_force)
        return in_force.read(bytes(decision.request))
    except InputError as error:
        raise placed(InputError(error.cause, RESTORE), file, line) from None


def _chosen(
    index: Index,
    decisions: np.ndarray,
    ranks: np.ndarray,
    limit: Callable[[], int],
    plans: Mapping[int, Plan],
) -> Iterator[tuple[int, Line, RequestReader]]:
    """Each decision with a rank under the limit: its place, its line, and what was in force."""
    near = np.flatnonzero(ranks < _SPARE * limit())
    readers: dict[int, RequestReader] = {}
    kind = "treated" if decisions["treated"].any() or not decisions["stage"].any() else "today"
    for file in np.unique(decisions["file"][near]):
        in_file = near[decisions["file"][near] == file]
        spare, chosen = (in_file[ranks[in_file] < times * limit()] for times in (_SPARE, 1))
        place_of = dict(zip(decisions["line"][chosen].tolist(), chosen.tolist(), strict=True))
        if not place_of:
            continue
        changes = sorted(index.standing_changes[file].items(), reverse=True)
        standing_bids: dict[str, Offer] = {}
        current: set[int] = set()
        numbers = set(place_of), set(decisions["line"][spare].tolist())
        for line in chosen_lines(index.files[file], *numbers, index.cache, kind):
            while changes and changes[-1][0] < line.number:
                _, changed = changes.pop()
                standing_bids = {} if changed is None else with_changes(standing_bids, changed)
                current.clear()
            if (place := place_of.pop(line.number, None)) is not None:
                if (code := int(decisions["plan"][place])) not in current:
                    readers[code] = RequestReader(plans[code], standing_bids, readers.get(code))
                    current.add(code)
                yield place, line, readers[code]
        if place_of:
            raise InputError("the file changed while it was read", "Run again.", index.files[file])


def _sampled(
    place: int, checked: CheckedRequest, plan: Plan, columns: np.ndarray, names: dict[str, int]
) -> _SampledRequest:
    """One request as arrays. Its advertisers get their codes in `names`, which grows."""
    entrants = checked.entrants
    qualities = entrants.qualities
    return _SampledRequest(
        place=place,
        slots=int(checked.request.slots or len(plan.slot_effects)),
        reserve=checked.request.reserve or 0.0,
        is_shaded=_is_shaded(checked.request, plan),
        advertisers=[names.setdefault(name, len(names)) for name in entrants.names],
        qualities=plan.qualities[entrants.advertisers] if qualities is None else qualities,
        values=entrants.values.take(columns, axis=1).astype(np.float32),
    )


def _size(request: _SampledRequest) -> int:
    return request.values.size + _NUMBERS_BESIDE_VALUES * len(request.advertisers)


def _segment_places(index: Index, decisions: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    """Each decision's segment, as a place in `names`."""
    place_of = {name: place for place, name in enumerate(names)}
    places = np.array([place_of.get(name, -1) for name in index.names["segment"]], np.int32)
    segments = places[decisions["segment"]]
    for decision in decisions[segments < 0]:
        cause = f"its plan has no segment {index.names['segment'][decision['segment']][:80]!r}"
        raise InputError(cause, RESTORE, index.files[decision["file"]], int(decision["line"]))
    return segments
