"""What callers send and receive. The server's OpenAPI document is made from these types."""

from datetime import datetime
from typing import Annotated, Any, NotRequired, TypedDict

from msgspec import Meta, Struct

MOST_BIDS = 2_000
LONGEST_NAME = 256
LARGEST_AMOUNT = 1e12
LARGEST_BODY = 4 * 2**20
MOST_BATCH_REQUESTS = 1_000
MOST_BATCH_BIDS = 50_000
MOST_BATCH_EXPLANATIONS = 20

Name = Annotated[str, Meta(min_length=1, max_length=LONGEST_NAME)]
Id = Annotated[str, Meta(max_length=LONGEST_NAME)] | int
# The range is checked later, where the message can name the advertiser and the segment.
Amount = Annotated[float, Meta(extra_json_schema={"minimum": 0, "maximum": LARGEST_AMOUNT})]
# JSON has one kind of number, and data frames write 2 as 2.0.
Count = Annotated[float, Meta(ge=1, extra_json_schema={"type": "integer"})]
Quality = Annotated[float, Meta(gt=0, le=LARGEST_AMOUNT)]
ValueLevel = Annotated[float, Meta(ge=1 / LARGEST_AMOUNT, le=LARGEST_AMOUNT)]


class Offer(Struct, kw_only=True, forbid_unknown_fields=True, omit_defaults=True):
    """Per-click `values` by segment, or a `base` value times `modifiers[attribute][value]`."""

    values: dict[str, Amount] | None = None
    base: Amount | None = None
    modifiers: dict[str, dict[str, Amount]] | None = None
    quality: Quality | None = None


class Bid(Offer, kw_only=True):
    """One advertiser's offer. With neither `values` nor `base`, its standing bid applies.

    An advertiser may make several bids in one request, if each is for a different `ad`.
    """

    advertiser: Name
    ad: Name | None = None


class AuctionRequest(Struct, kw_only=True, forbid_unknown_fields=True):
    """One impression. `bids` lists who takes part; without it, every standing bid does.

    A `reserve` is money per click. A bid under it takes no part, and no winner pays less.
    `context` is what advertisers know of the auction, such as its keyword. A `value_level` says
    what values here are multiplied by, in place of the level that the plan has for that context.
    A retry with the same `idempotency_key` gets the first outcome again. Only a file of requests
    may give a `time`.
    """

    segment: str
    id: Id | None = None
    bids: Annotated[list[Bid], Meta(max_length=MOST_BIDS)] | None = None
    slots: Count | None = None
    explain: bool = False
    reserve: Annotated[float, Meta(ge=0, le=LARGEST_AMOUNT)] | None = None
    context: str | None = None
    value_level: ValueLevel | None = None
    idempotency_key: Name | None = None
    time: datetime | None = None


class ShownAd(TypedDict):
    """An ad to show. Charge one of the two prices: they are equal in expectation."""

    advertiser: str
    slot: int
    price_per_click: float
    price_per_impression: float
    ad: NotRequired[str]


class DroppedBid(TypedDict):
    """A bid that took no part. Positions count from 1."""

    position: int
    advertiser: str | None
    cause: str


class Leniency(TypedDict, total=False):
    """What was done in place of a refusal.

    `ignored_segments` are named in bids, and unknown to the plan. `fallback` says that the segment
    on sale is unknown, so that today's auction ran.
    """

    dropped_bids: list[DroppedBid]
    ignored_segments: list[str]
    fallback: bool


class Outcome(TypedDict):
    """The ads to show, with the plan's hash and the nonce that identifies the random draws.

    `unseen_context` says that the plan has contexts, and not this request's. `mechanism` names the
    one that ran, where the context is not run by the plan's own engine. `currency` is that of the
    prices, if the plan's logs named one. In a pilot, `arm` is `control` or `treatment`.
    """

    id: Id | None
    winners: list[ShownAd]
    plan: str
    nonce: str
    currency: NotRequired[str]
    arm: NotRequired[str]
    lenient: NotRequired[Leniency]
    newcomers: NotRequired[list[str]]
    unseen_context: NotRequired[bool]
    mechanism: NotRequired[str]
    explanation: NotRequired[list[dict[str, Any]]]


class Health(TypedDict):
    """`degraded` means that auctions still run, and that `problems` need attention.

    `mechanism` names the plan in force, as in `IBPA-robust`. It is null for a `matched` plan in
    format 1, which may be robust or exact. `stage` is `shadow`, `pilot`, `holdout` or `stopped`.
    """

    status: str
    plan: str
    rule: str
    mechanism: str | None
    stage: NotRequired[str]
    problems: NotRequired[list[str]]


class Refusal(TypedDict):
    """The cause and the remedy."""

    error: str
