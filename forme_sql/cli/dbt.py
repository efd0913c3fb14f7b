"""`forme dbt`, which writes an experiment's models into a dbt project."""

import shlex
from pathlib import Path

import click

from forme_sql.cli import options
from forme_sql.cli.terminal import tell

_RESULTS = "forme_results"
# These get no Python model, and `forme fit` can connect to them.
_FITTED_OUTSIDE = ("bigquery", "postgres")


@click.command()
@options.spec
@click.option(
    "--out",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="A folder among the project's models.",
)
@options.dialect
@click.option("--connect", metavar="URL", help="Look up the columns' types in this warehouse.")
@click.option(
    "--results",
    metavar="TABLE",
    help="Write no Python model, and read the table that `forme fit --write` keeps.  "
    f"[default: {_RESULTS} on {' and '.join(_FITTED_OUTSIDE)}]",
)
def dbt(
    spec: Path, out: Path, dialect: str | None, connect: str | None, results: str | None
) -> None:
    """Write dbt models and data tests for an experiment.

    Run it again when the experiment file changes. It replaces only its own, unedited files.
    """
    from forme_sql.dbt.folder import update_folder
    from forme_sql.dbt.models import PYTHON_DIALECTS, render_models
    from forme_sql.dbt.text import model_prefix
    from forme_sql.sources.opening import target_dialect
    from forme_sql.spec.load import load
    from forme_sql.spec.rules import check_analysable

    loaded = load(spec)
    check_analysable(loaded)
    target = target_dialect(dialect, connect)
    if results is None and target.name in _FITTED_OUTSIDE:
        results = _RESULTS
    files = render_models(loaded, target, connect, results)
    for path, outcome in update_folder(out, files, spec).items():
        tell(f"{outcome} {path}")
    moments = f"{model_prefix(loaded.name)}_moments"
    tell(f"\nThe models are for {target.name}. To build them:")
    if results is None:
        tell(f"  dbt build --select +{moments}+")
        if target.name not in PYTHON_DIALECTS:
            tell(f"Then export {moments}, and give that file to `forme fit --moments`.")
    else:
        fit = ["forme", "fit", str(spec), "--moments", moments, "--write", results]
        tell(f"  dbt build --select +{moments}")
        tell(f"  {shlex.join([*fit, '--connect', 'dbt://PROFILE/TARGET'])}")
        tell(f"  dbt build --select {moments}+ --exclude {moments}")
    if not loaded.sequential:
        tell("If results are read while the experiment runs, add `sequential: true` to its file.")
