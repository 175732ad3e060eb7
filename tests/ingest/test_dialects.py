"""One log, written in many dialects at once, reads the same or is refused with the cause."""

import gzip
import os
import random
from datetime import UTC, datetime, timedelta

import pytest

from ibpa_assets.errors import InputError
from tests.ingest.exports import avro, json_lines, orc, parquet, zstd

SEEDS = range(int(os.environ.get("IBPA_DIALECT_SEEDS", 20)))
BIDDERS = ["acme", 'the "best" ads', "Smith, Jones", "a^b|c;d", "back\\slash", "Café", None]
NAMES = {
    "advertiser": ["advertiser", "bidder", "seat"],
    "bid": ["bid", "bid_price", "BidAmount"],
    "reserve": ["reserve", "bidfloor", "floor_price"],
    "time": ["time", "timestamp", "event_time"],
    "status": ["status", "rejection_reason"],
}
TIMES = [
    lambda moment: moment.isoformat(),
    lambda moment: moment.strftime("%Y-%m-%d-%H:%M:%S"),
    lambda moment: int(moment.strftime("%Y%m%d%H")),
    lambda moment: int(moment.strftime("%Y%m%d%H%M%S000")),
    lambda moment: f"/Date({int(moment.timestamp())}000)/",
    lambda moment: int(moment.timestamp()) * 1_000_000,
]
SHOWN = "auction_id, segment, advertiser, round(bid, 6), round(reserve, 6), day"


def true_log(draw):
    """Bids as (page, unit, site, advertiser, bid, reserve, moment)."""
    rows = []
    for page in range(8):
        site, moment = draw.choice("st"), datetime(2025, 5, 17, tzinfo=UTC) + timedelta(page / 3)
        for unit in ("top", "side"):
            reserve = draw.choice([0.25, 0.5])
            for bidder in draw.sample(BIDDERS, draw.randint(1, 4)):
                bid = draw.randint(1, 999) / 100
                rows.append((f"p{page}", unit, site, bidder, bid, reserve, moment))
    return rows


class Dialect:
    """A random choice on every axis. `settings` are what a user would have to give."""

    def __init__(self, draw):
        self.draw = draw
        self.names = {column: draw.choice(choices) for column, choices in NAMES.items()}
        self.time = draw.choice(TIMES)
        self.is_compound, self.has_blocked, self.has_tests, self.in_micros, self.in_yen = (
            draw.random() < 0.5 for _ in range(5)
        )
        self.settings = {"currency": "USD", "rates": {"JPY": 0.01}}
        if self.is_compound:
            self.settings["columns"] = {"auction_id": "page,unit"}
        if self.has_tests:
            self.settings["where"] = "traffic!=test"
        if self.in_micros:
            self.settings["units"] = {"bid": "micros"}

    def auction(self, page, unit, site, reserve, moment):
        key = {"page": page, "unit": unit} if self.is_compound else {"auction_id": f"{page}|{unit}"}
        floor = {self.names["reserve"]: reserve * (100 if self.in_yen else 1)}
        floor |= {"floor_currency": "JPY"} if self.in_yen else {}
        return key | {"site": site, self.names["time"]: self.time(moment)} | floor

    def bid(self, bidder, amount, status="outbid", traffic="real"):
        amount = round(amount * 1e6) if self.in_micros else amount
        bid = {self.names["advertiser"]: bidder, self.names["bid"]: amount}
        bid |= {self.names["status"]: status} if self.has_blocked else {}
        return bid | ({"traffic": traffic} if self.has_tests else {})

    def auctions(self, rows):
        """Each auction's own fields and its bids, among them some that must be left out."""
        auctions = {}
        for page, unit, site, bidder, amount, reserve, moment in rows:
            fields = self.auction(page, unit, site, reserve, moment)
            bids = auctions.setdefault((page, unit), (fields, []))[1]
            bids.append(self.bid(bidder, amount))
            if self.has_blocked and self.draw.random() < 0.3:
                bids.append(self.bid("intruder", 50.0, self.draw.choice(["blocked", "timeout"])))
            if self.has_tests and self.draw.random() < 0.3:
                bids.append(self.bid("tester", 60.0, traffic="test"))
        return list(auctions.values())

    def write(self, auctions):
        draw = self.draw
        form = draw.choice([self.text, self.text, json_lines, parquet, avro, orc])
        if form != self.text and draw.random() < 0.6:
            wrap = draw.choice([lambda bids: {"bids": bids}, lambda bids: {"a": [{"b": bids}]}])
            records = [fields | wrap(bids) for fields, bids in auctions]
        else:
            records = [fields | bid for fields, bids in auctions for bid in bids]
        data = form(records)
        data = data.encode() if isinstance(data, str) else data
        return draw.choice([bytes, gzip.compress, zstd])(data)

    def text(self, records):
        draw = self.draw
        separator, null = draw.choice(",\t|^\x01"), draw.choice(["", "\\N"])

        def doubled(text):
            return '"' + text.replace('"', '""') + '"'

        def spark(text):
            return '"' + text.replace("\\", "\\\\").replace('"', '\\"') + '"'

        def redshift(text):
            return "".join(f"\\{sign}" if sign in f'\\"{separator}' else sign for sign in text)

        escape = draw.choice([doubled, spark, redshift])

        def cell(value):
            if value is None:
                return null
            return escape(value) if value in BIDDERS or "|" in str(value) else str(value)

        lines = [separator.join(map(cell, record.values())) for record in records]
        if draw.random() < 0.3 and self.settings.setdefault("header", list(records[0])):
            return "\n".join(lines) + "\n"
        return "\n".join([separator.join(records[0]), *lines]) + "\n"


@pytest.mark.parametrize("seed", SEEDS)
def test_every_dialect_reads_the_same(load, tmp_path, seed):
    draw = random.Random(seed)
    rows, dialect = true_log(draw), Dialect(draw)
    auctions, folder = dialect.auctions(rows), tmp_path / "export"
    folder.mkdir()
    (folder / "part-00000").touch()
    (folder / "part-00001").write_bytes(dialect.write(auctions))
    expected = [
        (f"{page}|{unit}", site, bidder, bid, reserve, str(moment.date()))
        for page, unit, site, bidder, bid, reserve, moment in rows
    ]
    assert sorted(load(folder, **dialect.settings).bids(SHOWN), key=str) == sorted(
        expected, key=str
    )

    # Without a setting that the file needs, the message names what is missing.
    causes = {"header": "no header", "columns": "no 'auction_id' column"}
    causes |= {"rates": "JPY has no rate"} if dialect.in_yen else {}
    for key in sorted(causes.keys() & dialect.settings.keys())[:1]:
        with pytest.raises(InputError, match=causes[key]):
            load(folder, **{k: v for k, v in dialect.settings.items() if k != key})
