"""The command line: arguments and terminal output, nothing else.

Each command imports what it needs when it runs, so that `--help` answers at once.
"""

import atexit
import gc
import shlex
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from enum import StrEnum
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Annotated

import typer

import odesweep
from odesweep.cli import terminal
from odesweep.cli.preload import preloading

if TYPE_CHECKING:
    from odesweep.engine.machine.chunks import Workers
    from odesweep.engine.running.resumable_run import Progress
    from odesweep.studies.reporting.findings import Outcome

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
    int | None, typer.Option(metavar="N", help="Threads to use. Default: every core that this process may use.")
]
Study = Annotated[str, typer.Argument(help="A study file, a catalog name, or an ensemble.h5 to repeat.")]
Results = Annotated[Path, typer.Argument(metavar="DIR", help="The directory that the run wrote to.")]
Draws = Annotated[int | None, typer.Option(metavar="N", help="The number of draws. Overrides the study's.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace other results that are in DIR.")]


class ExecutorName(StrEnum):
    threads = "threads"
    mpi = "mpi"


Executor = Annotated[ExecutorName, typer.Option(help="With mpi, the ranks of mpiexec share the work.")]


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
    study: Study,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The directory for the results.")],
    draws: Draws = None,
    threads: Threads = None,
    shard: Annotated[str | None, typer.Option(metavar="I/N", help="Solve only part I of N, counted from 0.")] = None,
    executor: Executor = ExecutorName.threads,
    overwrite: Overwrite = False,
) -> None:
    """Run a study, and write its ensemble, tables, figures and report. Repeat the command to resume."""
    began, answered = time.monotonic(), True
    with terminal.failures_explained(), _workers(executor, threads) as workers:
        from odesweep.engine.storage.checkpoints import Shard
        from odesweep.studies.commands import run as runner
        from odesweep.studies.commands.loading import load_study

        if workers is None:
            return
        part, plan = None if shard is None else Shard.parse(shard), load_study(study, draws)
        if part:
            with terminal.progress() as progress:
                survey = runner.run_shard(plan, out, part, workers, overwrite, progress)
            terminal.warn(*plan.warnings)
            terminal.conclude_shard(part, survey, out, time.monotonic() - began)
        else:
            with terminal.progress() as progress:
                outcome = runner.run(
                    plan, out, workers, overwrite, preloading(progress) if workers.threads > 1 else progress
                )
            answered = terminal.conclude(outcome, time.monotonic() - began)
    raise typer.Exit(0 if answered else 1)


def _workers(executor: ExecutorName, threads: int | None) -> "AbstractContextManager[Workers | None]":
    from odesweep.engine.machine.chunks import Workers
    from odesweep.engine.machine.resources import thread_count
    from odesweep.engine.running import mpi

    return (
        mpi.ranks(threads, terminal.explain)
        if executor is ExecutorName.mpi
        else nullcontext(Workers(thread_count(threads)))
    )


@app.command()
def status(
    directory: Results,
    verify: Annotated[bool, typer.Option("--verify", help="Verify the checksums of the whole ensemble.")] = False,
) -> None:
    """Check what a run or its shards have saved, and say what is done, failed and missing."""
    with terminal.failures_explained():
        from odesweep.studies.commands import shards

        with terminal.progress() as progress:
            lines = shards.status(directory, verify, progress)
        terminal.say(*lines)


@app.command()
def merge(
    directory: Results, threads: Threads = None, executor: Executor = ExecutorName.threads, overwrite: Overwrite = False
) -> None:
    """Check the shards, join them into one ensemble.h5, and analyse it."""
    _conclude(executor, threads, lambda *how: _command("shards").merge(directory, how[0], overwrite, how[1]))


@app.command()
def extend(
    directory: Results,
    draws: Annotated[int, typer.Option(metavar="N", help="The new total number of draws.")],
    threads: Threads = None,
    executor: Executor = ExecutorName.threads,
) -> None:
    """Add draws to a finished ensemble, keep those that are there, and analyse them all."""
    _conclude(executor, threads, lambda *how: _command("run").extend(directory, draws, *how))


def _command(name: str) -> ModuleType:
    return import_module(f"odesweep.studies.commands.{name}")


def _conclude(executor: ExecutorName, threads: int | None, work: "Callable[[Workers, Progress], Outcome]") -> None:
    began, answered = time.monotonic(), True
    with terminal.failures_explained(), _workers(executor, threads) as workers:
        if workers:
            with terminal.progress() as progress:
                outcome = work(workers, progress)
            answered = terminal.conclude(outcome, time.monotonic() - began)
    raise typer.Exit(0 if answered else 1)


@app.command()
def slurm(
    study: Study,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Results directory. Default: STUDY-results.")] = None,
    shards: Annotated[int, typer.Option(metavar="N", help="Tasks in the job array.")] = 8,
    cores: Annotated[int, typer.Option(metavar="N", help="Cores for each task, and for the merge.")] = 1,
    at_once: Annotated[int | None, typer.Option(metavar="N", help="The most tasks to run at one time.")] = None,
    limit: Annotated[str, typer.Option("--time", metavar="TIME", help="The time limit of each job.")] = "01:00:00",
    partition: Annotated[
        str | None, typer.Option(metavar="NAME", help="Slurm partition. Default: the cluster's.")
    ] = None,
    account: Annotated[str | None, typer.Option(metavar="NAME", help="Slurm account. Default: your usual one.")] = None,
    mem: Annotated[str | None, typer.Option(metavar="SIZE", help="Memory for each job. Default: an estimate.")] = None,
    draws: Draws = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a Slurm job array that solves the study, and a job that then merges and analyses it."""
    with terminal.failures_explained():
        from odesweep.studies.commands.loading import load_study
        from odesweep.studies.commands.slurm import write_scripts

        plan = load_study(study, draws)
        options = {"time": limit, "partition": partition, "account": account, "mem": mem}
        script = write_scripts(
            plan, out or Path(f"{Path(study).stem}-results"), shards, cores, at_once, options, overwrite
        )
        terminal.warn(*plan.warnings)
        terminal.say(f"Wrote the jobs in {script.parent}. Submit them with:", f"  {shlex.join(['bash', str(script)])}")


@app.command()
def analyze(
    directory: Annotated[Path, typer.Argument(metavar="DIR", help="A directory with an ensemble.h5.")],
    threads: Threads = None,
    executor: Executor = ExecutorName.threads,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace files that odesweep did not write.")] = False,
) -> None:
    """Write the tables, figures and report again, from the ensemble file alone."""
    _conclude(executor, threads, lambda *how: _command("analyze").analyse(directory, how[0], overwrite, how[1]))


@app.command()
def check(file: Annotated[str, typer.Argument(help="A model or a study: a file, or a catalog name.")]) -> None:
    """Check a model or a study without running it."""
    with terminal.failures_explained():
        from odesweep.studies.commands import check as checker

        lines, warnings = checker.check(file)
        terminal.say(*lines)
        terminal.warn(*warnings)


@app.command()
def convert(
    file: Annotated[Path, typer.Argument(help="An SBML file.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The model file to write. Default: the same name with .toml.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace that file if it exists.")] = False,
) -> None:
    """Write an SBML model as a model file, to which [infection] or [controls] can be added."""
    with terminal.failures_explained():
        from odesweep.studies.commands import convert as converter

        terminal.say(f"Wrote {converter.convert(file, out, overwrite)}")


@app.command("list")
def list_catalog() -> None:
    """List the models and studies in the catalog."""
    with terminal.failures_explained():
        from odesweep.engine.model.files import entries
        from odesweep.engine.reading.document import read_document

        for kind in "models", "studies":
            paths = entries(kind)
            terminal.say(f"{kind.capitalize()}:")
            terminal.say(
                *(
                    f"  {name:{max(map(len, paths))}}  {read_document(path)[0]['about']}"
                    for name, path in paths.items()
                ),
                "",
            )
        terminal.say(f"Their files, to read or copy, are in {next(iter(paths.values())).parents[1]}")


@app.command()
def new(name: Annotated[Path, typer.Argument(help="Writes NAME.toml and NAME-model.toml.")]) -> None:
    """Write a commented model and study to start from."""
    with terminal.failures_explained():
        from odesweep.studies.commands.starter import write_starter

        model, study = write_starter(name)
        command = shlex.join(["odesweep", "run", str(study), "--out", f"{study.with_suffix('')}-results"])
        terminal.say(f"Wrote the model {model} and the study {study}. Run them with:", f"  {command}")


def main() -> None:
    # Imports make a million objects that never die. Scanning them, then and at exit, costs about a second.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    app(prog_name="odesweep")
