"""`fabroute doctor`."""

import typer

from fabroute.jobs.cli.console import JsonFlag, print_json, say
from fabroute.jobs.settings import load_settings
from fabroute.jobs.status.checkup import Grade, check_database
from fabroute.storage.connection.database import locate

_STYLES = {Grade.OK: None, Grade.WARNING: "yellow", Grade.FAULT: "red"}


def doctor(as_json: JsonFlag = False) -> None:
    """Check the database's version, encoding, recovery, clock, schema, role, triggers, indexes and model.

    It changes nothing, names the fix for each fault, and exits with 1 if there is one.
    """
    settings = load_settings()
    with locate(settings.url, settings.data_dir) as url:
        findings = check_database(url, settings)
    ok = all(finding.grade is not Grade.FAULT for finding in findings)
    if as_json:
        print_json({"ok": ok, "checks": findings})
    else:
        for finding in findings:
            say(
                f"{finding.grade.name.lower():<8} {finding.check:<12} {finding.found}", _STYLES[finding.grade]
            )
            if finding.fix:
                say(f"{'':<21} Fix: {finding.fix}")
    if not ok:
        raise typer.Exit(1)
