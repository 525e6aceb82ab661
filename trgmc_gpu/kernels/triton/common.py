"""What the Triton kernels share. A pixel that is unknown, or lies outside its image, is NaN."""

from __future__ import annotations

import triton
import triton.language as tl

from ...geometry import MIN_DEPTH

_MIN_DEPTH = tl.constexpr(MIN_DEPTH)
_LARGEST = tl.constexpr(3.4e38)  # of the finite float32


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
