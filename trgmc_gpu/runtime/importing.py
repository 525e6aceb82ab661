"""Importing torch quickly, in a process of our own."""

from __future__ import annotations

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_SWITCH_SECONDS = 0.0002  # a decoder needs Python's lock a few times a frame, and by default waits 5 ms for each


@contextmanager
def importing_torch() -> Iterator[None]:
    """Its million objects live as long as the process, so the collector need not search them, now or at the exit."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_SECONDS)
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        sys.setswitchinterval(interval)
