"""Who may call the server, and how much they may send."""

from __future__ import annotations

import asyncio
import hmac
import ipaddress
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple
from urllib.parse import urlsplit

from starlette.exceptions import HTTPException
from starlette.types import Receive, Scope

from ibpa_assets.protocol.messages import LARGEST_BODY
from ibpa_assets.protocol.parsing import without_byte_order_mark

BODY_SECONDS = 10.0


class Call(NamedTuple):
    """An HTTP request. Headers have names in lower case, and of two with one name the first."""

    scope: Scope
    receive: Receive
    headers: dict[bytes, bytes]

    @classmethod
    def of(cls, scope: Scope, receive: Receive) -> Call:
        return cls(scope, receive, dict(reversed(scope["headers"])))


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@lru_cache(maxsize=64)
def _names_loopback(url: bytes) -> bool:
    try:
        return is_loopback(urlsplit(url.decode("latin-1")).hostname or "")
    except ValueError:
        return False


def refusal(call: Call, token: str | None) -> HTTPException | None:
    """Why this caller may not use the server, if it may not."""
    headers = call.headers
    if token is None:
        # Any web page can make a browser call 127.0.0.1, but one of these headers then names it.
        host = b"//" + headers.get(b"host", b"localhost")
        if _names_loopback(host) and _names_loopback(headers.get(b"origin", host)):
            return None
        return HTTPException(403, "Without a token only localhost is served. Set IBPA_TOKEN.")
    scheme, _, given = headers.get(b"authorization", b"").partition(b" ")
    if scheme.lower() == b"bearer" and hmac.compare_digest(given.strip(), token.encode()):
        return None
    return HTTPException(
        401,
        "The token is missing or wrong. Send the header Authorization: Bearer TOKEN.",
        {"WWW-Authenticate": "Bearer"},
    )


async def read_body(call: Call) -> bytes:
    """The body, refused as soon as it is known to be too large or too slow."""
    if call.headers.get(b"content-encoding", b"identity").lower() != b"identity":
        raise HTTPException(415, "The body is compressed. Send plain JSON.")
    if int(call.headers.get(b"content-length", 0)) > LARGEST_BODY:
        raise _too_large()
    chunks, size = [], 0
    with suppress(TimeoutError):
        async with asyncio.timeout(BODY_SECONDS):
            while (message := await call.receive())["type"] == "http.request":
                chunks.append(chunk := message.get("body", b""))
                if (size := size + len(chunk)) > LARGEST_BODY:
                    raise _too_large()
                if not message.get("more_body"):
                    return without_byte_order_mark(b"".join(chunks))
    raise HTTPException(
        408, f"The body did not arrive within {BODY_SECONDS:g} s.", {"Connection": "close"}
    )


def _too_large() -> HTTPException:
    return HTTPException(413, f"The body is larger than {LARGEST_BODY >> 20} MiB. Send less.")
