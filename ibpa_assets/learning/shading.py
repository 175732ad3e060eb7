"""The audit of lasting shading: what an advertiser gains by bidding low until the next refit."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ibpa_assets.auction import Plan
from ibpa_assets.core.display import Displayed
from ibpa_assets.core.streams import Stream, generator
from ibpa_assets.core.tasks import RunTasks, run_serially
from ibpa_assets.learning.changes import FEWEST_REQUESTS
from ibpa_assets.learning.market import learn_market, with_scales
from ibpa_assets.learning.requests import Requests, Sales, draw_requests, run_plan
from ibpa_assets.learning.units import as_values
from ibpa_assets.market import Market

if TYPE_CHECKING:
    import pandas as pd

FACTORS = (0.4, 0.6, 0.8, 0.9)
# Deep shading, which a ratchet rewards most, and shallow, which costs least.
QUICK_FACTORS = (0.5, 0.9)
TOLERANCE = 0.02
_SIGNIFICANT = 3.0  # standard errors
_FEWEST_BIDS = 100  # for an advertiser's utility to be measured
_AUDIT_REQUESTS, _AUDIT_VALUES = 10_000, 4_000_000  # the most that a quick audit runs on

Learner = Callable[[Market, Requests, int], Market]


@dataclass(frozen=True)
class ShadingTrial:
    """One advertiser bidding `factor` times its values in every request.

    Attributes:
        size: "largest" or "small", by spend.
        spend_share: Its share of revenue when everyone bids its values.
        gain: The change in its true utility under the refitted plan, as a share.
        gain_se: The standard error of that over requests.
        spend_change: The change in its spend, as a share.
    """

    advertiser: str
    size: str
    spend_share: float
    factor: float
    gain: float
    gain_se: float
    spend_change: float

    @property
    def pays(self) -> bool:
        return self.gain > TOLERANCE + _SIGNIFICANT * self.gain_se


@dataclass(frozen=True, repr=False)
class LastingShading(Displayed):
    """What shading for good gains, for the largest advertiser and for a small one."""

    shown_columns: ClassVar[Mapping[str, str]] = {
        "advertiser": "",
        "size": "",
        "spend_share": ".1%",
        "factor": "g",
        "gain": "+.1%",
        "gain_se": ".1%",
        "spend_change": "+.1%",
    }

    trials: tuple[ShadingTrial, ...]

    @property
    def pays(self) -> bool:
        """Whether any gain stands out from both the noise and the tolerance of 2%."""
        return any(trial.pays for trial in self.trials)

    @property
    def best(self) -> ShadingTrial:
        return max(self.trials, key=lambda trial: trial.gain)

    def rows(self) -> list[dict[str, Any]]:
        return [asdict(trial) | {"pays": trial.pays} for trial in self.trials]

    def to_frame(self) -> pd.DataFrame:
        import pandas as pd

        return pd.DataFrame(self.rows())

    def heading(self) -> str:
        return "The change in utility from bidding a factor times one's values, after a refit."


def from_other_bids(launch: Market, requests: Requests, seed: int) -> Market:
    """The refit that the pipeline makes."""
    return learn_market(launch, requests, seed).market


def from_own_bids(launch: Market, requests: Requests, seed: int) -> Market:
    """A refit that sets each scale by the advertiser's own bids. It is a ratchet, and fails."""
    learned = learn_market(launch, requests, seed)
    surprises = dict(zip(learned.names, np.nan_to_num(learned.levels.surprises), strict=True))
    market = learned.market
    return with_scales(market, market.scales * np.exp([surprises[a.name] for a in market.everyone]))


def audit_requests(launch: Market, logged: Requests | None, seed: int) -> Requests | None:
    """Requests for a quick audit: the latest logged, or simulated. None if nobody has a rival."""
    bids = len(logged.advertisers) / len(logged) if logged else launch.bidder_counts.mean
    affordable = int(_AUDIT_VALUES / (bids * len(launch.segments)))
    size = max(min(_AUDIT_REQUESTS, affordable), FEWEST_REQUESTS)
    if logged is None:
        requests = draw_requests(launch, size, seed)
    else:
        requests = logged.between(max(len(logged) - size, 0), len(logged))
    bidding = np.unique(requests.advertisers[requests.values.any(axis=1)])
    return requests if len(bidding) > 1 and len(requests) >= FEWEST_REQUESTS else None


def lasting_shading(
    launch: Market,
    requests: Requests,
    fit_plan: Callable[[Market], Plan],
    *,
    learn: Learner = from_other_bids,
    factors: Sequence[float] = FACTORS,
    seed: int = 0,
    run_tasks: RunTasks = run_serially,
) -> LastingShading:
    """Refit the plan to logs in which one advertiser shades, and score it at its true values.

    Args:
        launch: The market that the first plan was fitted to.
        requests: Truthful requests, logged or from `draw_requests`. The advertiser on trial
            multiplies all its bids by a factor, both in the logs and under the refitted plan.
        fit_plan: Makes the plan for a learned market. It is called once for each trial, and once
            for the truthful logs.
        learn: Makes the market from the launch market, the logs and the seed.
    """
    refit = partial(_sales_after_refit, launch, requests, fit_plan, learn, seed)
    true_values = as_values(requests, launch).bids_on_sale
    honest = refit(None, 1.0)
    honest_utility = honest.clicks * true_values - honest.spend
    cases = list(
        product(_largest_and_small(requests, honest.spend, honest_utility).items(), factors)
    )
    tasks = [partial(refit, advertiser, factor) for (_, advertiser), factor in cases]
    trials = []
    for ((size, advertiser), factor), shaded in zip(
        cases, run_tasks(tasks, "Refitting after shading"), strict=True
    ):
        its_bids = requests.advertisers == advertiser
        utility, spend = honest_utility[its_bids], honest.spend[its_bids].sum()
        gains = (shaded.clicks * true_values - shaded.spend)[its_bids] - utility
        gain = gains.mean() / utility.mean()
        error = np.std(gains - gain * utility, ddof=1) / np.sqrt(len(gains)) / utility.mean()
        trials.append(
            ShadingTrial(
                advertiser=requests.advertiser_names[advertiser],
                size=size,
                spend_share=float(spend / honest.spend.sum()),
                factor=factor,
                gain=float(gain),
                gain_se=float(error),
                spend_change=float(shaded.spend[its_bids].sum() / spend - 1),
            )
        )
    return LastingShading(tuple(trials))


def _sales_after_refit(
    launch: Market,
    requests: Requests,
    fit_plan: Callable[[Market], Plan],
    learn: Learner,
    seed: int,
    advertiser: int | None,
    factor: float,
) -> Sales:
    """When the `advertiser`, if there is one, bids `factor` times its values."""
    is_shading = np.arange(len(requests.advertiser_names)) == advertiser
    bids = requests.scaled(np.where(is_shading, factor, 1.0))
    plan = fit_plan(learn(launch, bids, seed))
    return run_plan(plan, as_values(bids, launch), generator(seed, Stream.DECISIONS, 1))


def _largest_and_small(
    requests: Requests, spend: np.ndarray, utility: np.ndarray
) -> dict[str, int]:
    """The top spender and the median one, among advertisers with a utility to measure."""
    bids = np.bincount(requests.advertisers)
    spends, utilities = (np.bincount(requests.advertisers, amount) for amount in (spend, utility))
    measurable = np.flatnonzero((bids >= _FEWEST_BIDS) & (spends > 0) & (utilities > 0))
    by_spend = measurable[np.argsort(-spends[measurable], kind="stable")].tolist()
    if len(by_spend) < 2:
        return dict(zip(["largest"], by_spend, strict=False))
    return {"largest": by_spend[0], "small": by_spend[len(by_spend) // 2]}
