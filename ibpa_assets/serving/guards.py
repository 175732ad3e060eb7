"""Who may call the server, and how much they may send."""

from __future__ import annotations

import asyncio
import hmac
import ipaddress
from functools import lru_cache
from urllib.parse import urlsplit

from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request

from ibpa_assets.protocol.messages import LARGEST_BODY
from ibpa_assets.protocol.parsing import without_byte_order_mark

BODY_SECONDS = 10.0


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@lru_cache(maxsize=64)
def _names_loopback(url: str) -> bool:
    try:
        return is_loopback(urlsplit(url).hostname or "")
    except ValueError:
        return False


def refusal(request: Request, token: str | None) -> HTTPException | None:
    """Why this caller may not use the server, if it may not."""
    if token is None:
        # Any web page can make a browser call 127.0.0.1, but one of these headers then names it.
        host = f"//{request.headers.get('host', 'localhost')}"
        if _names_loopback(host) and _names_loopback(request.headers.get("origin", host)):
            return None
        return HTTPException(403, "Without a token only localhost is served. Set IBPA_TOKEN.")
    scheme, _, given = request.headers.get("authorization", "").partition(" ")
    if scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode(), token.encode()):
        return None
    return HTTPException(
        401,
        "The token is missing or wrong. Send the header Authorization: Bearer TOKEN.",
        {"WWW-Authenticate": "Bearer"},
    )


async def read_body(request: Request) -> bytes:
    """The body, refused as soon as it is known to be too large or too slow."""
    headers = request.headers
    if headers.get("content-encoding", "identity").lower() != "identity":
        raise HTTPException(415, "The body is compressed. Send plain JSON.")
    if int(headers.get("content-length", 0)) > LARGEST_BODY:
        raise _too_large()
    chunks, size = [], 0
    try:
        async with asyncio.timeout(BODY_SECONDS):
            async for chunk in request.stream():
                size += len(chunk)
                if size > LARGEST_BODY:
                    raise _too_large()
                chunks.append(chunk)
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(
            408, f"The body did not arrive within {BODY_SECONDS:g} s.", {"Connection": "close"}
        ) from None
    return without_byte_order_mark(b"".join(chunks))


def _too_large() -> HTTPException:
    return HTTPException(413, f"The body is larger than {LARGEST_BODY >> 20} MiB. Send less.")
