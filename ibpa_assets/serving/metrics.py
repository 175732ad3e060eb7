"""What the server tells Prometheus."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ibpa_assets.protocol.messages import Outcome
from ibpa_assets.protocol.requests import CheckedRequest
from ibpa_assets.serving.loaded_plan import LoadedPlan

_SECONDS = (0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.5, 2.5)
_TOTALS = {
    "ibpa_auctions": "Auctions decided.",
    "ibpa_bids": "Bids that took part.",
    "ibpa_newcomer_bids": "Bids priced on the default curve.",
    "ibpa_ads_shown": "Slots filled.",
    "ibpa_expected_revenue": "Sum of the winners' prices per impression.",
}


class Metrics:
    """No label takes its value from a request, so the number of series is bounded."""

    def __init__(self, in_force: Callable[[], LoadedPlan], problems: Callable[[], int]) -> None:
        self._in_force, self._problems = in_force, problems
        self._totals = dict.fromkeys(_TOTALS, 0.0)
        self._unseen = {"unknown": 0, "missing": 0}
        self._registry = CollectorRegistry()
        self._registry.register(self)
        ProcessCollector(registry=self._registry)
        self._seconds = Histogram(
            "ibpa_request_seconds",
            "Time from a request's headers to its answer.",
            ["route", "status"],
            buckets=_SECONDS,
            registry=self._registry,
        )

    def count_auction(self, checked: CheckedRequest, outcome: Outcome) -> None:
        totals, winners = self._totals, outcome["winners"]
        totals["ibpa_auctions"] += 1
        totals["ibpa_bids"] += len(checked.entrants.names)
        totals["ibpa_newcomer_bids"] += len(checked.entrants.newcomers)
        totals["ibpa_ads_shown"] += len(winners)
        totals["ibpa_expected_revenue"] += sum([ad["price_per_impression"] for ad in winners])
        if "unseen_context" in outcome:
            self._unseen["unknown" if checked.request.context else "missing"] += 1

    def count_request(self, route: str, status: int, seconds: float) -> None:
        self._seconds.labels(route, status).observe(seconds)

    def collect(self) -> Iterator[Metric]:
        for name, description in _TOTALS.items():
            yield CounterMetricFamily(name, description, self._totals[name])
        unseen = CounterMetricFamily(
            "ibpa_unseen_context_auctions",
            "Auctions under a plan with contexts, whose context is unknown to it or missing.",
            labels=["context"],
        )
        for kind, count in self._unseen.items():
            unseen.add_metric([kind], count)
        yield unseen
        in_force = self._in_force()
        plan, labels = in_force.plan, ["plan", "rule", "mechanism"]
        info = GaugeMetricFamily("ibpa_plan_info", "The plan in force.", labels=labels)
        info.add_metric([plan.hash, plan.rule, plan.mechanism or "unknown"], 1)
        yield info
        yield GaugeMetricFamily(
            "ibpa_standing_bids", "Standing bids stored.", len(in_force.standing_bids)
        )
        yield GaugeMetricFamily("ibpa_problems", "Problems listed by /health.", self._problems())

    def render(self) -> bytes:
        return generate_latest(self._registry)
