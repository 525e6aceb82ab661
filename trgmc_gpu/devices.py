"""Choosing a device, moving data to it, and fitting work into its memory."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from .errors import InputError, TrgmcWarning
from .lanes import lane_count, shared_out

DeviceLike = str | int | torch.device
_CPU_BYTES = 24 << 20, 14 << 20  # for a batch alone, and for each of several side by side
_LANE_BYTES = 3 << 20  # less work than this is not worth a lane
_Result = TypeVar("_Result")


def resolve_device(device: DeviceLike, *, home: torch.device | None = None) -> torch.device:
    """The device to work on. Under `"auto"`, frames that are on an accelerator (`home`) stay there.

    A CUDA device always has its index: plain `cuda` means whichever card is current, and so cannot key a cache.
    """
    if device == "auto":
        if home is not None and home.type != "cpu":
            return home
        device = "cuda" if torch.cuda.is_available() else "cpu"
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


def upload(data: Tensor | np.ndarray, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Copy to the device without waiting for the work already queued there."""
    tensor = data if isinstance(data, Tensor) else torch.from_numpy(np.ascontiguousarray(data))
    tensor = tensor if dtype is None else tensor.to(dtype)
    if device.type == "cuda" and tensor.device.type == "cpu":
        tensor = tensor.contiguous().pin_memory()
    return tensor.to(device, non_blocking=device.type != "cpu")


def large_empty(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """For memory that is filled once. NumPy asks Linux for huge pages, which spares most page faults."""
    if like.device.type != "cpu":
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(math.prod(shape) * like.element_size(), np.uint8)).view(like.dtype).view(shape)


def download(*tensors: Tensor) -> list[Tensor]:
    """Bring several tensors to the CPU for the price of one wait."""
    if all(tensor.device.type == "cpu" for tensor in tensors):
        return list(tensors)
    joined = torch.cat([tensor.flatten().double() for tensor in tensors]).cpu()
    parts = joined.split([tensor.numel() for tensor in tensors])
    return [part.view(tensor.shape).to(tensor.dtype, copy=True) for part, tensor in zip(parts, tensors, strict=True)]


class Batcher:
    """Runs work in batches that fit the cache of a CPU or fill a GPU, and halves them when memory runs out."""

    def __init__(self, device: torch.device) -> None:
        self.budget = _CPU_BYTES[lane_count() > 1] if device.type == "cpu" else 1 << 30
        # glibc keeps freed blocks up to the largest it has seen, so this spares each batch its page faults.
        np.empty(31 << 20, np.uint8)

    def size(self, item_bytes: int) -> int:
        return max(1, self.budget // max(1, item_bytes))

    def run(self, work: Callable[[slice], tuple[Tensor, ...]], count: int, item_bytes: int) -> tuple[Tensor, ...]:
        """Join the results of `work` over consecutive slices of `count` items."""
        results: list[tuple[Tensor, ...]] = []
        done = 0
        while done < count:
            left = count - done
            abreast = max(1, min(lane_count(), left, left * item_bytes // _LANE_BYTES))
            batches = min(left, abreast * math.ceil(left / (abreast * self.size(item_bytes))))
            edges = [done + left * number // batches for number in range(batches + 1)]
            parts = list(map(slice, edges, edges[1:]))
            try:
                for part, result in zip(parts, (shared_out if abreast > 1 else map)(work, parts), strict=True):
                    results.append(result)
                    done = part.stop
            except torch.OutOfMemoryError:
                if batches == left:
                    raise
                self.budget = math.ceil(left / batches) // 2 * item_bytes
        return results[0] if len(results) == 1 else tuple(map(torch.cat, zip(*results, strict=True)))


def in_halves(work: Callable[[slice], _Result], count: int, start: int = 0) -> list[_Result]:
    """`work` on all `count` items at once; or, where memory runs out, on each half of them in turn."""
    try:
        return [work(slice(start, start + count))]
    except torch.OutOfMemoryError:
        if count == 1:
            raise
    # Inside the `except` block, the traceback would still hold the tensors that filled the memory.
    half = count // 2
    return in_halves(work, half, start) + in_halves(work, count - half, start + half)
