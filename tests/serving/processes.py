"""The real server, in a process of its own on loopback."""

import os
import re
import signal
import sys
from contextlib import contextmanager

from tests.helpers import background, wait_for
from tests.serving.plans import example_plan

TOKEN = "0123456789abcdef"


@contextmanager
def server(folder, *flags):
    """It has a session of its own, so that a test can signal its processes as a terminal does."""
    example_plan().save(folder / "plan.ibpa")
    command = (sys.executable, "-m", "ibpa_assets", "serve", "plan.ibpa", "--port=0", "--log=log")
    environment = os.environ | {"IBPA_TOKEN": TOKEN, "IBPA_SECRET": ""}
    options = {"cwd": folder, "env": environment, "start_new_session": True}
    # Dagster treats SIGTERM as it finds SIGINT treated, and a background job ignores that.
    options["preexec_fn"] = lambda: signal.signal(signal.SIGTERM, signal.SIG_DFL)
    with (
        (folder / "stderr").open("w") as errors,
        background(*command, *flags, stderr=errors, **options) as process,
    ):
        said = lambda: re.search(r"http://127\.0\.0\.1:\d+", (folder / "stderr").read_text())  # noqa: E731
        wait_for(lambda: said() or process.poll() is not None, "the server")
        assert said(), (folder / "stderr").read_text()
        yield process, said()[0]
    assert "Traceback" not in (folder / "stderr").read_text()
