"""When the rebuild is due."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from apscheduler.triggers.cron import CronTrigger
from sqlalchemy import Connection

from fabroute.storage.job_runs import JobRun, RunOutcome, recent_runs
from fabroute.storage.models import list_models

_WEEKDAYS = ("sun", "mon", "tue", "wed", "thu", "fri", "sat", "sun")
# The wait before a retry, by the number of consecutive runs that failed or were interrupted.
_RETRY_WAITS = tuple(timedelta(minutes=minutes) for minutes in (0, 1, 5, 30, 120, 360))
# A run may have begun since the clock was read.
_SOON = timedelta(minutes=1)
RUNS_THAT_MATTER = len(_RETRY_WAITS) + 1


class Schedule:
    """Five crontab fields, or `off`, in a zone or else by the host's clock. A bad one raises ValueError."""

    def __init__(self, crontab: str, zone: str | None) -> None:
        self._zone = ZoneInfo(zone) if zone else None
        self._triggers = []
        if crontab.strip().lower() == "off":
            return
        try:
            minute, hour, day, month, weekday = crontab.lower().split()
            # Where both kinds of day are given, cron runs on either, and APScheduler only on both.
            days = [(day, weekday)] if "*" in (day[0], weekday[0]) else [(day, "*"), ("*", weekday)]
            self._triggers = [
                CronTrigger(
                    minute=minute,
                    hour=hour,
                    day=day,
                    month=month,
                    day_of_week=_named_weekdays(weekday),
                    # The trigger is used only as a calendar, in UTC. In a real zone it would skip runs, and
                    # it cannot read a TZ such as CST-8.
                    timezone=UTC,
                )
                for day, weekday in days
            ]
        except ValueError:
            raise ValueError(
                f"{crontab!r} is not a schedule; write five crontab fields, such as '0 3 * * *', or 'off'"
            ) from None
        if self.next_after(datetime.now(UTC)) is None:
            raise ValueError(f"{crontab!r} names a day that never comes")

    def next_after(self, moment: datetime) -> datetime | None:
        times = (_next_time(trigger, moment, self._zone) for trigger in self._triggers)
        return min((time for time in times if time), default=None)

    def due_at(self, runs: Sequence[JobRun], built_at: datetime | None, now: datetime) -> datetime | None:
        """When the next rebuild is due, or None if the schedule is off.

        `runs` are newest first, and `built_at` is when the newest model was built. The age of the data does
        not matter. A site that has never had a rebuild is due now.
        """
        if not self._triggers:
            return None
        unfinished = (RunOutcome.RUNNING, RunOutcome.INTERRUPTED, RunOutcome.FAILED)
        tries = next((n for n, run in enumerate(runs) if run.outcome not in unfinished), len(runs))
        last = runs[tries].started_at if tries < len(runs) else built_at
        due = self.next_after(last) if last else now
        if due and tries:
            retry = runs[0].started_at.astimezone(UTC) + _RETRY_WAITS[min(tries, len(_RETRY_WAITS)) - 1]
            return max(due, min(retry, self.next_after(runs[0].started_at) or retry))
        return due


def rebuild_due_at(connection: Connection, schedule: Schedule, now: datetime) -> datetime | None:
    built_at = next((version.built_at for version in list_models(connection)), None)
    runs = recent_runs(connection, "rebuild", RUNS_THAT_MATTER)
    # After the clock has stepped back, what is dated in the future says nothing about when it ran.
    latest = now + _SOON
    past = [run for run in runs if run.started_at <= latest]
    return schedule.due_at(past, built_at if built_at and built_at <= latest else None, now)


def _next_time(trigger: CronTrigger, moment: datetime, zone: ZoneInfo | None) -> datetime | None:
    """As cron does: a time that repeats when the clocks go back counts once, and a skipped one comes late."""
    on_the_wall = moment.astimezone(zone).replace(tzinfo=UTC)
    while on_the_wall := trigger.get_next_fire_time(None, on_the_wall + timedelta(microseconds=1)):
        if (time := _first_showing(on_the_wall, zone)) > moment:
            return time
    return None


def _first_showing(on_the_wall: datetime, zone: ZoneInfo | None) -> datetime:
    """When the zone's clocks first show that time, or a later one."""
    while True:
        time = datetime.fromtimestamp(on_the_wall.replace(tzinfo=zone, fold=0).timestamp(), UTC)
        if time.astimezone(zone).replace(tzinfo=UTC) == on_the_wall:
            return time
        on_the_wall += timedelta(minutes=1)


def _named_weekdays(field: str) -> str:
    """APScheduler counts from Monday, and cron from Sunday."""
    numbered = re.sub("|".join(_WEEKDAYS), lambda name: str(_WEEKDAYS.index(name[0])), field)
    days: list[str] = []
    for part in numbered.replace("*", "0-7").split(","):
        found = re.fullmatch(r"([0-7])(?:-([0-7])(?:/([1-7]))?)?", part)
        if not found:
            raise ValueError(part)
        first, last = int(found[1]), int(found[2] or found[1])
        days += _WEEKDAYS[first : (last or (7 if first else 0)) + 1 : int(found[3] or 1)]
    return ",".join(dict.fromkeys(days))
