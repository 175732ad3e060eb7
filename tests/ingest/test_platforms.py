import json

import pytest

from ibpa_assets.ingest.drafting import draft_settings
from ibpa_assets.ingest.platforms import platforms
from ibpa_assets.ingest.reading.kinds import BIDS
from ibpa_assets.settings import Settings
from tests.ingest.exports import advice, json_lines
from tests.ingest.logs import table

SHOWN = "auction_id, segment, advertiser, bid, reserve"
GAM = table(
    "Time^TimeUsec2^KeyPart^site^BidAdvertiser^BidBuyer^BidPrice^BidRejectionReason"
    "^BidSellerReservePrice",
    "2025-05-17-13:05:01^1747487101000000^k^s^^a^2^Winner^0.5",
    "2025-05-17-13:05:01^1747487101000000^k^s^Shoes^b^9^Other^0.5",
    "2025-05-17-13:05:02^1747487102000000^k^s^Shoes^b^0.25^Floor^0.5",
)
REQUEST = {
    "id": "r",
    "at": 1,
    "cur": ["USD"],
    "site": {"id": "9", "domain": "s"},
    "imp": [{"id": "2"}, {"id": "1", "bidfloor": 50, "bidfloorcur": "JPY"}],
}
RESPONSES = [
    {
        "id": "r",
        "seatbid": [{"seat": seat, "bid": [{"id": "b", "impid": i, "price": p} for i, p in bids]}],
    }
    for seat, bids in (("a", [("1", 2), ("2", 3)]), ("b", [("1", 1)]))
]
PREBID = [
    {"auctionId": "u", "adUnitCode": unit, "bidderCode": "a", "cpm": cpm, "requestId": unit}
    | {"site": "s", "floorData": {"floorValue": 0.5, "floorCurrency": "USD"}, "currency": "USD"}
    for unit, cpm in (("side", 1), ("top", 2))
]
KEVEL = {
    "AuctionId": "k",
    "DecisionId": "d",
    "site": "s",
    "FloorPriceEcpm": 0.5,
    "IsSecondPriced": True,
    "EventCreatedOn": 1747487101000,
    "Bids": [
        {"AdvertiserId": 7, "Ecpm": 2, "ClearPriceEcpm": 1.01},
        {"AdvertiserId": 8, "Ecpm": 1},
    ],
}


def events(**arguments):
    return [{"eventType": name, "args": each} for name in arguments for each in arguments[name]]


def test_descriptions_name_only_our_columns():
    assert all(set(platform.columns) <= set(BIDS.synonyms) for platform in platforms())


def test_google_ad_manager(load):
    loaded = load(GAM)
    assert loaded.bids(SHOWN) == [
        ("k|1747487101000000", "s", "a", 2, 0.5),
        ("k|1747487102000000", "s", "b", 0.25, 0.5),
    ]
    assert "--pricing first-price" in loaded.warnings


@pytest.mark.parametrize(
    "records",
    [
        [{"request": REQUEST, "responses": RESPONSES}],
        [REQUEST | {"seatbid": [r["seatbid"][0] for r in RESPONSES]}],
        [RESPONSES[0], REQUEST, REQUEST, RESPONSES[1], {"id": "r", "nbr": 2}],
    ],
    ids=["side by side", "merged", "on lines of their own"],
)
def test_openrtb_bids_take_the_floor_of_their_own_impression(load, records):
    loaded = load(json_lines(records), segment_by="site.domain", rates={"JPY": 0.01})
    assert loaded.bids(SHOWN) == [
        ("r|1", "s", "a", 2, 0.5),
        ("r|1", "s", "b", 1, 0.5),
        ("r|2", "s", "a", 3, 0),
    ]


def test_openrtb_messages_without_their_other_half_are_not_guessed_at(load):
    assert "with no responses" in load.refusal(json_lines([REQUEST])).cause
    stray = json_lines([REQUEST, RESPONSES[0] | {"id": "other"}, RESPONSES[1]])
    assert "no request with its id" in load.refusal(stray, segment_by="site.domain").cause
    wrong = json_lines([REQUEST | {"imp": REQUEST["imp"][1:]}, RESPONSES[0]])
    assert "names nothing in" in load.refusal(wrong, segment_by="site.domain").cause


@pytest.mark.parametrize(
    "text",
    [
        json_lines(events(bidResponse=PREBID, bidWon=PREBID, auctionInit=[{"auctionId": "u"}])),
        json.dumps(
            events(
                bidResponse=PREBID,
                auctionEnd=[{"auctionId": "u", "bidsReceived": PREBID, "winningBids": PREBID[1:]}],
            )
        ),
        json_lines([events(bidResponse=[bid]) for bid in PREBID]),
    ],
    ids=["responses", "all events", "a list for each page"],
)
def test_prebid_events_give_each_bid_once(load, text):
    loaded = load(text)
    assert loaded.bids(SHOWN) == [("u|side", "s", "a", 1, 0.5), ("u|top", "s", "a", 2, 0.5)]
    assert "duplicate_row" not in loaded.rules


def test_kevel(load):
    loaded = load(json_lines([KEVEL]))
    assert loaded.bids(SHOWN) == [("k", "s", "7", 2, 0.5), ("k", "s", "8", 1, 0.5)]
    assert loaded.rows("SELECT max(price_paid) FROM bids") == [(1.01,)]


@pytest.mark.parametrize(
    ("text", "platform", "pricing"),
    [
        (GAM, "Google Ad Manager", "first-price"),
        (json_lines(PREBID), "Prebid", "first-price"),
        (json_lines([REQUEST, *RESPONSES]), "OpenRTB", "first-price"),
        (json_lines([KEVEL]), "Kevel", "gsp"),
        (json_lines([KEVEL, KEVEL | {"AuctionId": "j", "IsSecondPriced": False}]), "Kevel", None),
    ],
    ids=["gam", "prebid", "openrtb", "kevel", "two rules"],
)
def test_init_names_the_platform_and_drafts_settings_that_run(load, text, platform, pricing):
    draft = draft_settings([load.file(text)], Settings(rates={"JPY": 0.01}), load.folder)
    assert (draft.platform, draft.values.get("pricing"), draft.problem) == (platform, pricing, None)
    assert any("--pricing" in warning for warning in draft.warnings) == (pricing is None)


def test_real_prebid_responses_agree_with_the_same_bids_as_a_table(load, public_data):
    as_logged, as_table = (
        load(public_data / "prebid_bids" / name, rates={"EUR": 1.09})
        for name in ("bid_responses.jsonl", "bids.csv")
    )
    assert as_logged.summary.auctions == 69
    # The two files spell one site differently.
    shown = "auction_id, advertiser, bid, day"
    assert as_logged.bids(shown) == as_table.bids(shown)
    assert as_logged.summary.segments == as_table.summary.segments


def test_a_floor_that_is_withheld_from_the_winner_comes_from_the_losers(load):
    text = GAM.replace("Winner^0.5", "Winner^").replace("Other^", "Outbid^")
    loaded = load(text)
    assert (loaded.column("reserve"), loaded.rules["blank_reserve"]) == ([0.5] * 3, 1)


def test_a_prebid_floor_binds_only_where_it_is_enforced(load):
    floors = [{"floorValue": 0.5, "enforcements": {"enforceJS": on}} for on in (False, True)]
    loaded = load(json_lines(b | {"floorData": f} for b, f in zip(PREBID, floors, strict=True)))
    assert (loaded.column("reserve"), loaded.rules) == ([0, 0.5], {"unenforced_reserve": 1})


def test_prebid_bids_that_were_rejected_are_read_with_their_reasons(load):
    rejected = [
        PREBID[1]
        | {"bidderCode": "b", "cpm": 0.25, "rejectionReason": "Bid does not meet price floor"},
        PREBID[1] | {"bidderCode": "c", "rejectionReason": "Bid has missing or invalid properties"},
    ]
    loaded = load(
        json_lines(
            [
                {"auctionId": "u", "bidsReceived": PREBID[1:], "bidsRejected": rejected},
                {"auctionId": "u", "bidsReceived": PREBID[:1]},
            ]
        )
    )
    assert loaded.bids("advertiser, bid") == [("a", 1), ("a", 2), ("b", 0.25)]
    assert "1 bids never competed" in loaded.warnings


def test_a_kevel_floor_per_click_is_pointed_out(load):
    per_click = KEVEL | {"AuctionId": "j", "FloorPriceEcpm": 0, "FloorPriceCpc": 0.2}
    assert "'FloorPriceCpc' gives a floor" in load(json_lines([KEVEL, per_click])).warnings
    assert "FloorPriceCpc" not in load(json_lines([KEVEL | {"FloorPriceCpc": 0.2}])).warnings


def test_bidders_that_share_a_seat_come_with_advice_that_keeps_their_bids(load):
    records = []
    for n in range(15):
        seats = ([{"seat": "0", "bid": [{"impid": "2", "price": 1 + k}]}] for k in range(3))
        records += [REQUEST | {"id": n}, *({"id": n, "seatbid": seat} for seat in seats)]
    options = {"segment_by": "site.domain", "pricing": "first-price"}
    choice = next(advice(load(json_lines(records), **options).warnings))
    summary = load(json_lines(records), **options, **choice).summary
    assert (summary.bids, summary.auctions) == (45, 15)
