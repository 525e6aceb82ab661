"""Reading ahead and writing behind, each in a thread of its own. Nothing here imports torch."""

from __future__ import annotations

import queue
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from contextvars import copy_context
from typing import Generic, TypeVar

_WAITING_PIXELS = 16 << 20  # of the pictures in the queue, at a byte or two a pixel
_MIN_WAITING, _MAX_WAITING = 2, 32  # batches; with two, neither side waits while the other works on one
_Item = TypeVar("_Item")


class _Abandoned(BaseException):
    """Unwinds a writer whose caller has failed."""


class WriteBehind(Generic[_Item]):
    """Runs `write` in a thread, on the items given to `put`. Use it in a `with` block.

    An error of `write` is raised by the next `put`, or as the block ends. If the block fails, so does the iterator
    that `write` reads, which lets it clean up. Either way, the thread has ended once the block has.
    """

    def __init__(self, write: Callable[[Iterator[_Item]], object]) -> None:
        self._waiting: deque[_Item] = deque()
        self._changed = threading.Condition()
        self._is_closed = self._is_abandoned = self._has_ended = False
        self._error: BaseException | None = None
        self._thread = threading.Thread(target=copy_context().run, args=(self._run, write), daemon=True)

    def __enter__(self) -> WriteBehind[_Item]:
        self._thread.start()
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        try:
            self._close(abandon=failure is not None)
        except BaseException:  # Ctrl-C, while the last items were written
            self._close(abandon=True)
            raise
        if failure is None and self._error is not None:
            raise self._error

    def put(self, item: _Item, pixels: int) -> None:
        """Queue a batch of this many `pixels`, once there is room."""
        room = min(max(_WAITING_PIXELS // pixels, _MIN_WAITING), _MAX_WAITING)
        with self._changed:
            self._changed.wait_for(lambda: len(self._waiting) < room or self._has_ended)
            if self._error is not None:
                raise self._error
            self._waiting.append(item)
            self._changed.notify_all()

    def _close(self, *, abandon: bool) -> None:
        with self._changed:
            self._is_closed, self._is_abandoned = True, abandon
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._has_ended)  # an interrupted `join` cannot be repeated
        self._thread.join()

    def _run(self, write: Callable[[Iterator[_Item]], object]) -> None:
        try:
            write(self._items())
        except BaseException as error:
            self._error = error
        with self._changed:
            self._has_ended = True
            self._changed.notify_all()

    def _items(self) -> Iterator[_Item]:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting or self._is_closed)
                if self._is_abandoned:
                    raise _Abandoned
                if not self._waiting:
                    return
                item = self._waiting.popleft()
                self._changed.notify_all()
            yield item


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
