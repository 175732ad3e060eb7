"""Servers in processes of their own on loopback, and a client that keeps them busy."""

from __future__ import annotations

import asyncio
import itertools
import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from time import perf_counter, process_time, sleep
from typing import NamedTuple

import httptools
import numpy as np
import psutil
import uvloop

_NOT_INHERITED = ("IBPA_TOKEN", "IBPA_SECRET")
_HEAD = b"POST /auction HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: %d\r\n\r\n"


class Server(NamedTuple):
    process: psutil.Process
    port: int

    def cpu_seconds(self) -> float:
        """With that of its workers."""
        return sum(sum(p.cpu_times()[:2]) for p in (self.process, *self.process.children()))


class Load(NamedTuple):
    """One run of the client. Any answer but 200, or none, counts as `lost`."""

    latencies: list[float]
    answers: list[bytes]
    lost: int
    seconds: float
    server_cpu_seconds: float
    client_cpu_seconds: float

    @property
    def rate(self) -> float:
        return len(self.answers) / self.seconds

    @property
    def p99_ms(self) -> float:
        return 1e3 * float(np.quantile(self.latencies, 0.99))

    @property
    def server_microseconds(self) -> float:
        return 1e6 * self.server_cpu_seconds / len(self.answers)


@contextmanager
def started(
    arguments: Sequence[object], output: Path, python: Path | None = None
) -> Iterator[Server]:
    """Run a module of this checkout, or else of the version that another `python` has."""
    environment = {key: x for key, x in os.environ.items() if key not in _NOT_INHERITED}
    if python:
        environment.pop("PYTHONPATH", None)
    command = [python or sys.executable, "-m", *map(str, arguments)]
    with output.open("w") as errors:
        folder = output.parent if python else None
        process = subprocess.Popen(command, stderr=errors, env=environment, cwd=folder)
    try:
        while not (address := re.search(r"http://127\.0\.0\.1:(\d+) ", output.read_text())):
            if process.poll() is not None:
                sys.exit(output.read_text())
            sleep(0.1)
        yield Server(psutil.Process(process.pid), int(address[1]))
    finally:
        process.terminate()
        process.wait()


class _Caller(asyncio.Protocol):
    """One connection, which sends its next request as soon as it has the last answer."""

    def __init__(self, messages: Iterator[bytes], until: float) -> None:
        self.latencies: list[float] = []
        self.answers: list[bytes] = []
        self.lost, self.done = 0, asyncio.get_running_loop().create_future()
        self._messages, self._until = messages, until
        self._parser, self._answer = httptools.HttpResponseParser(self), b""

    def connection_made(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self._send()

    def data_received(self, data: bytes) -> None:
        self._parser.feed_data(data)

    def on_body(self, body: bytes) -> None:
        self._answer += body

    def on_message_complete(self) -> None:
        self.latencies.append(perf_counter() - self._sent)
        self.answers.append(self._answer)
        self.lost += self._parser.get_status_code() != 200
        self._send()

    def connection_lost(self, error: Exception | None) -> None:
        self.lost += self._sent < self._until
        self.done.set_result(None)

    def _send(self) -> None:
        self._answer, self._sent = b"", perf_counter()
        if self._sent < self._until:
            self._transport.write(next(self._messages))
        else:
            self._transport.close()


def load(
    server: Server,
    bodies: Sequence[bytes],
    connections: int,
    seconds: float,
    halfway: Callable[[], object] = lambda: None,
) -> Load:
    messages = itertools.cycle([_HEAD % len(body) + body for body in bodies])

    async def run() -> list[_Caller]:
        loop = asyncio.get_running_loop()
        loop.call_later(seconds / 2, halfway)
        callers = [_Caller(messages, start + seconds) for _ in range(connections)]
        async with asyncio.timeout(seconds + 60):
            for caller in callers:
                await loop.create_connection(lambda made=caller: made, "127.0.0.1", server.port)
            await asyncio.gather(*(caller.done for caller in callers))
        return callers

    server_cpu, client_cpu, start = server.cpu_seconds(), process_time(), perf_counter()
    callers = uvloop.run(run())
    elapsed, client_cpu = perf_counter() - start, process_time() - client_cpu
    return Load(
        [latency for caller in callers for latency in caller.latencies],
        [answer for caller in callers for answer in caller.answers],
        sum(caller.lost for caller in callers),
        elapsed,
        server.cpu_seconds() - server_cpu,
        client_cpu,
    )


class _Sink(asyncio.Protocol):
    def connection_made(self, transport: asyncio.Transport) -> None:
        self._transport, self._parser = transport, httptools.HttpRequestParser(self)

    def data_received(self, data: bytes) -> None:
        self._parser.feed_data(data)

    def on_message_complete(self) -> None:
        # Head and body apart, as the auction's server sends them.
        self._transport.write(b"HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\n")
        self._transport.write(b"{}")


async def serve_sink() -> None:
    """Answer without looking, which shows what the client can do."""
    server = await asyncio.get_running_loop().create_server(_Sink, "127.0.0.1", 0)
    print(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]} is up", file=sys.stderr)
    await server.serve_forever()
