"""`fabroute settings`."""

import json

from fabroute.jobs.cli.console import JsonFlag, print_json, say
from fabroute.jobs.settings import Settings, load_settings, variable


def settings(as_json: JsonFlag = False) -> None:
    """Show every setting, what it means, and its value under the present environment and preset."""
    loaded = load_settings()
    values = {
        name: value
        for group in (loaded, loaded.method, loaded.policy)
        for name, value in group.model_dump(mode="json").items()
    }
    if as_json:
        print_json({variable(name): values[name] for name in sorted(values)})
        return
    for name, value in sorted(values.items()):
        shown = "" if value is None else value if isinstance(value, str) else json.dumps(value)
        say(f"{variable(name)}={shown}", "bold" if name in loaded.model_fields_set else None)
        say(f"    {Settings.model_fields[name].description}", "dim")
