"""Time per stage, for the benchmark. Outside `recording`, a stage costs one look-up."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_recorder: ContextVar[tuple[dict[str, float], Callable[[], object]] | None] = ContextVar("recorder", default=None)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Use it as a decorator. A stage inside another counts for the outer one."""
    recorder = _recorder.get()
    if recorder is None:
        yield
        return
    (seconds, wait), token = recorder, _recorder.set(None)
    wait()
    start = time.perf_counter()
    try:
        yield
    finally:
        wait()
        seconds[name] += time.perf_counter() - start
        _recorder.reset(token)


@contextmanager
def recording(wait: Callable[[], object]) -> Iterator[dict[str, float]]:
    """Give the seconds spent in each stage; `wait` lets the device finish its work."""
    seconds: dict[str, float] = defaultdict(float)
    token = _recorder.set((seconds, wait))
    try:
        yield seconds
    finally:
        _recorder.reset(token)
