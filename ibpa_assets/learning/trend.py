"""How all values move over time, apart from which contexts the traffic is in."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ibpa_assets.learning.changes import FEWEST_REQUESTS
from ibpa_assets.learning.readings import Readings
from ibpa_assets.learning.requests import Requests
from ibpa_assets.learning.votes import parts_of_votes

_MOST_BLOCKS = 50
_RIDGE = 0.01  # of a block's weight. It leaves at 0 what no context that lasts can show.


def without_trend(requests: Requests, readings: Readings) -> Requests:
    """The requests as if values had stood still, so that contexts of different days compare.

    Otherwise a context that first appears after values fell would be taken for a cheap one. The
    model is reading = block of time + cell, where a cell is an advertiser in a context. With W the
    weights by block and cell, least squares gives the blocks' effects b from

        (diag(W 1) - W diag(1 / W' 1) W') b = W-weighted sums of readings less their cells' means
    """
    from scipy.sparse import csr_array

    blocks = min(len(requests) // FEWEST_REQUESTS, _MOST_BLOCKS)
    if requests.contexts is None or blocks < 2 or not len(readings.logs):
        return requests
    block_of, own = np.arange(len(requests)) * blocks // len(requests), requests.own_levels
    contexts = np.where(own > 0, len(requests.context_names), requests.contexts).astype(np.int64)
    logs = readings.logs - np.log(np.where(own > 0, own, 1))[readings.requests]
    keys = contexts[readings.requests] * 2**32 + readings.advertisers
    block, cell = block_of[readings.requests], np.unique(keys, return_inverse=True)[1]
    weights = parts_of_votes(readings.advertisers)
    by_cell, table = np.bincount(cell, weights), csr_array((weights, (block, cell)))
    table.resize(blocks, len(by_cell))
    excess = logs - (np.bincount(cell, weights * logs) / by_cell)[cell]
    normal = np.diag(table.sum(axis=1) + _RIDGE / blocks)
    normal -= (table.multiply(1 / by_cell) @ table.T).toarray()
    effects = np.linalg.solve(normal, np.bincount(block, weights * excess, blocks))
    return replace(requests, values=requests.values_times(np.exp(-effects)[block_of]))
