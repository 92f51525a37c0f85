"""Imports what the analysis needs while the kernels, which hold no GIL, solve. That saves up to a second."""

import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module

# Nothing that solving imports may be here: two threads that import one package can see it half made.
MODULES = "pandas", "matplotlib.figure", "matplotlib.backends.backend_pdf", "jinja2"
# A thread that solves needs the GIL often and briefly, and would wait 5 ms for it each time.
SWITCH_SECONDS = 2e-4


def preloading(progress: Callable[[str, int, int], None]) -> Callable[[str, int, int], None]:
    """Starts with the solving, and makes any later stage wait for it."""
    thread = threading.Thread(target=_load, daemon=True)

    def watch(stage: str, done: int, total: int) -> None:
        if stage == "Solving draws" and thread.ident is None:
            thread.start()
        elif stage != "Solving draws" and thread.is_alive():
            thread.join()
        progress(stage, done, total)

    return watch


def _load() -> None:
    usual = sys.getswitchinterval()
    sys.setswitchinterval(SWITCH_SECONDS)
    with suppress(Exception):  # it fails again, and is seen, where the module is needed
        for name in MODULES:
            import_module(name)
        import_module("matplotlib.mathtext").MathTextParser("path").parse("$x$")  # which builds its grammar
    sys.setswitchinterval(usual)
