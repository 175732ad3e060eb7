import pytest

from ibpa_assets.report import formats


@pytest.mark.parametrize(
    ("value", "rough", "exact"),
    [
        (0.9149, "+91%", "+91.5%"),
        (0.0996, "+10%", "+10.0%"),
        (-0.0421, "−4.2%", "−4.2%"),
        (0.0002, "+0.02%", "0.0%"),
        (-1e-9, "0%", "0.0%"),
        (12.5, "+1,250%", "+1,250.0%"),
        (None, "n/a", "n/a"),
    ],
)
def test_changes_keep_their_sign_and_never_show_a_negative_zero(value, rough, exact):
    assert (formats.rough_change(value), formats.change(value)) == (rough, exact)


@pytest.mark.parametrize(
    ("value", "text"),
    [(5.314, "5.31"), (0.0096, "0.00960"), (5_310_000.4, "5,310,000"), (-0.5, "−0.500"), (0, "0")],
)
def test_an_amount_is_readable_from_click_rates_to_micros(value, text):
    assert formats.amount(value) == text


def test_a_column_shares_its_decimals():
    values = [12.3456, 0.002, None]
    assert list(map(formats.amounts(values), values)) == ["12.35", "0.00", "n/a"]


def test_names_keep_both_ends_and_show_their_control_characters():
    assert formats.shortened("start" + "x" * 99 + "end", 10) == "start…xend"
    assert formats.quoted("a\x00\u202eb") == "“a\\x00\\u202eb”"
    assert formats.quoted("عربي") == "“\u2068عربي\u2069”"


def test_lists_read_as_english():
    assert [formats.listed("abc"[:n]) for n in range(4)] == ["", "a", "a and b", "a, b and c"]
