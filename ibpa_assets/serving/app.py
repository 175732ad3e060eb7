"""The HTTP routes."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from contextlib import asynccontextmanager
from time import perf_counter
from typing import Any

import msgspec
from fastapi import FastAPI, Request, Response
from fastapi_swagger import patch_fastapi
from prometheus_client import CONTENT_TYPE_LATEST
from starlette.convertors import PathConvertor, register_url_convertor
from starlette.exceptions import HTTPException

from ibpa_assets.errors import InputError
from ibpa_assets.protocol.messages import Health
from ibpa_assets.protocol.parsing import MalformedJson, parse_offer
from ibpa_assets.serving.guards import read_body, refusal
from ibpa_assets.serving.openapi import describe
from ibpa_assets.serving.service import Service

Handler = Callable[[Service, Request], Awaitable[Response]]


class _AnyName(PathConvertor):
    """Starlette's own `path` refuses a line break within a name, and drops one at its end."""

    regex = "(?s:.*)"


register_url_convertor("any_name", _AnyName())


def create_app(service: Service, token: str | None = None) -> FastAPI:
    """The routes of one service. Without a `token`, only callers on this machine are answered."""

    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        watcher = asyncio.create_task(service.watch())
        yield
        watcher.cancel()
        service.close()

    async def health(request: Request) -> Response:
        plan, problems = service.in_force.plan, service.problems
        status = "degraded" if problems else "ok"
        answer: Health = {
            "status": status,
            "plan": plan.hash,
            "rule": plan.rule,
            "mechanism": plan.mechanism,
        }
        if stage := service.desk.lineup.line.stage:
            answer["stage"] = stage
        if refusal(request, token) is None:
            answer["problems"] = problems
        return _json(answer)

    async def refuse(request: Request, error: Any) -> Response:
        return _refused(error.status_code, error.detail, error.headers)

    app = FastAPI(
        docs_url=None,
        redoc_url=None,
        swagger_ui_oauth2_redirect_url=None,
        lifespan=lifespan,
        title="IBPA auction",
    )
    # Plain routes, since FastAPI's own parsing takes longer than the auction does.
    for path, methods, handler in _ROUTES:
        app.add_route(path, _endpoint(service, token, path, handler), methods)
    app.add_route("/health", health, ["GET"])
    app.add_exception_handler(HTTPException, refuse)
    app.openapi = lambda: describe(service.in_force.plan, token is not None)  # type: ignore[method-assign]
    patch_fastapi(app, swagger_ui_parameters={"tryItOutEnabled": True, "validatorUrl": None})
    return app


def _endpoint(
    service: Service, token: str | None, path: str, handler: Handler
) -> Callable[[Request], Awaitable[Response]]:
    route = path.replace(":any_name", "")

    async def endpoint(request: Request) -> Response:
        start, status = perf_counter(), 500
        try:
            response = await _answer(service, token, handler, request)
            status = response.status_code
            return response
        finally:
            service.metrics.count_request(route, status, perf_counter() - start)

    return endpoint


async def _answer(
    service: Service, token: str | None, handler: Handler, request: Request
) -> Response:
    try:
        if denied := refusal(request, token):
            raise denied
        return await handler(service, request)
    except HTTPException as error:
        return _refused(error.status_code, error.detail, error.headers)
    except InputError as error:
        return _refused(400 if isinstance(error, MalformedJson) else 422, str(error))
    except OSError as error:
        return _refused(503, f"Nothing was decided or changed, as storage failed: {error}")


async def _auction(service: Service, request: Request) -> Response:
    return Response(service.auction(await read_body(request)), media_type="application/json")


async def _auctions(service: Service, request: Request) -> Response:
    return Response(service.batch(await read_body(request)), media_type="application/json")


async def _standing_bids(service: Service, request: Request) -> Response:
    return _json(service.in_force.standing_bids)


async def _standing_bid(service: Service, request: Request) -> Response:
    name = request.path_params["advertiser"]
    offer = parse_offer(await read_body(request)) if request.method == "PUT" else None
    if not await service.change_bid(name, offer) and offer is None:
        raise HTTPException(404, f"advertiser {name!r} has no standing bid.")
    return Response(status_code=204)


async def _metrics(service: Service, request: Request) -> Response:
    return Response(service.metrics.render(), media_type=CONTENT_TYPE_LATEST)


_ROUTES: list[tuple[str, list[str], Handler]] = [
    ("/auction", ["POST"], _auction),
    ("/auctions", ["POST"], _auctions),
    ("/standing-bids", ["GET"], _standing_bids),
    ("/standing-bids/{advertiser:any_name}", ["PUT", "DELETE"], _standing_bid),
    ("/metrics", ["GET"], _metrics),
]


def _json(value: Any, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(msgspec.json.encode(value), status, headers, "application/json")


def _refused(status: int, message: str, headers: Mapping[str, str] | None = None) -> Response:
    return _json({"error": message.encode(errors="backslashreplace").decode()}, status, headers)
