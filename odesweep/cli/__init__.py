"""The command line: arguments and terminal output, nothing else.

Each command imports what it needs when it runs, so that `--help` answers at once.
"""

import atexit
import gc
import time
from pathlib import Path
from typing import Annotated

import typer

import odesweep
from odesweep.cli import terminal

app = typer.Typer(
    help="Run ensembles of an ODE model over many parameter draws, and analyse them.",
    epilog="Start with: odesweep new mystudy. Exit status: 0 done, 2 bad input, 1 anything else.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Threads = Annotated[
    int | None,
    typer.Option(metavar="N", help="Threads to use. Default: every core that this process may use."),
]


def _version(wanted: bool) -> None:
    if wanted:
        terminal.say(f"odesweep {odesweep.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    study: Annotated[str, typer.Argument(help="A study file, a catalog name, or an ensemble.h5 to repeat.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The directory for the results.")],
    draws: Annotated[int | None, typer.Option(metavar="N", help="Draws, in place of the study's number.")] = None,
    threads: Threads = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the results already in DIR.")] = False,
) -> None:
    """Run a study, and write its ensemble, tables, figures and report."""
    began = time.monotonic()
    with terminal.failures_explained():
        from odesweep.studies import run as runner
        from odesweep.studies.study import load_study

        plan = load_study(study, draws)
        with terminal.progress() as progress:
            outcome = runner.run(plan, out, threads, overwrite, progress)
        terminal.conclude(outcome, time.monotonic() - began)


@app.command()
def analyze(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="A directory with an ensemble.h5.")],
    threads: Threads = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace files that odesweep did not write.")] = False,
) -> None:
    """Write the tables, figures and report again, from the ensemble file alone."""
    began = time.monotonic()
    with terminal.failures_explained():
        from odesweep.studies.run import analyse

        with terminal.progress() as progress:
            outcome = analyse(directory, threads, overwrite, progress)
        terminal.conclude(outcome, time.monotonic() - began)


@app.command()
def check(
    file: Annotated[str, typer.Argument(help="A model or a study: a file, or a catalog name.")],
) -> None:
    """Check a model or a study without running it."""
    with terminal.failures_explained():
        from odesweep.studies import check as checker

        lines, warnings = checker.check(file)
        terminal.say(*lines)
        terminal.warn(*warnings)


@app.command("list")
def list_catalog() -> None:
    """List the models and studies in the catalog."""
    with terminal.failures_explained():
        from odesweep.engine.document import read_document
        from odesweep.studies.catalog import entries

        for kind in "models", "studies":
            paths = entries(kind)
            terminal.say(f"{kind.capitalize()}:")
            terminal.say(*(f"  {name:27}{read_document(path)[0]['about']}" for name, path in paths.items()), "")
        terminal.say(f"Their files, to read or copy, are in {next(iter(paths.values())).parents[1]}")


@app.command()
def new(name: Annotated[Path, typer.Argument(help="Writes NAME.toml and NAME-model.toml.")]) -> None:
    """Write a commented model and study to start from."""
    with terminal.failures_explained():
        import shlex

        from odesweep.studies.starter import write_starter

        model, study = write_starter(name)
        command = shlex.join(["odesweep", "run", str(study), "--out", f"{study.with_suffix('')}-results"])
        terminal.say(f"Wrote the model {model} and the study {study}. Run them with:", f"  {command}")


def main() -> None:
    # Imports make a million objects that never die. Scanning them, then and at exit, costs about a second.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    app(prog_name="odesweep")
