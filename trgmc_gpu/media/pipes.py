"""Pipes, which can be read only once and in order, as files."""

from __future__ import annotations

import os
import re
import select
import stat
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError, unreadable
from ..runtime.files import PathLike, writing

_CHUNK = 1 << 20  # bytes
_WRITER_WAIT = 1.0  # seconds for a new writer to open a named pipe that was read before
_OWN_FILES = "/proc/self/fd"
_drained: set[tuple[int, int, int]] = set()


def is_pipe(path: PathLike) -> bool:
    try:
        mode = os.stat(path).st_mode
    except OSError:  # opening it gives the cause
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)


class Spool(os.PathLike[str]):
    """A temporary copy of all that a pipe gives, gone with this object. It opens as the copy and prints as the pipe."""

    def __init__(self, pipe: Path) -> None:
        self._name = str(pipe)
        # A file without a name cannot be left behind, even by a kill. Only Linux can open one again.
        nameless = os.path.isdir(_OWN_FILES)
        with writing(f"{pipe}: its copy in {tempfile.gettempdir()}"):
            copy = (tempfile.TemporaryFile if nameless else tempfile.NamedTemporaryFile)(prefix="trgmc-")
            weakref.finalize(self, copy.close)
            copy.writelines(_chunks(pipe))
            copy.flush()
        self._path = f"{_OWN_FILES}/{copy.fileno()}" if nameless else copy.name
        if not copy.tell():
            raise _used_up(pipe)

    def __fspath__(self) -> str:
        return self._path

    def __str__(self) -> str:
        return self._name


def _chunks(pipe: Path) -> Iterator[bytes]:
    try:
        with open(_descriptor(pipe), "rb", buffering=0) as file:
            while (chunk := file.read(_CHUNK)) != b"":
                if chunk is None:  # there is a writer, but no data yet
                    select.select([file], [], [])
                else:
                    yield chunk
            _drained.add(_identity(os.fstat(file.fileno())))
    except OSError as error:
        raise unreadable(pipe, error) from None


def _descriptor(pipe: Path) -> int:
    # Opening an inherited pipe anew would wait for a writer that may have finished.
    if inherited := re.fullmatch(r"/dev/stdin|/(?:dev|proc/self)/fd/([0-9]+)", str(pipe)):
        return os.dup(int(inherited[1] or 0))
    status = pipe.stat()
    if not stat.S_ISFIFO(status.st_mode) or _identity(status) not in _drained:
        return os.open(pipe, os.O_RDONLY)
    descriptor = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    select.select([descriptor], [], [], _WRITER_WAIT)
    return descriptor


def _identity(status: os.stat_result) -> tuple[int, int, int]:
    """The time tells a new pipe from a deleted one whose inode it has."""
    return status.st_dev, status.st_ino, status.st_mtime_ns


def _used_up(pipe: Path) -> InputError:
    return InputError(f"{pipe}: the pipe is empty or was already read; to use it twice, save it to a file first")
