"""Running a plan on requests: from Python, from a file of requests, or behind HTTP."""

from ibpa_assets.serving.auctioneer import Auctioneer

__all__ = ["Auctioneer"]
