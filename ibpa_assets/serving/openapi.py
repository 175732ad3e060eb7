"""The server's OpenAPI document, with schemas drawn from the types that parse its messages."""

from __future__ import annotations

from importlib.metadata import version
from typing import TYPE_CHECKING, Annotated, Any

import msgspec

from ibpa_assets.protocol import messages
from ibpa_assets.serving.service import mechanism_note

if TYPE_CHECKING:
    from ibpa_assets.auction import Plan

_TYPES = {
    "request": messages.AuctionRequest,
    "requests": Annotated[
        list[messages.AuctionRequest], msgspec.Meta(max_length=messages.MOST_BATCH_REQUESTS)
    ],
    "outcome": messages.Outcome,
    "outcomes": list[messages.Outcome],
    "offer": messages.Offer,
    "offers": dict[str, messages.Offer],
    "name": messages.Name,
    "health": messages.Health,
    "refusal": messages.Refusal,
}
_REFUSALS = {
    "400": "The body is not JSON.",
    "401": "The token is missing or wrong.",
    "403": "There is no token, and the Host or Origin header does not name loopback.",
    "404": "There is no such standing bid.",
    "408": "The body came too slowly.",
    "413": f"The body is larger than {messages.LARGEST_BODY >> 20} MiB.",
    "415": "The body is compressed.",
    "422": "The JSON cannot be used with this plan.",
    "503": "The decision log or the standing bids cannot be written.",
}
_GUARDED = ("401", "403")
_WITH_BODY = (*_GUARDED, "400", "408", "413", "415", "422", "503")

_inline, _COMPONENTS = msgspec.json.schema_components(
    _TYPES.values(), ref_template="#/components/schemas/{name}"
)
_SCHEMAS = dict(zip(_TYPES, _inline, strict=True))


def describe(plan: Plan, has_token: bool) -> dict[str, Any]:
    # Anyone may read this document, so a guarded server keeps its plan's names out of it.
    segment = "mobile" if has_token else plan.segments.names[0]
    advertiser = "acme-1" if has_token else next(iter(plan.advertisers))
    contexts = () if plan.contexts is None else ("shoes",) if has_token else plan.contexts.names
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "IBPA auction",
            "version": version("ibpa"),
            "description": f"Serving plan {plan.hash}. {mechanism_note(plan)}",
        },
        "paths": _paths(segment, advertiser, next(iter(contexts), None)),
        "security": [{"token": []}] if has_token else [],
        "components": {
            "schemas": _COMPONENTS,
            "securitySchemes": {"token": {"type": "http", "scheme": "bearer"}},
        },
    }


def _paths(segment: str, advertiser: str, context: str | None) -> dict[str, Any]:
    bid = {"advertiser": advertiser, "values": {segment: 0.9}}
    request = {"id": "r1", "segment": segment, "bids": [bid]}
    request |= {"context": context} if context else {}
    name = {"name": "advertiser", "in": "path", "required": True, "schema": _SCHEMAS["name"]}
    one = _operation("Run one auction", "outcome", _WITH_BODY) | _body("request", request)
    many = _operation("Run several auctions, or refuse them all", "outcomes", _WITH_BODY)
    put = _operation("Register or replace a standing bid", None, _WITH_BODY)
    delete = _operation("Remove a standing bid", None, (*_GUARDED, "404", "422", "503"))
    metrics = _operation("Prometheus metrics", "name", _GUARDED)
    metrics["responses"]["200"]["content"] = {"text/plain": {"schema": {"type": "string"}}}
    return {
        "/auction": {"post": one},
        "/auctions": {"post": many | _body("requests", [request])},
        "/standing-bids": {"get": _operation("List the standing bids", "offers", _GUARDED)},
        "/standing-bids/{advertiser}": {
            "parameters": [name | {"example": advertiser}],
            "put": put | _body("offer", {"base": 0.9}),
            "delete": delete,
        },
        "/health": {
            "get": _operation("The plan in force, and its mechanism", "health", ())
            | {"security": []}
        },
        "/metrics": {"get": metrics},
    }


def _operation(summary: str, answer: str | None, refusals: tuple[str, ...]) -> dict[str, Any]:
    responses: dict[str, Any] = {"204": {"description": "Stored, and in force."}}
    if answer:
        responses = {"200": {"description": "The answer.", "content": _content(answer)}}
    for status in sorted(refusals):
        responses[status] = {"description": _REFUSALS[status], "content": _content("refusal")}
    return {"summary": summary, "responses": responses}


def _body(kind: str, example: Any) -> dict[str, Any]:
    return {"requestBody": {"required": True, "content": _content(kind, example=example)}}


def _content(kind: str, **more: Any) -> dict[str, Any]:
    return {"application/json": {"schema": _SCHEMAS[kind], **more}}
