"""Compiled code on disk.

Numba's own cache misses changes in other files, is unsafe when many processes write to it, and
costs half a second of imports to read. Here an entry is one file, named by everything that shapes
the code, checksummed, and put in place by a rename.
"""

import functools
import hashlib
import os
import tempfile
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import platformdirs
from llvmlite import binding

from odesweep.kernels.jit import cpu, linker

_functions: dict[str, Callable[..., None]] = {}
_lock = threading.Lock()


def function(name: str, kinds: Sequence[linker.Kind], build: Callable[[], bytes]) -> Callable[..., None]:
    """The function of this name: already loaded, from disk, or from the object code that `build` gives."""
    with _lock:
        if name not in _functions:
            _functions[name] = linker.load(fetch(name, build), kinds)
        return _functions[name]


def fetch(name: str, build: Callable[[], bytes]) -> bytes:
    key = hashlib.sha256(f"{name} {_environment()}".encode())
    path = directory() / f"{key.hexdigest()}.kernel"

    def checksum(entry: bytes) -> bytes:
        return hashlib.sha256(key.digest() + entry).digest()

    with suppress(OSError):
        data = path.read_bytes()
        if data[:32] == checksum(data[32:]):
            return data[32:]
    entry = build()
    # A cache that cannot be written costs the next run some seconds, and nothing else.
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            temporary = Path(scratch, path.name)
            temporary.write_bytes(checksum(entry) + entry)
            temporary.replace(path)
    return entry


def directory() -> Path:
    return Path(os.environ.get("ODESWEEP_CACHE_DIR") or platformdirs.user_cache_path("odesweep"))


@functools.cache
def _environment() -> str:
    sources = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        sources.update(path.read_bytes())
    versions = [version("numba"), version("llvmlite")]
    return repr((sources.hexdigest(), versions, binding.get_process_triple(), cpu.target()))
