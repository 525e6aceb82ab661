"""Checking a Triton kernel's arguments, and launching it."""

from __future__ import annotations

import inspect
import math
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor

from ...runtime.devices import upload

PIXEL_TYPES = torch.uint8, torch.float32
IS_INTERPRETED: bool = triton.knobs.runtime.interpret
_MAX_BLOCK_GROWTH = 2048  # in the interpreter; it keeps every block within Triton's limit of 2**20 values
_MAX_PLANE = 2**31 - 1  # values in one image, whose offsets have 32 bits


@dataclass(frozen=True)
class Kernel:
    """A Triton function that takes its inputs, its outputs, the count of its items, other numbers, and `BLOCK`."""

    function: Any
    block: int  # items for each program
    warps: int

    def __call__(self, count: int, inputs: Sequence[Tensor], outputs: Sequence[Tensor], *numbers: float) -> None:
        if count:
            torch.ops.trgmc_gpu.launch(self.function.__name__, inputs, outputs, (count, *numbers))


KERNELS: dict[str, Kernel] = {}


def kernel(*, block: int, warps: int) -> Callable[[Callable[..., None]], Kernel]:
    """Compile a function once for each type of pixel, so that the binary which was checked is the one that runs.

    Triton would otherwise compile it again whenever a size is 1, or a size or an address is a multiple of 16.
    """

    def register(function: Callable[..., None]) -> Kernel:
        names = [name for name in inspect.signature(function).parameters if name != "BLOCK"]
        compiled = triton.jit(function, do_not_specialize=names, do_not_specialize_on_alignment=names)
        KERNELS[function.__name__] = Kernel(compiled, block, warps)
        return KERNELS[function.__name__]

    return register


def checked(name: str, tensor: Tensor, shape: Sequence[int | None], *types: torch.dtype) -> Tensor:
    """Return the tensor in contiguous memory, if it has this shape and one of these types. None is any length."""
    if tensor.dtype not in (types or (torch.float32,)):
        raise TypeError(f"{name} cannot be {tensor.dtype}")
    if tensor.ndim != len(shape) or any(side not in (None, own) for side, own in zip(shape, tensor.shape, strict=True)):
        raise ValueError(f"{name} must have the shape {tuple(shape)}, not {tuple(tensor.shape)}")
    return tensor.contiguous()


def checked_images(images: Tensor, *types: torch.dtype, min_side: int = 1) -> Tensor:  # [B, h, w]
    images = checked("images", images, (None, None, None), *types)
    _, height, width = images.shape
    if min(height, width) < min_side or height * width > _MAX_PLANE:
        raise ValueError(f"images of {width}x{height} are too small or too large")
    return images


@lru_cache(maxsize=64)
def constants(values: tuple[float, ...], device: torch.device) -> Tensor:  # [len(values)]
    return upload(torch.tensor(values, dtype=torch.float32, device="cpu"), device)


def _launch(name: str, inputs: Sequence[Tensor], outputs: Sequence[Tensor], numbers: Sequence[float]) -> None:
    chosen, count = KERNELS[name], int(numbers[0])
    block = chosen.block
    if IS_INTERPRETED and block > 1:  # its time goes by the number of programs; two still test their numbering
        block = min(max(block, triton.next_power_of_2(count) // 2), _MAX_BLOCK_GROWTH * block)
    grid = (math.ceil(count / block),)
    with _interpreting() if IS_INTERPRETED else torch.cuda.device_of(outputs[0]):
        chosen.function[grid](*inputs, *outputs, *numbers, BLOCK=block, num_warps=chosen.warps)


@contextmanager
def _interpreting() -> Iterator[None]:
    """The interpreter has one state for all threads, and computes in NumPy, which would warn of every NaN."""
    with _interpreter_lock, np.errstate(all="ignore"):
        yield


_interpreter_lock = threading.Lock()
# As an operator of torch's, a launch shows in its profiler, and a stand-in for a GPU sees it as one operation.
_library = torch.library.Library("trgmc_gpu", "DEF")
_library.define("launch(str name, Tensor[] inputs, Tensor(a!)[] outputs, Scalar[] numbers) -> ()")
_library.impl("launch", _launch, "CompositeExplicitAutograd")
