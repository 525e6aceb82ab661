"""Choosing a device, telling when it is lost, and moving data to and from it."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, TrgmcWarning
from .batching import is_out_of_memory

DeviceLike = str | int | torch.device
# Only the CUDA runtime's errors have a class. cuBLAS, cuFFT, cuSOLVER, cuDNN and the driver raise plain
# RuntimeErrors, worded in torch's `ATen/cuda/Exceptions.h` and `CuFFTUtils.h`.
_LIBRARY_ERROR = re.compile(
    r"\b(CUDA|HIP|cuBLAS|cuFFT|cuSOLVER|cuSPARSE|cuDNN|cuDSS)( driver| NVRTC| Frontend)? error", re.IGNORECASE
)


def resolve_device(device: DeviceLike, *, home: torch.device | None = None) -> torch.device:
    """The device to work on. Under `"auto"`, frames that are on an accelerator (`home`) stay there.

    A CUDA device always has its index: plain `cuda` means whichever card is current, and so cannot key a cache.
    """
    if device == "auto":
        if home is not None and home.type != "cpu":
            return home
        device = _automatic_device()
    try:
        chosen = torch.device("cuda", device) if isinstance(device, int) else torch.device(device)
    except (RuntimeError, TypeError):
        raise InputError(f"unknown device {device!r}; use 'auto', 'cpu', 'cuda' or 'cuda:N'") from None
    if chosen.type == "cuda" and not torch.cuda.is_available():
        warnings.warn("CUDA is not available, so this runs on the CPU", TrgmcWarning, stacklevel=1)
        return torch.device("cpu")
    try:
        if chosen.type == "cuda" and chosen.index is None:
            chosen = torch.device("cuda", torch.cuda.current_device())
        torch.empty(1, dtype=torch.float64, device=chosen)
    except (RuntimeError, TypeError, AssertionError, ImportError) as error:
        raise InputError(f"device {device!r} cannot be used: {str(error).splitlines()[0][:200]}") from None
    return chosen


def _automatic_device() -> str:
    """A forked process cannot start CUDA again, and a DataLoader's workers would each take memory from the model."""
    is_helper = torch.cuda._is_in_bad_fork() or torch.utils.data.get_worker_info() is not None
    return "cuda" if not is_helper and torch.cuda.is_available() else "cpu"


def spoils_process(error: BaseException) -> bool:
    """Most CUDA errors recur in every later call. Running out of memory does not."""
    if not isinstance(error, RuntimeError) or is_out_of_memory(error):
        return False
    return isinstance(error, torch.AcceleratorError) or _LIBRARY_ERROR.search(str(error)) is not None


def upload(data: Tensor | np.ndarray, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Copy to the device without waiting for the work already queued there."""
    tensor = data if isinstance(data, Tensor) else torch.from_numpy(np.ascontiguousarray(data))
    tensor = tensor if dtype is None else tensor.to(dtype)
    if tensor.device == device:
        return tensor
    if device.type == "cuda" and tensor.is_cpu:
        tensor = tensor.contiguous().pin_memory()
    return tensor.to(device, non_blocking=device.type != "cpu")


def large_empty(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """For memory that is filled once. NumPy asks Linux for huge pages, which spares most page faults."""
    if like.device.type != "cpu":
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(math.prod(shape) * like.element_size(), np.uint8)).view(like.dtype).view(shape)


def download(*tensors: Tensor) -> list[Tensor]:
    """Bring several tensors to the CPU for the price of one wait."""
    if all(tensor.is_cpu for tensor in tensors):
        return list(tensors)
    joined = torch.cat([tensor.flatten().double() for tensor in tensors]).cpu()
    parts = joined.split([tensor.numel() for tensor in tensors])
    return [part.view(tensor.shape).to(tensor.dtype, copy=True) for part, tensor in zip(parts, tensors, strict=True)]


def download_later(tensors: Sequence[Tensor]) -> Iterator[tuple[Tensor, ...]]:
    """Start to copy them to pinned memory. Only the thread that takes the iterator's one item waits for that."""
    copies = tuple(tensor.to("cpu", non_blocking=tensor.is_cuda) for tensor in tensors)
    copied = torch.cuda.current_stream(tensors[0].device).record_event() if tensors[0].is_cuda else None

    def wait() -> Iterator[tuple[Tensor, ...]]:
        if copied is not None:
            copied.synchronize()
        yield copies

    return wait()


def as_arrays(*tensors: Tensor) -> list[np.ndarray]:
    """`download`, for decisions on a few numbers, which NumPy makes with less overhead."""
    return [tensor.numpy() for tensor in download(*tensors)]
