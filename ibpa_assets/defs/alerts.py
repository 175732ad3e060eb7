"""Running the user's `alert_command` when something needs a person."""

from __future__ import annotations

import json
import logging
import subprocess

from ibpa_assets.settings import Settings

RUN_FAILED, PROMOTION_REFUSED = "run_failed", "promotion_refused"
NEW_PLAN, APPROVAL_NEEDED, REVENUE_LOW = "new_plan", "approval_needed", "revenue_low"
PILOT_STOP, PILOT_EXPAND = "pilot_stop", "pilot_expand"
# Dagster gives a sensor 60 seconds, in which the one for failures may send five alerts.
_SECONDS_ALLOWED = 10


def send_alert(settings: Settings, event: str, message: str, run_id: str) -> None:
    """No shell is involved. A command that fails is reported, and changes nothing else."""
    if not settings.alert_command:
        return
    alert = {"event": event, "message": message, "run_id": run_id, "home": str(settings.home)}
    try:
        subprocess.run(
            settings.alert_command,
            input=json.dumps(alert).encode() + b"\n",
            stdout=subprocess.DEVNULL,
            timeout=_SECONDS_ALLOWED,
            check=True,
        )
    except subprocess.CalledProcessError as error:
        problem = f"it exited with status {error.returncode}"
    except subprocess.TimeoutExpired:
        problem = f"it took over {_SECONDS_ALLOWED} seconds"
    except (OSError, ValueError) as error:
        problem = str(error)
    else:
        return
    logging.getLogger(__name__).warning("Warning: alert_command failed: %s.", problem)
