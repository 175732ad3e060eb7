import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ibpa_assets.errors import InputError
from ibpa_assets.protocol.parsing import parse_request
from ibpa_assets.protocol.vectors import VectorParser

SEGMENTS = ["a", "é|b", "values", "c:d"]
PARSER = VectorParser(SEGMENTS)
PAIRS = st.tuples(
    st.sampled_from([*SEGMENTS, "segment_0"]), st.sampled_from(["0", "-0.0", "2", "0.5", "-1"])
)


def request_with(*bids, escape=True, colon=":"):
    listed = []
    for pairs in bids:
        values = ",".join(f"{json.dumps(k, ensure_ascii=escape)}{colon}{v}" for k, v in pairs)
        listed.append(f'{{"advertiser":"x","values":{{{values}}}}}')
    return f'{{"segment":"a","bids":[{",".join(listed)}]}}'.encode()


def values_read(parse, body):
    try:
        given = [bid.values for bid in parse(body).bids]
    except InputError as error:
        return str(error)
    named = [v if isinstance(v, dict) else dict(zip(SEGMENTS, v, strict=True)) for v in given]
    return [{name: value for name, value in values.items() if value} for values in named]


@settings(max_examples=300, derandomize=True, deadline=None)
@given(
    st.lists(st.lists(PAIRS, max_size=4), max_size=3), st.booleans(), st.sampled_from([":", " :"])
)
def test_it_reads_and_refuses_just_what_the_general_parser_does(bids, escape, colon):
    body = request_with(*bids, escape=escape, colon=colon)
    assert values_read(PARSER.parse, body) == values_read(parse_request, body)


def test_an_ordinary_request_takes_the_quick_way():
    (bid,) = PARSER.parse(request_with([("c:d", 2), ("a", 0), ("é|b", 0.5)])).bids
    assert bid.values.tolist() == [0, 0.5, 0, 2]


def test_many_segments_out_of_order_take_the_general_way():
    pairs = [(f"s{t}", t) for t in range(40)]
    parser = VectorParser([name for name, _ in pairs])
    assert parser.parse(request_with(pairs)).bids[0].values.tolist() == list(range(40))
    assert parser.parse(request_with(pairs[::-1])).bids[0].values == dict(pairs)


@pytest.mark.parametrize("name", ['say "hi"', "back\\slash", "tab\t"])
def test_names_that_need_escapes_take_the_general_way(name):
    (bid,) = VectorParser([name]).parse(request_with([(name, 2)])).bids
    assert bid.values == {name: 2}
