"""Importing torch quickly, and setting up its memory. Both change the whole process, so it must be our own."""

from __future__ import annotations

import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_SWITCH_SECONDS = 0.0002  # a decoder needs Python's lock a few times a frame, and by default waits long for each
_MALLOC_THRESHOLD_BYTES = 31 << 20  # just under the largest block that glibc will agree to keep


@contextmanager
def importing_torch() -> Iterator[None]:
    """Its million objects live as long as the process, so the collector need not search them, now or at the exit."""
    _spare_page_faults()
    interval = sys.getswitchinterval()
    sys.setswitchinterval(_SWITCH_SECONDS)
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        sys.setswitchinterval(interval)


def _spare_page_faults() -> None:
    """glibc keeps freed blocks up to the largest that it has seen. For larger ones, torch can ask for huge pages."""
    bytes(_MALLOC_THRESHOLD_BYTES)
    if sys.platform == "linux" and os.path.exists("/sys/kernel/mm/transparent_hugepage"):
        os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
