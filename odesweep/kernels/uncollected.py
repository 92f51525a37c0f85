"""Holds the garbage collector back while a large graph is built.

A graph has no cycles, so the collector finds nothing. But it looks at every node again and again, which takes as long
as making them.
"""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_lock = threading.Lock()
_holders: list[bool] = []  # the first says whether the collector was on


@contextmanager
def uncollected() -> Iterator[None]:
    with _lock:
        _holders.append(gc.isenabled())
        gc.disable()
    try:
        yield
    finally:
        with _lock:
            if _holders.pop() and not _holders:
                gc.enable()
