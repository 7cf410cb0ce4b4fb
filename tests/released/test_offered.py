"""A program written against a release keeps working: all that it offered resolves, and is called as before.

Never edit or regenerate the lists. Mend the code, or the alias table.
"""

import ast
import inspect
import textwrap
import tomllib
from functools import cache
from importlib import import_module
from itertools import takewhile
from pathlib import Path

import pytest

from tests.released import survey
from tests.released.recorded import FORMATS, OFFERED, RELEASES, numbers

pytestmark = pytest.mark.filterwarnings("ignore:.* is retired:DeprecationWarning")

TABLE = "storage/alias_table.py"


def call_faults(released, present):
    """Why a call that fitted the released arguments may not fit the present ones."""
    old, new = (text.split(", ") if text else [] for text in (released, present))
    old_places, new_places = (
        [word.rstrip("=") for word in takewhile(lambda word: word[0] != "*", words)] for words in (old, new)
    )
    if new_places[: len(old_places)] != old_places:
        yield "its old arguments must keep their names and come first, in order"
    for word in old:
        if word.startswith("*"):
            if word != "*" and not any(each != "*" and each.count("*") == word.count("*") for each in new):
                yield f"{word} is gone"
        elif word not in new and word.rstrip("=") + "=" not in new:
            yield f"{word.rstrip('=')} " + ("needs its default" if word.rstrip("=") in new else "is gone")
    for word in new:
        if word[0] != "*" and word[-1] != "=" and word not in old and f"{word}=" not in old:
            yield f"the new {word} needs a default"


@cache
def instance_attributes(owner):
    own = [base for base in owner.__mro__ if base.__module__.startswith("fabroute.")]
    trees = [ast.parse(textwrap.dedent(inspect.getsource(base))) for base in own]
    declared = {name for base in own for name in inspect.get_annotations(base)}
    return declared | {name for tree in trees for name in survey.set_on_self(tree)}


def name_faults(module, path, shape):
    name, _, member = path.partition(".")
    released = module.__name__.removeprefix("fabroute.")
    if not hasattr(module, name):
        if not member:
            yield (
                f'is gone. In {TABLE}, add to NAMES["{released}"]: "{name}": "NEW.MODULE:NEW_NAME". '
                "If nothing uses it any more, move it to jobs/retired/ and point there"
            )
        return
    thing = getattr(module, name)
    if member and not hasattr(thing, member) and member not in instance_attributes(thing):
        yield f"is gone. Keep it on the class, or point {TABLE} at a class in jobs/retired/ that has it"
    elif shape.startswith("="):
        if f"= {thing[member].value!r}" != shape:
            yield f"must stay {shape}"
    elif shape.startswith("("):
        present = survey.member_arguments(thing, member) if member else survey.arguments(thing)
        if present is None:
            yield "must stay a method"
        elif faults := list(call_faults(shape[1:-1], present)):
            yield f"took {shape} and takes ({present}): {'; '.join(faults)}"
    elif member and inspect.isfunction(inspect.getattr_static(thing, member, None)):
        yield "must stay a field or property"


def report(faults):
    if faults:
        pytest.fail("\n".join(faults), pytrace=False)


@pytest.fixture(params=RELEASES)
def offered(request):
    return OFFERED[request.param]


@pytest.mark.parametrize(
    ("release", "released"),
    [(release, module) for release in RELEASES for module in OFFERED[release]["python_names"]],
)
def test_python_names(release, released):
    try:
        module = import_module(f"fabroute.{released}")
        dir(module)
    except ModuleNotFoundError as error:
        report([f'{error}. In {TABLE}, set in MODULES: "{released}": "NEW.MODULE"'])
    names = OFFERED[release]["python_names"][released].items()
    report([f"{released}.{path} {why}" for path, shape in names for why in name_faults(module, path, shape)])


def part_faults(released, present):
    """Each part keeps its shape, though it may stop being required. No new part is required."""
    for whole, parts in released.items():
        now = present.get(whole)
        if now is None:
            yield f"{whole} is gone"
            continue
        for part, shape in parts.items():
            if now.get(part) not in (shape, str(shape).removeprefix("required ")):
                yield f"{whole}: {part} was `{shape}`, and is `{now.get(part, 'gone')}`"
        for part, shape in now.items():
            if part not in parts and str(shape).startswith("required "):
                yield f"{whole}: the new {part} needs a default"


def test_commands_and_flags(offered):
    names = {path.split()[1] for path in offered["commands"] if " " in path}
    present = {path: flags for name in names for path, flags in survey.command_line(name).items()}
    report(list(part_faults(offered["commands"], present)))


def test_settings(offered):
    assert not set(offered["settings"]) - set(survey.settings())


def test_rpcs_fields_and_their_numbers(offered):
    report(list(part_faults(offered["contract"], survey.contract())))


def test_tables_and_columns(offered):
    present = survey.tables()
    report(list(part_faults(offered["tables"], present)))
    # COPY and INSERT with no list of columns go by position.
    for table, columns in offered["tables"].items():
        assert list(present[table])[: len(columns)] == list(columns), table


@pytest.mark.parametrize("release", RELEASES)
def test_the_version_rises_when_the_schema_or_the_model_format_moves(release):
    """Otherwise `pip install --upgrade` installs nothing, and a site cannot tell the two apart."""
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    moved = survey.formats() != FORMATS[release]
    present = numbers(project["version"])
    assert present > numbers(release) if moved else present >= numbers(release), "Raise it in pyproject.toml."


@pytest.mark.parametrize(
    ("released", "present", "fits"),
    [
        ("a, b=", "a=, b=, c=, *, d=", True),
        ("a, *, b", "a, b", True),
        ("*rows, **named", "*others, **rest", True),
        ("a, b", "b, a", False),
        ("a, b=", "a, c=, b=", False),
        ("a, b=", "a, b", False),
        ("a, b=", "a, *, b=", False),
        ("a", "a, b", False),
        ("a", "renamed", False),
        ("*, a=", "", False),
        ("*rows", "*, rows=", False),
    ],
)
def test_the_check_knows_which_changes_break_a_call(released, present, fits):
    assert fits == (not list(call_faults(released, present)))
