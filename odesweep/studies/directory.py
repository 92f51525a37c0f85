"""A study's output directory: one writer at a time, and nothing of the user's is lost."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import filelock

from odesweep.engine.store import FILE_NAME
from odesweep.errors import InputError

REPORT = "report", ".html"
# Lists the files derived from the ensemble, which a later analysis may remove.
_RECORD = ".odesweep-files"


class Directory:
    def __init__(self, path: Path) -> None:
        self.path, self.ensemble = path, path / FILE_NAME
        self._written: list[str] = []

    def refuse_results(self, stems: list[str], spare_own: bool = False) -> None:
        """Refuse a directory with an ensemble, a report, or a file named as these analyses name theirs.

        A new analysis may find the ensemble there, and the files of the last analysis.
        """
        patterns = [FILE_NAME, "".join(REPORT), *(f"{stem}.csv" for stem in stems)]
        patterns += [f"{stem}-*.{suffix}" for stem in stems for suffix in ("csv", "png", "pdf")]
        spared = {FILE_NAME, *self._derived()} if spare_own else set()
        if found := [file for pattern in patterns for file in self.path.glob(pattern) if file.name not in spared]:
            raise InputError(
                f"{found[0]}: a result is already there.\n"
                "Choose another directory, or replace it with --overwrite (overwrite=True in Python)."
            )

    def clear_derived(self) -> None:
        """So that no table or figure of an earlier analysis lies beside the new ones."""
        for name in self._derived():
            (self.path / name).unlink(missing_ok=True)
        self._written = []

    def _derived(self) -> list[str]:
        record = self.path / _RECORD
        names = record.read_text("utf-8", "replace").splitlines() if record.exists() else []
        return [name for name in names if name == Path(name).name and name.endswith((".csv", ".png", ".pdf", ".html"))]

    def new_file(self, stem: str, suffix: str) -> Path:
        stem = stem.encode()[:200].decode(errors="ignore")
        # Outputs I and i must not share a file where the file system ignores case.
        while (stem + suffix).casefold() in map(str.casefold, self._written):
            stem += "_"
        self._written.append(stem + suffix)
        (self.path / _RECORD).write_text("".join(f"{name}\n" for name in self._written), "utf-8")
        return self.path / (stem + suffix)


@contextmanager
def claimed(path: Path) -> Iterator[Directory]:
    lock = filelock.FileLock(path / ".odesweep-lock")
    try:
        path.mkdir(parents=True, exist_ok=True)
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"{path}: another run is writing there.\nWait for it, or choose another directory.") from None
    except OSError as error:
        problem = "it is a file" if path.is_file() else error.strerror
        raise InputError(f"{path}: cannot write results there: {problem}.\nChoose another directory.") from None
    try:
        yield Directory(path)
    finally:
        lock.release()
