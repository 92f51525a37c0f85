"""A study's output directory: nothing of the user's is lost, and no file is ever half there."""

import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from odesweep.engine.machine.safe_writes import SCRAPS, sync_directory, write_whole, writing
from odesweep.engine.storage.file_layout import FILE_NAME
from odesweep.errors import InputError

REPORT = "report", ".html"
SCRATCH = ".odesweep-scratch-"  # how the folder begins in which an analysis sorts
REPLACE = "Choose another directory, or replace it with --overwrite (overwrite=True in Python)."
# Lists the files derived from the ensemble, which a later analysis may remove.
_RECORD = ".odesweep-files"
_SUFFIXES = ".csv", ".nc", ".png", ".pdf", ".svg", ".html"


class Directory:
    def __init__(self, path: Path) -> None:
        self.path, self.ensemble, self.report = path, path / FILE_NAME, path / "".join(REPORT)
        # The study of the last run, where only its analyses differ from the ensemble's own.
        self.later_study = path / ".odesweep-study.toml"
        self._written: list[str] = []

    def refuse_results(self, stems: list[str], spare_own: bool) -> None:
        """Refuse a directory with a report, or a file named as these analyses name theirs."""
        patterns = [self.report.name, *(f"{stem}.{suffix}" for stem in stems for suffix in ("csv", "nc"))]
        patterns += [f"{stem}-*.{suffix}" for stem in stems for suffix in ("csv", "png", "pdf", "svg")]
        found = [file for pattern in patterns for file in self.path.glob(pattern)]
        spared = self.derived() if spare_own else []
        if found := [file for file in found if file.name not in spared]:
            raise InputError(f"{found[0]}: a result is already there.\n{REPLACE}")

    def publish(self, finished: Path) -> None:
        finished.stat()  # another run may have taken it, and its results must stay
        self.clear_derived()
        self.later_study.unlink(missing_ok=True)
        finished.replace(self.ensemble)
        with writing(self.path):
            sync_directory(self.path)  # before the parts go, or a power cut could leave neither

    def clear_derived(self) -> None:
        """So that no table or figure of an earlier analysis lies beside the new ones. The report goes first."""
        for name in reversed(self.derived()):
            (self.path / name).unlink(missing_ok=True)
        self._written = []

    def derived(self) -> list[str]:
        record = self.path / _RECORD
        names = record.read_text("utf-8", "replace").splitlines() if record.exists() else []
        return [name for name in names if name == Path(name).name and name.endswith(_SUFFIXES)]

    def write(self, stem: str, suffix: str, data: bytes) -> Path:
        stem = file_stem(stem, [name.removesuffix(suffix) for name in self._written if name.endswith(suffix)])
        self._written.append(stem + suffix)
        write_whole(self.path / _RECORD, "".join(f"{name}\n" for name in self._written).encode())
        write_whole(self.path / (stem + suffix), data)
        return self.path / (stem + suffix)


def file_stem(name: str, taken: Iterable[str]) -> str:
    stem, others = (
        re.sub(r'[/\\:*?"<>|]', "_", name).encode()[:200].decode(errors="ignore"),
        set(map(str.casefold, taken)),
    )
    while stem.casefold() in others:  # outputs I and i must not share a file where the file system ignores case
        stem += "_"
    return stem


def prepared(path: Path) -> Directory:
    try:
        path.mkdir(parents=True, exist_ok=True)
        fault = None if os.access(path, os.W_OK) else "permission denied"
    except OSError as error:
        fault = "it is a file" if path.is_file() else error.strerror
    if fault:
        raise InputError(f"{path}: cannot write results there: {fault}.\nChoose another directory.")
    return Directory(path)


@contextmanager
def claimed(path: Path) -> Iterator[Directory]:
    """Turns a second run away where the file system can lock. Without that, two runs only waste time.

    Locking libraries fall back on a lock file, which a killed run would leave in the way of its successor.
    """
    directory = prepared(path)
    with (path / ".odesweep-lock").open("ab") as lock:
        with suppress(ImportError, OSError):
            import fcntl

            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                remedy = "Wait for it, or choose another directory."
                raise InputError(f"{path}: another run is writing there.\n{remedy}") from None
            for scrap in path.glob(SCRAPS):
                scrap.unlink()
            for scratch in path.glob(f"{SCRATCH}*"):
                shutil.rmtree(scratch, ignore_errors=True)
        yield directory
