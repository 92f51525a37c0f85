"""What the user sees: progress, warnings and errors on standard error, and results on standard output."""

from __future__ import annotations

import os
import re
import shlex
import signal
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import typer

from odesweep.errors import InputError, ResultWarning, counted

if TYPE_CHECKING:
    from odesweep.engine.running.resumable_run import Progress, Survey
    from odesweep.engine.storage.checkpoints import Shard
    from odesweep.studies.reporting.findings import Outcome, Table

HEADLINE_ROWS, HEADLINE_TABLES = 8, 6
# A log gets a line when a stage begins and ends, and between those one in this many seconds.
LOG_SECONDS = 10
# An interrupt that has had no effect is repeated this often.
INSIST_SECONDS = 0.1

_signals: list[int] = []


def _write(stream: TextIO, lines: tuple[str, ...]) -> None:
    encoding = stream.encoding or "utf-8"
    for line in lines:
        # Text from a file must not steer the terminal, nor stop a log that is not UTF-8.
        safe = "".join(c if c.isprintable() or c == "\n" else " " for c in line)
        print(safe.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def say(*lines: str) -> None:
    _write(sys.stdout, lines)


def warn(*messages: object) -> None:
    _write(sys.stderr, tuple(f"Warning: {message}" for message in messages))


@contextmanager
def failures_explained() -> Iterator[None]:
    """Turn what is not a fault of ours into a message and an exit status."""
    # A scheduler's SIGTERM then tidies up as Ctrl-C does. A job in the background goes on ignoring Ctrl-C.
    numbers = [signal.SIGTERM] + [signal.SIGINT] * (signal.getsignal(signal.SIGINT) is not signal.SIG_IGN)
    previous = {number: signal.signal(number, _interrupt) for number in numbers}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", ResultWarning)
            warnings.showwarning = lambda message, *_, **__: warn(message)
            yield
        if _signals:
            raise KeyboardInterrupt
    except BrokenPipeError:
        raise  # typer ends quietly on this one
    except BaseException as error:
        if not (_interrupted(error) or isinstance(error, InputError | OSError | MemoryError)):
            raise
        explain(error)
        if _interrupted(error):
            os._exit(1)  # the files are tidy by now, and a normal exit would wait for a compiling thread
        raise typer.Exit(2 if isinstance(error, InputError) else 1) from None
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _interrupt(number: int, _: object) -> None:
    _signals.append(number)
    if hasattr(signal, "setitimer"):
        signal.signal(signal.SIGALRM, _insist)
        signal.setitimer(signal.ITIMER_REAL, INSIST_SECONDS, INSIST_SECONDS)
    raise KeyboardInterrupt


def _insist(*_: object) -> None:
    """A finalizer or a library's import can swallow the interrupt. Tidying up after one is left in peace."""
    if sys.exception() is None:
        raise KeyboardInterrupt


def _interrupted(error: BaseException) -> bool:
    """A compiled library may turn the interrupt into an error of its own."""
    return bool(_signals) or isinstance(error, KeyboardInterrupt)


def explain(error: BaseException) -> None:
    message = str(error) if isinstance(error, InputError | OSError) else repr(error)
    if _interrupted(error):
        message = "interrupted. The finished draws are saved, and the same command carries on."
    if isinstance(error, MemoryError):
        message = "out of memory. Use fewer draws or threads, or ask for more memory."
    _write(sys.stderr, (f"Error: {message}",))


@contextmanager
def progress() -> Iterator[Progress]:
    if not sys.stderr.isatty():
        yield _Log()
        return
    from rich import progress as bars
    from rich.console import Console

    from odesweep.kernels.jit import cache

    columns = (
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TextColumn("{task.fields[count]}"),
        bars.TimeRemainingColumn(),
    )
    with bars.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        tasks: dict[str, Any] = {}

        def show(stage: str, done: int, total: int) -> None:
            for earlier in tasks.keys() - {stage}:
                bar.remove_task(tasks.pop(earlier))
            if stage not in tasks:
                tasks[stage] = bar.add_task(stage, total=total or None, count="")
            bar.update(tasks[stage], completed=done, count=f"{done:,} of {total:,}" if total else "")

        @contextmanager
        def compiling() -> Iterator[None]:
            named = any(stage.startswith("Compiling") for stage in list(tasks))
            task = bar.add_task("Compiling", total=None, visible=not named, count="")
            try:
                yield
            finally:
                bar.remove_task(task)

        cache.notices.append(compiling)
        try:
            yield show
        finally:
            cache.notices.remove(compiling)


class _Log:
    def __init__(self) -> None:
        self.began = self.last = time.monotonic()
        self.stage, self.arrays = "", set[str]()

    def __call__(self, stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        if "[" in stage:  # the elements of an array get one line, not thousands
            whole = re.sub(r"\[.*\]", "", stage)
            if whole in self.arrays and now - self.last < LOG_SECONDS:
                return
            self.arrays.add(whole)
        if stage != self.stage or 0 < done == total or now - self.last >= LOG_SECONDS:
            count = f": {done:,} of {total:,}" if total else ""
            _write(sys.stderr, (f"[{now - self.began:6.1f} s] {stage}{count}",))
            self.stage, self.last = stage, now


def conclude(outcome: Outcome, seconds: float) -> bool:
    """Gives whether every question was answered."""
    from odesweep.studies.reporting.findings import Table

    items = [item for section in outcome.sections for item in section.items]
    tables = [item for item in items if isinstance(item, Table) and item.headline]
    for table in tables[:HEADLINE_TABLES]:
        say("", *_lines(table))
    if len(tables) > HEADLINE_TABLES:
        say("", f"The report has {len(tables) - HEADLINE_TABLES} more tables.")
    say("")
    warn(*outcome.all_warnings)
    report = outcome.directory / "report.html"
    pages = [outcome] * (len(outcome.sections) > 1) + list(outcome.chapters.values())
    draws, failed, resumed = (sum(getattr(each, key) for each in pages) for key in ("draws", "failed", "resumed"))
    say(f"{_tally(draws, failed, resumed, seconds)} Open {report}")
    return outcome.complete


def conclude_shard(shard: Shard, survey: Survey | None, out: Path, seconds: float) -> None:
    if survey is None:
        say(f"{out} already holds the whole ensemble. `odesweep run` without --shard analyses it.")
        return
    say(f"Shard {shard.number}/{shard.of}: {_tally(survey.done, survey.failed, survey.resumed, seconds)}")
    say(f"When all shards are done: {shlex.join(['odesweep', 'merge', str(out)])}")


def _tally(draws: int, failed: int, resumed: int, seconds: float) -> str:
    earlier = f" ({resumed:,} were already there)" if resumed else ""
    return f"{counted(draws, 'draw')}{earlier}, {failed:,} failed, in {seconds:.1f} s."


def _lines(table: Table) -> list[str]:
    rows = [table.header] * bool(table.header) + list(table.rows[:HEADLINE_ROWS])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [table.title]
    for row in rows:
        cells = (cell.rjust(widths[j]) if j in table.numeric else cell.ljust(widths[j]) for j, cell in enumerate(row))
        lines.append(f"  {'  '.join(cells)}".rstrip())
    return lines + [f"  and {len(table.rows) - HEADLINE_ROWS} more"] * (len(table.rows) > HEADLINE_ROWS)
