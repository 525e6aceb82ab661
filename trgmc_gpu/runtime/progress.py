"""Reporting progress, to a person and to the process that watches for a hang."""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

Advance = Callable[[int], object]  # moves a progress report on by a count
OpenProgress = Callable[[str, int | None], AbstractContextManager[Advance]]  # from a label and the total, if known
heartbeat_listeners: list[Callable[[], None]] = []  # any thread may call them


@contextmanager
def progress_bar(label: str, total: int | None, shown: bool, unit: str = "frame") -> Iterator[Advance]:
    """Give a function that advances the bar by a count."""
    if not shown:
        yield lambda count: None
        return
    from tqdm import tqdm  # it starts a thread, which a DataLoader worker must not have

    # A log keeps every update, and has no lines to move in.
    pace: dict[str, Any] = {"mininterval": 0.1} if sys.stderr.isatty() else {"mininterval": 30, "position": 0}
    with tqdm(desc=label, total=total, unit=unit, leave=False, dynamic_ncols=True, smoothing=0.1, **pace) as bar:
        yield bar.update


def heartbeat() -> None:
    """Say that the work goes on. Every decoded frame and every batch does, so only a real hang is silent."""
    for listener in heartbeat_listeners:
        listener()


def no_progress(label: str, total: int | None) -> AbstractContextManager[Advance]:
    return progress_bar(label, total, shown=False)
