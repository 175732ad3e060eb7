"""The market, from whichever logs there are. No later step asks where it came from."""

from __future__ import annotations

from dataclasses import replace

from ibpa_assets.analysis.logs import BidVectors, DecisionLogs
from ibpa_assets.analysis.options import BidOptions, SlotOptions
from ibpa_assets.analysis.results import (
    BidSample,
    EstimatedMarket,
    FromBids,
    FromDecisions,
    Primitives,
    Sources,
)
from ibpa_assets.analysis.step import Found, step
from ibpa_assets.core.findings import Findings
from ibpa_assets.errors import InputError
from ibpa_assets.estimation.checks import check_market
from ibpa_assets.estimation.clicks.quality import Qualities
from ibpa_assets.estimation.readings import estimate_with_readings
from ibpa_assets.estimation.values.valuation import ValueReader
from ibpa_assets.learning.correlation import correlation_of_bids
from ibpa_assets.learning.launch import DATED_BIDS, UNDATED_BIDS, Launch, choose_launch
from ibpa_assets.learning.participation import bids_follow_the_segment
from ibpa_assets.learning.requests import Requests
from ibpa_assets.market import Counts, Market
from ibpa_assets.rehearsal.auctions import BeforeLaunch
from ibpa_assets.rehearsal.bid_logs import before_launch
from ibpa_assets.rehearsal.decision_logs import learn_after_launch

_CHECKS_ON_BIDS = {
    "tops_are_seen": "Little of any prior lies above the values that the logs reveal.",
    "values_are_private": "An advertiser's values vary beyond what the publisher can predict.",
}


@step(warnings=_CHECKS_ON_BIDS)
def market(
    primitives: Primitives | None,
    decisions: DecisionLogs | None,
    vectors: BidVectors | None,
    options: BidOptions,
) -> Found[Sources]:
    """Each advertiser's scale and class, each class's values by segment, and the population of
    bidders: everything that mechanisms are designed for and simulated on.

    It is estimated from the bids before launch, and then moved by what decision logs show. A
    sample of the logged auctions is kept with it, for the rehearsal.
    """
    from_bids, bids_launch, findings = None, None, Findings()
    if primitives:
        from_bids = _from_bids(primitives, options)
        findings = check_market(from_bids.estimate, primitives.logs.bids)
        if vectors and options.correlation is None and len(from_bids.estimate.market.segments) > 1:
            measured = _correlation(vectors.requests, from_bids.estimate.market, findings)
            if measured is not None:
                from_bids = _from_bids(primitives, replace(options, correlation=measured))
        source = DATED_BIDS if primitives.logs.is_dated else UNDATED_BIDS
        bids_launch = Launch(from_bids.estimate.market, source)
    if decisions is None:
        return Found(Sources(from_bids, None), findings)

    requests, known = decisions.requests, [bids_launch, decisions.stored_launch]
    launch = choose_launch(known, decisions.first_plan, requests, options.seed, findings)
    before = _auctions_before(launch, decisions.stored_auctions, from_bids)
    launched = learn_after_launch(launch.market, requests, before, options.seed)
    learned = launched.learned
    if before is None:
        findings.warn(
            "No bids from before launch are at hand, so how far advertisers have moved their bids"
            " is only guessed from their general level. The table launch_uplift has both ends."
        )
    findings.show(level=learned.level, doubt=learned.market.doubt)
    findings.show(moved=launched.moves.moved_share, fingerprint=launched.market.fingerprint)
    if learned.frozen_priors:
        findings.note(
            "Classes with too few advertisers to learn a shape from keep the one that they had at"
            f" launch: {', '.join(learned.frozen_priors)}."
        )
    for check in _CHECKS_ON_BIDS.keys() - findings.verdicts.keys():
        findings.check(check, True, "Decision logs hold exact values, and set no personal scale.")
    return Found(Sources(from_bids, FromDecisions(launch, requests, before, launched)), findings)


def _correlation(requests: Requests, market: Market, findings: Findings) -> float | None:
    if bids_follow_the_segment(requests):
        findings.warn(
            "The requests of shadow mode have bids only for the segment on sale, so they cannot"
            " measure the correlation of values. Send each advertiser's bid for every segment."
        )
        return None
    if (measured := correlation_of_bids(requests, market)) is None:
        findings.note("The requests of shadow mode are too few to measure the correlation.")
    else:
        findings.show(correlation=measured)
        findings.note(
            f"Whole bids in {len(requests):,} requests give values a correlation of"
            f" {measured:.2f} across segments."
        )
    return measured


def _auctions_before(
    launch: Launch, stored: BeforeLaunch | None, from_bids: FromBids | None
) -> BeforeLaunch | None:
    """From where the launch market comes from, or else any that have its segments."""
    known = [stored, from_bids.auctions if from_bids else None]
    if launch.source in (DATED_BIDS, UNDATED_BIDS):
        known.reverse()
    segments = launch.market.segments.names
    return next((a for a in known if a is not None and a.market.segments.names == segments), None)


def _from_bids(primitives: Primitives, options: BidOptions) -> FromBids:
    logs, clicks, behaviour = primitives.logs, primitives.clicks, primitives.behaviour
    log = logs.sample(options.sample_bids, options.seed)
    estimate = estimate_with_readings(
        log,
        clicks,
        logs.labels,
        options,
        options.seed,
        behaviour=behaviour,
        pooled=primitives.pooled if options.priors == "pooled" else None,
        traffic=primitives.traffic.auctions,
    )
    pooling = estimate.values.pooling
    sample = BidSample(log, logs.click_report(), logs.labels, clicks, behaviour, pooling, options)
    scored = Qualities.of(log, clicks.qualities).fill(log)
    auctions = before_launch(
        scored,
        logs.labels,
        ValueReader.of(scored, clicks, options, behaviour),
        estimate,
        knows_correlation=(options.correlation, behaviour.correlation) != (None, None),
        seed=options.seed,
    )
    return FromBids(estimate, primitives.means, sample, auctions)


@step()
def simulated_market(estimated: EstimatedMarket, options: SlotOptions) -> Found[Market]:
    """The market to design for and simulate: as estimated, with any fixed number of slots."""
    market, slots = estimated.market, options.slots
    if slots is None:
        return Found(market)
    if slots > (known := len(market.slot_effects)):
        raise InputError(
            f"slots is {slots}, but the click effects of only {known} are known",
            f"Give a click report that covers more slots, or set --slots to {known} or fewer. The"
            " preset `paper` sets 8.",
        )
    return Found(replace(market, slots=Counts.of({slots: 1.0})))
