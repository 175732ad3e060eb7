import subprocess
import sys

import pytest
from typer.main import get_command

from ibpa_assets.cli.app import build_app

HEAVY = {"dagster", "matplotlib", "mlflow", "numba", "numpy", "pandas", "pyarrow", "scipy"}


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "ibpa_assets", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    return {line.rpartition("|")[2].strip().partition(".")[0] for line in done.stderr.splitlines()}


def all_commands(group=None, prefix=()):
    for name, command in (group or get_command(build_app())).commands.items():
        yield (*prefix, name), command
        if hasattr(command, "commands"):
            yield from all_commands(command, (*prefix, name))


def test_help_imports_nothing_heavy():
    modules = imported_by("--help")
    assert "typer" in modules and not modules & (HEAVY | {"duckdb", "pydantic"})


def test_a_query_imports_only_duckdb(demo_home):
    modules = imported_by("sql", "FROM counterfactual_metrics", "--home", demo_home)
    assert "duckdb" in modules and not modules & HEAVY


@pytest.mark.parametrize(("words", "command"), list(all_commands()), ids=lambda x: str(x)[:24])
def test_every_command_has_help_and_takes_a_seed(words, command, ibpa):
    assert "--seed" in {flag for option in command.params for flag in option.opts}
    shown = ibpa(*words, "--help")
    assert shown.status == 0 and f"ibpa {' '.join(words)}" in shown.stdout


def test_windows_is_refused_in_a_sentence():
    script = (
        "import signal, sys, typer; del signal.SIGHUP\n"
        "from ibpa_assets.cli.app import main\n"
        "sys.platform = 'win32'; main(['--help'])"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 1 and done.stderr.startswith("Error: ibpa runs on Linux and macOS.")
