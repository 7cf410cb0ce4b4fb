"""Every setting: the server's, and those of the database and the jobs."""

from pathlib import Path

from pydantic import Field, SecretStr, ValidationError, field_validator

from fabroute.jobs.scheduling.schedule import Schedule
from fabroute.server.routing.settings import existing_zone
from fabroute.server.settings import ServerSettings
from fabroute.storage.errors import FabrouteError


class Settings(ServerSettings):
    database_url: SecretStr | None = Field(
        None, description="postgresql://USER:PASSWORD@HOST:PORT/DATABASE. Unset: an embedded PostgreSQL runs."
    )
    data_dir: Path | None = Field(
        None, description="Where the embedded PostgreSQL keeps its data. Unset: the user's data folder."
    )
    rebuild_schedule: str = Field(
        "0 3 * * *", description="When the rebuild runs, as five crontab fields, or `off`."
    )
    schedule_timezone: str | None = Field(
        None,
        description="The time zone of the rebuild schedule. If unset: FABROUTE_TIMEZONE, or else the host's "
        "zone.",
    )
    rebuild_niceness: int = Field(
        10,
        ge=0,
        le=19,
        description="The `nice` value of the scheduled rebuild. Higher leaves more CPU to others.",
    )
    refresh_seconds: float = Field(60, ge=1, le=3600, description="Seconds between bucket refreshes.")
    max_loaded_traversals: int = Field(
        1_000_000,
        ge=1000,
        le=10**12,
        description="The twin is fitted to at most this many of the newest traversals, and three times as "
        "many telemetry events. A rebuild trains on at most this many, and still counts its whole period.",
    )
    gate_tolerance: float = Field(
        0.1,
        ge=0,
        description="A new model is rejected if its error exceeds the active model's by this share.",
    )
    kept_models: int = Field(10, ge=1, description="How many of the newest models are kept.")
    retention_days: float | None = Field(
        None,
        gt=0,
        le=100_000,
        description="Delete logs, decisions and ended closures that are this many days older than the "
        "newest data. Rows that a rebuild or a trial needs are kept. Unset: nothing is deleted.",
    )

    @property
    def url(self) -> str | None:
        return self.database_url.get_secret_value() if self.database_url else None

    @property
    def schedule(self) -> Schedule:
        return Schedule(self.rebuild_schedule, self.schedule_timezone or self.timezone)

    @field_validator("rebuild_schedule")
    @classmethod
    def _schedule_is_readable(cls, schedule: str) -> str:
        Schedule(schedule, "UTC")
        return schedule

    @field_validator("schedule_timezone")
    @classmethod
    def _zone_exists(cls, zone: str | None) -> str | None:
        return existing_zone(zone)


def load_settings() -> Settings:
    """Read the environment. A bad value raises FabrouteError, naming its variable."""
    from pydantic_settings import SettingsError

    try:
        return Settings()
    except ValidationError as error:
        raise FabrouteError(describe_invalid(error)) from None
    except SettingsError as error:
        name = str(error).split('"')[1]
        raise FabrouteError(f"{variable(name)} must be a JSON list, such as [0.85, 0.9, 0.95].") from None


def variable(name: str) -> str:
    return f"FABROUTE_{name.upper()}"


def describe_invalid(error: ValidationError) -> str:
    """It leaves the values out, as one may hold a password."""
    return "\n".join(
        f"{variable(str(fault['loc'][0])) if fault['loc'] else 'Settings'}: "
        f"{fault['msg'].removeprefix('Value error, ')}."
        for fault in error.errors()
    )
