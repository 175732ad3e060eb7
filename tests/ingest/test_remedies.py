"""Each setting or flag that a refusal suggests lets the file be read."""

import pytest

from tests.ingest.exports import advice, parquet
from tests.ingest.logs import table

HEADER = "auction_id,site,bid"
RESTARTING = [f"{n},s,1,2025-05-{day}" for n in range(20) for day in (17, 18)]
REFUSED = {
    "decimal": table("auction_id;site;bid", "1;s;1,234"),
    "date order": table(f"{HEADER},date", "1,s,1,03/04/2025"),
    "encoding": table(HEADER, "1,Москва,1").encode("cp1251"),
    "misspelt column": table("auction_id,site,bids", "1,s,2"),
    "bare id": table("id,site,bid", "1,s,2"),
    "rival columns": table("auction_id,site,max_cpc,cpm", "1,s,2,3"),
    "not a time": table(f"{HEADER},time", "1,s,2,noon"),
    "restarting ids": table(f"{HEADER},day", *RESTARTING),
    "nothing competed": table(f"{HEADER},status", "1,s,2,rejected"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_every_suggested_setting_works(load, case):
    remedy = load.refusal(REFUSED[case]).remedy
    choices = [choice for choice in advice(remedy) if "THEIRS" not in str(choice)]
    assert choices
    for choice in choices:
        assert load(REFUSED[case], **choice).summary.bids > 0


def test_the_suggested_field_of_a_record_works(load):
    data = parquet([{"auction_id": 1, "site": "s", "bid": 2, "limit": {"amount": 0.5}}])
    (choice,) = advice(load.refusal(data, columns={"reserve": "limit"}))
    assert load(data, **choice).column("reserve") == [0.5]


def test_the_suggested_compound_key_mends_torn_auctions(load):
    text = table(HEADER, "1,s,2", "1,t,1")
    remedy = load.refusal(text).remedy.replace("ID,AD_UNIT", "auction_id,site")
    *_, choice = advice(remedy)
    assert load(text, **choice).summary.auctions == 2
