"""Compiled code on disk.

Numba's own cache misses changes in other files, is unsafe when many processes write to it, and
costs half a second of imports to read. Here an entry is one file, named by everything that shapes
the code, checksummed, and put in place by a rename.
"""

import functools
import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from importlib.metadata import version
from pathlib import Path

import platformdirs
from llvmlite import binding

from odesweep.kernels.jit import cpu, linker

_functions: dict[str, Callable[..., None]] = {}
_lock = threading.Lock()


@contextmanager
def _on_a_terminal() -> Iterator[None]:
    """One word, which is rubbed out again."""
    if not getattr(sys.stderr, "isatty", bool)():  # a program may have put anything there
        yield
        return
    print(word := "Compiling...", end="", file=sys.stderr, flush=True)
    try:
        yield
    finally:
        print(f"\r{' ' * len(word)}\r", end="", file=sys.stderr, flush=True)


# The last of these shows that compiling is going on.
notices: list[Callable[[], AbstractContextManager[None]]] = [_on_a_terminal]


def function(name: str, kinds: Sequence[linker.Kind], build: Callable[[], bytes]) -> Callable[..., None]:
    """The function of this name: already loaded, from disk, or from the object code that `build` gives."""

    def noticed() -> bytes:
        with notices[-1]():
            return build()

    with _lock:
        if name not in _functions:
            _functions[name] = linker.load(fetch(name, noticed), kinds)
        return _functions[name]


def fetch(name: str, build: Callable[[], bytes]) -> bytes:
    if not (entry := read(directory(), key := f"{name} {_environment()}")):
        entry = build()
        with suppress(OSError):  # a cache that cannot be written costs the next run some seconds, and nothing else
            write(directory(), key, entry)
    return entry


def read(folder: Path, key: str) -> bytes:
    """Nothing if the entry is missing or damaged."""
    with suppress(OSError):
        data = _path(folder, key).read_bytes()
        if data[:32] == _checksum(key, data[32:]):
            return data[32:]
    return b""


def write(folder: Path, key: str, entry: bytes) -> None:
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        temporary = Path(scratch, "entry")
        temporary.write_bytes(_checksum(key, entry) + entry)
        temporary.replace(_path(folder, key))


def _path(folder: Path, key: str) -> Path:
    return folder / f"{hashlib.sha256(key.encode()).hexdigest()}.kernel"


def _checksum(key: str, entry: bytes) -> bytes:
    return hashlib.sha256(key.encode() + entry).digest()


def directory() -> Path:
    return Path(os.environ.get("ODESWEEP_CACHE_DIR") or platformdirs.user_cache_path("odesweep"))


@functools.cache
def sources() -> str:
    """A hash of all of `kernels`."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


@functools.cache
def _environment() -> str:
    return repr((sources(), version("numba"), version("llvmlite"), binding.get_process_triple(), cpu.target()))
