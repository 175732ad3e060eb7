"""The twin of the kernel is the general parser, whose reading it must match or leave to it."""

import json

import msgspec
import numpy as np
import pytest

from ibpa_assets.protocol.messages import MOST_BIDS
from ibpa_assets.protocol.parsing import parse_request
from ibpa_assets.serving.value_rows import RowParser

SEGMENTS = ["a", "é|b", "values", "c:d", "back\\", "", "12345678", "123456789", "x" * 40, 'q"']
PARSER = RowParser(SEGMENTS)


def with_values(*objects):
    bids = ",".join(f'{{"advertiser":"x","values":{values}}}' for values in objects)
    return f'{{"segment":"a","bids":[{bids}]}}'.encode()


def is_read_alike(body):
    """False if the body is left to the general parser. Any other reading than that one's fails."""
    if (request := PARSER.parse(body)) is None:
        return False
    expected = parse_request(body)
    for bid, twin in zip(request.bids or (), expected.bids or (), strict=True):
        if twin.values is not None:
            assert set(twin.values) <= set(SEGMENTS)
            assert bid.values.tolist() == [twin.values.get(name, 0.0) for name in SEGMENTS]
            bid.values = twin.values
    assert msgspec.json.encode(request) == msgspec.json.encode(expected)
    return True


def random_request(rng):
    def values():
        names = rng.permutation(SEGMENTS[:-1])[: rng.integers(len(SEGMENTS))].tolist()
        return {name: round(rng.lognormal(1, 1) + 0.01, int(rng.integers(12))) for name in names}

    bids = [
        {"advertiser": "values", "values": values()},
        {"advertiser": 'x"}]\\', "base": 1, "modifiers": {"values": {"a": 2}}},
        {"values": values(), "advertiser": "y", "ad": '"values":{"a":1}', "quality": 0.5},
    ]
    request = {"id": "{[", "segment": "a", "bids": bids}
    spacing = [{"separators": (",", ":")}, {}, {"indent": "\t", "separators": (" ,\r", " : ")}]
    return json.dumps(request, ensure_ascii=rng.random() < 0.5, **rng.choice(spacing)).encode()


def test_plain_requests_are_read_in_any_order_and_spacing():
    rng = np.random.default_rng(0)
    assert all(is_read_alike(random_request(rng)) for _ in range(300))


def test_a_damaged_request_is_read_as_the_general_parser_reads_it_or_not_at_all():
    rng, read = np.random.default_rng(1), 0
    for _ in range(30):
        body = random_request(rng)
        for at in range(len(body)):
            byte = bytes([rng.choice(list(b'"\\{}[]:,. \x0b\x00019e-a\xff'))])
            edits = byte + body[at:], byte + body[at + 1 :], body[at + 1 :], b""
            read += sum(is_read_alike(body[:at] + ending) for ending in edits)
    assert read > 1000


def test_every_decimal_of_up_to_fifteen_digits_is_rounded_correctly():
    rng = np.random.default_rng(2)
    digits = map(str, rng.integers(10**14, 10**15, MOST_BIDS))
    points = rng.integers(1, 15, MOST_BIDS)
    numbers = [f"{text[:at]}.{text[at:]}" for text, at in zip(digits, points, strict=True)]
    assert is_read_alike(with_values(*(f'{{"a":{number}}}' for number in numbers)))


@pytest.mark.parametrize(
    "body",
    [
        *(with_values(f'{{"a":{x}}}') for x in ("-1", "1e2", "01", "1.", ".5", "0." + "1" * 15)),
        with_values('{"a":0,"a":0}'),
        with_values('{"é|b":1,"\\u00e9|b":2}'),
        with_values('{"a":1,}'),
        with_values('{"b":1}'),
        with_values('{"q\\"":1}'),
        with_values('{"a":1},"values":{"a":2}'),
        with_values('{"a":1}', '{"a":2}').replace(b"values", b"v\\u0061lues", 1),
        with_values(*["{}"] * (MOST_BIDS + 1)),
        b"",
    ],
    ids=lambda body: str(body[-30:]),
)
def test_anything_else_is_left_to_the_general_parser(body):
    assert PARSER.parse(body) is None
