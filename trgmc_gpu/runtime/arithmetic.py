"""Undoing, for our own work only, the torch settings that training programs make and that ruin coordinates."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_FULL_PRECISION = ("ieee", "none")  # the values of `fp32_precision` under which float32 means float32
_PRODUCTS = frozenset(("matmul", "__matmul__", "bmm", "mm", "conv2d"))


@contextmanager
def exact_arithmetic() -> Iterator[None]:
    """Work with no gradients, no autocast and no TF32, and with torch's usual default device and type.

    It serves as a decorator too. Each setting costs nothing unless the caller has changed it.
    """
    with ExitStack() as stack:
        stack.enter_context(torch.no_grad())
        for kind in ("cpu", "cuda"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        if torch.empty(0).device.type != "cpu":
            stack.enter_context(torch.device("cpu"))
        if shortened := _devices_with_short_products():
            stack.enter_context(_Float64Products(shortened))
        if not _float32_default.is_undisturbed():
            stack.enter_context(_float32_default.held())
        yield


def _devices_with_short_products() -> set[str]:
    """The kinds of device on which torch would now multiply float32 matrices as TF32 or bfloat16."""
    backends: Any = torch.backends
    precision = {"cuda": backends.cuda.matmul.fp32_precision, "cpu": backends.mkldnn.matmul.fp32_precision}
    return {kind for kind, setting in precision.items() if setting not in _FULL_PRECISION}


class _Float64Products(TorchFunctionMode):
    """Multiplies float32 matrices in float64, which no flag shortens.

    TF32 keeps 11 bits, which is a third of a pixel. Its flags belong to the whole process, so changing them would
    reach into the caller's other threads; a mode belongs to one thread.
    """

    def __init__(self, device_types: set[str]) -> None:
        super().__init__()
        self._device_types = device_types

    def __torch_function__(self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if getattr(func, "__name__", None) not in _PRODUCTS or not self._would_be_shortened(args[0]):
            return func(*args, **kwargs)
        widened = [value.double() if isinstance(value, Tensor) else value for value in args]
        return func(*widened, **kwargs).float()

    def _would_be_shortened(self, factor: Tensor) -> bool:
        return factor.dtype == torch.float32 and factor.device.type in self._device_types


class _Float32Default:
    """Torch has one default type for all threads, so the last of ours to finish gives the caller's back."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._callers = torch.float32

    def is_undisturbed(self) -> bool:
        """The usual case takes no lock, which a forked DataLoader worker could inherit in its locked state."""
        return torch.get_default_dtype() == torch.float32 and not self._holders

    @contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            self._holders += 1
            if self._holders == 1:
                self._callers = torch.get_default_dtype()
                torch.set_default_dtype(torch.float32)
        try:
            yield
        finally:
            with self._lock:
                if self._holders == 1:
                    torch.set_default_dtype(self._callers)
                self._holders -= 1


_float32_default = _Float32Default()
