"""The table of kernels, and the choice of a form for each call."""

import warnings
from collections.abc import Callable
from functools import wraps
from importlib import import_module
from importlib.util import find_spec
from typing import Any, NamedTuple, ParamSpec, TypeVar

import torch

from ..errors import InputError, TrgmcWarning
from ..runtime.devices import is_out_of_memory
from ..runtime.machine import compiled_kernels, is_triton_interpreted, kernel_choice
from ..runtime.threads import exact_arithmetic
from . import cpu

_COMPILED_TYPES = (torch.uint8, torch.float32)
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class Forms(NamedTuple):
    reference: Callable[..., Any]
    compiled: Callable[..., Any] | None  # None for one that is compiled only as a step of a larger kernel
    has_triton: bool  # under the same name in `kernels.triton`, which is imported only for a device that uses it


TABLE: dict[str, Forms] = {}
_trusted: dict[torch.device, dict[str, Callable[..., Any]]] = {}


def kernel(
    reference: Callable[_Arguments, _Result], *, triton: bool = False, compiled: bool = True
) -> Callable[_Arguments, _Result]:
    """Enter a kernel in the table. The device and the type of its first tensor pick the form."""
    name = reference.__name__
    forms = TABLE[name] = Forms(reference, cpu.form_of(reference) if compiled else None, triton)

    @wraps(reference)
    def dispatch(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        first: Any = arguments[0][0] if isinstance(arguments[0], tuple) else arguments[0]
        if first.dtype not in _COMPILED_TYPES:
            return reference(*arguments, **options)
        if fused := triton_forms(first.device):
            return fused.get(name, reference)(*arguments, **options)
        form = forms.compiled if forms.compiled and first.is_cpu and compiled_kernels() else reference
        return form(*arguments, **options)

    return dispatch


def triton_forms(device: torch.device) -> dict[str, Callable[..., Any]]:
    """Return the Triton forms to use on this device, by name. The first call compares each with its twin."""
    if device not in _trusted:
        _trusted[device], faults = _check_triton_forms(device) if _wants_triton(device) else ({}, {})
        if faults:
            _report(device, faults)
    return _trusted[device]


def forget_choices() -> None:
    """Choose the forms anew, once `TRGMC_KERNELS` has changed."""
    compiled_kernels.cache_clear()
    _trusted.clear()


def _check_triton_forms(device: torch.device) -> tuple[dict[str, Callable[..., Any]], dict[str, str]]:
    """Return the forms that agree with their twins on this device, and the fault of each other one."""
    from .cases import FIRST_USE_SEEDS, disagreement, tolerated_disagreement

    sound, faults = {}, {}
    for name in (name for name, forms in TABLE.items() if forms.has_triton):
        try:
            form = getattr(import_module(".triton", __package__), name)
            with exact_arithmetic():
                share = disagreement(name, form, TABLE[name].reference, device, FIRST_USE_SEEDS)
        except Exception as error:  # Triton's compiler, its launcher's build and the driver each raise their own
            if is_out_of_memory(error):
                raise
            last_line = str(error).strip().rpartition("\n")[2]
            faults[name] = f"{type(error).__name__}: {last_line}"
            continue
        if share <= tolerated_disagreement(name):
            sound[name] = form
        else:
            faults[name] = f"{share:.1%} of its results differ from those of the torch form"
    return sound, faults


def _wants_triton(device: torch.device) -> bool:
    choice = kernel_choice()
    if choice != "triton":
        return choice != "torch" and _is_card(device) and find_spec("triton") is not None
    if not (is_triton_interpreted() or torch.cuda.is_available()):
        raise InputError("TRGMC_KERNELS=triton, but there is no CUDA device; TRITON_INTERPRET=1 runs them on the CPU")
    return _is_card(device) or is_triton_interpreted()


def _is_card(device: torch.device) -> bool:
    return device.type == "cuda"


def _report(device: torch.device, faults: dict[str, str]) -> None:
    first = next(iter(faults))
    message = f"the Triton forms of {', '.join(faults)} cannot be used on {device} ({first}: {faults[first]})"
    if kernel_choice() == "triton":
        del _trusted[device]  # so that the next call raises too
        raise InputError(f"TRGMC_KERNELS=triton, but {message}")
    warnings.warn(f"{message}, so the slower torch forms run instead", TrgmcWarning, stacklevel=1)
