import pytest

from tests.ingest.logs import table

MIXED = table("auction_id,site,bid,reserve,currency", "1,a,2,1,USD", "2,a,2,1,eur")


def test_mixed_currencies_without_rates_stop(load):
    error = load.refusal(MIXED)
    assert (error.line, "EUR has no rate" in error.cause) == (3, True)
    assert "rates = { EUR" in error.remedy


@pytest.mark.parametrize(
    "options",
    [
        {"currency": "usd", "rates": {"EUR": 1.5}},
        {"rates": {"eur": 1.5}},
        {"rates": {"USD": 1, "€": 1.5}},
    ],
)
def test_bids_and_reserves_are_converted(load, options):
    loaded = load(MIXED, **options)
    assert loaded.bids("bid, reserve") == [(2, 1), (3, 1.5)]
    assert (loaded.summary.currency, loaded.rules["converted_currency"]) == ("USD", 1)


def test_signs_and_headers_name_currencies_too(load):
    files = [table("auction_id,site,bid", "1,a,$2"), table("auction_id,site,Bid (EUR)", "2,a,2")]
    assert "no rate" in load.refusal(files).cause
    assert load(files, rates={"EUR": 1.5}).column("bid") == [2, 3]


def test_one_foreign_currency_is_not_taken_for_the_one_that_is_set(load):
    text = table("auction_id,site,bid", "1,a,£2")
    assert load(text).summary.currency == "GBP"
    assert "GBP has no rate" in load.refusal(text, currency="USD").cause


def test_a_row_without_a_currency_among_several_needs_the_setting(load):
    text = MIXED + "3,a,2,1,\n"
    assert load.refusal(text, rates={"EUR": 1.5}).line == 4
    assert load(text, rates={"EUR": 1.5}, currency="USD").column("bid") == [2, 3, 2]


def test_a_sign_that_contradicts_its_row_is_rejected(load):
    assert "not in the currency" in load.refusal(MIXED + "3,a,€2,1,USD\n").cause
