"""Reporting progress, and the time that each stage takes."""

from __future__ import annotations

import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar

Advance = Callable[[int], object]  # moves a progress report on by a count
OpenProgress = Callable[[str, int | None], AbstractContextManager[Advance]]  # from a label and the total, if known
heartbeat_listeners: list[Callable[[], None]] = []  # any thread may call them

_recorder: ContextVar[tuple[dict[str, float], Callable[[], object]] | None] = ContextVar("recorder", default=None)


@contextmanager
def progress_bar(label: str, total: int | None, shown: bool, unit: str = "frame") -> Iterator[Advance]:
    """Give a function that advances the bar by a count."""
    if not shown:
        yield lambda count: None
        return
    from tqdm import tqdm  # it starts a thread, which a DataLoader worker must not have

    pause, line = (
        (0.1, None) if sys.stderr.isatty() else (30, 0)
    )  # a log keeps every update, and has no lines to move in
    with tqdm(
        desc=label,
        total=total,
        unit=unit,
        leave=False,
        dynamic_ncols=True,
        smoothing=0.1,
        mininterval=pause,
        position=line,
    ) as bar:
        yield bar.update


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


def heartbeat() -> None:
    """Say that the work goes on. Every decoded frame and every batch does, so only a real hang is silent."""
    for listener in heartbeat_listeners:
        listener()


def no_progress(label: str, total: int | None) -> AbstractContextManager[Advance]:
    return progress_bar(label, total, shown=False)
