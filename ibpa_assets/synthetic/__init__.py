"""Logs drawn from markets with known primitives, for the demo, tests and benchmarks."""

from ibpa_assets.synthetic.auctions import draw_logs, labels_of
from ibpa_assets.synthetic.files import SyntheticLogs, write_demo, write_logs
from ibpa_assets.synthetic.markets import demo_market, random_market
from ibpa_assets.synthetic.traffic import Traffic

__all__ = [
    "SyntheticLogs",
    "Traffic",
    "demo_market",
    "draw_logs",
    "labels_of",
    "random_market",
    "write_demo",
    "write_logs",
]
