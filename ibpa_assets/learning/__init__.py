"""After launch: the market that logged requests show, and checks on the plan that serves them."""

from ibpa_assets.learning.market import Learned, learn_market
from ibpa_assets.learning.requests import Requests, draw_requests
from ibpa_assets.learning.shading import LastingShading, lasting_shading

__all__ = [
    "LastingShading",
    "Learned",
    "Requests",
    "draw_requests",
    "lasting_shading",
    "learn_market",
]
