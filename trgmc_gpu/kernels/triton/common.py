"""What the Triton forms share: launching them as torch operations, and their common arithmetic."""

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
import triton.language as tl
from torch import Tensor

from ...geometry import MIN_DEPTH
from ...runtime.devices import upload

PIXEL_TYPES = torch.uint8, torch.float32
IS_INTERPRETED: bool = triton.knobs.runtime.interpret
_MAX_BLOCK_GROWTH = 2048  # in the interpreter; it keeps every block within Triton's limit of 2**20 values
_MAX_PLANE = 2**31 - 1  # values in one image, whose offsets have 32 bits

_MIN_DEPTH = tl.constexpr(MIN_DEPTH)
_LARGEST = tl.constexpr(3.4e38)  # of the finite float32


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


@triton.jit
def items(count: tl.int64, BLOCK: tl.constexpr) -> tl.tuple:
    """Number this program's items, and mark those that exist."""
    numbers = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    return numbers, numbers < count


@triton.jit
def pixel_of(number: tl.tensor, height: tl.int32, width: tl.int32) -> tl.tuple:
    """Split an index into `[B, height, width]` into its frame, x and y."""
    frame = number // (height * width)
    within = (number - frame * (height * width)).to(tl.int32)
    return frame, within % width, within // width


@triton.jit
def is_finite(values: tl.tensor) -> tl.tensor:
    return tl.abs(values) < _LARGEST


@triton.jit
def length(x: tl.tensor, y: tl.tensor) -> tl.tensor:
    return tl.sqrt(x * x + y * y)


@triton.jit
def or_zero(values: tl.tensor) -> tl.tensor:
    return tl.where(is_finite(values), values, 0.0)


@triton.jit
def at_least(values: tl.tensor, floor: tl.tensor) -> tl.tensor:
    """Clamp from below and keep NaN, as torch does."""
    return tl.where(values < floor, floor, values)


@triton.jit
def load_levels(addresses: tl.tensor, is_inside: tl.tensor) -> tl.tensor:
    """Load grey levels from bytes or floats."""
    stored = tl.load(addresses, mask=is_inside, other=0)
    if stored.dtype == tl.uint8:
        is_inside = stored != 0
    return tl.where(is_inside, stored.to(tl.float32), float("nan"))


@triton.jit
def read(
    image: tl.tensor, x: tl.tensor, y: tl.tensor, height: tl.int32, width: tl.int32, exists: tl.tensor
) -> tl.tensor:
    """Interpolate bilinearly at x and y, which are pixels from the image's centre."""
    x += (width - 1) * 0.5
    y += (height - 1) * 0.5
    is_inside = exists & (x >= 0) & (x < width - 1) & (y >= 0) & (y < height - 1)
    left = tl.where(is_inside, x, 0.0).to(tl.int32)
    top = tl.where(is_inside, y, 0.0).to(tl.int32)
    rightwards, downwards = x - left, y - top
    corner = image + (top * width + left)
    upper = load_levels(corner, is_inside) * (1 - rightwards) + load_levels(corner + 1, is_inside) * rightwards
    corner += width
    lower = load_levels(corner, is_inside) * (1 - rightwards) + load_levels(corner + 1, is_inside) * rightwards
    return upper * (1 - downwards) + lower * downwards


@triton.jit
def matrix_row(row: tl.tensor, exists: tl.tensor) -> tl.tuple:
    return tl.load(row, exists, 0.0), tl.load(row + 1, exists, 0.0), tl.load(row + 2, exists, 0.0)


@triton.jit
def project(homography: tl.tensor, point: tl.tensor, exists: tl.tensor) -> tl.tuple:
    """Map the points at these addresses. Returns x and y, and the derivative xx, xy, yx and yy."""
    x, y = tl.load(point, exists, 0.0), tl.load(point + 1, exists, 0.0)
    xx, xy, shift_x = matrix_row(homography, exists)
    yx, yy, shift_y = matrix_row(homography + 3, exists)
    tilt_x, tilt_y, scale = matrix_row(homography + 6, exists)
    depth = at_least(tilt_x * x + tilt_y * y + scale, _MIN_DEPTH)
    u = (xx * x + xy * y + shift_x) / depth
    v = (yx * x + yy * y + shift_y) / depth
    return (
        u,
        v,
        (xx - u * tilt_x) / depth,
        (xy - u * tilt_y) / depth,
        (yx - v * tilt_x) / depth,
        (yy - v * tilt_y) / depth,
    )
