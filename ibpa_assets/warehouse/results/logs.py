"""What the logs hold. The tables of the clean bids themselves are declared under sql/load/."""

from __future__ import annotations

from collections import Counter
from datetime import date

from ibpa_assets.analysis.logs import BidLogs, BidVectors, DecisionLogs
from ibpa_assets.auction import Plan
from ibpa_assets.learning.launch import Launch
from ibpa_assets.learning.monitoring import DayOfPlan, Served
from ibpa_assets.learning.requests import Requests
from ibpa_assets.market import Market
from ibpa_assets.rehearsal.storage import load_before_launch, save_auctions
from ibpa_assets.warehouse.bid_logs import StoredBidLogs
from ibpa_assets.warehouse.store import Store, Table, reads, record

LOG_SUMMARY = Table(
    "log_summary",
    """fingerprint VARCHAR, auctions BIGINT, bids BIGINT, segments BIGINT, advertisers BIGINT,
    most_slots BIGINT, first_day DATE, last_day DATE, impressions BIGINT, clicks BIGINT,
    currency VARCHAR, rejected_rows BIGINT, synthetic BOOLEAN, per_thousand BOOLEAN""",
)
DAILY_VOLUME = Table("daily_volume", "day DATE, auctions BIGINT, bids BIGINT")
RUN_SETTINGS = Table("run_settings", "key VARCHAR, value VARCHAR, chosen BOOLEAN")
DECISION_SUMMARY = Table(
    "decision_summary",
    """launch_day DATE, requests BIGINT, sampled_requests BIGINT, advertisers BIGINT, plans BIGINT,
    enough_to_learn BOOLEAN""",
)
DECISION_DAYS = Table(
    "decision_days",
    """day DATE, plan VARCHAR, requests BIGINT, revenue DOUBLE, revenue_se DOUBLE, forecast DOUBLE,
    filled_slots DOUBLE""",
)
DECISION_ADVERTISERS = Table(
    "decision_advertisers", "advertiser VARCHAR, spend DOUBLE, clicks DOUBLE"
)
REQUESTS, _FIRST_PLAN = "requests.npz", "first-plan.ibpa"
_LAUNCH, _LAUNCH_SOURCE = "stored-launch.npz", "stored-launch.txt"
_LAUNCH_AUCTIONS = "stored-auctions.npz"
TODAYS_REQUESTS = "todays-requests.npz"
DECISION_FILES = REQUESTS, TODAYS_REQUESTS, _FIRST_PLAN, _LAUNCH, _LAUNCH_SOURCE, _LAUNCH_AUCTIONS


@reads("logs")
def read_bid_logs(store: Store) -> BidLogs | None:
    return StoredBidLogs(store.con) if store.has("bids") else None


def write_decision_logs(store: Store, logs: DecisionLogs) -> None:
    logs.requests.save(store.file(REQUESTS))
    logs.first_plan.save(store.file(_FIRST_PLAN))
    if logs.stored_launch:
        logs.stored_launch.market.save(store.file(_LAUNCH))
        store.file(_LAUNCH_SOURCE).write_text(logs.stored_launch.source)
    if logs.stored_auctions is not None:
        save_auctions(logs.stored_auctions, store.file(_LAUNCH_AUCTIONS))


@reads("logs")
def read_decision_logs(store: Store) -> DecisionLogs | None:
    if not store.one(DECISION_SUMMARY).get("enough_to_learn"):
        return None
    launch = None
    if (source := store.file(_LAUNCH_SOURCE)).exists():
        launch = Launch(Market.load(store.file(_LAUNCH)), source.read_text())
    requests, plan = Requests.load(store.file(REQUESTS)), Plan.load(store.file(_FIRST_PLAN))
    return DecisionLogs(requests, plan, launch, load_before_launch(store.file(_LAUNCH_AUCTIONS)))


@reads("logs")
def read_bid_vectors(store: Store) -> BidVectors | None:
    path = store.file(TODAYS_REQUESTS)
    return BidVectors(Requests.load(path)) if path.exists() else None


@reads("logs")
def read_served(store: Store) -> list[Served]:
    return [Served(**row) for row in store.rows(DECISION_ADVERTISERS)]


@reads("logs")
def read_days_of_plans(store: Store) -> list[DayOfPlan]:
    return [record(DayOfPlan, row) for row in store.rows(DECISION_DAYS)]


def requests_by_day(store: Store) -> list[int]:
    """In order of date, over all plans."""
    requests: Counter[date] = Counter()
    for day in read_days_of_plans(store):
        requests[day.day] += day.requests
    return [requests[day] for day in sorted(requests)]
