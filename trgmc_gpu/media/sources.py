"""Opening any source, and reading it ahead of its use."""

from __future__ import annotations

import os
import queue
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

from ..errors import InputError
from .clip import Clip, check_fps
from .names import stack_format
from .pipes import Spool, is_pipe

_Item = TypeVar("_Item")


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
        from .stacks_animation import Animation

        return Animation(path, fps)
    from .video import VideoFile

    return VideoFile(path, fps)


def _refuse_channel(name: object, channel: int | None) -> None:
    if channel is not None:
        raise InputError(f"{name}: a channel can be chosen only in a TIFF stack")


class ReadAhead(Generic[_Item]):
    """Runs an iterator in a thread, at most `depth` items ahead. Use it in a `with` block."""

    def __init__(self, items: Iterator[_Item], depth: int) -> None:
        self._queue: queue.Queue[tuple[_Item] | BaseException | None] = queue.Queue(max(1, depth))
        self._stop = threading.Event()
        self._thread = threading.Thread(target=self._fill, args=(items,), daemon=True)

    def __enter__(self) -> Iterator[_Item]:
        self._thread.start()
        return self._drain()

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        with suppress(queue.Empty):
            self._queue.get_nowait()  # frees the thread if it waits for room
        self._thread.join(timeout=10)

    def _fill(self, items: Iterator[_Item]) -> None:
        ending = None
        try:
            for item in items:
                self._queue.put((item,))
                if self._stop.is_set():
                    return
        except BaseException as error:
            ending = error
        if not self._stop.is_set():
            self._queue.put(ending)

    def _drain(self) -> Iterator[_Item]:
        while (entry := self._queue.get()) is not None:
            if isinstance(entry, BaseException):
                raise entry
            yield entry[0]
