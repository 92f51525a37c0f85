"""Ways to write a file so that a kill or a full disk leaves nothing that looks whole and is not."""

import errno
import io
import os
import secrets
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

SCRAPS = ".odesweep-*.partial"  # what a kill can leave of `write_whole`
_PAGE = 4096


def write_at(file: io.FileIO, offset: int, data: Any) -> None:
    file.seek(offset)
    rest = memoryview(data).cast("B")
    while rest:
        rest = rest[io.FileIO.write(file, rest) :]


def write_whole(path: Path, data: bytes) -> None:
    temporary = path.with_name(SCRAPS.replace("*", secrets.token_hex(8)))
    with writing(path):
        try:
            temporary.write_bytes(data)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def sync_directory(path: Path) -> None:
    """Make its renames outlast a power cut. Windows cannot, and some file systems need not."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except PermissionError:
        return
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.EBADF):
            raise
    finally:
        os.close(descriptor)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Give the system's refusal a place and a remedy."""
    try:
        yield
    except OSError as error:
        if not error.errno or isinstance(error, FileNotFoundError):
            raise
        remedy = "Free some space or fix the cause. The same command then carries on."
        raise OSError(f"{path}: could not be written: {error.strerror}.\n{remedy}") from None


class SparseFile(io.RawIOBase):
    """A sparse file in memory, whose writes can be repeated on a real one."""

    def __init__(self) -> None:
        self._writes: list[tuple[int, bytes]] = []
        self._by_page: dict[int, list[tuple[int, bytes]]] = defaultdict(list)
        self._position = self._size = 0

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        return self._size

    def write(self, data: Any) -> int:
        self._writes.append(entry := (self._position, bytes(data)))
        for page in self._pass_over(len(entry[1])):
            self._by_page[page].append(entry)
        self._size = max(self._size, self._position)
        return len(entry[1])

    def readinto(self, buffer: Any) -> int:
        first, out = self._position, memoryview(buffer).cast("B")
        out[:] = bytes(len(out))
        for page in self._pass_over(len(out)):
            for offset, data in self._by_page[page]:
                low = max(first, offset, page * _PAGE)
                high = min(self._position, offset + len(data), (page + 1) * _PAGE)
                if low < high:
                    out[low - first : high - first] = data[low - offset : high - offset]
        return len(out)

    def _pass_over(self, length: int) -> range:
        self._position += length
        return range((self._position - length) // _PAGE, -(-self._position // _PAGE))

    @property
    def extents(self) -> list[tuple[int, int]]:
        """The offset and the length of each write."""
        return [(offset, len(data)) for offset, data in self._writes]

    def copy_onto(self, path: Path) -> None:
        with io.FileIO(path, "r+") as file:
            file.truncate(self._size)
            for offset, data in self._writes:
                write_at(file, offset, data)
            os.fsync(file.fileno())


class LateFailingFile(io.FileIO):
    """A file that notes a failed write and carries on: HDF5 cannot close after one, and then crashes."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            if not self.failure:
                write_at(self, self.tell(), data)
        except OSError as error:
            self.failure = error
        return memoryview(data).nbytes

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return 0

    def check(self) -> None:
        if self.failure:
            raise self.failure
