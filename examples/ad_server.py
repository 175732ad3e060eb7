"""An ad server that asks `ibpa serve`, and runs today's auction itself if that is away.

python examples/ad_server.py http://127.0.0.1:8000 examples/requests.jsonl
"""

from __future__ import annotations

import json
import os
import sys
import uuid
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

FLOOR = 0.05  # today's, per click
TIMEOUT_SECONDS, ATTEMPTS = 0.25, 2

_direct = build_opener(ProxyHandler({}))


def fill_slots(server: str, impression: dict[str, Any]) -> dict[str, Any]:
    """Both attempts send the same bytes, so a timeout neither draws nor logs twice."""
    request = {"reserve": FLOOR, **impression, "idempotency_key": uuid.uuid4().hex}
    headers = {"Content-Type": "application/json"}
    if token := os.environ.get("IBPA_TOKEN"):
        headers["Authorization"] = f"Bearer {token}"
    call = Request(f"{server}/auction", json.dumps(request).encode(), headers)
    for _ in range(ATTEMPTS):
        try:
            with _direct.open(call, timeout=TIMEOUT_SECONDS) as answer:
                return dict(json.load(answer))
        except HTTPError as error:
            print(f"ibpa refused: {error.read().decode()}", file=sys.stderr)
            if error.code < 500:
                break
        except (OSError, HTTPException, ValueError) as error:
            print(f"ibpa is away: {error}", file=sys.stderr)
    return second_price(request)


def second_price(request: dict[str, Any]) -> dict[str, Any]:
    """Stands for the auction that the ad server runs today. It sells the top slot only."""
    segment, floor = request["segment"], request["reserve"]
    offers = [
        (bid.get("values", {}).get(segment, bid.get("base", 0.0)), bid["advertiser"])
        for bid in request.get("bids", ())
    ]
    ranked = sorted((offer for offer in offers if offer[0] >= floor), reverse=True)
    price = ranked[1][0] if len(ranked) > 1 else floor
    winners = [{"advertiser": name, "slot": 1, "price_per_click": price} for _, name in ranked[:1]]
    return {"id": request.get("id"), "winners": winners, "decided_by": "the ad server"}


if __name__ == "__main__":
    address, requests = sys.argv[1:]
    for line in Path(requests).read_text().splitlines():
        print(json.dumps(fill_slots(address, json.loads(line))))
