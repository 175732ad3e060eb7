"""Reading the `values` of a request's bids straight from its bytes into rows of numbers.

They are nearly all of a large request, and making a Python object of each name and number takes
several times as long as the auction. So a kernel takes them out, and leaves the rest to the parser.
It reads only what is plainly right. The parser reads anything else, and words every refusal.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ibpa_assets.core.compiled import exact_kernel, inlined, kernel_of, strict
from ibpa_assets.errors import InputError
from ibpa_assets.protocol.messages import MOST_BIDS, AuctionRequest
from ibpa_assets.protocol.parsing import parse_request

_QUOTE, _BACKSLASH, _COLON, _COMMA, _POINT, _ZERO, _NINE = b'"\\:,.09'
_OPEN_OBJECT, _CLOSE_OBJECT, _OPEN_LIST, _CLOSE_LIST = b"{}[]"
_IS_SPACE = np.array([byte in b" \t\n\r" for byte in range(256)])
_WORD = 8  # bytes
_VALUES = np.uint64(int.from_bytes(b'"values"', "little"))
_EACH_BYTE = np.uint64(0x0101010101010101)
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio
# Every search stops at a quote, and a word can be read from any place that a search reaches.
_PADDING = b'"' * 2 * _WORD
_BID_DEPTH = 3  # within the request, its list of bids, and one bid
# Up to here a float holds both the digits and the power of ten, so their quotient rounds once.
_MOST_DIGITS = 15
_POWERS_OF_TEN = np.array([10**power for power in range(_MOST_DIGITS)], float)
_NONE = -1


class _Text(NamedTuple):
    """Bytes, and at each place the next eight as one number, so that names compare quickly."""

    codes: np.ndarray
    words: np.ndarray

    @classmethod
    def of(cls, content: bytes) -> _Text:
        padded = content + _PADDING
        words = np.ndarray(len(padded) - _WORD + 1, "<u8", padded, strides=(1,))
        return cls(np.frombuffer(padded, np.uint8), words)


class _Spellings(NamedTuple):
    """A hash table of the segments' names as JSON spells them. An empty place has no segment."""

    words: np.ndarray  # of all the names, each with its closing quote
    starts: np.ndarray  # [places]
    segments: np.ndarray  # [places]


class RowParser:
    """Gives each bid's `values` as a memoryview in the plan's order, however they were ordered."""

    def __init__(self, segments: Sequence[str]) -> None:
        self._width = len(segments)
        spelled = {
            json.dumps(name, ensure_ascii=escaped)[1:].encode(): segment
            for segment, name in enumerate(segments)
            for escaped in (False, True)
            if name.isprintable() and '"' not in name
        }
        places = 8 << len(spelled).bit_length()  # so that few names meet in one place
        table = _Spellings(_Text.of(b"".join(spelled)).words, *np.full((2, places), _NONE))
        start = 0
        for segment in spelled.values():
            place, end = _place_of(table, table.words, start)
            table.starts[place], table.segments[place], start = start, segment, end
        self._spellings = table

    def parse(self, body: bytes) -> AuctionRequest | None:
        """None unless the request is sound, and its values are short decimals of known segments."""
        rest, rows = np.empty(len(body), np.uint8), np.empty((MOST_BIDS, self._width))
        length, count = _take_rows(_Text.of(body), self._spellings, rest, rows)
        if length == _NONE:
            return None
        try:
            request = parse_request(rest[:length].tobytes())
        except InputError:
            return None
        bids = [bid for bid in request.bids or () if bid.values is not None]
        if len(bids) != count:  # as when a key spells "values" with an escape
            return None
        numbers, width = rows[:count].flatten().data, self._width
        for row, bid in enumerate(bids):
            bid.values = numbers[row * width : (row + 1) * width]  # type: ignore[assignment]
        return request


@exact_kernel
def _take_rows(
    text: _Text, spellings: _Spellings, rest: np.ndarray, rows: np.ndarray
) -> tuple[int, int]:
    """Copy the JSON to `rest`, but for each bid's values, which go to `rows` and leave `{}`.

    Returns the length of the rest and the number of rows, or `_NONE` if any values are not plain.
    """
    at = length = count = depth = 0
    in_string = is_escaped = after_values = False
    while at < len(rest):
        byte = rest[length] = _byte(text, at)
        if in_string:
            in_string = is_escaped or byte != _QUOTE
            is_escaped = not is_escaped and byte == _BACKSLASH
        elif byte == _QUOTE:
            in_string, after_values = True, text.words[at] == _VALUES
        elif byte in (_CLOSE_OBJECT, _CLOSE_LIST):
            depth -= 1
        elif byte in (_OPEN_OBJECT, _OPEN_LIST):
            depth += 1
            if byte == _OPEN_OBJECT and after_values and depth == _BID_DEPTH + 1:
                if count == len(rows):
                    return _NONE, _NONE
                end = _read_row(text, at + 1, spellings, rows[count])
                if end == _NONE:
                    return _NONE, _NONE
                at, count = end - 1, count + 1
        at, length = at + 1, length + 1
    return length, count


@inlined
def _read_row(text: _Text, at: int, spellings: _Spellings, row: np.ndarray) -> int:
    """Read pairs of a segment and its value. Returns the place of the brace that closes them."""
    for segment in range(len(row)):
        row[segment] = _NONE
    at = _past_space(text, at)
    is_more = _byte(text, at) != _CLOSE_OBJECT
    while is_more:
        if _byte(text, at) != _QUOTE:
            return _NONE
        place, at = _find(spellings, text.words, at + 1)
        segment = spellings.segments[place]
        if segment == _NONE:
            return _NONE
        at = _past_space(text, at)
        if row[segment] != _NONE or _byte(text, at) != _COLON:
            return _NONE
        row[segment], at = _read_decimal(text, _past_space(text, at + 1))
        at = _past_space(text, at)
        is_more = _byte(text, at) == _COMMA
        if row[segment] == _NONE or not (is_more or _byte(text, at) == _CLOSE_OBJECT):
            return _NONE
        if is_more:
            at = _past_space(text, at + 1)
    for segment in range(len(row)):
        row[segment] = max(row[segment], 0.0)
    return at


@strict
def _read_decimal(text: _Text, start: int) -> tuple[float, int]:
    """A number with no sign or exponent, or else `_NONE`, and the place where it ends."""
    digits, point = _read_digits(text, start, 0)
    end, decimals = point, 0
    if _byte(text, point) == _POINT:
        digits, end = _read_digits(text, point + 1, digits)
        decimals = end - point - 1
    whole = point - start
    is_json = (whole == 1 or (whole > 1 and _byte(text, start) != _ZERO)) and end != point + 1
    if not is_json or whole + decimals > _MOST_DIGITS:
        return _NONE, end
    return digits / _POWERS_OF_TEN[decimals], end


@inlined
def _read_digits(text: _Text, at: int, number: int) -> tuple[int, int]:
    while _ZERO <= _byte(text, at) <= _NINE:
        number, at = 10 * number + (_byte(text, at) - _ZERO), at + 1
    return number, at


@inlined
def _past_space(text: _Text, at: int) -> int:
    while _IS_SPACE[_byte(text, at)]:
        at += 1
    return at


@inlined
def _find(spellings: _Spellings, words: np.ndarray, start: int) -> tuple[int, int]:
    """The place of the name at `start`, or the empty one that it would take; and the name's end."""
    mixed, end = np.uint64(0), start
    while not _quotes(words[np.uint64(end)]):
        mixed, end = (mixed + words[np.uint64(end)]) * _MIXER, end + _WORD
    # The last word counts up to its quote.
    marks = _quotes(words[np.uint64(end)])
    mask = marks ^ (marks - np.uint64(1))
    ending = words[np.uint64(end)] & mask
    mixed = ((mixed ^ (mixed >> np.uint64(32))) + ending) * _MIXER
    last = len(spellings.segments) - 1
    place = np.int64(mixed >> np.uint64(40)) & last
    while spellings.segments[np.uint64(place)] != _NONE:
        at, listed = start, spellings.starts[np.uint64(place)]
        while at < end and words[np.uint64(at)] == spellings.words[np.uint64(listed)]:
            at, listed = at + _WORD, listed + _WORD
        if at == end and ending == spellings.words[np.uint64(listed)] & mask:
            break
        place = (place + 1) & last
    counted = ((mask & _EACH_BYTE) * _EACH_BYTE) >> np.uint64(56)  # the sum of a 1 for each byte
    return place, end + np.int64(counted)  # type: ignore[return-value]


@inlined
def _quotes(word: np.uint64) -> np.uint64:
    """Zero if none of eight bytes is a quote. Otherwise its lowest bit set is in the first one."""
    zeroed = word ^ _EACH_BYTE * np.uint64(_QUOTE)
    return (zeroed - _EACH_BYTE) & ~zeroed & _EACH_BYTE * np.uint64(0x80)


@inlined
def _byte(text: _Text, at: int) -> int:
    """An unsigned index spares the test for counting from the end."""
    return np.int64(text.codes[np.uint64(at)])  # type: ignore[return-value]


_place_of = kernel_of(_find)
