"""Streams of frames: reading ahead, writing behind, and sharing one among several readers. No torch is imported."""

from collections import deque
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from typing import Any, TypeVar

_WAITING_PIXELS = 16 << 20  # of the pictures that wait to be written, at a byte or two a pixel
_MIN_WAITING, _MAX_WAITING = 2, 32  # batches; with two, neither side waits while the other works on one

_Item = TypeVar("_Item")


@contextmanager
def read_ahead(items: Iterator[_Item], depth: int) -> Iterator[Iterator[_Item]]:
    """Advance an iterator in another thread, up to `depth` items beyond the next one. No item may be None."""

    def drain() -> Iterator[_Item]:
        while (item := pending.popleft().result()) is not None:
            pending.append(thread.submit(next, items, None))
            yield item

    with _one_thread() as thread:
        pending = deque(thread.submit(next, items, None) for _ in range(max(1, depth) + 1))
        yield drain()


@contextmanager
def write_behind(write: Callable[[_Item], object]) -> Iterator[Callable[[_Item, int], None]]:
    """Give a function that takes a batch and its number of pixels, and passes it to `write` in another thread.

    An error of `write` is raised by a later call, or as the block ends.
    """

    def put(item: _Item, pixels: int) -> None:
        room = min(max(_WAITING_PIXELS // pixels, _MIN_WAITING), _MAX_WAITING)
        while len(pending) > room or (pending and pending[0].done()):
            pending.popleft().result()
        pending.append(thread.submit(copy_context().run, write, item))

    pending: deque[Future[object]] = deque()
    with _one_thread() as thread:
        yield put
        while pending:
            pending.popleft().result()


@contextmanager
def _one_thread() -> Iterator[ThreadPoolExecutor]:
    thread = ThreadPoolExecutor(1, "trgmc_gpu")
    try:
        yield thread
    finally:
        thread.shutdown(cancel_futures=True)


class SharedStreams:
    """Computes each stream once for all the readers that ask for it before `close`. Later ones get their own.

    From then on, an item is freed once every reader has passed it. `itertools.tee` would hold dozens.
    """

    def __init__(self) -> None:
        self._heads: dict[Hashable, tuple[Iterator[Any], list[Any]]] | None = {}

    def get(self, key: Hashable, stream: Iterator[_Item]) -> Iterator[_Item]:
        """Return the first stream that was given under this key. It must be lazy, and no item may be None."""
        return stream if self._heads is None else _follow(*self._heads.setdefault(key, (stream, [])))

    def close(self) -> None:
        self._heads = None


def _follow(stream: Iterator[_Item], link: list[Any]) -> Iterator[_Item]:
    """Walk a linked list of items, which the reader that is furthest ahead extends."""
    while True:
        if not link:
            link += next(stream, None), []
        item, link = link
        if item is None:
            return
        yield item
