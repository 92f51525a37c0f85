"""Renders figures on several cores.

Matplotlib holds the GIL, and a plot is a closure over the open ensemble, so the helpers are forked. They only save
time: whatever one fails to deliver is rendered here, where its error shows.
"""

import marshal
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from importlib import import_module
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any, NoReturn

from odesweep.studies.reporting.drawing import rendering
from odesweep.studies.reporting.drawing.style import Look
from odesweep.studies.reporting.findings import Plot

# Each needs memory of its own for a few columns of draws.
MOST_HELPERS = 4


def rendered(plots: Sequence[Plot], look: Look, threads: int) -> Iterator[dict[str, bytes]]:
    """The files of each by their format, in order."""
    waiting, busy, ready = list(range(len(plots)))[::-1], dict[Any, int](), dict[int, dict[str, bytes]]()
    with ExitStack() as stack:
        count = min(threads, len(plots), MOST_HELPERS)
        idle = _helpers(plots, look, count, stack) if count > 1 and _may_fork() else []
        for index, plot in enumerate(plots):
            while True:
                while idle and waiting:
                    busy[pipe := idle.pop()] = waiting.pop()
                    with suppress(OSError):
                        pipe.send_bytes(b"%d" % busy[pipe])
                if index not in busy.values():
                    break
                for answered in wait(list(busy)):
                    done, pipe = busy.pop(answered), answered  # type: ignore[assignment]
                    with suppress(OSError, EOFError):
                        ready[done] = marshal.loads(pipe.recv_bytes())
                        idle.append(pipe)
            yield ready.pop(index) if index in ready else rendering.render(plot, look)


def _may_fork() -> bool:
    """A lock that another thread holds would stay locked in the child. The progress bar's is never needed there."""
    others = (each for each in threading.enumerate() if each is not threading.current_thread())
    quiet = all(type(each).__module__.startswith("rich.") for each in others)
    return sys.platform == "linux" and quiet and not sys.modules.keys() & {"jax", "mpi4py"}


def _helpers(plots: Sequence[Plot], look: Look, count: int, stack: ExitStack) -> list[Connection]:
    for kind in {*look.formats} - {"png"}:  # once, and not in each
        import_module(f"matplotlib.backends.backend_{kind}")
    pipes: list[Connection] = []
    with suppress(OSError), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        for _ in range(count):
            ours, theirs = Pipe()
            with theirs:
                if not (pid := os.fork()):
                    _serve(plots, look, theirs, [*pipes, ours])
            stack.callback(_dismiss, pid, ours)
            pipes.append(ours)
    return pipes


def _serve(plots: Sequence[Plot], look: Look, pipe: Connection, parents: Sequence[Connection]) -> NoReturn:
    try:
        for each in parents:  # so that the pipe ends when the parent does, however that is
            each.close()
        sys.stderr = sys.__stderr__
        while True:
            pipe.send_bytes(marshal.dumps(rendering.render(plots[int(pipe.recv_bytes())], look)))
    finally:
        os._exit(0)


def _dismiss(pid: int, pipe: Connection) -> None:
    pipe.close()
    with suppress(OSError):
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
