import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ibpa_assets.errors import InputError
from ibpa_assets.market import read_market

EXAMPLES = Path(__file__).parents[2] / "examples"
MARKET = """\
slot_effects = [1.0, 0.6]
bidders = { 2 = 0.5, 6 = 0.5 }

[segments]
mobile = 0.7
desktop = 0.3

[[advertisers]]
name = "café"
count = 4
quality = 1.5
correlation = 0.25
values = { distribution = "uniform", loc = 1, scale = 2 }
by_segment.desktop = { points = [1, 2], weights = [0.25, 0.75] }
"""
UNIFORM = '{ distribution = "uniform", loc = 1, scale = 2 }'


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("market") / "market.toml"

    def read(content):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_market(path)

    return read


def with_advertisers(*blocks):
    head = "slot_effects = [1]\n[segments]\na = 0.5\nb = 0.5\n"
    return head + "".join(f'[[advertisers]]\nname = "n{i}"\n{b}\n' for i, b in enumerate(blocks))


def test_every_key_reaches_the_market(read):
    market = read(MARKET)
    assert market.slot_effects.tolist() == [1.0, 0.6]
    assert market.segments.names == ("mobile", "desktop")
    assert market.segments.probabilities == pytest.approx([0.7, 0.3])
    assert market.segments.attributes == {"segment": ("mobile", "desktop")}
    assert [a.name for a in market.advertisers] == [f"café-{n}" for n in (1, 2, 3, 4)]
    assert market.qualities.tolist() == [1.5] * 4
    assert market.bidders.mean == 4
    assert market.slots is None and market.newcomer is None
    (prior,) = market.priors
    assert (prior.name, prior.correlation) == ("café", 0.25)
    assert prior.means == pytest.approx([2, 1.75])


def test_attributes_click_effects_slots_and_newcomers():
    market = read_market(EXAMPLES / "specialists.toml")
    assert market.segments.attributes["device"] == ("mobile", "mobile", "desktop", "desktop")
    assert market.segments.partition(["section"]).block_of.tolist() == [0, 1, 0, 1]
    assert market.segments.click_effects.tolist() == [1.2, 1.1, 1, 1]
    assert market.slots.mean == pytest.approx(2.6)
    assert market.shares[:2].sum() == pytest.approx(2 / 8)
    assert market.newcomer.prior is market.advertisers[-1].prior
    assert market.priors[0].means == pytest.approx(np.array([0, 2, 0, 3]) * math.exp(1 / 8), 1e-3)


def test_unnamed_attributes_are_numbered(read):
    market = read(MARKET.replace("mobile", '"m|us"').replace("desktop", '"d|us"'))
    assert market.segments.attributes == {"attribute_1": ("m", "d"), "attribute_2": ("us", "us")}


def test_without_bidders_everyone_bids():
    market = read_market(EXAMPLES / "unequal-segments.toml")
    assert market.bidders is None and len(market.advertisers) == 4
    assert market.priors[0].means == pytest.approx([0.5, 0.2])


@pytest.mark.parametrize(
    ("values", "mean"),
    [
        ("3", 3),
        ("{ points = [4, 1, 1] }", 2),
        ("{ points = [1, 5], weights = [3, 1] }", 2),
        ('{ distribution = "uniform" }', 0.5),
        ('{ distribution = "uniform", loc = -1, scale = 4 }', 9 / 8),
        ('{ distribution = "norm" }', 1 / math.sqrt(2 * math.pi)),
        ('{ distribution = "expon", scale = 2 }', 2),
        ('{ distribution = "pareto", b = 3 }', 1.5),
        ('{ distribution = "binom", n = 10, p = 0.3 }', 3),
        ('{ distribution = "randint", low = 1, high = 4 }', 2),
    ],
)
def test_distributions_have_their_closed_form_means(read, values, mean):
    assert read(MARKET.replace(UNIFORM, values)).priors[0].means[0] == pytest.approx(mean, 1e-3)


def test_priors_that_differ_by_a_scale_are_shared(read):
    lognormal = 'values = {{ distribution = "lognorm", s = {}, scale = {} }}\nby_segment.b = {}'
    market = read(
        with_advertisers(
            lognormal.format(0.5, 0.7, 1),
            lognormal.format(0.5, 2.1, 3),
            lognormal.format(0.5, 2.1, 3.001),
            lognormal.format(0.6, 0.7, 1),
            lognormal.format(0.5, 0.7, 1) + "\ncorrelation = 0.5",
        )
    )
    assert [a.prior.name for a in market.advertisers] == ["n0", "n0", "n2", "n3", "n4"]
    assert market.scales == pytest.approx([1, 3, 1, 1, 1])


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.tuples(*[st.sampled_from([0.1, 0.3, 0.9, 1, 3e6])] * 2), min_size=1, max_size=6))
def test_sharing_never_changes_anyones_values(read, tops):
    block = 'values = {{ distribution = "uniform", scale = {} }}\nby_segment.b = {}'
    market = read(with_advertisers(*(block.format(*top) for top in tops)))
    for advertiser, (a, b) in zip(market.advertisers, tops, strict=True):
        assert advertiser.scale * advertiser.prior.means == pytest.approx([a / 2, b], 1e-6)
    assert len(market.priors) == len({f"{a / b:.6e}" for a, b in tops})


@pytest.mark.parametrize(
    "content",
    [
        MARKET.encode("utf-8-sig"),
        MARKET.encode("utf-16"),
        MARKET.encode("utf-16-be"),
        MARKET.encode("cp1252"),
        MARKET.replace("\n", "\r\n"),
        MARKET.replace(" = ", "\xa0=\t"),
        MARKET.replace("count = 4", "count = 4.0"),
        MARKET.replace("é", "e\u0301 ").replace("desktop =", '"desktop " =', 1),
    ],
    ids=["bom", "utf-16", "utf-16-be", "cp1252", "crlf", "spaces", "float count", "padded names"],
)
def test_resaved_files_give_the_same_market(read, content):
    assert read(content).fingerprint == read(MARKET).fingerprint


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("slot_effects", "slot_effect", 1, "Did you mean 'slot_effects'"),
        ("[1.0, 0.6]", "[0.6, 1.0]", 1, "slot 2 has a higher effect"),
        ("[1.0, 0.6]", "[200, 100]", 1, "above 1"),
        ("[1.0, 0.6]", "[]", 1, "at least one"),
        ("[1.0, 0.6]", "[0]", 1, "above 0"),
        ("[1.0, 0.6]", str([1] * 101), 1, "at most 100"),
        ("6 = 0.5", "6 = 0.4", 2, "sum to 0.9"),
        ("6 = 0.5", "6.5 = 0.5", 2, "whole numbers"),
        ("6 = 0.5", "02 = 0.5", 2, "distinct"),
        ("6 = 0.5", "9999 = 0.5", 2, "2,000"),
        ("2 = 0.5, 6 = 0.5", "0 = 1", 2, "no auction has a bidder"),
        ("bidders", "slots", 2, "from 1 to 2"),
        ("bidders = { 2 = 0.5, 6 = 0.5 }", 'newcomer = "cafe"', 2, "Did you mean 'café'"),
        ("bidders = { 2 = 0.5, 6 = 0.5 }", 'attributes = ["a", "b"]', 5, '"a|b"'),
        ("0.7", "0.69", 4, "sum to 0.99"),
        ("0.7\ndesktop = 0.3", "70\ndesktop = 30", 4, "70% as 0.7"),
        ("0.7", '"0.7"', 5, "without quotes"),
        ("0.7", "0,7", 5, "decimal point"),
        ("0.7", "nan", 5, "not nan"),
        ("0.7", "true", 5, "not true"),
        ("0.7\ndesktop = 0.3", "0\ndesktop = 1", 5, "never occurs"),
        ("mobile", '"desktop "', 6, "appears twice"),
        ("mobile", "example.com", 5, "in quotes"),
        ("desktop = 0.3", "desktop = 0.3\nslots = 1", 7, "top of the file"),
        ("desktop = 0.3", "desktop = 0.3\n[click_effects]\nmobil = 2", 8, "Did you mean 'mobile'"),
        ("[[advertisers]]", "[advertisers]", 8, "[[advertisers]]"),
        ('name = "café"', "", 8, "name is missing"),
        (f"values = {UNIFORM}", "", 8, "no values for segment 'mobile'"),
        ("count = 4", "count = 0", 10, "from 1"),
        ("count = 4", "count = 2.5", 10, "whole"),
        ("count = 4", "bidders = 4", 10, "top of the file"),
        ("quality", "qualty", 11, "Did you mean 'quality'"),
        ("1.5", "-1", 11, "above 0"),
        ("0.25\n", "1.5\n", 12, "from -1 to 1"),
        ("scale = 2", "scale = 0", 13, "just the number"),
        ("loc = 1", "low = 1", 13, "takes loc, scale"),
        ("distribution =", "distrbution =", 13, "Did you mean 'distribution'"),
        ('"uniform"', '"exponential"', 13, "Did you mean 'expon'"),
        ('"uniform"', '"ttest_ind"', 13, "no distribution"),
        ('"uniform"', '"lognorm"', 13, "needs the argument s"),
        ('"uniform"', '"lognorm", s = -1', 13, "not a valid"),
        ('"uniform"', '"cauchy"', 13, "no finite mean"),
        ('"uniform"', '"pareto", b = 1', 13, "no finite mean"),
        ('"uniform"', '"pareto", b = 1.05', 13, "top billionth"),
        ("by_segment.desktop", "by_segment.desktp", 14, "Did you mean 'desktop'"),
        ("[1, 2]", "[-1, 2]", 14, "not -1"),
        ("[1, 2]", "[1, 2, 3]", 14, "2 weights for 3 points"),
        ("0.75]", "0.7]", 14, "sum to 0.95"),
        ("0.75] }", '0.75] }\n[[advertisers]]\nname = "café-2"\nvalues = 1', 16, "already"),
    ],
)
def test_mistakes_are_refused_with_line_and_cause(read, old, new, line, words):
    with pytest.raises(InputError) as refused:
        read(MARKET.replace(old, new, 1))
    assert words in str(refused.value)
    assert refused.value.line == line
    assert refused.value.file.name == "market.toml"


def test_markets_with_nothing_to_sell_or_too_much_are_refused(read):
    with pytest.raises(InputError, match="slot_effects is missing"):
        read("")
    with pytest.raises(InputError, match="every value is 0"):
        read(with_advertisers("values = 0"))
    with pytest.raises(InputError, match="would bid in every auction"):
        read(with_advertisers("values = 1\ncount = 2001"))
    with pytest.raises(InputError, match="at most 10,000"):
        read("slot_effects = [1]\n[segments]\n" + "".join(f"u{i} = 1e-4\n" for i in range(10_001)))


ODD_VALUES = [
    "0",
    "-1",
    "1e999",
    "1e-320",
    "9" * 400,
    '""',
    "[]",
    "[[1]]",
    "{}",
    "{a = {}}",
    "true",
]


@pytest.mark.parametrize("value", [*ODD_VALUES, "2026-01-01", "[{}]"], ids=lambda text: text[:9])
def test_any_value_in_any_place_is_read_or_refused_with_a_line(read, value):
    lines = (EXAMPLES / "specialists.toml").read_text().splitlines()
    for number, line in enumerate(lines):
        parts = line.split(" = ")
        for kept in range(1, len(parts)):
            changed = " = ".join([*parts[:kept], value]) + " }" * (kept > 1)
            try:
                market = read("\n".join([*lines[:number], changed, *lines[number + 1 :]]))
            except InputError as error:
                assert error.line, changed
            else:
                assert all(np.isfinite(prior.means).all() for prior in market.priors), changed


def test_pricing_budgets_and_targets_are_read(read):
    top = 'pricing = "first-price"\ndaily_auctions = 2000\nnewcomer = "café"\n'
    market = read(top + MARKET + "daily_budget = 50\ntarget_roas = 1.5\n")
    assert market.pricing == "first-price" and market.newcomer.budget is None
    assert {(a.budget, a.target_roas) for a in market.advertisers} == {(0.025, 1.5)}


@pytest.mark.parametrize(
    ("top", "bottom", "message"),
    [
        ('pricing = "firstprice"', "", "line 1: there is no pricing.*'first-price'"),
        ("", "daily_budget = 5", "line 16: a daily_budget needs the number of auctions"),
        ("daily_auctions = 9", "daily_budget = -5", "line 16: .*daily_budget must be a number"),
        ("", "target_roas = 0", "line 16: .*target_roas must be above 0"),
    ],
)
def test_a_wrong_pricing_budget_or_target_is_refused_with_its_line(read, top, bottom, message):
    with pytest.raises(InputError, match=message):
        read(f"{top}\n{MARKET}{bottom}\n")
