"""The part of the asset `market` that learns from decision logs."""

from __future__ import annotations

from datetime import UTC, datetime
from typing import Any

import numpy as np

from ibpa_assets.defs.learning.launch import Launch, choose_launch
from ibpa_assets.defs.learning.reading import logged_requests
from ibpa_assets.defs.step import Step
from ibpa_assets.learning import Learned, Requests, learn_market
from ibpa_assets.learning.shapes import positive_means
from ibpa_assets.market import Market
from ibpa_assets.warehouse.sql import table_names

LEARNED_TABLES = ("learned_market", "advertiser_levels")
_LAUNCH_FILE = "launch-market.npz"

Row = dict[str, Any]


def learn_from_decisions(step: Step, from_bids: Market | None, requests: Requests) -> Market:
    """The market that the requests show. It replaces the tables of the one from bids."""
    launch = choose_launch(step, from_bids, requests)
    launch.market.save(step.pipeline.work_file(_LAUNCH_FILE))
    learned = learn_market(launch.market, requests, step.seed)
    market = learned.market
    summary = _summary_row(launch, learned, requests)
    step.write("learned_market", [summary])
    step.con.execute("ALTER TABLE learned_market ALTER changed_at TYPE TIMESTAMP")
    step.write("advertiser_levels", _level_rows(learned))
    step.write("advertiser_priors", _advertiser_rows(learned))
    step.write("prior_segments", _prior_rows(learned))
    step.write("market_segments", _segment_rows(market))
    step.con.execute("ALTER TABLE market_segments ALTER mean_reserve TYPE DOUBLE")
    step.show(level=learned.level, doubt=market.doubt, fingerprint=market.fingerprint)
    if learned.frozen_priors:
        step.note(
            "Classes with too few advertisers to learn a shape from keep the one that they had at"
            f" launch: {', '.join(learned.frozen_priors)}."
        )
    return market


def is_learned(step: Step) -> bool:
    """Whether the market comes from decision logs, for an asset that declares `market`."""
    return "learned_market" in table_names(step.con)


def skip_if_learned(step: Step, what: str) -> bool:
    """Skip an asset that estimates from bids again, if the market no longer comes from them."""
    if is_learned(step):
        step.skip(f"There is no {what}, because the market comes from decision logs.")
    return step.skipped


def launch_and_requests(step: Step) -> tuple[Market, Requests] | None:
    """What the market was learned from, for an asset that declares `logs` and `market`."""
    if not is_learned(step) or (requests := logged_requests(step)) is None:
        return None
    (used,) = step.rows("SELECT sampled_requests FROM learned_market")
    recent = requests.between(len(requests) - used["sampled_requests"], len(requests))
    return Market.load(step.pipeline.work_file(_LAUNCH_FILE)), recent


def _summary_row(launch: Launch, learned: Learned, requests: Requests) -> Row:
    recent = learned.requests
    changed_at = datetime.fromtimestamp(recent.times[0], UTC).replace(tzinfo=None, microsecond=0)
    return {
        "launch_source": launch.source,
        "requests": len(recent.traffic_times),
        "sampled_requests": len(recent),
        "overruled_requests": len(requests.traffic_times) - len(recent.traffic_times),
        "changed_at": changed_at if len(recent) < len(requests) else None,
        "advertisers": int(np.count_nonzero(learned.bidders.bids)),
        "distinct_bids": int(learned.bidders.distinct_bids.sum()),
        "level": learned.level,
        "spread": learned.spread,
        "correlation": learned.correlation,
        "doubt": learned.market.doubt,
    }


def _level_rows(learned: Learned) -> list[Row]:
    observed, predicted = np.exp(learned.levels)
    return [
        {
            "advertiser": learned.names[index],
            "bids": int(learned.bidders.bids[index]),
            "level_bid": observed[index],
            "level_priced": predicted[index],
        }
        for index in np.flatnonzero(learned.bidders.informative_bids)
    ]


def _advertiser_rows(learned: Learned) -> list[Row]:
    market, bids = learned.market, dict(zip(learned.names, learned.bidders.bids, strict=True))
    members = np.bincount(market.prior_index)
    unwanted = [int(np.sum(prior.means == 0)) for prior in market.priors]
    return [
        {
            "advertiser": advertiser.name,
            "prior": advertiser.prior.name,
            "own_fit": bool(members[prior] == 1),
            "scale": advertiser.scale,
            "quality": advertiser.quality,
            "share": share,
            "bids": int(bids[advertiser.name]),
            "untargeted_segments": unwanted[prior],
        }
        for advertiser, share, prior in zip(
            market.advertisers, market.shares, market.prior_index, strict=False
        )
    ]


def _prior_rows(learned: Learned) -> list[Row]:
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


def _segment_rows(market: Market) -> list[Row]:
    return [
        {
            "segment": segment,
            "probability": market.segments.probabilities[t],
            "logged_share": 1.0,
            "mean_reserve": market.reserves[t].mean if market.reserves else None,
        }
        for t, segment in enumerate(market.segments.names)
    ]
