"""From auction logs to a market: the paper's "Estimating Primitives", and priors by advertiser.

In the order of the work:

1. `clicks`, `quality_adjustment`, `quality`: slot effects and quality scores.
2. `valuation`, `bounds`, `repair`: bounds on each bid's value, under one of the `rules`.
3. `intervals`, `turnbull`, `pooled`: the paper's one distribution of values for each segment.
4. `priors`, with `scales`, `classes` and `shapes`: a scale and a class for each advertiser.
5. `targeting`, `participation`, `advertisers`: who takes part, seen in the logs or not.

`estimate` joins them into a market, and `checks` says how far to trust each part.
"""
