"""Opening any source as a clip. What is read only once, as a pipe is, is copied to a nameless file first."""

import os
import select
import stat
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError, InputTypeError, unreadable
from ..runtime.files import PathLike, writing
from .clip import Clip, check_fps
from .names import DESCRIPTOR, is_pipe, stack_format

_CHUNK = 1 << 20  # bytes
_WRITER_WAIT = 1.0  # seconds for a new writer to open a named pipe that was read before
_OWN_FILES = "/proc/self/fd"
_drained: set[tuple[int, int, int]] = set()


def open_clip(source: Any, *, layout: str | None = None, fps: float | None = None, channel: int | None = None) -> Clip:
    if isinstance(source, Clip):
        return source
    check_fps(fps)
    if is_encoded_data(source):
        source = Spool.of_data(source)
    if not isinstance(source, str | os.PathLike):
        from .memory import FramesInMemory

        _refuse_channel("the frames", channel)
        return FramesInMemory(source, layout, fps)
    if not os.fspath(source) or "\0" in os.fsdecode(source):
        raise InputError(f"{source!r} is not a path")
    path: PathLike = source
    if not isinstance(source, Spool):
        path = Spool(str(Path(source)), _chunks(Path(source))) if is_pipe(source) else Path(source)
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


def is_encoded_data(source: object) -> bool:
    return isinstance(source, bytes | bytearray) or hasattr(source, "readable")


def _refuse_channel(name: object, channel: int | None) -> None:
    if channel is not None:
        raise InputError(f"{name}: a channel can be chosen only in a TIFF stack")


class Spool(os.PathLike[str]):
    """A temporary copy of some chunks, gone with this object. It opens as the copy, and prints as their `name`."""

    def __init__(self, name: str, chunks: Iterable[bytes], *, in_memory: bool = False) -> None:
        self._name = name
        # A file without a name cannot be left behind, even by a kill. Only Linux can open one again.
        nameless = os.path.isdir(_OWN_FILES)
        copy: Any
        with writing(f"{name}: its copy in {tempfile.gettempdir()}"):
            if in_memory and nameless and hasattr(os, "memfd_create"):
                copy = os.fdopen(os.memfd_create("trgmc"), "wb")
            else:
                copy = (tempfile.TemporaryFile if nameless else tempfile.NamedTemporaryFile)(prefix="trgmc-")
            weakref.finalize(self, copy.close)
            copy.writelines(chunks)
            copy.flush()
        self._path = f"{_OWN_FILES}/{copy.fileno()}" if nameless else copy.name

    @classmethod
    def of_data(cls, data: Any, name: str | None = None) -> "Spool":
        """Copy bytes, or a binary file object from its start."""
        if isinstance(data, bytes | bytearray):
            return cls(name or "the bytes", [bytes(data)], in_memory=True)
        name = own if isinstance(own := getattr(data, "name", None), str) else "the file object"
        if getattr(data, "closed", False) or not data.readable() or not isinstance(data.read(0), bytes):
            raise InputTypeError(f"{name}: must be open for reading in binary mode, as with open(path, 'rb')")
        with suppress(AttributeError, OSError):  # a stream is read from where it is
            data.seek(0)
        return cls(name, iter(lambda: data.read(_CHUNK), b""))

    def __fspath__(self) -> str:
        return self._path

    def __str__(self) -> str:
        return self._name


def _chunks(pipe: Path) -> Iterator[bytes]:
    is_empty = True
    try:
        with open(_descriptor(pipe), "rb", buffering=0) as file:
            while (chunk := file.read(_CHUNK)) != b"":
                if chunk is None:  # there is a writer, but no data yet
                    select.select([file], [], [])
                else:
                    is_empty = False
                    yield chunk
            _drained.add(_identity(os.fstat(file.fileno())))
    except OSError as error:
        raise unreadable(pipe, error) from None
    if is_empty:
        raise InputError(f"{pipe}: the pipe is empty or was already read; to use it twice, save it to a file first")


def _descriptor(pipe: Path) -> int:
    # Opening an inherited pipe anew would wait for a writer that may have finished.
    if inherited := DESCRIPTOR.fullmatch(str(pipe)):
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
