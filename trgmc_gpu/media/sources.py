"""Opening any source as a clip. A pipe can be read only once, so it is copied to a file first."""

from __future__ import annotations

import os
import re
import select
import stat
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..errors import InputError, unreadable
from ..runtime.files import PathLike, writing
from .clip import Clip, check_fps
from .names import stack_format

_CHUNK = 1 << 20  # bytes
_WRITER_WAIT = 1.0  # seconds for a new writer to open a named pipe that was read before
_OWN_FILES = "/proc/self/fd"
_drained: set[tuple[int, int, int]] = set()

_DESCRIPTOR = re.compile(r"/dev/stdin|(/dev|/proc/self|/proc/thread-self)/fd/[0-9]+")
_MAX_LINKS = 40  # in a chain; Linux follows no more


def open_clip(source: Any, *, layout: str | None = None, fps: float | None = None, channel: int | None = None) -> Clip:
    if isinstance(source, Clip):
        return source
    check_fps(fps)
    if not isinstance(source, str | os.PathLike):
        from .memory import FramesInMemory

        _refuse_channel("the frames", channel)
        return FramesInMemory(source, layout, fps)
    if not os.fspath(source) or "\0" in os.fsdecode(source):
        raise InputError(f"{source!r} is not a path")
    path = Spool(Path(source)) if is_pipe(source) else Path(source)
    # FFmpeg plays animated PNG, but reads only the first page of a TIFF, and not every animated WebP.
    kind = stack_format(path)
    if kind == "TIFF":
        from .tiff import TiffStack

        return TiffStack(path, fps, channel)
    _refuse_channel(source, channel)
    if os.path.isdir(source):
        from .images import ImageFolder

        return ImageFolder(Path(source), fps)
    if kind == "WEBP":
        from .images import Animation

        return Animation(path, fps)
    from .video import VideoFile

    return VideoFile(path, fps)


def _refuse_channel(name: object, channel: int | None) -> None:
    if channel is not None:
        raise InputError(f"{name}: a channel can be chosen only in a TIFF stack")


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


def names_descriptor(path: str) -> bool:
    """Whether this absolute path means another file in each process, as `/dev/stdin` does."""
    return path.startswith(("/dev/", "/proc/")) and _DESCRIPTOR.fullmatch(path) is not None


def leads_to_descriptor(path: str) -> bool:
    """`names_descriptor`, through any links."""
    for _ in range(_MAX_LINKS):
        if names_descriptor(path):
            return True
        try:
            target = os.readlink(path)
        except OSError:  # not a link
            return False
        path = os.path.normpath(os.path.join(os.path.dirname(path), target))
    return False


def is_pipe_mode(mode: int) -> bool:
    """Whether a file with this `st_mode` gives its bytes only once."""
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode) or stat.S_ISCHR(mode)


def is_read_once(path: str) -> bool:
    """Wider than `is_pipe`: a character device is not copied, but cannot be read twice either."""
    try:
        return is_pipe_mode(os.stat(path).st_mode)
    except OSError:  # opening it will give the cause
        return False
