"""Requests from known markets, and decision logs of them written by the server's own code."""

import json
from dataclasses import replace
from functools import cache
from unittest import mock

import numpy as np

from ibpa_assets.auction import build_plan
from ibpa_assets.learning import draw_requests
from ibpa_assets.learning.market import with_scales
from ibpa_assets.learning.requests import run_plan
from ibpa_assets.market.contexts import Contexts
from ibpa_assets.pricing import CurveSettings
from ibpa_assets.serving.service import Service
from ibpa_assets.synthetic import random_market

DAY = 86_400
JUNE_FIRST = 1_780_272_000  # 2026, at midnight UTC


@cache
def launch_market():
    return random_market(0, segments=8)


def contexts_of(levels, shares=None, errors=0.0):
    """Named c0, c1 and so on, with no traffic in unseen ones."""
    size, usual = len(levels), np.full(len(levels) + 1, -1)
    shares = np.append(np.ones(size) if shares is None else shares, 0.0)
    errors = np.append(np.broadcast_to(errors, size), 0.8)
    names = tuple(f"c{place}" for place in range(size))
    return Contexts(names, shares, np.append(levels, 1.0), errors, usual, usual)


def in_contexts(*args, factor=0.0, **more):
    contexts = contexts_of(*args, **more)
    return replace(launch_market(), contexts=contexts, common_factor=factor, distinct=True)


def times(market, factor):
    return with_scales(market, market.scales * factor)


def fit(market):
    return build_plan(market, settings=CurveSettings.coarse())


@cache
def launch_plan():
    return fit(launch_market())


def revenue(plan, market):
    """Per request, on the same requests whatever the plan."""
    requests = draw_requests(market, 30_000, seed=99)
    return run_plan(plan, requests, np.random.default_rng(0)).spend.sum() / len(requests)


def with_factors(requests, factors):
    """Each request's bids times its factor, or its factor for each segment."""
    per_bid = np.reshape(factors, (len(requests), -1))[requests.request_of]
    return replace(requests, values=(requests.values * per_bid).astype(np.float32))


def as_json(requests):
    """Each request as a caller would send it."""
    bids = [
        {
            "advertiser": requests.advertiser_names[advertiser],
            "quality": quality,
            "values": dict(zip(requests.segment_names, values, strict=True)),
        }
        for advertiser, quality, values in zip(
            requests.advertisers, requests.qualities.tolist(), requests.values.tolist(), strict=True
        )
    ]
    names = (*requests.context_names, None)
    return [
        {
            **({} if requests.contexts is None else {"context": names[requests.contexts[i]]}),
            "segment": requests.segment_names[requests.segments[i]],
            "slots": int(requests.slots[i]),
            "bids": bids[requests.offsets[i] : requests.offsets[i + 1]],
        }
        for i in range(len(requests))
    ]


def batches(bodies, size=500):
    return [json.dumps(bodies[i : i + size]).encode() for i in range(0, len(bodies), size)]


def write_log(folder, plan, bodies, time=JUNE_FIRST, **options):
    """One run of a server in this process, logging into `folder`. Returns the outcomes."""
    plan.save(served := folder.with_name("served.ibpa"))
    service = Service(served, log=folder, **options)
    with mock.patch("ibpa_assets.serving.decisions.time.time", lambda: time):
        outcomes = [o for batch in batches(bodies) for o in json.loads(service.batch(batch))]
    service.close()
    return outcomes
