"""Finished draws on disk, before there is an ensemble file.

Each process writes a part of its own: a folder with a data file and a ledger. A line of the ledger says
which draws lie where in the data, and gives their checksum. Nothing counts unless both checksums hold,
so no lock is needed, and no order of writes or moment of a kill can pass off bad data as good.
"""

from __future__ import annotations

import io
import json
import os
import re
import secrets
import shutil
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from xxhash import xxh3_64_hexdigest as checksum

from odesweep.engine.machine.safe_writes import write_at
from odesweep.engine.storage.file_layout import Bytes, Extents, FileOffsets
from odesweep.engine.study.fingerprint import StudyText
from odesweep.errors import InputError

FOLDER = "parts"
MOST_SHARDS = 100_000
# Flushing starts after this much, beside the solving, so that little is left to wait for at the end.
FLUSH_BYTES = 2**24
# Raise it when `FileLayout.pack` or the ledger changes.
LEDGER_VERSION = 1

_NAME = re.compile(r"shard-(\d+)-of-([1-9]\d*)\.([0-9a-f]{12})\.[0-9a-f]+")


class Shard(NamedTuple):
    number: int
    of: int

    @classmethod
    def parse(cls, text: str) -> Shard:
        match = re.fullmatch(r"\s*([0-9]{1,9})\s*/\s*([0-9]{1,9})\s*", text)
        if not match or not int(match[1]) < int(match[2]) <= MOST_SHARDS:
            remedy = f"Give I/N with I from 0 to N - 1, as in 0/8 to 7/8. N is at most {MOST_SHARDS:,}."
            raise InputError(f"--shard: {text[:40]!r} is not a shard.\n{remedy}")
        return cls(int(match[1]), int(match[2]))

    def draws(self, total: int) -> range:
        return range(total * self.number // self.of, total * (self.number + 1) // self.of)


WHOLE = Shard(0, 1)


class PackedChunk(NamedTuple):
    """A solved chunk, packed."""

    draws: range
    data: Bytes
    checksum: str
    maker: tuple[str, str]  # the CPU type, and the versions of what computed it
    seconds: float = 0.0
    written_on: str = ""  # the host, if its solver has put it in its places. The data are then only the status.

    @property
    def status(self) -> Bytes:
        return self.data[-len(self.draws) :]


class InTurn(NamedTuple):
    """The places of a shard's draws, in a part that is no ensemble file: each chunk is whole, in the order of draws."""

    first: int
    bytes_a_draw: int
    digest: None = None

    def __call__(self, chunk: range) -> Extents:
        return [((chunk.start - self.first) * self.bytes_a_draw, len(chunk) * self.bytes_a_draw)]


Places = FileOffsets | InTurn


def write_packed(file: io.FileIO, packed: PackedChunk, extents: Extents) -> None:
    rest = packed.data
    for offset, length in extents:
        write_at(file, offset, rest[:length])
        rest = rest[length:]


class Entry(NamedTuple):
    checkpoint: Checkpoint
    draws: range
    checksum: str
    maker: tuple[str, str]
    extents: Extents

    def read(self) -> PackedChunk | None:
        """None if the data are cut short or changed."""
        data = np.zeros(sum(length for _, length in self.extents), np.uint8)
        rest = data
        try:
            with self.checkpoint.data.open("rb") as file:
                for offset, length in self.extents:
                    file.seek(offset)
                    if file.readinto(rest[:length].data) < length:
                        return None
                    rest = rest[length:]
        except FileNotFoundError:
            return None
        return (
            PackedChunk(self.draws, data, self.checksum, self.maker) if checksum(data.data) == self.checksum else None
        )


class Checkpoint:
    """Its name gives the shard and a digest of the study, so that a shard need not open the others' files."""

    def __init__(self, path: Path) -> None:
        self.path, self.data, self.ledger = path, path / "draws", path / "ledger"
        match = _NAME.fullmatch(path.name)
        assert match
        self.shard, self.digest = Shard(int(match[1]), int(match[2])), match[3]

    @classmethod
    def new(cls, directory: Path, shard: Shard, study_text: StudyText) -> Checkpoint:
        name = f"shard-{shard.number}-of-{shard.of}.{study_text.digest()}.{secrets.token_hex(4)}"
        return cls(directory / FOLDER / name)

    @cached_property
    def _lines(self) -> list[dict[str, Any]]:
        try:
            lines = [line.partition(b" ") for line in self.ledger.read_bytes().split(b"\n")]
        except FileNotFoundError:
            return []
        return [json.loads(text) for stated, _, text in lines if stated == checksum(text).encode()]

    @cached_property
    def header(self) -> dict[str, Any]:
        """That of the last run to write here. Empty if it is lost."""
        header: dict[str, Any] = next((line for line in reversed(self._lines) if "version" in line), {})
        if header.get("version", LEDGER_VERSION) != LEDGER_VERSION:
            raise InputError(f"{self.path}: another release of odesweep began this.\nFinish with that, or delete it.")
        return header

    @property
    def study_text(self) -> StudyText:
        return StudyText(*self.header["recipe"])

    @cached_property
    def entries(self) -> list[Entry]:
        return [
            Entry(self, range(*line["draws"]), line["checksum"], tuple(line["maker"]), line["extents"])
            for line in self._lines
            if self.header and "draws" in line
        ]

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    @contextmanager
    def writer(
        self, study_text: StudyText, places: Places, replaces: Sequence[str] = (), adds: bool = False
    ) -> Iterator[Callable[[PackedChunk], None]]:
        """Gives a function that saves a piece in its places.

        `replaces` names other studies' parts, which are to go. `adds` tells that it only adds to a finished ensemble.
        """
        self.path.mkdir(parents=True, exist_ok=True)
        self.data.touch()
        with io.FileIO(self.data, "r+") as data, io.FileIO(self.ledger, "a") as ledger, ThreadPoolExecutor(1) as disk:
            flushing, unflushed = disk.submit(lambda: None), 0

            def enter(**fields: Any) -> None:
                text = json.dumps(fields, separators=(",", ":")).encode()
                # The break comes first, to close a line that a kill cut short.
                write_at(ledger, 0, b"\n%b %b" % (checksum(text).encode(), text))

            def save(packed: PackedChunk) -> None:
                nonlocal flushing, unflushed
                extents = places(packed.draws)
                if not packed.written_on:
                    write_packed(data, packed, extents)
                span = packed.draws.start, packed.draws.stop
                enter(draws=span, checksum=packed.checksum, maker=packed.maker, extents=extents)
                if (unflushed := unflushed + sum(length for _, length in extents)) >= FLUSH_BYTES and flushing.done():
                    flushing.result()  # the system reports a failed write only once
                    flushing, unflushed = disk.submit(os.fsync, data.fileno()), 0

            facts = {"replaces": replaces, "adds": adds}
            enter(version=LEDGER_VERSION, recipe=study_text, places=places.digest, began=time.time(), **facts)
            yield save
            flushing.result()
            for file in data, ledger:
                os.fsync(file.fileno())


def checkpoints_in(directory: Path) -> list[Checkpoint]:
    return [Checkpoint(path) for path in sorted((directory / FOLDER).glob("shard-*")) if _NAME.fullmatch(path.name)]


def current(checkpoints: Sequence[Checkpoint]) -> list[Checkpoint]:
    """Without those that a later run with --overwrite is replacing. They stay on disk until its results are whole."""
    replaced = set[str]()
    for checkpoint in sorted(checkpoints, key=lambda each: -each.header.get("began", 0)):
        if checkpoint.path.name not in replaced:
            replaced.update(checkpoint.header.get("replaces", ()))
    return [each for each in checkpoints if each.path.name not in replaced]
