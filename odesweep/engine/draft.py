"""An HDF5 file that gets its name only once it is whole."""

import io
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py


class _Patient(io.FileIO):
    """A file that notes a failed write and carries on: HDF5 cannot close after one, and then crashes."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        while rest and not self.failure:
            try:
                rest = rest[super().write(rest) :]
            except OSError as error:
                self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0

    def check(self) -> None:
        if self.failure:
            raise self.failure


def draft_of(path: Path) -> Path:
    return path.with_name(f"{path.name}.partial")


@contextmanager
def drafted(path: Path) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """Gives the file, and a function that raises if a write has failed. The caller must be the only writer."""
    draft = draft_of(path)
    try:
        with _Patient(draft, "w+") as raw:
            # Tiles are written whole, so they need no cache.
            with h5py.File(raw, "w", track_order=True, rdcc_nbytes=0) as file:
                yield file, raw.check
            raw.check()
            os.fsync(raw.fileno())
        draft.replace(path)
    except OSError as error:
        if not error.errno:
            raise
        raise OSError(
            f"{path}: could not be written: {error.strerror}.\nFree some space, or write elsewhere."
        ) from None
    finally:
        draft.unlink(missing_ok=True)
