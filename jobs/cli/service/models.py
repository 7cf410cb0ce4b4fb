"""`fabroute models`."""

from typing import Annotated

import rich.box
import rich.table
import typer

from fabroute.jobs.cli.console import JsonFlag, database, out, print_json, say
from fabroute.jobs.moments import local_time, site_timezone
from fabroute.jobs.settings import load_settings
from fabroute.storage.models import ModelVersion, list_models, prune_models

app = typer.Typer()

_FIGURES = {
    "Rows": ("training_rows", "{:,}"),
    "Edges": ("edges", "{:,}"),
    "Error": ("held_out_mae", "{:,.1f} s"),
    "Baseline": ("baseline_mae", "{:,.1f} s"),
}


@app.callback(invoke_without_command=True)
def models(context: typer.Context, as_json: JsonFlag = False) -> None:
    """List, activate, roll back and prune models. With no subcommand, list them."""
    context.obj = as_json
    if context.invoked_subcommand is None:
        list_versions(context)


@app.command("list")
def list_versions(context: typer.Context, as_json: JsonFlag = False) -> None:
    """List the models, newest first, with their errors."""
    with database(load_settings()) as engine, engine.connect() as connection:
        versions = list_models(connection)
    if as_json or context.obj:
        print_json(versions)
    elif versions:
        _show(versions)
    else:
        say("There is no model yet. Build one with `fabroute rebuild`.")


@app.command()
def activate(
    context: typer.Context, model_id: Annotated[str, typer.Argument(metavar="ID")], as_json: JsonFlag = False
) -> None:
    """Activate a model. Running servers switch to it within seconds."""
    rollback(context, model_id, as_json)


@app.command()
def rollback(
    context: typer.Context,
    model_id: Annotated[str | None, typer.Argument(metavar="[ID]")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Return to the model that was active before this one, or to the model that you name."""
    from fabroute.jobs.rebuild import stored_models as stored

    with database(load_settings()) as engine:
        if model_id is None:
            model_id = stored.roll_back(engine)
        else:
            stored.activate(engine, model_id)
    print_json({"model_id": model_id}) if as_json or context.obj else say(f"Model {model_id} is now active.")


@app.command()
def prune(
    context: typer.Context,
    keep: Annotated[
        int | None,
        typer.Option(min=0, help="How many of the newest models to keep. Default: FABROUTE_KEPT_MODELS."),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Delete old models, as each rebuild does. The active model and the one before it are kept."""
    settings = load_settings()
    with database(settings) as engine:
        deleted = prune_models(engine, settings.kept_models if keep is None else keep)
    if as_json or context.obj:
        print_json({"deleted": deleted})
    else:
        say(f"Deleted: {', '.join(deleted)}." if deleted else "There was nothing to delete.")


def _show(versions: list[ModelVersion]) -> None:
    table = rich.table.Table(box=rich.box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    rows = [
        [
            f"{version.model_id} active" if version.active else version.model_id,
            *(f"{local_time(moment):%Y-%m-%d %H:%M}" for moment in (version.built_at, version.until)),
            *(
                form.format(version.figures[key]) if key in version.figures else ""
                for key, form in _FIGURES.values()
            ),
        ]
        for version in versions
    ]
    for index, heading in enumerate(["Model", f"Built ({site_timezone()})", "Data until", *_FIGURES]):
        widest = max(len(heading), *(len(row[index]) for row in rows))
        table.add_column(heading, justify="right" if heading in _FIGURES else "left", min_width=widest)
    for version, row in zip(versions, rows, strict=True):
        table.add_row(*row, style="bold" if version.active else None)
    out.print(table, crop=False)
    say("\nError: the mean error per edge on held-out commands. Baseline: that of each edge's mean.", "dim")
    for version in versions:
        say(f"{version.model_id}: {version.verdict}")
