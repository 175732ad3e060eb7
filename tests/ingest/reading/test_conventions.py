import pytest

from tests.ingest.logs import table


def bids(*cells, separator=","):
    rows = (separator.join([str(n), "a", f'"{cell}"']) for n, cell in enumerate(cells))
    return table(separator.join(["auction_id", "site", "bid"]), *rows)


def times(*cells):
    return table("auction_id,site,bid,time", *(f'{n},a,1,"{c}"' for n, c in enumerate(cells)))


@pytest.mark.parametrize(
    "numbers",
    [
        {"1,250.50": 1250.5, "$3": 3, "+.5": 0.5, "2e-1": 0.2, "1,000": 1000, "1 000.5": 1000.5},
        {"1.250,50": 1250.5, "0,45 €": 0.45, "1.000": 1000, "1,234": 1.234, "1\xa0000,5": 1000.5},
        {"1'250.50": 1250.5, "CHF 2": 2, "１２．５": 12.5, "1,23,456.5": 123456.5},
    ],
    ids=["point", "comma", "other grouping"],
)
def test_numbers_as_people_write_them(load, numbers):
    assert load(bids(*numbers)).column("bid") == list(numbers.values())


def test_a_late_fraction_is_not_rounded_to_match_the_rest(load):
    assert load(bids(*["1"] * 30_000, "0.45")).column("bid") == [1] * 30_000 + [0.45]


@pytest.mark.parametrize(
    ("cell", "with_point", "with_comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)]
)
def test_an_ambiguous_number_needs_the_setting(load, cell, with_point, with_comma):
    text = bids("2", cell, separator=";")
    error = load.refusal(text)
    assert (error.line, cell in error.cause, "decimal =" in error.remedy) == (3, True, True)
    assert load(text, decimal=".").column("bid") == [2, with_point]
    assert load(text, decimal=",").column("bid") == [2, with_comma]


def test_two_decimal_marks_in_one_file_are_refused(load):
    assert "different decimal marks" in load.refusal(bids("1.5", "2,5")).cause


def test_counts_are_never_fractions(load):
    report = table("advertiser;slot;impressions;clicks", "a;1;25.881;1.204")
    assert load(clicks=report).clicks == [("a", 1, 25881, 1204)]


def test_what_is_not_a_bid_is_rejected_with_its_cell(load):
    cells = ["-1", "(2.50)", "abc", "NaN", "inf", "", "1_0", "0x10", "5%", "1.2.3", "#DIV/0!"]
    loaded = load(bids(*cells, *["0.5"] * 20), max_rejected_share=0.5)
    assert loaded.column("bid") == [0.5] * 20
    assert [line for line, _ in loaded.rejected] == list(range(2, 2 + len(cells)))
    assert all(cell in reason for cell, (_, reason) in zip(cells, loaded.rejected, strict=True))
    assert loaded.rejected[1][1] == "bid is negative ('(2.50)')"


def test_micros_by_setting_or_header(load):
    rows = ["1,a,1250000,500000"]
    by_setting = load(table("auction_id,site,bid,reserve", *rows), micros=True)
    by_header = load(table("auction_id,site,bid_micros,floorMicros", *rows))
    assert by_setting.bids("bid, reserve") == by_header.bids("bid, reserve") == [(1.25, 0.5)]
    assert "micros = true" in load(table("auction_id,site,bid,reserve", *rows)).warnings


def test_quality_may_be_a_percentage(load):
    assert load(table("auction_id,site,bid,quality", "1,a,1,2.5%")).column("quality") == [0.025]


def test_one_day_in_many_spellings(load):
    spellings = [
        *("2025-05-17", "2025/5/17", "20250517", "2025-05-17T23:59:59.999", "2025年5月17日"),
        *("17/05/2025", "17.05.2025 08:00", "17-May-2025", "May 17, 2025 11:30 PM", "17 mai 2025"),
        *("Sat, 17 May 2025 10:00:00 GMT", "2025-05-18T01:00:00+02:00", "2025-05-17 12:00:00 UTC"),
        *("1747476000", "1747476000123", "1747476000123456", "45794", "45794.75"),
    ]
    days = load(times(*spellings)).column("day")
    assert dict(zip(spellings, days, strict=True)) == dict.fromkeys(spellings, "2025-05-17")


def test_days_begin_in_the_chosen_zone(load):
    text = times("2025-05-17T02:00:00Z", "1747447200", "2025-05-17 02:00:00")
    days = load(text, time_zone="America/New_York").column("day")
    assert days == ["2025-05-16", "2025-05-16", "2025-05-17"]


def test_one_clear_date_settles_the_file(load):
    assert load(times("03/04/2025", "03/17/2025")).column("day") == ["2025-03-04", "2025-03-17"]


def test_ambiguous_dates_need_the_setting(load):
    text = times("03/03/2025", "03/04/2025")
    error = load.refusal(text)
    assert (error.line, "date_order" in error.remedy) == (3, True)
    assert load(text, date_order="day-first").column("day")[1] == "2025-04-03"
    assert load(text, date_order="month-first").column("day")[1] == "2025-03-04"


def test_impossible_dates_are_rejected_and_missing_ones_are_undated(load):
    loaded = load(times("2025-02-30", "soon", "", "N/A", "2025-02-28"), max_rejected_share=0.5)
    assert [line for line, _ in loaded.rejected] == [2, 3]
    assert loaded.column("day") == [None, None, "2025-02-28"]
