"""Runs a Compose file's services as plain processes, in place of a container engine.

Only what containers would isolate is rewritten: service names and 0.0.0.0 become 127.0.0.1, ports
become free ones, and /data moves into a scratch folder.
"""

import contextlib
import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import psutil
import yaml

from tests.helpers import background, free_port

DEPLOYMENTS = Path(__file__).parents[2] / "deployments"
POSTGRES = next(iter(sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))), None)
_IDLE_THREADS = "OPENBLAS_THREAD_TIMEOUT", "OMP_WAIT_POLICY"  # as tests/conftest.py sets them


def load_compose(variables):
    """The Compose file with ${NAME:?message}, ${NAME:-default} and ${NAME:+other} filled in."""

    def fill(found):
        name, operator, word = found.groups()
        value = variables.get(name, "")
        if operator == "?" and not value:
            raise KeyError(name)
        return (value and word) if operator == "+" else (value or word)

    def walk(node):
        if isinstance(node, dict):
            return {key: walk(value) for key, value in node.items()}
        if isinstance(node, list):
            return [walk(value) for value in node]
        return re.sub(r"\$\{(\w+):([?+-])(.*?)\}", fill, node) if isinstance(node, str) else node

    return walk(yaml.safe_load((DEPLOYMENTS / "compose.yaml").read_text()))


def image_environment():
    lines = re.findall(r"^ENV (.*)", (DEPLOYMENTS / "Dockerfile").read_text(), re.MULTILINE)
    return dict(shlex.split(line)[0].split("=", 1) for line in lines)


class Stack(contextlib.ExitStack):
    def __init__(self, root, variables):
        super().__init__()
        self.root, self.compose = root, load_compose(variables)
        self.services, self.processes = self.compose["services"], {}
        commands = " ".join(part for s in self.services.values() for part in s["command"])
        self.ports = {}
        for port in set(re.findall(r"\b\d{4}\b", commands)):
            while (free := str(free_port())) in self.ports.values():
                pass
            self.ports[port] = free

    def local(self, text):
        hosts = "|".join(self.services)
        text = re.sub(rf"\b(?:{hosts})(?=:\d)|(?<=host: )(?:{hosts})|0\.0\.0\.0", "127.0.0.1", text)
        text = re.sub(r"\b\d{4}\b", lambda port: self.ports.get(port[0], port[0]), text)
        return re.sub(r"(?<![\w/])(?=/(data|var|docker-entrypoint))", str(self.root), text)

    def url(self, name):
        (published,) = self.services[name]["ports"]
        return f"http://127.0.0.1:{self.ports[published.rpartition(':')[2]]}"

    def up(self):
        """Start each service once those that it depends on are healthy."""
        waiting, healthy = dict(self.services), set()
        while waiting:
            ready = [n for n, s in waiting.items() if healthy >= set(s.get("depends_on", ()))]
            for name in ready:
                self._start(name, waiting.pop(name))
            for name in {need for s in waiting.values() for need in s["depends_on"]}:
                if name in self.processes and name not in healthy:
                    self.await_health(name)
                    healthy.add(name)

    def execute(self, name, *command, **options):
        """As `docker compose exec` would."""
        return subprocess.run(
            [self.local(part) for part in command],
            **self._context(name),
            **{"capture_output": True, "text": True, "timeout": 900} | options,
        )

    def await_health(self, name):
        kind, *check = self.services[name]["healthcheck"]["test"]
        assert kind == "CMD"
        deadline = time.monotonic() + 600
        # Some checks take seconds of processor time, so they wait until their port is open.
        ports = {int(self.ports[port]) for port in re.findall(r"\b\d{4}\b", " ".join(check))}
        ports = set() if name == "postgres" else ports
        while (
            ports - {at.port for at in self.listeners(name)}
            or self.execute(name, *check).returncode
        ):
            alive = self.processes[name].poll() is None and time.monotonic() < deadline
            assert alive, f"{name} is not healthy:\n{self.log(name)}"
            time.sleep(1)
        assert {at.ip for at in self.listeners(name)} <= {"127.0.0.1", "::ffff:127.0.0.1"}

    def listeners(self, name):
        found = []
        with contextlib.suppress(psutil.NoSuchProcess):
            parent = psutil.Process(self.processes[name].pid)
            for member in (parent, *parent.children(recursive=True)):
                # PostgreSQL runs as another user, whose sockets may be hidden.
                with contextlib.suppress(psutil.NoSuchProcess, psutil.AccessDenied):
                    found += [c.laddr for c in member.net_connections() if c.status == "LISTEN"]
        return found

    def log(self, name):
        return (self.root / f"{name}.log").read_text()[-4000:]

    def _context(self, name):
        service = self.services[name]
        settings = image_environment() | service.get("environment", {})
        environment = {key: self.local(value) for key, value in settings.items()}
        folders = [Path(sys.executable).parent, POSTGRES.parent, *os.get_exec_path()]
        environment |= {"PATH": os.pathsep.join(map(str, folders)), "HOME": str(self.root)}
        environment |= {key: os.environ[key] for key in _IDLE_THREADS if key in os.environ}
        user = service.get("user") if os.geteuid() == 0 else None
        return {"env": environment, "cwd": self.root, "user": user}

    def _start(self, name, service):
        for volume in service.get("volumes", ()):
            Path(self.local(volume.split(":")[1])).mkdir(parents=True, exist_ok=True)
        for config in service.get("configs", ()):
            source = DEPLOYMENTS / self.compose["configs"][config["source"]]["file"]
            target = Path(self.local(config["target"]))
            target.parent.mkdir(parents=True, exist_ok=True)
            if not target.exists():
                target.write_text(self.local(source.read_text()))
        command = [self.local(part) for part in service["command"]]
        if name == "postgres":
            self._create_cluster(service)
            command += ["-k", ""]
        log = self.enter_context((self.root / f"{name}.log").open("w"))
        self.processes[name] = self.enter_context(
            background(*command, stdout=log, stderr=log, **self._context(name))
        )
        if name == "postgres":
            # Killed outright, it would leave its shared memory behind.
            self.callback(self.execute, name, "pg_ctl", "stop", "--mode=immediate")

    def _create_cluster(self, service):
        """What the PostgreSQL image's entry point does on an empty volume."""
        settings = service["environment"]
        if user := self._context("postgres")["user"]:
            shutil.chown(Path(self.local(settings["PGDATA"])).parent, user)
        (self.root / "password").write_text(settings["POSTGRES_PASSWORD"])
        options = ["--auth=scram-sha-256", "--pwfile=password", "--no-sync", "--encoding=UTF8"]
        self.execute("postgres", "initdb", "-U", settings["POSTGRES_USER"], *options, check=True)
        for script in Path(self.local("/docker-entrypoint-initdb.d")).glob("*.sql"):
            single = ("postgres", "--single", "postgres")
            self.execute("postgres", *single, input=script.read_text(), check=True)
