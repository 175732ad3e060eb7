"""MLflow's real client against a stand-in server that is away, overloaded or closed to us."""

import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

from ibpa_assets.errors import InputError
from ibpa_assets.tracking import outages
from ibpa_assets.tracking.registry import Registry
from ibpa_assets.tracking.store import Tracking
from ibpa_assets.warehouse import Home
from tests.helpers import free_port

RUN = {"run": {"info": {"run_id": "r", "artifact_uri": "mlflow-artifacts:/1/r/artifacts"}}}


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    """Pauses take no time, and move this clock."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    clock.sleep = lambda seconds: setattr(clock, "now", clock.now + seconds)
    monkeypatch.setattr(outages, "time", clock)
    return clock


@pytest.fixture
def server(monkeypatch):
    """Answers with `server.status(path)`, or hangs up if that is None."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            if (status := server.status(self.path)) is None:
                return
            body = json.dumps(RUN).encode() if status == 200 else b"no"
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        do_POST = do_GET

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.status = lambda path: 200
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://127.0.0.1:{server.server_port}")
        yield server
        server.shutdown()


@pytest.mark.parametrize("away", [503, 502, 500, 408, None])
def test_thirty_seconds_away_are_waited_out(away, server, clock, tmp_path, capfd):
    tracking = Tracking(Home(tmp_path))
    server.status = lambda path: away if clock.now < 30 else 200
    assert tracking.client.get_run("r").info.run_id == "r"
    assert 30 <= clock.now < 40 and capfd.readouterr().err.count("Trying again") == 1


@pytest.mark.parametrize(
    ("status", "cause", "waits"),
    [(503, "is unavailable", True), (401, "refuses access", False), (404, "cannot be used", False)],
)
def test_a_lasting_fault_is_named(status, cause, waits, server, clock, tmp_path):
    server.status = lambda path: status
    with pytest.raises(InputError, match=cause) as refusal:
        Tracking(Home(tmp_path))
    assert "Start it" not in str(refusal.value) and (clock.now > 0) == waits


def test_an_outage_during_a_download_is_no_lost_file(server, tmp_path):
    registry = Registry(Tracking(Home(tmp_path)), "plan")
    server.status = lambda path: 503 if "plan.ibpa" in path else 200
    with pytest.raises(InputError, match="is unavailable"):
        registry.download(SimpleNamespace(version=1, run_id="r"), tmp_path)


def test_an_unreachable_server_is_named_without_its_password(tmp_path, monkeypatch, capfd):
    port = free_port()
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://me:secret@127.0.0.1:{port}")
    with pytest.raises(
        InputError, match=f"does not answer at http://127.0.0.1:{port}\\."
    ) as refusal:
        Tracking(Home(tmp_path))
    printed = capfd.readouterr().err
    assert "Trying again" in printed and "secret" not in printed + str(refusal.value)


@pytest.mark.parametrize("prefix", ["file://", ""])
def test_a_folder_is_no_store(prefix, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"{prefix}{tmp_path}/mlruns")
    with pytest.raises(InputError, match="a folder, where MLflow keeps no runs"):
        Tracking(Home(tmp_path))
