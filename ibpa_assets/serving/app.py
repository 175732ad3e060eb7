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
from starlette.routing import Route
from starlette.types import Receive, Scope, Send

from ibpa_assets.errors import InputError
from ibpa_assets.protocol.messages import Health
from ibpa_assets.protocol.parsing import MalformedJson, parse_offer
from ibpa_assets.serving.guards import Call, read_body, refusal
from ibpa_assets.serving.openapi import describe
from ibpa_assets.serving.service import Service
from ibpa_assets.serving.sharing import LinkError

Handler = Callable[[Service, Call], Awaitable[Response]]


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
        if refusal(Call.of(request.scope, request.receive), token) is None:
            answer["problems"] = problems
        return _json(answer)

    async def refuse(request: Request, error: Any) -> Response:
        return _refused(error.status_code, error.detail, error.headers)

    app = _App(
        docs_url=None,
        redoc_url=None,
        swagger_ui_oauth2_redirect_url=None,
        lifespan=lifespan,
        title="IBPA auction",
    )
    app.auction = _Endpoint(service, token, "/auction", _auction)
    for path, methods, handler in _ROUTES:
        app.router.routes.append(
            Route(path, _Endpoint(service, token, path, handler), methods=methods)
        )
    app.add_route("/health", health, ["GET"])
    app.add_exception_handler(HTTPException, refuse)
    app.openapi = lambda: describe(service.in_force.plan, token is not None)  # type: ignore[method-assign]
    patch_fastapi(app, swagger_ui_parameters={"tryItOutEnabled": True, "validatorUrl": None})
    return app


class _Endpoint:
    """A guarded and counted route, in plain ASGI: FastAPI's own layers outlast the auction."""

    def __init__(self, service: Service, token: str | None, path: str, handler: Handler) -> None:
        self._service, self._token, self._handler = service, token, handler
        self._route = path.replace(":any_name", "")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        start, status = perf_counter(), 500
        try:
            response = await self._answer(Call.of(scope, receive))
            status = response.status_code
        finally:
            self._service.metrics.count_request(self._route, status, perf_counter() - start)
        await response(scope, receive, send)

    async def _answer(self, call: Call) -> Response:
        try:
            if denied := refusal(call, self._token):
                raise denied
            if self._service.is_behind:
                await self._service.catch_up()
            return await self._handler(self._service, call)
        except HTTPException as error:
            return _refused(error.status_code, error.detail, error.headers)
        except InputError as error:
            return _refused(400 if isinstance(error, MalformedJson) else 422, str(error))
        except LinkError as error:
            return _refused(503, f"The server is stopping, as {error} Nothing was decided.")
        except OSError as error:
            return _refused(503, f"Nothing was decided or changed, as storage failed: {error}")


class _App(FastAPI):
    """A request for one auction goes straight to its endpoint."""

    auction: _Endpoint

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("path") == "/auction" and scope.get("method") == "POST":
            await self.auction(scope, receive, send)
        else:
            await super().__call__(scope, receive, send)


async def _auction(service: Service, call: Call) -> Response:
    outcome = await service.groups.answer(await read_body(call))
    return Response(outcome, media_type="application/json")


async def _auctions(service: Service, call: Call) -> Response:
    return Response(service.batch(await read_body(call)), media_type="application/json")


async def _standing_bids(service: Service, call: Call) -> Response:
    return _json(service.in_force.standing_bids)


async def _standing_bid(service: Service, call: Call) -> Response:
    name = call.scope["path_params"]["advertiser"]
    offer = parse_offer(await read_body(call)) if call.scope["method"] == "PUT" else None
    if not await service.change_bid(name, offer) and offer is None:
        raise HTTPException(404, f"advertiser {name!r} has no standing bid.")
    return Response(status_code=204)


async def _metrics(service: Service, call: Call) -> Response:
    return Response(service.metrics_text(), media_type=CONTENT_TYPE_LATEST)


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
