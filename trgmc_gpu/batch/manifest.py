"""`manifest.jsonl`: a record of each clip, which shards may write at the same time."""

from __future__ import annotations

import errno
import json
import os
import secrets
import sys
import time
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import IO

from ..errors import TrgmcWarning
from ..runtime.files import remove, write_text, writing
from .job import Record

_ABANDONED_SECONDS = 120.0  # several times the longest turn, which is rewriting a million lines
_POLL_SECONDS = 0.02  # about one turn on a network file system


class Manifest:
    def __init__(self, out: str) -> None:
        self.path = Path(out, "manifest.jsonl")
        self._lock = Lock(Path(out, ".manifest.lock"))

    def read(self, *, warn: bool = False) -> dict[str, Record]:
        """The latest record of each clip, by its input. A line that a kill tore is passed over."""
        latest, _, damaged = self._latest()
        if warn and damaged:
            cause = f"line {damaged[0]} is no record, so its clip may be missing; preprocess again to mend it"
            warnings.warn(f"{self.path}: {cause}", TrgmcWarning, stacklevel=1)
        return {clip: record for clip, (record, _) in latest.items()}

    def append(self, records: Iterable[Record]) -> None:
        text = "".join(json.dumps(record) + "\n" for record in records).encode()
        with self._locked(), open(self.path, "a+b") as file:
            if file.tell():
                file.seek(-1, os.SEEK_END)
                text = text if file.read(1) == b"\n" else b"\n" + text
            file.write(text)

    def compact(self) -> None:
        """Leave one line per clip."""
        with self._locked():
            latest, lines, _ = self._latest()
            if lines != len(latest):
                write_text(self.path, "".join(line + "\n" for _, line in latest.values()))

    def _latest(self) -> tuple[dict[str, tuple[Record, str]], int, list[int]]:
        """Each clip's record and its text; how many lines there are; and the numbers of those that are damaged."""
        latest, lines, damaged = {}, 0, []
        with suppress(FileNotFoundError), open(self.path, encoding="utf-8-sig", errors="replace") as file:
            for line in file:
                lines += 1
                try:
                    record = json.loads(line)
                    latest[record["input"]] = record, line.rstrip("\n")
                except (ValueError, KeyError, TypeError):
                    damaged += [lines] if line.strip() else []
        return latest, lines, damaged

    @contextmanager
    def _locked(self) -> Iterator[None]:
        with writing(self.path):
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with self._lock.held():
                yield


class Lock:
    """`flock` on `path`, or where that fails, a folder beside it that only one process can put in place."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._turns = path.with_suffix(".turns")
        self._warned = False

    @contextmanager
    def held(self) -> Iterator[None]:
        with open(self._path, "a") as file:
            locked = self._flock(file)
            # Once any machine has had to do without `flock`, all must use the folder to keep that one out.
            with nullcontext() if locked and not self._turns.exists() else _turn(self._turns):
                yield

    def _flock(self, file: IO[str]) -> bool:
        if sys.platform == "win32":
            return False
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX)
        except OSError as error:
            if not self._warned:
                self._warned = True
                remedy = f"runs take turns through the folder {self._turns.name} instead, which is slower"
                message = f"{self._path}: cannot be locked: {error.strerror or error}; {remedy}"
                warnings.warn(message, TrgmcWarning, stacklevel=1)
            return False
        return True


@contextmanager
def _turn(turns: Path) -> Iterator[None]:
    """Hold `turns/held`. A file in it names this turn, so that ending one turn can never end a later one."""
    name = secrets.token_hex(8)
    mine, held = turns / name, turns / "held"
    try:
        mine.mkdir(parents=True)
        (mine / name).touch()
        _wait_for_turn(mine, held)
        yield
    finally:
        remove(mine)
        _end_turn(held, name)


def _wait_for_turn(mine: Path, held: Path) -> None:
    """Renaming a folder is atomic, on NFS too, and fails while the target holds a file."""
    holders: list[str] = []
    since = time.monotonic()  # our own clock, since those of other machines may differ
    while True:
        try:
            mine.rename(held)
            return
        except OSError as error:
            if (held / mine.name).exists():  # NFS can report a failure for a rename that it repeated
                return
            if error.errno not in (errno.EEXIST, errno.ENOTEMPTY):
                raise
        try:
            present = os.listdir(held)
        except FileNotFoundError:
            continue
        if not present:
            _remove_if_empty(held)
        elif present != holders:
            holders, since = present, time.monotonic()
        elif time.monotonic() - since > _ABANDONED_SECONDS:
            _end_turn(held, holders[0])
            cause = f"held for {_ABANDONED_SECONDS:g} seconds, so it is taken to be left by a run that was killed"
            warnings.warn(f"{held}: {cause}", TrgmcWarning, stacklevel=1)
        time.sleep(_POLL_SECONDS)


def _end_turn(held: Path, name: str) -> None:
    (held / name).unlink(missing_ok=True)
    _remove_if_empty(held)


def _remove_if_empty(folder: Path) -> None:
    with suppress(OSError):  # the next turn has begun
        folder.rmdir()
