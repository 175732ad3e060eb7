"""From auction logs to a market: the paper's "Estimating Primitives", and priors by advertiser.

The packages run in this order: `clicks`, `bidders`, `values`, `priors`. The module `estimate` joins
them into a market, and `checks` says how far to trust each part.
"""
