"""Lists what fabroute offers. The list of a release is written once, from its unpacked tree:

python -m tests.released.survey TREE > tests/released/VERSION/offered.json
"""

import ast
import inspect
import json
import re
import sys
from contextlib import closing
from enum import Enum
from functools import cached_property
from http.client import HTTPConnection
from importlib import import_module
from pathlib import Path

import typer.main
from prometheus_client.parser import text_string_to_metric_families
from pydantic import BaseModel

from tests.released.release import run_on

_NOT_OFFERED = {"__init__", "__post_init__", "__slots__", "__all__", "model_config"}


def is_public(name):
    return name not in _NOT_OFFERED and (not name.startswith("_") or name.endswith("__"))


def defined(body):
    """The public names that a module's or class's statements define."""
    for node in body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            names = [node.name]
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            targets = node.targets if isinstance(node, ast.Assign) else [node.target]
            names = [name.id for each in targets for name in ast.walk(each) if is_stored(name, ast.Name)]
        else:
            continue
        yield from ((name, node) for name in names if is_public(name))


def is_stored(node, kind):
    return isinstance(node, kind) and isinstance(node.ctx, ast.Store)


def set_on_self(tree):
    stored = (node for node in ast.walk(tree) if is_stored(node, ast.Attribute))
    return [node.attr for node in stored if ast.unparse(node.value) == "self" and is_public(node.attr)]


def arguments(function):
    """Such as `a, b=, *, c=, **rest`, where `=` marks one that may be left out."""
    if isinstance(function, type) and issubclass(function, BaseModel):
        fields = function.model_fields.items()
        return ", ".join(["*", *(name + "=" * (not field.is_required()) for name, field in fields)])
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:
        return "*arguments"
    words = []
    for each in parameters:
        if each.name.startswith("_") and each.default is not each.empty:
            continue
        if each.kind is each.KEYWORD_ONLY and not any(word.startswith("*") for word in words):
            words.append("*")
        stars = {each.VAR_POSITIONAL: "*", each.VAR_KEYWORD: "**"}.get(each.kind, "")
        words.append(stars + each.name + "=" * (each.default is not each.empty))
    return ", ".join(words)


def member_arguments(owner, name):
    """What a caller passes, or None for a field or property."""
    member = inspect.getattr_static(owner, name, None)
    if isinstance(member, staticmethod | classmethod):
        return arguments(getattr(owner, name))
    return arguments(member.__get__(object())) if inspect.isfunction(member) else None


def members(owner, node):
    for name, member in defined(node.body):
        if issubclass(owner, Enum) and name in owner.__members__:
            yield name, f"= {owner[name].value!r}"
        elif isinstance(inspect.getattr_static(owner, name, None), property | cached_property):
            yield name, "value"
        else:
            is_method = isinstance(member, ast.FunctionDef)
            yield name, f"({member_arguments(owner, name)})" if is_method else "value"
    yield from ((name, "value") for name in set_on_self(node))


def api_page(tree):
    """The table in docs/developers/python-api.md: each module with the names that it offers."""
    (page,) = (tree / "docs").rglob("python-api.md")  # Its folder differs between releases.
    table = page.read_text().split("|---|\n")[1].split("\n\n")[0]
    rows = (re.findall(r"`([\w.]+)`", line) for line in table.split("\n"))
    return {module: names for module, *names in rows}


def python_names(tree):
    """By module, then by name: `value`, `(arguments)`, or an enum member's `= value`."""
    modules = {}
    for module, offered in api_page(tree).items():
        loaded, names = import_module(f"fabroute.{module}"), modules.setdefault(module, {})
        nodes = dict(defined(ast.parse(inspect.getsource(loaded)).body))
        for name in offered:
            thing, node = getattr(loaded, name), nodes[name]
            is_enum = isinstance(thing, type) and issubclass(thing, Enum)
            is_called = isinstance(node, ast.FunctionDef | ast.ClassDef) and not is_enum
            names[name] = f"({arguments(thing)})" if is_called else "value"
            if isinstance(node, ast.ClassDef):
                names.update({f"{name}.{member}": shape for member, shape in members(thing, node)})
    return modules


def formats():
    """Of what is stored."""
    from fabroute.server.routing.format_version import FORMAT_VERSION
    from fabroute.storage.schema import REVISION

    return {"schema": REVISION, "model": FORMAT_VERSION}


def command_line(name):
    """A command and those below it, each with its arguments by position and its flags by spelling."""
    from fabroute.jobs.cli.main import build_app

    def walk(path, command):
        positional = [each for each in command.params if each.param_type_name == "argument"]
        spellings = {f"argument {place}": each for place, each in enumerate(positional, 1)}
        for each in command.params:
            if each not in positional:
                spellings |= dict.fromkeys([*each.opts, *each.secondary_opts], each)
        yield path, {spelling: usage(each) for spelling, each in spellings.items()}
        for below, each in getattr(command, "commands", {}).items():
            if path != "fabroute" or below == name:
                yield from walk(f"{path} {below}", each)

    def usage(each):
        repeats = each.multiple or each.nargs == -1
        takes = "switch" if getattr(each, "is_flag", False) else "values" if repeats else "value"
        return f"required {takes}" if each.required else takes

    return dict(walk("fabroute", typer.main.get_command(build_app(name))))


def commands():
    from fabroute.jobs.cli.main import COMMANDS

    return {path: flags for name in COMMANDS for path, flags in command_line(name).items()}


def settings():
    from fabroute.jobs.settings import Settings, variable

    return sorted(map(variable, Settings.model_fields))


def contract():
    from fabroute.v1.routing_pb2 import DESCRIPTOR

    def shape(field):
        kind = field.message_type or field.enum_type
        label = "repeated " if field.is_repeated else "optional " if field.has_presence else ""
        return f"{label}{kind.full_name if kind else f'type {field.type}'} = {field.number}"

    found = {}
    for service in DESCRIPTOR.services_by_name.values():
        found[service.full_name] = {
            rpc.name: f"{rpc.input_type.name} -> {rpc.output_type.name}" for rpc in service.methods
        }
    for message in DESCRIPTOR.message_types_by_name.values():
        found[message.full_name] = {field.name: shape(field) for field in message.fields}
    for enum in DESCRIPTOR.enum_types_by_name.values():
        found[enum.full_name] = {value.name: value.number for value in enum.values}
    return found


def tables():
    from sqlalchemy.dialects import postgresql

    from fabroute.storage.tables import metadata

    def shape(column):
        is_required = not column.nullable and column.server_default is None
        return "required " * is_required + column.type.compile(postgresql.dialect())

    return {
        name: {column.name: shape(column) for column in table.columns}
        for name, table in metadata.tables.items()
    }


def metric_labels(address):
    with closing(HTTPConnection(address, timeout=30)) as connection:
        connection.request("GET", "/metrics")
        families = text_string_to_metric_families(connection.getresponse().read().decode())
    samples = [sample for family in families for sample in family.samples]
    return {each.name: sorted(each.labels) for each in samples if each.name.startswith("fabroute_")}


if __name__ == "__main__":
    run_on(Path(sys.argv[1]))
    found = {part.__name__: part() for part in (formats, commands, settings, contract, tables)}
    print(json.dumps(found | {"python_names": python_names(Path(sys.argv[1]))}, indent=1))
