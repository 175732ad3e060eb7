"""Starting a group of servers, and stopping all of them whatever happens."""

from __future__ import annotations

import ctypes
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from http.client import HTTPConnection, HTTPException
from pathlib import Path

import psutil

from ibpa_assets.errors import InputError

LOOPBACK = "127.0.0.1"
_PR_SET_PDEATHSIG = 1


def choose_port(wanted: int | None, usual: int, flag: str) -> int:
    """The port asked for, or else the usual one, or else any that is free."""
    for port in (usual, 0) if wanted is None else (wanted,):
        with socket.socket() as probe, suppress(OSError):
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((LOOPBACK, port))
            return int(probe.getsockname()[1])
    raise InputError(f"port {wanted} is in use", f"Choose another with {flag}, or leave that out.")


@dataclass
class Server:
    name: str
    process: subprocess.Popen[bytes]
    log: Path

    @classmethod
    def start(cls, name: str, command: Sequence[str], env: Mapping[str, str], logs: Path) -> Server:
        log = logs / f"{name}.log"
        with log.open("wb") as output:
            process = subprocess.Popen(
                command,
                env=env,
                cwd=logs,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                start_new_session=True,
                preexec_fn=_stop_with_parent,
            )
        return cls(name, process, log)

    def require_alive(self) -> None:
        if self.process.poll() is not None:
            tail = "\n".join(self.log.read_text(errors="replace").splitlines()[-8:])
            raise ChildProcessError(f"{self.name} stopped. The end of {self.log} says:\n{tail}")

    def await_page(self, port: int, path: str, seconds: float = 180) -> None:
        deadline = time.monotonic() + seconds
        while not _answers(port, path):
            self.require_alive()
            if time.monotonic() > deadline:
                raise TimeoutError(f"{self.name} did not start in time. See {self.log}.")
            time.sleep(0.25)


def _answers(port: int, path: str) -> bool:
    connection = HTTPConnection(LOOPBACK, port, timeout=5)
    try:
        connection.request("GET", path)
        return connection.getresponse().status == 200
    except (OSError, HTTPException):
        return False
    finally:
        connection.close()


def _stop_with_parent() -> None:
    """Have Linux stop the server even if this process is killed outright."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


def stop_servers(servers: Sequence[Server], seconds: float = 8) -> None:
    """Ask each server and its descendants to stop, and kill those that do not."""
    family = []
    for server in servers:
        if server.process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                root = psutil.Process(server.process.pid)
                family += [root, *root.children(recursive=True)]
    for stop in (psutil.Process.terminate, psutil.Process.kill):
        for process in family:
            with suppress(psutil.NoSuchProcess):
                stop(process)
        deadline = time.monotonic() + seconds
        while any(map(_is_running, family)) and time.monotonic() < deadline:
            time.sleep(0.1)
    for server in servers:
        server.process.wait()


def _is_running(process: psutil.Process) -> bool:
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False
