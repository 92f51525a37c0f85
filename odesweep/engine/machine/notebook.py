"""What a Jupyter notebook shows: the progress of long work, and short summaries."""

import contextvars
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from html import escape
from typing import Any

# Work that ends sooner shows nothing.
DELAY_SECONDS, REFRESH_SECONDS = 0.7, 0.25

_shown = threading.Lock()  # held by the outermost piece of work


def summary_html(title: str, facts: Iterable[tuple[str, str]]) -> str:
    cell = '<{0} style="text-align: left; vertical-align: top">{1}</{0}>'.format
    rows = "".join(f"<tr>{cell('th', escape(key))}{cell('td', escape(text))}</tr>" for key, text in facts if text)
    return f'<div class="tex2jax_ignore mathjax_ignore"><b>{escape(title)}</b><table>{rows}</table></div>'


@contextmanager
def progress(stage: str, total: int = 0) -> Iterator[Callable[[str, int, int], None]]:
    """Gives a function for the stage, how much of it is done, and its total. Outside a notebook that does nothing."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    if not hasattr(shell, "kernel") or not _shown.acquire(blocking=False):
        yield lambda *_: None
        return
    latest, over = [(stage, 0, total)], threading.Event()
    display, handles = sys.modules["IPython.display"].display, list[Any]()

    def refresh() -> None:
        while not over.wait(REFRESH_SECONDS if handles else DELAY_SECONDS):
            if handles:
                handles[0].update(_bar(*latest[0]), raw=True)
            else:
                handles.append(display(_bar(*latest[0]), raw=True, display_id=True))

    def show(stage: str, done: int, total: int) -> None:
        latest[0] = stage, done, total

    # In the caller's context, by which the kernel knows the cell.
    thread = threading.Thread(target=contextvars.copy_context().run, args=[refresh], daemon=True)
    try:
        thread.start()
        yield show
    finally:
        over.set()
        _shown.release()
        thread.join()
        for handle in handles:
            handle.update({"text/html": "", "text/plain": ""}, raw=True)


def _bar(stage: str, done: int, total: int) -> dict[str, str]:
    text, filled = (f"{stage}: {done:,} of {total:,}", f' value="{done}" max="{total}"') if total else (stage, "")
    return {"text/html": f"<progress{filled}></progress> {escape(text)}", "text/plain": text}
