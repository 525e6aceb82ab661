"""The cores, the memory and the forms of the kernels that this process has. Nothing here imports torch."""

import gc
import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from ..errors import InputError, check_choice

_CGROUP = Path("/sys/fs/cgroup")
_WORKER_BYTES = 2 << 30  # of the host's memory: torch with CUDA's libraries, or the pictures of a 1080p clip

_SWITCH_SECONDS = 0.0002  # a decoder needs Python's lock a few times a frame, and by default waits long for each
_MALLOC_THRESHOLD_BYTES = 31 << 20  # just under the largest block that glibc will agree to keep

_VARIABLE = "TRGMC_KERNELS"
_BASELINE, _AVX2 = "_trgmc_kernels", "_trgmc_kernels_avx2"
_INTERFACE = 4  # as in `binding.cpp`; both rise when a kernel changes, so that a stale build is not used
_HOW_TO_BUILD = "install a C++ compiler (GCC 12 or Clang 14, or newer), and then install trgmc_gpu again"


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


@cache
def compiled_kernels() -> ModuleType | None:
    """The fastest build that this processor can run, or None if the torch forms are to be used."""
    choice = kernel_choice()
    if choice == "torch":
        return None
    try:
        return builds()[-1]
    except ImportError as error:
        if choice == "compiled":
            raise InputError(f"{_VARIABLE}=compiled, but they cannot be loaded ({error}); {_HOW_TO_BUILD}") from None
        return None


def builds() -> list[ModuleType]:
    """All that this processor can run, the fastest last."""
    baseline = import_module(_BASELINE)
    if baseline.INTERFACE != _INTERFACE:
        raise ImportError(f"{baseline.__file__} was built from another version")
    return [baseline, import_module(_AVX2)] if baseline.can_run_avx2() else [baseline]


def describe_kernels() -> str:
    has_triton = kernel_choice() != "torch" and find_spec("triton") is not None
    if kernel_choice() == "triton" and not has_triton:
        raise InputError(f"{_VARIABLE}=triton, but Triton is not installed")
    if kernel_choice() == "triton" and is_triton_interpreted():
        return f"{_describe_cpu_kernels()}; Triton kernels, interpreted"
    return _describe_cpu_kernels() + ("; Triton kernels for CUDA" if has_triton else "")


def _describe_cpu_kernels() -> str:
    module = compiled_kernels()
    if module is not None:
        return "compiled kernels, AVX2" if module.__name__ == _AVX2 else "compiled kernels"
    return f"torch kernels, as {_VARIABLE} asks" if kernel_choice() == "torch" else "torch kernels; none are compiled"


def advice_on_speed() -> str | None:
    """For a user who has the torch forms without having asked for them."""
    if compiled_kernels() is not None or kernel_choice() == "torch":
        return None
    return f"the CPU kernels are not compiled. To run over twice as fast on the CPU, {_HOW_TO_BUILD}"


def kernel_choice() -> str:
    choice = os.environ.get(_VARIABLE, "").strip().lower() or "auto"
    check_choice(_VARIABLE, choice, ("auto", "compiled", "torch", "triton"))
    return choice


def is_triton_interpreted() -> bool:
    """Read Triton's own switch as Triton does, which is slow to import."""
    return os.environ.get("TRITON_INTERPRET", "").lower() in ("1", "true", "on", "yes", "y")
