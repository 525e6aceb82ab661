"""Which forms of the kernels are installed and wanted. Nothing here imports torch, so that `--version` is quick."""

import os
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType

from ..errors import InputError, check_choice

_VARIABLE = "TRGMC_KERNELS"
_BASELINE, _AVX2 = "_trgmc_kernels", "_trgmc_kernels_avx2"
_INTERFACE = 2  # as in `binding.cpp`; both rise when a kernel changes, so that a stale build is not used
_HOW_TO_BUILD = "install a C++ compiler (GCC 12 or Clang 14, or newer), and then install trgmc_gpu again"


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
