"""From JSON or Python objects to messages, with errors that a caller can act on."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Any, TypeVar

import msgspec
import numpy as np
from msgspec.structs import astuple

from ibpa_assets.errors import InputError, did_you_mean
from ibpa_assets.protocol.messages import MOST_BATCH_REQUESTS, MOST_BIDS, AuctionRequest, Bid, Offer

Message = TypeVar("Message")

_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
# Eight levels of brackets in a row, where no message has more than six.
_DEEP = re.compile(rb'(?:[\[{]\s*+(?:"[^"]{0,300}+"\s*+:\s*+)?+){8}')
_NOT_FINITE = re.compile(rb"(?i)[+-]?(nan|inf)")


class MalformedJson(InputError):
    """Text that is not JSON at all, as opposed to JSON that says something unusable."""


class _PythonBid(Bid, kw_only=True):
    # Converting each value would cost more than the auction. They are checked as an array instead.
    values: Any = None


class _PythonRequest(AuctionRequest, kw_only=True):
    bids: Annotated[list[_PythonBid], msgspec.Meta(max_length=MOST_BIDS)] | None = None  # type: ignore[assignment]


_REQUEST = msgspec.json.Decoder(AuctionRequest)
_OFFER = msgspec.json.Decoder(Offer)
_BATCH = msgspec.json.Decoder(
    Annotated[list[msgspec.Raw], msgspec.Meta(max_length=MOST_BATCH_REQUESTS)]
)


def parse_request(body: bytes) -> AuctionRequest:
    """Searching for a repeated key is slow, so it is done only if the JSON has keys to spare."""
    request = decode(body, _REQUEST)
    if most_keys(body) != count_keys(request):
        refuse_repeated_keys(body)
    return request


def parse_offer(body: bytes) -> Offer:
    offer = decode(body, _OFFER)
    refuse_repeated_keys(body)
    return offer


def split_batch(body: bytes) -> list[bytes]:
    return [bytes(part) for part in decode(body, _BATCH)]


def convert_request(request: Mapping[str, Any]) -> AuctionRequest:
    try:
        return msgspec.convert(request, _PythonRequest)
    except msgspec.ValidationError:
        return convert(request, AuctionRequest)


def convert(value: Any, kind: type[Message]) -> Message:
    """The slow, general conversion, which also takes NumPy's numbers and strings."""
    try:
        return msgspec.convert(_builtin(value), kind)
    except msgspec.ValidationError as error:
        raise _invalid(str(error)) from None


def _builtin(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {_builtin(key): _builtin(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_builtin(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def without_byte_order_mark(body: bytes) -> bytes:
    return body.removeprefix(_BYTE_ORDER_MARK)


def decode(body: bytes, decoder: msgspec.json.Decoder[Message]) -> Message:
    try:
        return decoder.decode(body)
    except (msgspec.DecodeError, RecursionError, UnicodeDecodeError) as error:
        if body.decode(errors="ignore").encode() != body:
            raise MalformedJson("the JSON is not valid UTF-8", "Encode it as UTF-8.") from None
        if isinstance(error, RecursionError) or _DEEP.search(body, 0, 65_536):
            raise InputError(
                "the JSON is nested too deeply", "No message has more than six levels."
            ) from None
        if isinstance(error, msgspec.ValidationError):
            raise _invalid(str(error)) from None
        raise _malformed(str(error), body) from None


def _malformed(message: str, body: bytes) -> InputError:
    if not body.strip():
        return MalformedJson("the JSON is empty", "See docs/how-to/serving.md for its fields.")
    at = re.search(r"\(byte (\d+)\)", message)
    start = int(at[1]) if at else len(body)
    near = body[max(start - 30, 0) : start + 20].decode(errors="replace")
    if _NOT_FINITE.match(body, start):
        return MalformedJson(
            f"NaN and Infinity are not JSON numbers, near {near!r}", "Send finite numbers."
        )
    detail = message.removeprefix("JSON is malformed: ")
    return MalformedJson(f"malformed JSON near {near!r}: {detail}", "Send one complete JSON value.")


def _invalid(message: str) -> InputError:
    problem, has_path, path = message.rpartition(" - at `")
    problem, path = (problem, path.rstrip("`")) if has_path else (message, "$")
    place = "" if path == "$" else f" in {path.removeprefix('$.')}"
    if unknown := re.fullmatch(r"Object contains unknown field `(.*)`", problem, re.DOTALL):
        known = Bid.__struct_fields__ + (() if place else AuctionRequest.__struct_fields__)
        others = [name for name in reversed(known) if name != unknown[1]]
        return InputError(
            f"unknown field {unknown[1][:80]!r}{place}", did_you_mean(unknown[1], others)
        )
    cause = (problem[:1].lower() + problem[1:200]).replace("`", "") + place
    return InputError(cause, "See docs/how-to/serving.md for the fields and their limits.")


def most_keys(body: bytes) -> int:
    """The colons that follow a quote or white space, as the colon of every key does."""
    text = np.frombuffer(body, np.uint8)
    return int(np.count_nonzero((text[1:] == ord(":")) & (text[:-1] <= ord('"'))))


def count_keys(request: AuctionRequest) -> int:
    """How many keys the JSON had if none was repeated or spelled out its default."""
    fields = astuple(request)
    keys = len(fields) - fields.count(None) - (not request.explain)
    for bid in request.bids or ():
        keys += 1 + (bid.base is not None) + (bid.quality is not None) + (bid.ad is not None)
        if bid.values is not None:
            keys += 1 + len(bid.values)
        if bid.modifiers is not None:
            keys += 1 + len(bid.modifiers) + sum(map(len, bid.modifiers.values()))
    return keys


def refuse_repeated_keys(body: bytes, outermost_only: bool = False) -> None:
    """Parsers keep the last of two equal keys, which would silently drop a bid or a value."""

    def check(pairs: list[tuple[str, Any]]) -> None:
        if len(dict(pairs)) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError(f"the key {key[:80]!r} appears twice in one object", "Keep one.")

    try:
        pairs = json.loads(body, object_pairs_hook=list if outermost_only else check, parse_int=str)
    except (ValueError, RecursionError) as error:  # in a part that was left unparsed
        if isinstance(error, InputError):
            raise
        raise MalformedJson("the JSON is not valid UTF-8, or is nested too deeply") from None
    if outermost_only:
        check(pairs)
