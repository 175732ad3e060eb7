"""The market, and what lies behind it."""

from __future__ import annotations

import hashlib
from dataclasses import asdict, replace
from datetime import UTC, datetime
from functools import lru_cache
from pathlib import Path

import numpy as np

from ibpa_assets.analysis.options import BidOptions
from ibpa_assets.analysis.results import (
    BidSample,
    DecisionSample,
    EstimatedMarket,
    FromBids,
    FromDecisions,
    Sources,
)
from ibpa_assets.auction.storage import TODAYS_PLAN
from ibpa_assets.decision.coverage import Coverage
from ibpa_assets.estimation.estimate import Estimate
from ibpa_assets.estimation.priors.advertisers import OWN_FIT
from ibpa_assets.estimation.priors.fitting import STRENGTHS
from ibpa_assets.estimation.storage import load_pooling, save_pooling
from ibpa_assets.learning import Learned, Requests
from ibpa_assets.learning.shapes import positive_means
from ibpa_assets.market import Market
from ibpa_assets.rehearsal.auctions import LoggedAuctions
from ibpa_assets.rehearsal.decision_logs import BEFORE_MOVES, ServedUplift
from ibpa_assets.rehearsal.storage import load_auctions, save_auctions
from ibpa_assets.warehouse.bid_logs import StoredBidLogs
from ibpa_assets.warehouse.results.logs import LOG_SUMMARY, REQUESTS, requests_by_day
from ibpa_assets.warehouse.results.primitives import (
    SEGMENT_PROBABILITIES,
    read_behaviour,
    read_click_model,
)
from ibpa_assets.warehouse.store import Row, Store, Table, reads, writes

ADVERTISER_PRIORS = Table(
    "advertiser_priors",
    """advertiser VARCHAR, prior VARCHAR, own_fit BOOLEAN, scale DOUBLE, quality DOUBLE,
    share DOUBLE, bids BIGINT, untargeted_segments BIGINT""",
)
PRIOR_SEGMENTS = Table(
    "prior_segments",
    "prior VARCHAR, segment VARCHAR, bids BIGINT, wanted DOUBLE, mean_value DOUBLE",
)
MARKET_SEGMENTS = Table(
    "market_segments",
    "segment VARCHAR, probability DOUBLE, logged_share DOUBLE, mean_reserve DOUBLE",
)
POOLING_CHOICES = Table(
    "pooling_choices", "choice VARCHAR, candidate DOUBLE, held_out_gain DOUBLE, chosen BOOLEAN"
)
LEARNED_MARKET = Table(
    "learned_market",
    """launch_source VARCHAR, requests BIGINT, sampled_requests BIGINT, overruled_requests BIGINT,
    changed_at TIMESTAMP, advertisers BIGINT, distinct_bids BIGINT, level DOUBLE, spread DOUBLE,
    correlation DOUBLE, doubt DOUBLE, moved DOUBLE, moves_settled BOOLEAN, common_factor DOUBLE""",
)
ADVERTISER_LEVELS = Table(
    "advertiser_levels", "advertiser VARCHAR, bids BIGINT, level_bid DOUBLE, level_priced DOUBLE"
)
LAUNCH_UPLIFT = Table(
    "launch_uplift",
    """baseline VARCHAR, requests BIGINT, revenue DOUBLE, baseline_revenue DOUBLE, uplift DOUBLE,
    uplift_se DOUBLE""",
)
ADVERTISER_MOVES = Table(
    "advertiser_moves",
    "advertiser VARCHAR, bids BIGINT, rise DOUBLE, rise_to_values DOUBLE, moved DOUBLE",
)
WEEKLY_CYCLE = Table("weekly_cycle", "weekday VARCHAR, level DOUBLE")
AUCTIONS = "auctions.npz"
_ESTIMATED, _POOLING, _LAUNCH = "market.npz", "pooling.npz", "launch-market.npz"
SIMULATED = "simulated-market.npz"
_WEEKDAYS = ["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"]


@writes(
    ADVERTISER_PRIORS,
    PRIOR_SEGMENTS,
    MARKET_SEGMENTS,
    POOLING_CHOICES,
    LEARNED_MARKET,
    ADVERTISER_LEVELS,
    LAUNCH_UPLIFT,
    ADVERTISER_MOVES,
    WEEKLY_CYCLE,
    files=[_ESTIMATED, _POOLING, _LAUNCH, AUCTIONS, TODAYS_PLAN],
)
def write_sources(store: Store, sources: Sources) -> None:
    """The tables of a market from decision logs replace those of the one from bids."""
    sources.estimated.market.save(store.file(_ESTIMATED))
    save_auctions(sources.auctions, store.file(AUCTIONS))
    currency = store.one(LOG_SUMMARY)["currency"]
    replace(sources.auctions.today, currency=currency).save(store.file(TODAYS_PLAN))
    if sources.bids:
        _write_from_bids(store, sources.bids)
    if sources.decisions:
        _write_from_decisions(store, sources.decisions)
        _write_launched(store, sources.decisions)


@reads("market")
def read_estimated(store: Store) -> EstimatedMarket:
    return EstimatedMarket(Market.load(store.file(_ESTIMATED)))


@reads("market")
def read_auctions(store: Store) -> LoggedAuctions:
    return load_auctions(store.file(AUCTIONS))


@reads("market")
def read_served_uplift(store: Store) -> ServedUplift | None:
    rows = store.rows(LAUNCH_UPLIFT, "FROM {table} WHERE baseline = ?", BEFORE_MOVES)
    return ServedUplift(**rows[0]) if rows else None


@reads("logs", "slot_effects", "bidding_behaviour", "market")
def read_bid_sample(store: Store) -> BidSample | None:
    clicks, behaviour = read_click_model(store), read_behaviour(store)
    if clicks is None or behaviour is None or store.has(LEARNED_MARKET):
        return None
    pooling, keys = load_pooling(store.file(_POOLING))
    logs, options = StoredBidLogs(store.con), BidOptions(**keys)
    log = logs.sample(options.sample_bids, options.seed)
    return BidSample(log, logs.click_report(), logs.labels, clicks, behaviour, pooling, options)


@reads("logs", "market")
def read_decision_sample(store: Store) -> DecisionSample | None:
    if not (learned := store.one(LEARNED_MARKET)):
        return None
    requests = Requests.load(store.file(REQUESTS))
    recent = requests.between(len(requests) - learned["sampled_requests"], len(requests))
    return DecisionSample(Market.load(store.file(_LAUNCH)), recent)


@reads("logs", "segment_probabilities", "market")
def read_coverage(store: Store) -> Coverage:
    logs = store.one(LOG_SUMMARY)
    segments = logs.get("segments", 0)
    unit: Row = {"per_thousand": bool(logs.get("per_thousand")), "currency": logs.get("currency")}
    if learned := store.one(LEARNED_MARKET):
        days, has_bids = requests_by_day(store), store.has(SEGMENT_PROBABILITIES)
        requests = learned["requests"]
        return Coverage("decisions", segments, requests, (), days, has_bid_logs=has_bids, **unit)
    by_segment = [row["auctions"] for row in store.rows(SEGMENT_PROBABILITIES)]
    return Coverage("bids", segments, logs.get("auctions"), by_segment, **unit)


@writes(files=[SIMULATED])
def write_market(store: Store, market: Market) -> None:
    market.save(store.file(SIMULATED))


@reads("simulated_market")
def read_market(store: Store) -> Market:
    path = store.file(SIMULATED)
    return _load_market(path, hashlib.sha256(path.read_bytes()).digest())


@lru_cache(maxsize=1)
def _load_market(path: Path, digest: bytes) -> Market:
    """Assets share one object while the file's `digest` is the same, and so its derived arrays."""
    return Market.load(path)


def _write_from_bids(store: Store, source: FromBids) -> None:
    estimate, sample, means = source.estimate, source.sample, source.means.by_advertiser
    market, rates = estimate.market, estimate.targeting_rates
    advertisers = [
        row
        | {
            "own_fit": row["prior"].startswith(OWN_FIT),
            "bids": means[row["advertiser"]].bids if row["advertiser"] in means else 0,
            "untargeted_segments": int(untargeted),
        }
        for row, untargeted in zip(_advertiser_rows(market), estimate.untargeted, strict=True)
    ]
    priors = [
        {
            "prior": prior.name,
            "segment": segment,
            "bids": int(estimate.bids[p, t]),
            "wanted": rates[p, t],
            "mean_value": estimate.values.marginals[p][t].mean if rates[p, t] else None,
        }
        for p, prior in enumerate(estimate.priors)
        for t, segment in enumerate(market.segments.names)
    ]
    store.write(ADVERTISER_PRIORS, advertisers)
    store.write(PRIOR_SEGMENTS, priors)
    _write_segments(store, market, estimate.logged)
    store.write(POOLING_CHOICES, _pooling_rows(estimate))
    save_pooling(sample.pooling, asdict(sample.options), store.file(_POOLING))


def _write_from_decisions(store: Store, source: FromDecisions) -> None:
    learned, market = source.launched.learned, source.launched.learned.market
    bids = dict(zip(learned.names, learned.bidders.bids.tolist(), strict=True))
    members = np.bincount(market.prior_index)
    advertisers = [
        row
        | {
            "own_fit": bool(members[prior] == 1),
            "bids": int(bids[row["advertiser"]]),
            "untargeted_segments": int(np.sum(market.priors[prior].means == 0)),
        }
        for row, prior in zip(_advertiser_rows(market), market.prior_index, strict=False)
    ]
    observed, predicted = np.exp(learned.levels)
    levels = [
        {
            "advertiser": learned.names[index],
            "bids": int(learned.bidders.bids[index]),
            "level_bid": observed[index],
            "level_priced": predicted[index],
        }
        for index in np.flatnonzero(learned.bidders.informative_bids)
    ]
    store.write(LEARNED_MARKET, [_learned_row(source)])
    store.write(ADVERTISER_LEVELS, levels)
    store.write(ADVERTISER_PRIORS, advertisers)
    store.write(PRIOR_SEGMENTS, _learned_prior_rows(learned))
    _write_segments(store, market, np.ones(len(market.segments)))
    source.launch.market.save(store.file(_LAUNCH))


def _write_launched(store: Store, source: FromDecisions) -> None:
    moves, names = source.launched.moves, source.logged.advertiser_names
    shares = moves.shares
    rows = [
        {
            "advertiser": names[place],
            "bids": int(moves.bids[place]),
            "rise": None if np.isnan(moves.rises[place]) else np.expm1(moves.rises[place]),
            "rise_to_values": np.expm1(moves.markups[place]),
            "moved": None if np.isnan(shares[place]) else shares[place],
        }
        for place in np.flatnonzero(moves.bids)
    ]
    store.write(ADVERTISER_MOVES, rows)
    store.write(LAUNCH_UPLIFT, [row._asdict() for row in source.launched.uplifts])
    cycle = source.launched.learned.cycle
    store.write(WEEKLY_CYCLE, {"weekday": _WEEKDAYS, "level": np.exp(cycle)} if cycle.any() else [])


def _advertiser_rows(market: Market) -> list[Row]:
    return [
        {
            "advertiser": advertiser.name,
            "prior": advertiser.prior.name,
            "scale": advertiser.scale,
            "quality": advertiser.quality,
            "share": share,
        }
        for advertiser, share in zip(market.advertisers, market.shares, strict=True)
    ]


def _write_segments(store: Store, market: Market, logged_shares: np.ndarray) -> None:
    segments = {
        "segment": market.segments.names,
        "probability": market.segments.probabilities,
        "logged_share": logged_shares,
    }
    reserves = {"mean_reserve": [each.mean for each in market.reserves]} if market.reserves else {}
    store.write(MARKET_SEGMENTS, segments | reserves)


def _pooling_rows(estimate: Estimate) -> list[Row]:
    if (pooling := estimate.values.pooling) is None:
        return [_choice("classes", 1)]
    classes = pooling.classes
    return [
        *(_choice("classes", k, gain, k == classes.chosen) for k, gain in classes.gains.items()),
        _choice("own_fits", len(classes.own_fits), classes.own_gain),
        *(
            _choice("class_weight_in_bids", strength, gain, strength == pooling.strength)
            for strength, gain in zip(STRENGTHS, pooling.strength_gains, strict=True)
        ),
        _choice("share_of_scale_kept", pooling.mean_kept(estimate.bids)),
    ]


def _choice(name: str, candidate: float, gain: float | None = None, chosen: bool = True) -> Row:
    return {
        "choice": name,
        # JSON has no infinity, so complete pooling is NULL.
        "candidate": float(candidate) if np.isfinite(candidate) else None,
        "held_out_gain": gain,
        "chosen": bool(chosen),
    }


def _learned_row(source: FromDecisions) -> Row:
    learned, logged = source.launched.learned, source.logged
    recent = logged.between(source.launched.first, len(logged))
    changed_at = datetime.fromtimestamp(recent.times[0], UTC).replace(tzinfo=None, microsecond=0)
    return {
        "launch_source": source.launch.source,
        "requests": len(recent.traffic_times),
        "sampled_requests": len(recent),
        "overruled_requests": len(logged.traffic_times) - len(recent.traffic_times),
        "changed_at": changed_at if len(recent) < len(logged) else None,
        "advertisers": int(np.count_nonzero(learned.bidders.bids)),
        "distinct_bids": int(learned.bidders.distinct_bids.sum()),
        "level": learned.level,
        "spread": learned.spread,
        "correlation": learned.correlation,
        "common_factor": learned.market.common_factor,
        "doubt": learned.market.doubt,
        "moved": source.launched.moves.moved_share,
        "moves_settled": source.launched.moves.is_settled,
    }


def _learned_prior_rows(learned: Learned) -> list[Row]:
    market, bidders = learned.market, learned.bidders
    place = {name: index for index, name in enumerate(learned.names)}
    positive_bids = (bidders.targeting * bidders.bids[:, None]).round()
    bids = np.zeros((len(market.priors), len(market.segments)))
    np.add.at(bids, market.prior_index, positive_bids[[place[a.name] for a in market.everyone]])
    return [
        {
            "prior": prior.name,
            "segment": segment,
            "bids": int(bids[index, t]),
            "wanted": 1 - float(prior.marginals[t].cdf(0.0)),
            "mean_value": mean or None,
        }
        for index, prior in enumerate(market.priors)
        for t, (segment, mean) in enumerate(
            zip(market.segments.names, positive_means(prior).tolist(), strict=True)
        )
    ]
