"""Finding the compiled CPU kernels. Nothing here imports torch, so that `--version` is quick."""

from __future__ import annotations

import os
from functools import cache
from importlib import import_module
from types import ModuleType

from ..errors import InputError, check_choice

_VARIABLE = "TRGMC_KERNELS"
_BASELINE, _AVX2 = "_trgmc_kernels", "_trgmc_kernels_avx2"
_INTERFACE = 2  # as in `binding.cpp`; both rise when a kernel changes, so that a stale build is not used
_HOW_TO_BUILD = "install a C++ compiler (GCC 12 or Clang 14, or newer), and then install trgmc_gpu again"


@cache
def compiled_kernels() -> ModuleType | None:
    """The fastest build that this processor can run, or None if the torch forms are to be used."""
    choice = _choice()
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
    module = compiled_kernels()
    if module is not None:
        return "compiled kernels, AVX2" if module.__name__ == _AVX2 else "compiled kernels"
    return f"torch kernels, as {_VARIABLE} asks" if _choice() == "torch" else "torch kernels; none are compiled"


def advice_on_speed() -> str | None:
    """For a user who has the torch forms without having asked for them."""
    if compiled_kernels() is not None or _choice() == "torch":
        return None
    return f"the CPU kernels are not compiled. To run over twice as fast on the CPU, {_HOW_TO_BUILD}"


def _choice() -> str:
    choice = os.environ.get(_VARIABLE, "").strip().lower() or "auto"
    check_choice(_VARIABLE, choice, ("auto", "compiled", "torch"))
    return choice
