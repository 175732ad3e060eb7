"""Running without anyone there: sensors on the inbox and on runs that fail, and a schedule."""

from datetime import timedelta

import dagster as dg

from ibpa_assets.defs.alerts import RUN_FAILED, send_alert
from ibpa_assets.defs.inbox import look_in_inbox
from ibpa_assets.defs.killed import end_killed_runs
from ibpa_assets.defs.location import location_settings
from ibpa_assets.defs.scenario import SCENARIO_JOB
from ibpa_assets.errors import InputError
from ibpa_assets.ingest.staging import fingerprint
from ibpa_assets.settings import Settings
from ibpa_assets.warehouse import Home

JOB = "estimate_and_publish"
_FRESH_HOURS = 26  # a daily schedule, and time to run


def is_scheduled(settings: Settings) -> bool:
    return bool(settings.inbox or settings.decisions)


def freshness_policy(settings: Settings) -> dg.FreshnessPolicy | None:
    hours = settings.fresh_hours or (_FRESH_HOURS if is_scheduled(settings) else None)
    if hours is None:
        return None
    return dg.FreshnessPolicy.time_window(max(timedelta(hours=hours), timedelta(minutes=1)))


def failure_sensor(settings: Settings) -> dg.SensorDefinition:
    """For runs that Dagster launched. `ibpa run` raises its own alert, with no daemon."""
    wanted = is_scheduled(settings) or settings.alert_command
    status = dg.DefaultSensorStatus.RUNNING if wanted else dg.DefaultSensorStatus.STOPPED

    @dg.run_failure_sensor(
        description="Runs alert_command when a run fails.", default_status=status
    )
    def alert_on_failure(context: dg.RunFailureSensorContext) -> None:
        if context.dagster_run.job_name == SCENARIO_JOB:
            return
        try:
            current = location_settings()
        except InputError as error:  # which is then why the run failed
            current, message = settings, str(error)
        else:
            message = _cause_of_failure(context)
        send_alert(current, RUN_FAILED, message, context.dagster_run.run_id)

    return alert_on_failure


def _cause_of_failure(context: dg.RunFailureSensorContext) -> str:
    event = next(iter(context.get_step_failure_events()), context.failure_event)
    error = getattr(event.event_specific_data, "error", None)
    if error is None:
        return event.message or "The run failed."
    return (error.cause or error).message.strip()  # Dagster wraps what our code raised


def killed_runs_sensor(settings: Settings) -> dg.SensorDefinition:
    @dg.sensor(
        description="Marks as failed each run whose process was killed.",
        minimum_interval_seconds=15,
        default_status=dg.DefaultSensorStatus.RUNNING,
    )
    def killed_runs(context: dg.SensorEvaluationContext) -> dg.SkipReason:
        ended = end_killed_runs(Home(settings.home), context.instance)
        return dg.SkipReason(f"Killed runs that were ended: {', '.join(ended) or 'none'}.")

    return killed_runs


def inbox_sensor(settings: Settings) -> dg.SensorDefinition:
    status = dg.DefaultSensorStatus.RUNNING if settings.inbox else dg.DefaultSensorStatus.STOPPED
    return dg.SensorDefinition(
        name="inbox",
        description="Estimates again when a whole file arrives in the inbox, changes or leaves it.",
        evaluation_fn=_watch_inbox,
        job_name=JOB,
        minimum_interval_seconds=min(max(settings.settle_seconds // 2, 5), 30),
        default_status=status,
    )


def _watch_inbox(context: dg.SensorEvaluationContext) -> dg.RunRequest | dg.SkipReason:
    settings = location_settings()
    if settings.inbox is None:
        return dg.SkipReason("No inbox is set in ibpa.toml.")
    if not settings.inbox.is_dir():
        raise InputError("the inbox is not a folder", "Create it, or correct it.", settings.inbox)
    settled, growing = look_in_inbox(settings)
    state = fingerprint(sorted(settled.items()))
    if not settled or state == context.cursor:
        return dg.SkipReason(f"Nothing new. Files that may still be growing: {len(growing)}.")
    if _is_busy(context.instance, Home(settings.home)):
        return dg.SkipReason("New files wait for the run in progress to end.")
    context.update_cursor(state)
    return dg.RunRequest()


def estimation_schedule(settings: Settings) -> dg.ScheduleDefinition:
    status = dg.DefaultScheduleStatus
    try:
        return dg.ScheduleDefinition(
            name="reestimate",
            description="Estimates again on the newest window of the logs.",
            cron_schedule=settings.schedule,
            execution_timezone=settings.time_zone,
            execution_fn=_on_schedule,
            job_name=JOB,
            default_status=status.RUNNING if is_scheduled(settings) else status.STOPPED,
        )
    except dg.DagsterInvalidDefinitionError as error:
        remedy = 'Write a cron expression such as "0 6 * * *".'
        raise InputError(f"schedule cannot be {settings.schedule!r}", remedy) from error


def _on_schedule(context: dg.ScheduleEvaluationContext) -> dg.RunRequest | dg.SkipReason:
    try:
        settings = location_settings()
    except InputError:
        return dg.RunRequest()  # It fails with the message, which raises the alert.
    if not (settings.bids or settings.decisions) and not look_in_inbox(settings)[0]:
        return dg.SkipReason("There are no logs yet.")
    if _is_waiting(context.instance):
        return dg.SkipReason("Another run is about to start, and will read the same logs.")
    return dg.RunRequest()


def _is_waiting(instance: dg.DagsterInstance) -> bool:
    queued = dg.RunsFilter(job_name=JOB, statuses=[dg.DagsterRunStatus.QUEUED])
    return instance.get_runs_count(queued) > 0


def _is_busy(instance: dg.DagsterInstance, home: Home) -> bool:
    """By the home's lock, since a killed run stays "started" in Dagster for a while."""
    try:
        with home.lock(timeout=0, on_wait=lambda: None):
            return _is_waiting(instance)
    except InputError:
        return True
