"""The Python API page: its names are where it says, and its example runs."""

import re
from importlib import import_module
from pathlib import Path

from tests.plants import write_run
from tests.released.survey import api_page
from tests.sites import QUICK_ENVIRONMENT, first_hours

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/developers/python-api.md").read_text()


def test_every_name_is_in_its_module_and_needs_no_alias():
    for module, names in api_page(ROOT).items():
        assert names, module
        assert not set(names) - set(vars(import_module(f"fabroute.{module}"))), module


def test_the_example_prints_a_route(database_url, engine, monkeypatch, capsys):
    write_run(engine, first_hours(2))
    for name, value in (QUICK_ENVIRONMENT | {"FABROUTE_DATABASE_URL": database_url}).items():
        monkeypatch.setenv(name, value)
    exec(re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1], {})
    assert re.fullmatch(r"ETCH-1 (STK-\w+ )+LITHO-1\n", capsys.readouterr().out)
