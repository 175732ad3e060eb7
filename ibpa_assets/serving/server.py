"""Starting the server."""

from __future__ import annotations

import gc
import logging
import socket
from pathlib import Path

import uvicorn

from ibpa_assets.errors import InputError
from ibpa_assets.serving.app import create_app
from ibpa_assets.serving.desk import Extras
from ibpa_assets.serving.guards import is_loopback
from ibpa_assets.serving.secret import given_secret
from ibpa_assets.serving.service import Service, lineup_note, logger, mechanism_note
from ibpa_assets.serving.sharing import Link
from ibpa_assets.serving.workers import run_workers


def run_server(
    plan: Path,
    host: str,
    port: int,
    standing_bids: Path | None,
    log: Path | None,
    seed: int | None,
    extras: Extras | None = None,
    workers: int = 1,
) -> None:
    """Serve until interrupted, and then finish the requests in hand."""
    if seed is not None and workers > 1:
        raise InputError(
            "--seed needs one worker, since several take requests in no fixed order",
            "Leave out --seed or --workers.",
        )
    token = given_secret("IBPA_TOKEN")
    if token is not None and not (token.isascii() and token.isprintable()):
        raise InputError("IBPA_TOKEN cannot be sent in a header", "Use ASCII letters and digits.")
    if not is_loopback(host) and token is None:
        raise InputError(
            f"serving on {host!r} needs a token",
            "Set IBPA_TOKEN, for instance to the output of: openssl rand -hex 32",
        )
    logging.basicConfig(format="%(asctime)s %(message)s")
    logger.setLevel(logging.INFO)
    service = Service(plan, standing_bids, log, seed, extras)
    if log is None and (service.desk.lineup.pilot_file or service.desk.lineup.shadow):
        logger.warning("Without --log, a pilot or a shadow plan leaves no record but the metrics.")
    if seed is not None:
        logger.warning("With --seed anyone can foresee the draws. Leave it out for live traffic.")
    for problem in service.problems:
        logger.warning("%s", problem)
    config = uvicorn.Config(
        create_app(service, token),
        log_level="warning",
        access_log=False,
        proxy_headers=False,
        ws="none",
        # Longer than the idle time of common proxies, so that they are the ones to hang up.
        timeout_keep_alive=75,
        timeout_graceful_shutdown=15,
    )
    # Otherwise each full collection walks the compiler's objects, and a request waits for it.
    gc.collect()
    gc.freeze()
    with _listen(host, port) as listener:
        name = f"[{host}]" if ":" in host else host
        address = f"http://{name}:{listener.getsockname()[1]}"
        served = service.in_force.plan
        note = mechanism_note(served) + lineup_note(service.desk.lineup)
        logger.info("Serving plan %s on %s (see %s/docs). %s", served.hash, address, address, note)

        def work(link: Link) -> None:
            logging.basicConfig(
                format=f"%(asctime)s Worker {link.worker + 1}: %(message)s", force=True
            )
            service.become_worker(link)
            uvicorn.Server(config).run([listener])

        if workers == 1:
            uvicorn.Server(config).run([listener])
        else:
            run_workers(workers, work, listener, service.desk.retries)


def _listen(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except (OSError, TypeError) as error:
        raise InputError(
            f"cannot listen on {host} port {port}: {error}", "Choose another --port or --host."
        ) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
