"""Small logs written by hand, and the truth behind drawn ones."""

import numpy as np

from ibpa_assets.estimation.clicks.model import ClickModel
from ibpa_assets.estimation.logs import AuctionLog, ClickReport
from ibpa_assets.market import Advertiser, Counts, Distribution, Market, Prior, Segments


def log_of(*auctions, slots=1, reserve=0.0, quality=1.0, segment=0, day=-1, advertiser=-1):
    """Each auction is a list of bids. Keywords are one value for all, or one each."""
    bids = np.concatenate(auctions).astype(float)
    return AuctionLog(
        np.cumsum([0, *map(len, auctions)]),
        *(np.broadcast_to(x, len(auctions)) for x in (segment, slots, reserve, day)),
        *(np.broadcast_to(x, len(bids)) for x in (advertiser, bids, quality)),
    )


def report_of(advertiser, slot, impressions, clicks, audience=0, day=-1):
    columns = np.broadcast_arrays(advertiser, slot, audience, day, impressions, clicks)
    return ClickReport(*columns, np.arange(np.max(advertiser) + 1), np.unique(audience))


def true_clicks(market):
    unknown = np.full(len(market.advertisers), np.nan)
    return ClickModel(market.slot_effects, market.segments.click_effects, unknown)


def hiding_low_bids(log):
    """The log of a publisher that records no bid under the reserve."""
    kept = log.bid >= log.per_bid(log.reserve)
    bidders = np.add.reduceat(kept, log.offsets[:-1], dtype=int)
    return AuctionLog(
        np.cumsum([0, *bidders[bidders > 0]]),
        *(getattr(log, name)[bidders > 0] for name in ("segment", "slots", "reserve", "day")),
        *(getattr(log, name)[kept] for name in ("advertiser", "bid", "quality")),
    )


def bidders_above(market, segment, values):
    """The mean number of an auction's bidders who value the segment above each of `values`."""
    above = [1 - a.prior.marginals[segment].cdf(values / a.scale) for a in market.advertisers]
    return market.bidders.mean * market.shares @ np.array(above)


def value_cdf(market, segment, values):
    """The distribution of values among the bidders who want the segment."""
    return 1 - bidders_above(market, segment, values) / bidders_above(market, segment, 0.0)


def lognormal(median, spread=0.5):
    from scipy.stats import lognorm

    return Distribution.from_scipy(lognorm(spread, scale=median))


def market_of(*marginals, scales=None, bidders=4, effects=(1.0,), **options):
    """One advertiser for each row of marginals, in equally likely segments."""
    scales = np.ones(len(marginals)) if scales is None else scales
    priors = {id(row): Prior(tuple(row)) for row in marginals}
    advertisers = [
        Advertiser(f"a{i:03}", priors[id(row)], scales[i]) for i, row in enumerate(marginals)
    ]
    segments = Segments.of({f"s{t:02}": 1.0 for t in range(len(marginals[0]))})
    counts = Counts.of(bidders if isinstance(bidders, dict) else {bidders: 1.0})
    return Market(segments, np.array(effects), advertisers, counts, **options)
