"""Running one server as several processes, which start together and stop together."""

from __future__ import annotations

import multiprocessing
import signal
import socket
import threading
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess

from ibpa_assets.serving.retries import Retries
from ibpa_assets.serving.sharing import Hub, Link


def run_workers(
    count: int, work: Callable[[Link], None], listener: socket.socket, retries: Retries
) -> None:
    """Run `work` in copies of this process, until a signal arrives or one of them ends.

    As copies they have the plan, the secret and the compiled kernels, all checked once.
    """
    hub, context = Hub(count, retries), multiprocessing.get_context("fork")
    workers: list[BaseProcess] = []
    connections: list[Connection] = []
    received: list[int] = []

    def stop(number: int, frame: object) -> None:
        received.append(number)
        for worker in workers:
            worker.terminate()

    try:
        for index in range(count):
            ours, theirs = context.Pipe()
            connections.append(ours)
            link = Link(index, theirs, hub.bid_changes)
            with theirs:
                process = context.Process(target=_start, args=(work, link, connections))
                process.start()
            workers.append(process)
        listener.close()  # so that the port is free as soon as the workers leave it
        for index, connection in enumerate(connections):
            threading.Thread(target=hub.attend, args=(index, connection), daemon=True).start()
        heeded = [signal.SIGTERM, signal.SIGINT]
        if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
            heeded.append(signal.SIGHUP)
        handlers = {number: signal.signal(number, stop) for number in heeded}
        ended = wait([worker.sentinel for worker in workers])
    finally:
        for worker in workers:
            worker.terminate()
        for worker in workers:
            worker.join()
    for number, handler in handlers.items():
        signal.signal(number, handler)
    if received:  # to end as a server of one process does
        signal.raise_signal(received[0])
    else:
        raise _failure(next(i for i, w in enumerate(workers) if w.sentinel in ended), workers)


def _start(work: Callable[[Link], None], link: Link, inherited: Sequence[Connection]) -> None:
    for connection in inherited:  # or no worker would notice that the main process is gone
        connection.close()
    # A terminal sends these to every process, and the main one then stops the workers in order.
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    work(link)


def _failure(index: int, workers: Sequence[BaseProcess]) -> ChildProcessError:
    status = workers[index].exitcode or 0
    how = f"signal {-status}" if status < 0 else f"status {status}"
    return ChildProcessError(
        f"worker {index + 1} ended with {how}, so the others were stopped. Start the server again."
    )
