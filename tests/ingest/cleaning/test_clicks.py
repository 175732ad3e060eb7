import pytest

from tests.ingest.logs import CLICKS, table

HEADER = "advertiser,slot,impressions,clicks"
TWO_SLOTS = table("auction_id,site,bid,slots", "1,a,1,2")


def test_rows_are_added_up_and_tied_to_the_bidders(load):
    loaded = load(clicks=table(HEADER, "acme,1,10,1", " acme ,1,5,2", "stranger,1,7,0"))
    assert loaded.rows(
        "SELECT clicks.name, advertisers.name, impressions, clicks"
        " FROM clicks LEFT JOIN advertisers USING (advertiser) ORDER BY 1"
    ) == [("acme", "acme", 15, 3), ("stranger", None, 7, 0)]


def test_a_report_may_have_only_some_of_the_segment_columns(load):
    bids = table("auction_id,site,device,bid", "1,a,pc,1", "2,b,tv,1")
    loaded = load(bids, table(f"device,{HEADER}", "tv,x,1,10,1"), segment_by="site,device")
    assert loaded.rows("SELECT segment, click_segment FROM clicks") == [(None, "tv")]
    assert loaded.rows("SELECT name, click_segment FROM segments") == [
        ("a|pc", "pc"),
        ("b|tv", "tv"),
    ]


def test_slots_counted_from_zero_need_the_setting(load):
    report = table(HEADER, "x,0,10,2", "x,1,10,1")
    assert "first_slot = 0" in load.refusal(clicks=report).cause
    assert load(clicks=report, first_slot=0).clicks == [("x", 1, 10, 2), ("x", 2, 10, 1)]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("x,1,10,11", "clicks are more than the impressions"),
        ("x,1.4,10,1", "slot is not a whole number"),
        ("x,1,-10,1", "impressions is not a whole number"),
        ("x,1,10,active", "clicks is not a whole number"),
        ("x,1,10,", "clicks is not a whole number"),
        (",1,10,1", "advertiser is empty"),
    ],
)
def test_impossible_rows_are_refused_by_line(load, row, cause):
    error = load.refusal(clicks=f"{CLICKS}{row}\n")
    assert (error.line, cause in error.cause) == (6, True)


def test_several_slots_need_a_report_with_clicks(load):
    assert "--clicks" in load.refusal(TWO_SLOTS).remedy
    assert "no clicks" in load.refusal(TWO_SLOTS, table(HEADER, "x,1,10,0")).cause
    assert "no rows" in load.refusal(TWO_SLOTS, table(HEADER)).cause


def test_reports_that_overlap_are_pointed_out(load):
    reports = [table(f"day,{HEADER}", f"2025-05-17,x,1,10,{n}") for n in (1, 2)]
    assert "If one corrects another" in load(clicks=reports).warnings
