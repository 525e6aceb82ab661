"""Writing in a thread of its own, while the caller draws what comes next."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Iterator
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
