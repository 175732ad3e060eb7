"""Speed of the online auction at 20 bidders, 72 segments and 8 slots.

    python -m benchmarks.serving [--seconds 2] [--rounds 5] [--plan FILE] [--shuffled] [PART ...]

python   One auction without HTTP: in any order of segments, in a context and in a pilot
http     The server against two empty endpoints that only parse the same body, one as FastAPI does
         and one with msgspec, which is faster; and across a swap of its plan
release  The server with its log against that of `--commit`, on each of the `--requests`
workers  The server with its log, with one worker and with `--workers`, on each of the `--requests`

Every server is a process of its own on loopback, and they take turns under the same client. Logs go
to the folder for temporary files, and take a few GB. Exits with status 1 if a request is lost or a
target is missed.
"""

from __future__ import annotations

import argparse
import itertools
import json
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from statistics import median
from time import process_time
from typing import Any

import numpy as np
import uvloop

from benchmarks.load import Server, load, serve_sink, started
from benchmarks.throughput import CONNECTIONS, compare_release, compare_workers
from ibpa_assets.auction import Plan, build_plan
from ibpa_assets.auction.plan_parts import for_contexts
from ibpa_assets.cli.common import print_table
from ibpa_assets.market import Market, read_market
from ibpa_assets.market.contexts import Contexts
from ibpa_assets.pricing import CurveSettings
from ibpa_assets.protocol.pilot_file import PilotFile
from ibpa_assets.serving import Auctioneer
from ibpa_assets.serving.desk import Extras
from ibpa_assets.serving.draws import Draws
from ibpa_assets.serving.loaded_plan import LoadedPlan
from ibpa_assets.serving.replay import replay_log
from ibpa_assets.serving.service import Service
from tests.pilot.worlds import World

BIDDERS, SLOTS, REQUESTS = 20, 8, 500
PARTS = ("python", "http", "release", "workers")
KINDS = ("ordered", "shuffled", "unrounded", "base")
SEGMENTS = [f"device{d}|region{r}|section{s}" for d, r, s in np.ndindex(3, 4, 6)]
AUCTION, LOGGED = "ibpa serve", "ibpa serve --log"
SHUFFLED_TARGET, PILOT_TARGET = 1.5, 1.1
CONTEXTS, CONTEXT_TARGET = 5_000, 1.2
EMPTY, EMPTY_FAST = "empty, FastAPI's parser", "empty, msgspec's parser"


def write_market(path: Path) -> Market:
    """Three kinds of advertiser, each with its own taste for the segments."""
    rng = np.random.default_rng(0)
    lines = [f"slot_effects = {[0.75**slot for slot in range(SLOTS)]}", f"bidders = {BIDDERS}"]
    shares = rng.dirichlet(np.full(len(SEGMENTS), 4.0))
    lines += ["[segments]", *(f'"{s}" = {p}' for s, p in zip(SEGMENTS, shares, strict=True))]
    for kind in range(3):
        lines += ["[[advertisers]]", f'name = "kind{kind}"', "count = 20"]
        lines += [f"quality = {0.8 + 0.2 * kind}"]
        for name, scale in zip(SEGMENTS, rng.lognormal(0, 0.4, len(SEGMENTS)), strict=True):
            values = f'{{ distribution = "lognorm", s = 0.6, scale = {scale} }}'
            lines.append(f'by_segment."{name}" = {values}')
    path.write_text("\n".join(lines))
    return read_market(path)


def draw_requests(market: Market, shuffled: bool) -> list[dict[str, Any]]:
    """Truthful bids from the priors, each a full vector."""
    rng, requests = np.random.default_rng(1), []
    for number in range(REQUESTS):
        bids = []
        for index in rng.choice(len(market.advertisers), BIDDERS, replace=False):
            advertiser = market.advertisers[index]
            values = advertiser.prior.means * rng.lognormal(-0.18, 0.6, len(SEGMENTS))
            named = dict(zip(SEGMENTS, values.round(4).tolist(), strict=True))
            if shuffled:
                named = {name: named[name] for name in rng.permutation(SEGMENTS).tolist()}
            bids.append({"advertiser": advertiser.name, "values": named})
        segment = SEGMENTS[rng.choice(len(SEGMENTS), p=market.segments.probabilities)]
        requests.append({"id": f"r{number}", "segment": segment, "bids": bids})
    return requests


def draw_bodies(market: Market, kind: str) -> list[bytes]:
    """Values have four decimals, or else are `unrounded`. A `base` bid is one number."""
    requests = draw_requests(market, shuffled=kind == "shuffled")
    for bid in (bid for request in requests for bid in request["bids"]):
        if kind == "unrounded":
            bid["values"] = {name: value / 3 for name, value in bid["values"].items()}
        elif kind == "base":
            bid["base"] = median(bid.pop("values").values())
    return [json.dumps(request).encode() for request in requests]


def microseconds(run: Callable[[Any], object], inputs: Sequence[Any], rounds: int) -> float:
    """Processor time for one call: the median over rounds of the mean over inputs."""
    run(inputs[0])
    means = []
    for _ in range(rounds):
        start = process_time()
        for item in inputs:
            run(item)
        means.append((process_time() - start) / len(inputs))
    return 1e6 * median(means)


def time_python(plan: Plan, requests: list[dict[str, Any]], rounds: int) -> None:
    rng = np.random.default_rng(2)
    arrays = [
        (
            plan.segments.index[request["segment"]],
            np.array([plan.advertisers[bid["advertiser"]] for bid in request["bids"]]),
            np.array([[bid["values"][s] for s in SEGMENTS] for bid in request["bids"]]),
            rng.random((BIDDERS, plan.DRAWS)),
        )
        for request in requests
    ]
    standing = {bid["advertiser"]: {"values": bid["values"]} for bid in requests[0]["bids"]}
    segments = [{"segment": request["segment"]} for request in requests]
    cases = {
        "Plan.run_one, on arrays": (lambda auction: plan.run_one(*auction), arrays),
        "Auctioneer.run, on dictionaries": (Auctioneer(plan).run, requests),
        "Auctioneer.run, standing bids": (Auctioneer(plan, standing_bids=standing).run, segments),
    }
    rows = [{"call": k, "microseconds": microseconds(*case, rounds)} for k, case in cases.items()]
    shown = np.mean([len(plan.run_one(*auction)) for auction in arrays])
    title = f"One auction from Python (guide: 100 microseconds), showing {shown:.1f} ads"
    print_table(rows, title=title, formats={"microseconds": ".0f"})


def serve_empty(fast: bool) -> None:
    import msgspec
    import uvicorn
    from fastapi import FastAPI, Request, Response

    from ibpa_assets.protocol.messages import AuctionRequest

    app, decoder = FastAPI(), msgspec.json.Decoder(AuctionRequest)

    async def parse(request: Request) -> Response:
        decoder.decode(await request.body()) if fast else await request.json()
        return Response(b"{}", media_type="application/json")

    app.add_route("/auction", parse, ["POST"])
    uvicorn.run(app, host="127.0.0.1", port=0, access_log=False, proxy_headers=False)


def time_servers(
    servers: dict[str, Server], bodies: list[bytes], seconds: float, rounds: int
) -> bool:
    rates, costs, alone, together = (defaultdict(list) for _ in range(4))
    lost = sum(load(server, bodies, CONNECTIONS, 0.3).lost for server in servers.values())
    for _, (name, server) in itertools.product(range(rounds), servers.items()):
        busy = load(server, bodies, CONNECTIONS, seconds)
        costs[name].append(busy.server_microseconds)
        rates[name].append(busy.rate)
        single = load(server, bodies, 1, seconds / 4)
        together[name] += busy.latencies
        alone[name] += single.latencies
        lost += busy.lost + single.lost
    rows = [
        {
            "server": name,
            "requests a second": round(median(rates[name])),
            "CPU microseconds": round(median(costs[name])),
            "p50 ms, 1 caller": round(1e3 * median(alone[name]), 2),
            "p99 ms, 1 caller": round(1e3 * np.quantile(alone[name], 0.99), 2),
            f"p99 ms, {CONNECTIONS} callers": round(1e3 * np.quantile(together[name], 0.99), 2),
        }
        for name in servers
    ]
    print_table(rows, title=f"\nOver HTTP, with bodies of {len(bodies[0]) / 1e3:.0f} kB")
    ratios = {e: median(np.divide(rates[e], rates[AUCTION])) for e in (EMPTY, EMPTY_FAST)}
    for name, ratio in ratios.items():
        print(f"Throughput of '{name}' over the auction's: {ratio:.2f} (target: at most 2)")
    return not lost and max(ratios.values()) <= 2


def compare_orders(plan: Plan, market: Market, rounds: int) -> bool:
    """The same calls on bids in the plan's order and shuffled, taking turns."""
    auctioneer, in_force, draws = Auctioneer(plan), LoadedPlan(plan), Draws.seeded(0)
    dictionaries = [draw_requests(market, shuffled) for shuffled in (False, True)]
    bodies = [[json.dumps(request).encode() for request in side] for side in dictionaries]
    # As drawn, ordered bids share their keys and shuffled ones do not. Parsed, both are alike.
    parsed = [[json.loads(body) for body in side] for side in bodies]
    cases: dict[str, tuple[Callable[[Any], object], Any]] = {
        "Auctioneer.run, on dictionaries as drawn": (auctioneer.run, dictionaries),
        "Auctioneer.run, on parsed JSON": (auctioneer.run, parsed),
        "A JSON body, without HTTP": (
            lambda body: in_force.decide(in_force.read(body), draws, "nonce"),
            bodies,
        ),
    }
    rows = []
    for call, (run, sides) in cases.items():
        turns = np.array([[microseconds(run, side, 1) for side in sides] for _ in range(rounds)])
        ordered, shuffled = np.median(turns, axis=0).round()
        ratio = round(median(turns[:, 1] / turns[:, 0]), 2)
        rows.append({"call": call, "plan's order": ordered, "shuffled": shuffled, "ratio": ratio})
    print_table(rows, title=f"\nMicroseconds by order of segments (target: {SHUFFLED_TARGET}x)")
    return all(row["ratio"] <= SHUFFLED_TARGET for row in rows)


def compare_contexts(plan: Plan, market: Market, rounds: int) -> bool:
    """The same auctions without contexts, and each in a context of its own level, taking turns."""
    rng, size = np.random.default_rng(3), CONTEXTS + 1
    names = tuple(f"keyword {number}|top" for number in range(CONTEXTS))
    levels, usual = rng.lognormal(0, 0.8, size), np.full(size, -1)
    contexts = Contexts(names, np.ones(size), levels, np.zeros(size), usual, usual)
    plans = plan, for_contexts(plan, replace(market, contexts=contexts))
    plain, placed = draw_requests(market, False), draw_requests(market, False)
    for request, place in zip(placed, rng.integers(CONTEXTS, size=REQUESTS), strict=True):
        request["context"] = names[place]
        for bid in request["bids"]:
            bid["values"] = {
                k: round(float(v * levels[place]), 4) for k, v in bid["values"].items()
            }

    def from_json(plan: Plan) -> Callable[[bytes], object]:
        in_force, draws = LoadedPlan(plan), Draws.seeded(0)
        return lambda body: in_force.decide(in_force.read(body), draws, "nonce")

    standing = {bid["advertiser"]: {"values": bid["values"]} for bid in plain[0]["bids"]}
    cases: dict[str, tuple[Callable[[Plan], Any], Callable[[dict[str, Any]], Any]]] = {
        "Auctioneer.run, on dictionaries": (lambda plan: Auctioneer(plan).run, dict),
        "Auctioneer.run, standing bids": (
            lambda plan: Auctioneer(plan, standing_bids=standing).run,
            lambda request: {key: value for key, value in request.items() if key != "bids"},
        ),
        "A JSON body, without HTTP": (from_json, lambda request: json.dumps(request).encode()),
    }
    rows = []
    for call, (runner, form) in cases.items():
        sides = [
            (runner(each), list(map(form, requests)))
            for each, requests in zip(plans, (plain, placed), strict=True)
        ]
        turns = np.array([[microseconds(*side, 1) for side in sides] for _ in range(rounds)])
        without, within = np.median(turns, axis=0).round()
        ratio = round(median(turns[:, 1] / turns[:, 0]), 2)
        rows.append({"call": call, "no contexts": without, "in a context": within, "ratio": ratio})
    title = f"\nMicroseconds with {CONTEXTS:,} contexts (target: {CONTEXT_TARGET}x)"
    print_table(rows, title=title)
    return all(row["ratio"] <= CONTEXT_TARGET for row in rows)


def compare_pilot(plan: Plan, market: Market, folder: Path, rounds: int) -> bool:
    """Logged requests with and without a pilot. Both arms run the same auction, so that only the
    pilot's own work is measured."""
    world, requests = World(0), draw_requests(market, False)
    bodies = [json.dumps(r | {"context": f"k{n % 120}"}).encode() for n, r in enumerate(requests)]

    def answering(pilot: Path | None) -> Callable[[bytes], object]:
        return Service(folder / "plan.ibpa", log=folder / "piloted", extras=Extras(pilot)).auction

    rows = []
    for by in ("context", "time", "request"):
        pilot = replace(world.pilot(0.2, by=by), treatment=plan.hash, control=plan.hash)
        PilotFile(pilot, plan).save(folder / "pilot.json")
        sides = answering(None), answering(folder / "pilot.json")
        turns = np.array([[microseconds(s, bodies, 1) for s in sides] for _ in range(3 * rounds)])
        without, within = np.median(turns, axis=0).round()
        ratio = round(median(turns[:, 1] / turns[:, 0]), 2)
        rows.append({"pilot by": by, "no pilot": without, "in a pilot": within, "ratio": ratio})
    print_table(rows, title=f"\nMicroseconds with the log, without HTTP (target: {PILOT_TARGET}x)")
    return all(row["ratio"] <= PILOT_TARGET for row in rows)


def swap_under_load(server: Server, folder: Path, bodies: list[bytes], seconds: float) -> bool:
    served, successor = folder / "plan.ibpa", folder / "next.ibpa"
    expected = {Plan.load(served).hash, Plan.load(successor).hash}
    run = load(server, bodies, CONNECTIONS, seconds, lambda: successor.replace(served))
    outcomes = [json.loads(answer) for answer in run.answers]
    replay = replay_log(folder / "log")
    both = {outcome.get("plan") for outcome in outcomes} == expected
    print(
        f"\nAcross a plan swap: {len(outcomes):,} requests, {run.lost} lost, "
        f"{'both plans' if both else 'ONLY ONE PLAN'} seen, "
        f"p99 {run.p99_ms:.1f} ms, "
        f"slowest {1e3 * max(run.latencies):.1f} ms.\n"
        f"Replay of the log: {replay.decisions:,} decisions, "
        f"{replay.different + replay.rounded} different, {replay.missing} missing."
    )
    return both and not run.lost and replay.reproduced


def compare_http(folder: Path, market: Market, shuffled: bool, seconds: float, rounds: int) -> bool:
    quick = replace(CurveSettings.coarse(), levels=5)
    build_plan(market, settings=quick).save(folder / "next.ibpa")
    bodies = draw_bodies(market, "shuffled" if shuffled else "ordered")
    serve = ["ibpa_assets", "serve", folder / "plan.ibpa", "--port=0"]
    commands = {
        EMPTY: ["benchmarks.serving", "--empty=plain"],
        EMPTY_FAST: ["benchmarks.serving", "--empty=fast"],
        AUCTION: serve,
        LOGGED: [*serve, "--log", folder / "log"],
    }
    with ExitStack() as stack:
        servers = {
            name: stack.enter_context(started(command, folder / f"server-{number}.txt"))
            for number, (name, command) in enumerate(commands.items())
        }
        fast_enough = time_servers(servers, bodies, seconds, rounds)
        return swap_under_load(servers[LOGGED], folder, bodies, 4) and fast_enough


def measure(folder: Path, options: argparse.Namespace) -> bool:
    market, kept = write_market(folder / "market.toml"), options.plan
    if kept and kept.exists():
        plan = Plan.load(kept)
    else:
        # The number of levels sets the auction's work. The number of draws sets only the fit's.
        plan = build_plan(market, settings=CurveSettings(draws=2048, scoring_draws=8192))
        plan.save(kept or folder / "plan.ibpa")
    kinds = {kind: draw_bodies(market, kind) for kind in options.requests}
    seconds, rounds, met = options.seconds, options.rounds, []
    for part in options.parts or PARTS:
        plan.save(folder / "plan.ibpa")  # which a swap replaces
        if part == "python":
            time_python(plan, draw_requests(market, options.shuffled), 3 * rounds)
            met.append(compare_orders(plan, market, 3 * rounds))
            met.append(compare_contexts(plan, market, 3 * rounds))
            met.append(compare_pilot(plan, market, folder, rounds))
        elif part == "http":
            met.append(compare_http(folder, market, options.shuffled, seconds, rounds))
        elif part == "release":
            met.append(compare_release(folder, options.commit, kinds, seconds, rounds))
        else:
            met.append(compare_workers(folder, options.workers, kinds, seconds, rounds))
    return all(met)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(PARTS)}; by default, all")
    parser.add_argument("--seconds", type=float, default=2, help="length of one server's turn")
    parser.add_argument("--rounds", type=int, default=5, help="turns for each server")
    parser.add_argument("--plan", type=Path, help="keep the fitted plan here, for the next run")
    parser.add_argument("--shuffled", action="store_true", help="send segments in random order")
    parser.add_argument("--requests", nargs="+", choices=KINDS, default=KINDS[:2])
    parser.add_argument("--commit", default="199b44e", help="the release to compare with")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--empty", choices=["plain", "fast", "sink"], help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part {unknown.pop()!r}")
    if options.empty == "sink":
        uvloop.run(serve_sink())
        return
    if options.empty:
        serve_empty(options.empty == "fast")
        return
    with tempfile.TemporaryDirectory() as folder:
        met = measure(Path(folder), options)
    sys.exit(0 if met else 1)


if __name__ == "__main__":
    main()
