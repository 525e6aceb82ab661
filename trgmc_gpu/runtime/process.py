"""The cores and the memory that this process may use, and its start-up. Nothing here imports torch."""

import gc
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")
_WORKER_BYTES = 2 << 30  # of the host's memory: torch with CUDA's libraries, or the pictures of a 1080p clip

_SWITCH_SECONDS = 0.0002  # a decoder needs Python's lock a few times a frame, and by default waits long for each
_MALLOC_THRESHOLD_BYTES = 31 << 20  # just under the largest block that glibc will agree to keep


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):  # there is no such file, or it says "max"
        quota, period = map(int, (_CGROUP / "cpu.max").read_text().split())
        cores = min(cores, math.ceil(quota / period))
    return cores


def most_workers(cores: int) -> int:
    """Return how many worker processes fit on this many cores, and in their share of the memory."""
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else math.inf
    with suppress(OSError, ValueError):
        memory = min(memory, int((_CGROUP / "memory.max").read_text()))
    return max(1, int(min(cores, memory * cores / usable_cores() / _WORKER_BYTES)))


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
