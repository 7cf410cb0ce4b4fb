import json
import re
from pathlib import Path

import pytest

from fabroute.jobs.settings import Settings, variable
from fabroute.storage.tables import metadata

DOCS = Path(__file__).parents[2] / "docs"


def documented_row(name):
    field = Settings.model_fields[name]
    default = field.default if isinstance(field.default, str) else json.dumps(field.default)
    return f"| `{variable(name)}` | {'' if field.default is None else f'`{default}`'} | {field.description} |"


def test_the_settings_page_lists_each_setting_with_its_default_and_meaning():
    listed = re.findall(r"^\| `FABROUTE_.*", (DOCS / "everyone/settings.md").read_text(), re.MULTILINE)
    assert set(listed) == set(map(documented_row, Settings.model_fields))


def test_the_tables_page_names_every_table_and_column():
    words = set(re.findall(r"`(\w+)`", (DOCS / "dbas/tables.md").read_text()))
    for table in metadata.tables.values():
        assert {table.name, *table.columns.keys()} <= words


def test_the_command_shows_the_values_in_force_and_no_password(cli, monkeypatch):
    monkeypatch.setenv("FABROUTE_DATABASE_URL", "postgresql://mcs:hunter2@db/fab")
    monkeypatch.setenv("FABROUTE_PRESET", "paper")
    monkeypatch.setenv("FABROUTE_CANDIDATE_COUNT", "7")
    values, shown = cli("settings", "--json"), cli("settings")
    assert (values.json["FABROUTE_RULE"], values.json["FABROUTE_CANDIDATE_COUNT"]) == ("strict", 7)
    assert "FABROUTE_RULE=strict" in shown.out
    assert "hunter2" not in values.out + shown.out


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("rebuild_schedule", "at night"),
        ("schedule_timezone", "Mars/Olympus"),
        ("retention_days", "0"),
        ("reference_days", "nan"),
        ("risk_percentiles", "0.5;0.9"),
    ],
)
def test_a_bad_value_names_its_variable(cli, monkeypatch, name, value):
    monkeypatch.setenv(variable(name), value)
    finished = cli("refresh")
    assert finished.code == 1
    assert finished.err.startswith(f"Error: {variable(name)}")
