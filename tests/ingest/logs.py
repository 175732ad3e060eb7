"""Small logs written out by hand, and what the warehouse makes of them."""

import itertools
from dataclasses import dataclass

import pytest

from ibpa_assets.errors import InputError
from ibpa_assets.ingest import LoadSummary
from ibpa_assets.ingest.loading import fill_tables, stage_inputs
from ibpa_assets.settings import Settings
from ibpa_assets.warehouse import Home
from ibpa_assets.warehouse.sql import Connection, connect

BIDS = """\
auction_id,time,site,advertiser,bid,quality,reserve
00123,2025-05-17 09:30:00,München,Café Noël,1.25,0.031,0.5
00123,2025-05-17 09:30:00,München,"Smith, Jones",1250.5,0.02,0.5
123,2025-05-18 14:05:10,NA,acme,0.45,0.125,0.25
124,2025-06-03 23:59:59,New York,acme,3,0.5,0
"""
BIDS_AS_READ = [
    ("00123", "München", "Café Noël", 1.25, 0.031, 0.5, "2025-05-17"),
    ("00123", "München", "Smith, Jones", 1250.5, 0.02, 0.5, "2025-05-17"),
    ("123", "NA", "acme", 0.45, 0.125, 0.25, "2025-05-18"),
    ("124", "New York", "acme", 3.0, 0.5, 0.0, "2025-06-03"),
]
CLICKS = """\
advertiser,slot,impressions,clicks
acme,1,25881,1204
acme,2,12000,310
zeta,1,900,0
zeta,2,1200345,45000
"""
CLICKS_AS_READ = [
    ("acme", 1, 25881, 1204),
    ("acme", 2, 12000, 310),
    ("zeta", 1, 900, 0),
    ("zeta", 2, 1200345, 45000),
]
_NAMED_BIDS = """
    SELECT auction_id, segments.name AS segment, advertisers.name AS advertiser, bid, quality,
        reserve, day::VARCHAR AS day, slots, bids.rowid AS position
    FROM bids JOIN auctions USING (auction) JOIN segments ON segments.segment = bids.segment
    LEFT JOIN advertisers USING (advertiser)"""


def named_bids(con, columns="auction_id, segment, advertiser, bid, quality, reserve, day"):
    return con.execute(f"SELECT {columns} FROM ({_NAMED_BIDS}) ORDER BY position").fetchall()


def table(header, *rows):
    """CSV text from a header and rows that are already written out."""
    return "\n".join([header, *rows]) + "\n"


@dataclass
class Loaded:
    con: Connection
    summary: LoadSummary

    def rows(self, query):
        return self.con.execute(query).fetchall()

    def bids(self, *columns):
        return named_bids(self.con, *columns)

    def column(self, name):
        return [value for (value,) in self.bids(name)]

    @property
    def clicks(self):
        return self.rows("SELECT name, slot, impressions, clicks FROM clicks")

    @property
    def rules(self):
        return dict(self.rows("SELECT rule, rows FROM input_rules"))

    @property
    def rejected(self):
        return self.rows("SELECT line, reason FROM rejected_rows ORDER BY line")

    @property
    def warnings(self):
        return " ".join(self.summary.warnings)


class Loader:
    """Loads text, bytes, paths or lists of them, segmented by `site` unless told otherwise."""

    def __init__(self, folder):
        self.folder, self.numbers = folder, itertools.count(1)

    def __call__(self, bids=BIDS, clicks=(), **options):
        chosen = {"segment_by": "site", "home": self.folder / "home"} | options
        settings = Settings(bids=self.files(bids), clicks=self.files(clicks), **chosen)
        files, warnings = stage_inputs(Home(settings.home), settings)
        con = connect()
        return Loaded(con, fill_tables(con, files, settings, warnings))

    def refusal(self, *files, **options):
        with pytest.raises(InputError) as refused:
            self(*files, **options)
        return refused.value

    def files(self, contents):
        return [
            self.file(c) for c in (contents if isinstance(contents, list | tuple) else [contents])
        ]

    def file(self, content):
        if not isinstance(content, str | bytes):
            return content
        path = self.folder / f"file-{next(self.numbers):03}.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path
