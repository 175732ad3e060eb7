"""`ibpa ui`: Dagster and MLflow for one home."""

from __future__ import annotations

import json
import os
import signal
import sys
import time
from pathlib import Path
from typing import Annotated

import typer

from ibpa_assets.cli.common import Config, Home, Json, SeedOverride, note, print_json

_WORKSPACE = {
    "load_from": [
        {"python_module": {"module_name": "ibpa_assets.defs.definitions", "location_name": "ibpa"}}
    ]
}
_DAEMON = (
    "from importlib.metadata import distribution;"
    "distribution('dagster').entry_points['dagster-daemon'].load()()"
)


def ui(
    home: Home = None,
    config: Config = None,
    dagster_port: Annotated[
        int | None, typer.Option(min=1, max=65535, help="Defaults to 3000, or any if it is taken.")
    ] = None,
    mlflow_port: Annotated[
        int | None,
        typer.Option(min=1, max=65535, help="Defaults to the last used, or 5000."),
    ] = None,
    seed: SeedOverride = None,
    as_json: Json = False,
) -> None:
    """Serve Dagster and MLflow on loopback, and run the schedule, until Ctrl-C."""
    from ibpa_assets.cli.servers import LOOPBACK, Server, choose_port, stop_servers
    from ibpa_assets.tracking.pipeline_runs import EXPERIMENT
    from ibpa_assets.tracking.store import Tracking, local_port
    from ibpa_assets.warehouse import Home as Folder

    folder = Folder.find(home, config)
    servers: list[Server] = []
    stop_signals = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
    for number in stop_signals:
        # A shell starts background jobs with SIGINT ignored, so it is set even for that one.
        signal.signal(number, signal.default_int_handler)
    try:
        dagster_port = choose_port(dagster_port, 3000, "--dagster-port")
        linked_port = local_port(folder)  # which the links of earlier runs name
        mlflow_port = choose_port(mlflow_port, linked_port, "--mlflow-port")
        note("Starting Dagster and MLflow ...")
        env = _prepare(folder.root, config, seed)
        tracking, logs = Tracking(folder), folder.root / "logs"
        if local := not tracking.uri.startswith("http"):
            address = f"http://{LOOPBACK}:{mlflow_port}"
            env["IBPA_MLFLOW_URL"] = os.environ["IBPA_MLFLOW_URL"] = address
            folder.mlflow.mkdir(exist_ok=True)
            folder.mlflow_port.write_text(str(mlflow_port))
            command = _mlflow_command(tracking.uri, folder.mlflow / "artifacts", mlflow_port)
            servers.append(Server.start("mlflow", command, env, logs))
        for name, command in _dagster_commands(logs, dagster_port).items():
            servers.append(Server.start(name, command, env, logs))
        servers[-1].await_page(dagster_port, "/server_info")
        if local:
            servers[0].await_page(mlflow_port, "/health")
        for server in servers:
            server.require_alive()
        if local and mlflow_port != linked_port:
            note(f"Links to MLflow from earlier runs name port {linked_port}, not {mlflow_port}.")
        dagster, runs = f"http://{LOOPBACK}:{dagster_port}", tracking.link(EXPERIMENT)
        if as_json:
            print_json({"dagster": dagster, "mlflow": tracking.address, "mlflow_runs": runs})
        else:
            print(f"Dagster  {dagster}\nMLflow   {runs}", flush=True)
        note(f"Logs are in {logs}. Press Ctrl-C to stop.")
        while True:
            time.sleep(1)
            for server in servers:
                server.require_alive()
    except KeyboardInterrupt:
        note("Stopping ...")
    finally:
        for number in stop_signals:
            signal.signal(number, signal.SIG_IGN)
        stop_servers(servers)


def _prepare(root: Path, config: Path | None, seed: int | None) -> dict[str, str]:
    """Check the settings and create Dagster's state. Returns the servers' environment."""
    from ibpa_assets.defs.instance import dagster_home, open_instance
    from ibpa_assets.defs.location import location_settings
    from ibpa_assets.tracking.store import OFFLINE
    from ibpa_assets.warehouse import Home as Folder
    from ibpa_assets.warehouse.home import find_config

    os.environ["IBPA_HOME"] = str(root)
    if path := find_config(config):
        os.environ["IBPA_CONFIG"] = str(path.absolute())
    if seed is not None:
        os.environ["IBPA_SEED"] = str(seed)
    settings = location_settings()
    if not (settings.bids or settings.inbox or settings.decisions):
        note("No logs are set for this home yet: run `ibpa demo` or `ibpa run`, or give --config.")
    open_instance(Folder(root)).dispose()
    (root / "logs").mkdir(exist_ok=True)
    (root / "logs" / "workspace.yaml").write_text(json.dumps(_WORKSPACE))
    return {
        **os.environ,
        **OFFLINE,
        "DAGSTER_HOME": str(dagster_home(Folder(root))),
        # MLflow's background jobs serve features for language models, at a cost of 2 GB.
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        "MLFLOW_ENABLE_AI_GATEWAY": "false",
    }


def _mlflow_command(store: str, artifacts: Path, port: int) -> list[str]:
    return [
        *(sys.executable, "-m", "mlflow", "server", "--workers", "1"),
        *("--backend-store-uri", store, "--artifacts-destination", artifacts.as_uri()),
        *("--host", "127.0.0.1", "--port", str(port)),
    ]


def _dagster_commands(folder: Path, port: int) -> dict[str, list[str]]:
    """Through this interpreter, because an installer may expose no script but `ibpa`."""
    workspace = ("--workspace", str(folder / "workspace.yaml"))
    daemon = (sys.executable, "-c", _DAEMON, "run")
    webserver = (sys.executable, "-m", "dagster_webserver", "--host", "127.0.0.1")
    return {
        "dagster-daemon": [*daemon, *workspace],
        "dagster-webserver": [*webserver, "--port", str(port), *workspace],
    }
