"""Traffic, clicks, bidders and values. Rows by segment are stored in the order of the logs."""

from __future__ import annotations

import numpy as np
import pyarrow as pa

from ibpa_assets.analysis.logs import BidMeans, Means, Tally
from ibpa_assets.analysis.results import Bidders, QualityScores, Traffic
from ibpa_assets.decision.drift import SegmentEstimate, SegmentEstimates
from ibpa_assets.errors import InputError
from ibpa_assets.estimation.bidders.standing import FRESH
from ibpa_assets.estimation.clicks.model import ClickModel
from ibpa_assets.estimation.clicks.quality import Qualities
from ibpa_assets.estimation.logs import Labels
from ibpa_assets.estimation.rules import VALUATION_RULES
from ibpa_assets.estimation.storage import (
    load_bid_levels,
    load_intervals,
    save_bid_levels,
    save_intervals,
)
from ibpa_assets.estimation.values.intervals import IntervalCounts
from ibpa_assets.estimation.values.pooled import SegmentValues
from ibpa_assets.estimation.values.valuation import Behaviour
from ibpa_assets.market import Distribution
from ibpa_assets.warehouse.bid_logs import StoredBidLogs
from ibpa_assets.warehouse.store import Store, Table, Writer, reads, record, writes

_MEANS, _PIECES = "mean_bid DOUBLE, mean_quality DOUBLE", "lower DOUBLE, upper DOUBLE, mass DOUBLE"
_SHARES = "probability DOUBLE, auctions BIGINT"

BID_SUMMARY = Table("bid_summary", _MEANS)
ADVERTISER_SUMMARY = Table(
    "advertiser_summary", f"advertiser VARCHAR, bids BIGINT, {_MEANS}, scored_bids BIGINT"
)
SEGMENT_SUMMARY = Table(
    "segment_summary", f"segment VARCHAR, bids BIGINT, {_MEANS}, scored_bids BIGINT"
)
SEGMENT_PROBABILITIES = Table("segment_probabilities", f"segment VARCHAR, {_SHARES}")
SLOT_EFFECTS = Table(
    "slot_effects",
    """slot BIGINT, effect DOUBLE, impressions BIGINT, clicks BIGINT, ctr DOUBLE, tied BOOLEAN,
    measured BOOLEAN""",
)
CLICK_MODEL = Table(
    "click_model",
    "pseudo_r2 DOUBLE, deviance_r2 DOUBLE, advertisers BIGINT, iterations BIGINT, adjusted BOOLEAN",
)
SEGMENT_CLICK_EFFECTS = Table("segment_click_effects", "segment VARCHAR, effect DOUBLE")
CLICK_QUALITIES = Table("click_qualities", "advertiser VARCHAR, quality DOUBLE")
QUALITY_SCORES = Table("quality_scores", "advertiser VARCHAR, quality DOUBLE, source VARCHAR")
QUALITY_DISTRIBUTION = Table("quality_distribution", _PIECES)
BIDDING_BEHAVIOUR = Table(
    "bidding_behaviour",
    """valuation_rule VARCHAR, pricing VARCHAR, reason VARCHAR, envy_free_share DOUBLE,
    standing_share DOUBLE, persistent_share DOUBLE, correlation DOUBLE,
    correlation_measured BOOLEAN, prices_matched DOUBLE, common_factor DOUBLE,
    suggested_context VARCHAR""",
)
ADVERTISER_BEHAVIOUR = Table(
    "advertiser_behaviour",
    """advertiser VARCHAR, bids BIGINT, spend_share DOUBLE, standing BOOLEAN, standing_class BIGINT,
    bid_to_value DOUBLE, regret DOUBLE""",
)
BID_TO_VALUE = Table(
    "bid_to_value", "bid DOUBLE, bids BIGINT, value DOUBLE, low DOUBLE, high DOUBLE"
)
VALUE_BOUNDS = Table(
    "value_bounds",
    """segment VARCHAR, auctions BIGINT, repaired_share DOUBLE, bids BIGINT, exact BIGINT,
    bounded BIGINT, unbounded BIGINT""",
)
VALUATION_DISTRIBUTIONS = Table("valuation_distributions", f"segment VARCHAR, {_PIECES}")
VALUATION_FITS = Table(
    "valuation_fits",
    """segment VARCHAR, bids BIGINT, mean DOUBLE, median DOUBLE, extrapolated_share DOUBLE,
    iterations BIGINT, converged BOOLEAN, pooled BOOLEAN""",
)
_INTERVALS, _BID_LEVELS = "intervals.npz", "bid-levels.npz"


def _labels(store: Store) -> Labels:
    return StoredBidLogs(store.con).labels


def _nullable(numbers: np.ndarray) -> pa.Array:
    return pa.array(numbers, from_pandas=True)


@writes(BID_SUMMARY, ADVERTISER_SUMMARY, SEGMENT_SUMMARY)
def write_means(store: Store, means: BidMeans) -> None:
    store.write(BID_SUMMARY, {key: [getattr(means.overall, key)] for key in BID_SUMMARY.columns})
    for table, unit, by_name in (
        (ADVERTISER_SUMMARY, "advertiser", means.by_advertiser),
        (SEGMENT_SUMMARY, "segment", means.by_segment),
    ):
        store.write(table, [{unit: name} | each._asdict() for name, each in by_name.items()])


@reads("bid_summary")
def read_means(store: Store) -> BidMeans | None:
    if not (overall := store.one(BID_SUMMARY)):
        return None
    by_advertiser, by_segment = (
        {row[unit]: record(Means, row) for row in store.rows(table)}
        for table, unit in ((ADVERTISER_SUMMARY, "advertiser"), (SEGMENT_SUMMARY, "segment"))
    )
    for count in ("bids", "scored_bids"):
        overall[count] = sum(getattr(each, count) for each in by_advertiser.values())
    return BidMeans(record(Means, overall), by_advertiser, by_segment)


@writes(SEGMENT_PROBABILITIES)
def write_traffic(store: Store, traffic: Traffic) -> None:
    shares = {"probability": traffic.auctions / traffic.auctions.sum(), **traffic._asdict()}
    store.write(SEGMENT_PROBABILITIES, {"segment": _labels(store).segments} | shares)


@reads("segment_probabilities")
def read_traffic(store: Store) -> Traffic | None:
    rows = store.rows(SEGMENT_PROBABILITIES)
    return Traffic(np.array([row["auctions"] for row in rows])) if rows else None


def _counts(name: str, counted: str) -> Writer:
    table = Table(name, f"{counted} INTEGER, {_SHARES}")

    def write(store: Store, tally: Tally) -> None:
        shares = {"probability": tally.probabilities, "auctions": tally.auctions}
        store.write(table, {counted: tally.values} | shares)

    return Writer(write, (table,))


write_bidder_counts = _counts("bidder_counts", "bidders")
write_slot_counts = _counts("slot_counts", "slots")


@writes(SLOT_EFFECTS, CLICK_MODEL, SEGMENT_CLICK_EFFECTS, CLICK_QUALITIES)
def write_click_model(store: Store, model: ClickModel) -> None:
    logs, slots = StoredBidLogs(store.con), len(model.slot_effects)
    labels, report = logs.labels, logs.click_report()
    impressions, clicks = (
        np.bincount(report.slot - 1, counts, slots)[:slots].astype(np.int64)
        for counts in (report.impressions, report.clicks)
    )
    by_slot = {
        "slot": np.arange(1, slots + 1),
        "effect": model.slot_effects,
        "impressions": impressions,
        "clicks": clicks,
        "ctr": [c / n if n else None for c, n in zip(clicks, impressions, strict=True)],
        "tied": np.diff(model.slot_effects, prepend=np.inf) == 0,
        "measured": model.measured,
    }
    fit = {key: getattr(model, key) for key in CLICK_MODEL.columns if key != "advertisers"}
    store.write(SLOT_EFFECTS, by_slot)
    store.write(CLICK_MODEL, [fit | {"advertisers": len(np.unique(report.advertiser))}])
    store.write(
        SEGMENT_CLICK_EFFECTS, {"segment": labels.segments, "effect": model.segment_effects}
    )
    qualities = {"advertiser": labels.advertisers, "quality": _nullable(model.qualities)}
    store.write(CLICK_QUALITIES, qualities)


@reads("logs", "slot_effects")
def read_click_model(store: Store) -> ClickModel | None:
    """The effects, without the fit's diagnostics."""
    if not store.has(SLOT_EFFECTS):
        return None
    if not store.has(CLICK_QUALITIES):
        cause = "an earlier release fitted the click model in this warehouse"
        raise InputError(cause, "Materialize slot_effects again.")
    labels = _labels(store)
    by_segment = {row["segment"]: row["effect"] for row in store.rows(SEGMENT_CLICK_EFFECTS)}
    by_advertiser = {row["advertiser"]: row["quality"] for row in store.rows(CLICK_QUALITIES)}
    return ClickModel(
        slot_effects=np.array([row["effect"] for row in store.rows(SLOT_EFFECTS)], float),
        segment_effects=np.array([by_segment[name] for name in labels.segments], float),
        qualities=np.array([by_advertiser.get(name) for name in labels.advertisers], float),
        adjusted=store.one(CLICK_MODEL)["adjusted"],
    )


@writes(QUALITY_SCORES, QUALITY_DISTRIBUTION)
def write_qualities(store: Store, scores: QualityScores) -> None:
    listed, spread = scores.listed, scores.over_bids
    names = _labels(store).with_anonymous()[: len(listed.scores)]
    by_advertiser = {"advertiser": names, "quality": listed.scores, "source": listed.sources}
    store.write(QUALITY_SCORES, by_advertiser)
    store.write(QUALITY_DISTRIBUTION, {k: getattr(spread, k) for k in QUALITY_DISTRIBUTION.columns})


@reads("logs", "quality_scores")
def read_qualities(store: Store) -> Qualities | None:
    """The table has the anonymous bidder only if some bid is anonymous."""
    if not (rows := {row["advertiser"]: row for row in store.rows(QUALITY_SCORES)}):
        return None
    unused = {"quality": 1.0, "source": "none"}
    ordered = [rows.get(name, unused) for name in _labels(store).with_anonymous()]
    return Qualities(*(np.array([row[key] for row in ordered]) for key in ("quality", "source")))


@writes(BIDDING_BEHAVIOUR, ADVERTISER_BEHAVIOUR, BID_TO_VALUE, files=[_BID_LEVELS])
def write_bidders(store: Store, bidders: Bidders) -> None:
    judgement, accounts = bidders.judgement, bidders.accounts
    behaviour, envy, prices = judgement.behaviour, judgement.envy, judgement.prices
    measured = behaviour.correlation is not None
    row = {
        "valuation_rule": behaviour.rule.name,
        "pricing": behaviour.pricing,
        "reason": judgement.reason,
        "envy_free_share": envy.envy_free_share if envy else None,
        "standing_share": judgement.standing_share,
        "persistent_share": judgement.persistent_share,
        "correlation": behaviour.correlation if measured else bidders.stated_correlation or 0.0,
        "correlation_measured": measured,
        "prices_matched": prices[behaviour.pricing].share if prices else None,
        "common_factor": behaviour.common_factor,
        "suggested_context": judgement.suspects[0].column if judgement.suspects else None,
    }
    by_advertiser = {
        "advertiser": _labels(store).with_anonymous(),
        "bids": accounts.bids,
        "spend_share": accounts.spend / (accounts.spend.sum() or 1),
        "standing": behaviour.is_standing,
        "standing_class": pa.array(behaviour.standing_class + 1, mask=~behaviour.is_standing),
        "bid_to_value": _nullable(accounts.bid_to_value),
        "regret": _nullable(accounts.regret),
    }
    store.write(BIDDING_BEHAVIOUR, [row])
    listed = (accounts.bids > 0) | behaviour.is_standing
    store.write(ADVERTISER_BEHAVIOUR, pa.table(by_advertiser).filter(listed))
    store.write(BID_TO_VALUE, bidders.bid_to_value)
    save_bid_levels(behaviour.levels, store.file(_BID_LEVELS))


@reads("logs", "bidding_behaviour")
def read_behaviour(store: Store) -> Behaviour | None:
    if not (row := store.one(BIDDING_BEHAVIOUR)):
        return None
    standing = store.rows(ADVERTISER_BEHAVIOUR, "FROM {table} WHERE standing")
    class_of = {each["advertiser"]: each["standing_class"] - 1 for each in standing}
    return Behaviour(
        row["pricing"],
        VALUATION_RULES[row["valuation_rule"]],
        np.array([class_of.get(name, FRESH) for name in _labels(store).with_anonymous()]),
        correlation=row["correlation"] if row["correlation_measured"] else None,
        levels=load_bid_levels(store.file(_BID_LEVELS)) if "common_factor" in row else None,
        common_factor=row.get("common_factor", 0.0),
    )


@writes(VALUE_BOUNDS, files=[_INTERVALS])
def write_bounds(store: Store, counts: IntervalCounts) -> None:
    totals = counts.totals
    by_segment = {
        "segment": _labels(store).segments,
        "auctions": totals.auctions,
        "repaired_share": totals.repaired / np.maximum(totals.auctions, 1),
        "bids": totals.bids,
        "exact": totals.exact,
        "bounded": totals.bids - totals.exact - totals.unbounded,
        "unbounded": totals.unbounded,
    }
    store.write(VALUE_BOUNDS, by_segment)
    save_intervals(counts, store.file(_INTERVALS))


@reads("value_bounds")
def read_bounds(store: Store) -> IntervalCounts | None:
    return load_intervals(store.file(_INTERVALS)) if store.has(VALUE_BOUNDS) else None


@writes(VALUATION_DISTRIBUTIONS, VALUATION_FITS)
def write_pooled_values(store: Store, fits: list[SegmentValues]) -> None:
    segments, distributions = store.rows(VALUE_BOUNDS), [fit.distribution for fit in fits]
    names = np.array([row["segment"] for row in segments], object)
    pieces = {
        key: np.concatenate([getattr(each, key) for each in distributions])
        for key in ("lower", "upper", "mass")
    }
    summaries = {
        "segment": names,
        "bids": [row["bids"] for row in segments],
        "mean": [each.mean for each in distributions],
        "median": [float(each.quantile(0.5)) for each in distributions],
        "extrapolated_share": [float(fit.extrapolated) for fit in fits],
        "iterations": [fit.iterations for fit in fits],
        "converged": [fit.converged for fit in fits],
        "pooled": [fit.borrowed for fit in fits],
    }
    segment = np.repeat(names, [len(each.mass) for each in distributions])
    store.write(VALUATION_DISTRIBUTIONS, {"segment": segment} | pieces)
    store.write(VALUATION_FITS, summaries)


@reads("valuation_distributions")
def read_pooled_values(store: Store) -> list[SegmentValues]:
    distributions = _distributions(store)
    return [
        SegmentValues(
            distributions[row["segment"]],
            extrapolated=row["extrapolated_share"],
            iterations=row["iterations"],
            converged=row["converged"],
            borrowed=row["pooled"],
        )
        for row in store.rows(VALUATION_FITS)
    ]


@reads("segment_probabilities", "valuation_distributions")
def read_segment_estimates(store: Store) -> SegmentEstimates | None:
    if not (distributions := _distributions(store)):
        return None
    return {
        row["segment"]: SegmentEstimate(row["probability"], distributions[row["segment"]])
        for row in store.rows(SEGMENT_PROBABILITIES)
    }


def _distributions(store: Store) -> dict[str, Distribution]:
    query = """SELECT segment, list(lower ORDER BY rowid) AS lower,
        list(upper ORDER BY rowid) AS upper, list(mass ORDER BY rowid) AS mass
        FROM {table} GROUP BY segment"""
    rows = store.rows(VALUATION_DISTRIBUTIONS, query)
    return {row["segment"]: Distribution(row["lower"], row["upper"], row["mass"]) for row in rows}
