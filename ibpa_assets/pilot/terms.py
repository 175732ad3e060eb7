"""All that is fixed before a pilot starts: its split, its baseline, and what it promised."""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict, dataclass
from functools import cached_property

from ibpa_assets.pilot.split import Split

# What is compared between the arms. Uncapped revenue is that from advertisers with budget to spare.
MEASURES = REVENUE, UNCAPPED, CLICKS, FILLED_SLOTS = range(4)
CONTINUE, EXPAND, STOP = "continue", "expand", "stop"
SHORTEST_PROOF = 7  # days before "expand", so that each day of the week has been seen
FEARED_LOSS = 0.2  # the share of its revenue that a bad plan loses


@dataclass(frozen=True, kw_only=True)
class Baseline:
    """What today's auction made of a request in the past: its context's rate times its segment's.

    Each list has an entry for each of the `MEASURES`.

    Attributes:
        usual: The rates of a context that is not listed.
        requests: A day's, for each unit of a split by context.
        measured_requests: The share of all requests that are in some unit.
    """

    usual: list[float]
    contexts: dict[str, list[float]]
    segments: dict[str, list[float]]
    requests: list[float]
    measured_requests: float = 1.0


@dataclass(frozen=True, kw_only=True)
class Promise:
    """What simulated pilots on the logs gave. Uplifts are shares, and losses are money.

    Attributes:
        forecast, forecast_low, forecast_high: The uplift of a full launch, and its range.
        power: The chance of "expand" within the planned days, if that forecast is right.
        detectable: The smallest uplift for which that chance is 80%, or None if there is none.
        most_loss: What a plan that loses a fifth costs until it is stopped, in 19 pilots of 20.
        at_risk: All that the treated traffic would earn under today's auction in the planned days.
        covered: The share of past revenue that lies in the pilot's units.
        capped_share: The share of it that came from capped advertisers.
    """

    forecast: float
    forecast_low: float
    forecast_high: float
    power: float
    detectable: float | None
    most_loss: float
    at_risk: float
    covered: float
    capped_share: float


@dataclass(frozen=True, kw_only=True)
class Pilot:
    """One experiment.

    Attributes:
        treatment, control: The plans' hashes. A holdout has no `treatment`: any plan may serve.
        capped: The advertisers whose extra spend in one arm is only moved from the other.
        stopped: Why every request is back on the control, if it is.
    """

    treatment: str | None
    control: str
    days: int
    currency: str | None
    per_thousand: bool
    promise: Promise
    capped: list[str]
    split: Split
    baseline: Baseline
    stopped: str | None = None

    @cached_property
    def id(self) -> str:
        """Names the design, stopped or not."""
        terms = json.loads(json.dumps(asdict(self) | {"stopped": None}), parse_int=float)
        return hashlib.sha256(json.dumps(terms, sort_keys=True).encode()).hexdigest()[:16]

    @property
    def is_holdout(self) -> bool:
        return self.treatment is None
