"""Choosing a device, moving data to and from it, and fitting batches into its cache or its memory."""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError, TrgmcError, TrgmcWarning
from .progress import heartbeat
from .threads import side_by_side, thread_count

DeviceLike = str | int | torch.device
# Only the CUDA runtime's errors have a class. cuBLAS, cuFFT, cuSOLVER, cuDNN and the driver raise plain
# RuntimeErrors, worded in torch's `ATen/cuda/Exceptions.h` and `CuFFTUtils.h`.
_LIBRARY_ERROR = re.compile(
    r"\b(CUDA|HIP|cuBLAS|cuFFT|cuSOLVER|cuSPARSE|cuDNN|cuDSS)( driver| NVRTC| Frontend)? error", re.IGNORECASE
)

_CPU_BYTES = 14 << 20  # a share of the last-level cache; larger batches wait for memory
_MIN_CARD_BYTES, _MAX_CARD_BYTES = 32 << 20, 4 << 30  # a larger batch would hide no further launches
_CARD_SHARE = 0.25  # of what is free; the rest is for our frames, and for a model that is training
_OTHER_DEVICE_BYTES = 1 << 30  # where the free memory is not known
_MIN_THREAD_BYTES = 3 << 20  # less work than this is not worth a thread
# The CPU's allocator and CUDA's libraries raise plain RuntimeErrors.
_ALLOCATORS = re.compile(r"out of memory|_ALLOC(ATION)?_FAILED|can't allocate memory|not enough memory|bad_alloc")
_Result = TypeVar("_Result")
_card_sharers = 1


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
    if not isinstance(data, Tensor):
        data = torch.from_numpy(np.ascontiguousarray(data, np.float32 if dtype is torch.float32 else None))
    tensor = data if dtype in (None, data.dtype) else data.to(dtype)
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


class Batcher:
    """Runs work in batches of a size that suits the device, and halves them when memory runs out."""

    def __init__(self, device: torch.device) -> None:
        self.budget = _budget(device)

    def size(self, item_bytes: int) -> int:
        return max(1, self.budget // max(1, item_bytes))

    def run(self, work: Callable[[slice], _Result], count: int, item_bytes: int) -> _Result:
        """`work` on consecutive slices of `count` items. It gives tensors, or tuples of them, which are joined."""
        if count == 1:  # as for every live frame
            heartbeat()
            return work(slice(0, 1))
        results: list[_Result] = []
        done = 0
        while done < count:
            left = count - done
            threads = max(1, min(thread_count(), left, left * item_bytes // _MIN_THREAD_BYTES))
            batches = min(left, threads * math.ceil(left / (threads * self.size(item_bytes))))
            edges = [done + left * number // batches for number in range(batches + 1)]
            parts = list(map(slice, edges, edges[1:]))
            run_all = side_by_side if threads > 1 else map
            try:
                for part, result in zip(parts, run_all(work, parts), strict=True):
                    results.append(result)
                    done = part.stop
                    heartbeat()
            except torch.OutOfMemoryError:
                if batches == left:
                    raise
                self.budget = math.ceil(left / batches) // 2 * item_bytes
        return joined(results)

    def over(self, work: Callable[..., _Result], batches: tuple, item_bytes: int) -> _Result:
        """`run`, with `work` taking its rows of each of the `batches`, of which the last is no tuple."""
        count = len(batches[-1])
        whole = slice(0, count)
        return self.run(lambda part: work(*(batches if part == whole else rows_of(batches, part))), count, item_bytes)


def share_card(processes: int) -> None:
    """Keep this process's batches to its part of a card. All would see the same memory as free."""
    global _card_sharers
    _card_sharers = processes


def _budget(device: torch.device) -> int:
    if device.type != "cuda":
        return _CPU_BYTES if device.type == "cpu" else _OTHER_DEVICE_BYTES
    free, _ = torch.cuda.mem_get_info(device)
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    share = _CARD_SHARE * (free / _card_sharers + cached)
    # A power of two, so that batches keep their shapes while the free memory wavers.
    return 1 << int(math.log2(min(max(share, _MIN_CARD_BYTES), _MAX_CARD_BYTES)))


def joined(parts: Sequence[_Result]) -> _Result:
    """Concatenate tensors or arrays, or tuples of them field by field."""
    first: Any = parts[0]
    if len(parts) == 1 or first is None:
        return first
    if not isinstance(first, tuple):
        return (torch.cat if isinstance(first, Tensor) else np.concatenate)(parts)  # type: ignore
    return _like(first, [joined(field) for field in zip(*parts, strict=True)])


def _like(model: Any, fields: list[Any]) -> Any:
    return model._make(fields) if hasattr(model, "_make") else tuple(fields)


def rows_of(result: _Result, index: Tensor | np.ndarray | slice) -> _Result:
    """Index what `joined` joins."""
    whole: Any = result
    if not isinstance(result, tuple):
        return whole[index]
    return _like(whole, [rows_of(field, index) for field in whole])


def take_frames(frames: Tensor, index: Tensor) -> Tensor:  # [B, C, H, W] and [N] -> [N, C, H, W]
    """Copy frames in their own layout. `index_select` would reorder interleaved channels, one value at a time."""
    if frames.stride(1) != 1:
        return frames.index_select(0, index)
    return frames.movedim(1, -1).index_select(0, index).movedim(-1, 1)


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


class OutOfMemoryError(TrgmcError, torch.OutOfMemoryError):
    """Even the smallest batch does not fit."""

    def __str__(self) -> str:
        return (
            f"{self.args[0]}: there is not enough memory for frames of this size. "
            "Free some, ask for fewer outputs or a smaller max_size, or scale the clip down"
        )


def is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    return isinstance(error, RuntimeError) and _ALLOCATORS.search(str(error)) is not None


@contextmanager
def plain_memory_errors(name: str) -> Iterator[None]:
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if is_out_of_memory(error):
            raise OutOfMemoryError(name) from error
        raise
