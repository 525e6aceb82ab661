"""Progress bars on standard error."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

Advance = Callable[[int], object]  # moves a progress report on by a count
OpenProgress = Callable[[str, int | None], AbstractContextManager[Advance]]  # from a label and the total, if known


@contextmanager
def progress_bar(label: str, total: int | None, shown: bool, unit: str = "frame") -> Iterator[Advance]:
    """Give a function that advances the bar by a count."""
    if not shown:
        yield lambda count: None
        return
    from tqdm import tqdm  # it starts a thread, which a DataLoader worker must not have

    pause = 0.1 if sys.stderr.isatty() else 30  # seconds; a log keeps every line
    with tqdm(
        desc=label, total=total, unit=unit, leave=False, dynamic_ncols=True, smoothing=0.1, mininterval=pause
    ) as bar:
        yield bar.update
