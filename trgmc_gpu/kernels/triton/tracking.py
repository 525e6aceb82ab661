"""Templates and Lucas-Kanade. A patch stays in one warp's registers from its first load to its result.

Within a kernel, what belongs to a patch is `[BLOCK, 1]`, and what belongs to its pixels is `[BLOCK, 64]`.
"""

from __future__ import annotations

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..reference.tracking import MIN_ENERGY, MIN_SIGNAL, TINY
from ..types import PATCH_AREA, PATCH_SIDE, TEMPLATE_SIDE, Contrast, Freezing, Texture, Tracking, Tracks
from .common import (
    PIXEL_TYPES,
    at_least,
    checked,
    checked_images,
    constants,
    is_finite,
    items,
    kernel,
    length,
    load_levels,
    or_zero,
    pixel_of,
    project,
    read,
)

_SIDE, _AREA, _TEMPLATE_SIDE = tl.constexpr(PATCH_SIDE), tl.constexpr(PATCH_AREA), tl.constexpr(TEMPLATE_SIDE)
_MIN_ENERGY, _MIN_SIGNAL, _TINY = tl.constexpr(MIN_ENERGY), tl.constexpr(MIN_SIGNAL), tl.constexpr(TINY)
_PATCHES, _WARPS = 2, 1  # of a program; within one warp, a sum over a patch needs no shared memory


def crop_templates(images: Tensor, centres: Tensor, pitch: float) -> Tensor:  # [B, h, w], [B, N, 2]
    images = checked_images(images, *PIXEL_TYPES)
    centres = checked("centres", centres, (len(images), None, 2))
    out = centres.new_empty(*centres.shape[:2], TEMPLATE_SIDE, TEMPLATE_SIDE)
    _crop(out.numel(), [images, centres], [out], *images.shape[1:], centres.shape[1], pitch)
    return out


def template_texture(templates: Tensor) -> Texture:  # [..., 10, 10]
    leading = templates.shape[:-2]
    templates = checked("templates", templates, (*leading, TEMPLATE_SIDE, TEMPLATE_SIDE))
    texture = Texture(*templates.new_empty(2, *leading))
    _texture(leading.numel(), [templates], texture)
    return texture


def track(
    images: Tensor,  # [B, h, w]
    table: Tensor,  # [K, 10, 10]
    rows: Tensor,  # [B, P, N]; one that is out of range is not tested, since to refuse it would cost a wait
    points: Tensor,  # [B, P, N, 2]
    homographies: Tensor,  # [B, P, 3, 3]
    pitch: float,
    settings: Tracking,
) -> Tracks:
    images = checked_images(images, *PIXEL_TYPES)
    table = checked("table", table, (None, TEMPLATE_SIDE, TEMPLATE_SIDE))
    rows = checked("rows", rows, (len(images), None, None), torch.int64)
    points = checked("points", points, (*rows.shape, 2))
    homographies = checked("homographies", homographies, (*rows.shape[:2], 3, 3))
    inputs = images, table, rows, points, homographies, constants(settings, images.device)
    tracks = _empty_tracks(points)
    _track(rows.numel(), inputs, tracks, *images.shape[1:], len(table), *rows.shape[1:], pitch)
    return tracks


def follow_blocks(
    contrast: Contrast,  # of B + 1 frames
    centres: Tensor,  # [N, 2]
    shifts: Tensor,  # [B, N, 2]
    pitch: float,
    settings: Tracking,
    freezing: Freezing,
) -> tuple[Tracks, Tensor]:
    images = checked_images(contrast.images, min_side=TEMPLATE_SIDE)
    typical = checked("typical", contrast.typical, (len(images),))
    centres = checked("centres", centres, (None, 2))
    shifts = checked("shifts", shifts, (len(images) - 1, len(centres), 2))
    inputs = images, typical, centres, shifts, constants(settings, images.device)
    tracks, weight = _empty_tracks(shifts), shifts.new_empty(shifts.shape[:2])
    _follow(weight.numel(), inputs, (*tracks, weight), *images.shape[1:], len(centres), pitch, *freezing)
    return tracks, weight


def _empty_tracks(points: Tensor) -> Tracks:  # [..., 2]
    shape = points.shape[:-1]
    return Tracks(
        points.new_empty(*shape, 2), points.new_empty(*shape, 4), *points.new_empty(2, *shape, dtype=torch.bool)
    )


@kernel(block=256, warps=4)
def _crop(
    images: tl.tensor,
    centres: tl.tensor,
    out: tl.tensor,
    count: tl.int64,
    height: tl.int32,
    width: tl.int32,
    per_frame: tl.int32,
    pitch: tl.float32,
    BLOCK: tl.constexpr,
) -> None:
    number, exists = items(count, BLOCK)
    template, x, y = pixel_of(number, _TEMPLATE_SIDE, _TEMPLATE_SIDE)
    x += _first_pixel(tl.load(centres + 2 * template, exists, 0.0), pitch, width)
    y += _first_pixel(tl.load(centres + 2 * template + 1, exists, 0.0), pitch, height)
    image = images + template // per_frame * (height * width)
    tl.store(out + number, _load_pixels(image, x, y, height, width, exists), exists)


@kernel(block=_PATCHES, warps=_WARPS)
def _texture(
    templates: tl.tensor, variance: tl.tensor, cornerness: tl.tensor, count: tl.int64, BLOCK: tl.constexpr
) -> None:
    number, exists = _patches(count, BLOCK)
    table_row = templates + number * (_TEMPLATE_SIDE * _TEMPLATE_SIDE)
    pixels, dx, dy = _load_patch(table_row, 0, 0, _TEMPLATE_SIDE, _TEMPLATE_SIDE, exists)
    values, known = _centred(pixels)
    dx, _ = _centred(dx)
    dy, _ = _centred(dy)
    energy, _, _, _, _, _, weak = _structure(values, dx, dy)
    tl.store(variance + number, tl.where(known == _AREA, energy / _AREA, 0.0), exists)
    tl.store(cornerness + number, weak, exists)


@kernel(block=_PATCHES, warps=_WARPS)
def _track(
    images: tl.tensor,
    table: tl.tensor,
    rows: tl.tensor,
    points: tl.tensor,
    homographies: tl.tensor,
    settings: tl.tensor,
    target: tl.tensor,
    sqrt_information: tl.tensor,
    tested: tl.tensor,
    found: tl.tensor,
    count: tl.int64,
    height: tl.int32,
    width: tl.int32,
    table_length: tl.int64,
    references: tl.int32,
    per_reference: tl.int32,
    pitch: tl.float32,
    BLOCK: tl.constexpr,
) -> None:
    number, exists = _patches(count, BLOCK)
    row = tl.load(rows + number, exists, -1)
    template = table + row * (_TEMPLATE_SIDE * _TEMPLATE_SIDE)
    patch = _load_patch(template, 0, 0, _TEMPLATE_SIDE, _TEMPLATE_SIDE, (row >= 0) & (row < table_length))
    pair = number // per_reference
    warp = project(homographies + 9 * pair, points + 2 * number, exists)
    image = images + pair // references * (height * width)
    outputs = target + 2 * number, sqrt_information + 4 * number, tested + number, found + number
    _lucas_kanade(image, height, width, patch, warp, pitch, settings, outputs, exists)


@kernel(block=_PATCHES, warps=_WARPS)
def _follow(
    images: tl.tensor,
    typical: tl.tensor,
    centres: tl.tensor,
    shifts: tl.tensor,
    settings: tl.tensor,
    target: tl.tensor,
    sqrt_information: tl.tensor,
    tested: tl.tensor,
    found: tl.tensor,
    weight: tl.tensor,
    count: tl.int64,
    height: tl.int32,
    width: tl.int32,
    blocks: tl.int32,
    pitch: tl.float32,
    still: tl.float32,
    half_contrast: tl.float32,
    min_weight: tl.float32,
    BLOCK: tl.constexpr,
) -> None:
    number, exists = _patches(count, BLOCK)
    frame, centre = number // blocks, centres + 2 * (number % blocks)
    x, y = tl.load(centre, exists, 0.0), tl.load(centre + 1, exists, 0.0)
    image = images + frame * (height * width)
    patch = _load_patch(image, _first_pixel(x, pitch, width), _first_pixel(y, pitch, height), height, width, exists)
    shift_x, shift_y = tl.load(shifts + 2 * number, exists, 0.0), tl.load(shifts + 2 * number + 1, exists, 0.0)
    zero = tl.zeros_like(x)
    warp = x + shift_x, y + shift_y, zero + 1, zero, zero, zero + 1
    outputs = target + 2 * number, sqrt_information + 4 * number, tested + number, found + number
    u, v, is_found, energy = _lucas_kanade(
        image + height * width, height, width, patch, warp, pitch, settings, outputs, exists
    )

    is_still = length(u - x, v - y) < still * pitch
    faintness = (tl.rsqrt(energy / _AREA) - 1) * (half_contrast / tl.load(typical + frame, exists, 1.0))
    if_still = at_least(1 / (1 + faintness * faintness), min_weight)
    tl.store(weight + number, tl.where(is_found, tl.where(is_still, if_still, 1.0), 0.0), exists)


@triton.jit
def _lucas_kanade(
    image: tl.tensor,
    height: tl.int32,
    width: tl.int32,
    patch: tl.tuple,  # from `_load_patch`
    warp: tl.tuple,  # as from `project`
    pitch: tl.float32,
    settings: tl.tensor,  # the fields of `Tracking`, in order
    outputs: tl.tuple,  # where those of `Tracks` go
    exists: tl.tensor,
) -> tl.tuple:
    """Store the tracks. Returns their x and y, whether they were found, and the templates' energy."""
    iterations, max_step, edge_damping = tl.load(settings), tl.load(settings + 1), tl.load(settings + 2)
    min_known, min_gain, max_mismatch = tl.load(settings + 3), tl.load(settings + 4), tl.load(settings + 5)
    max_last_step, pixel_noise, noise_area = tl.load(settings + 6), tl.load(settings + 7), tl.load(settings + 8)
    noise_as_gradient, model_error = tl.load(settings + 9), tl.load(settings + 10)

    pixels, dx, dy = patch
    values, _ = _centred(pixels)
    dx, _ = _centred(dx)
    dy, _ = _centred(dy)
    energy, x_by_gain, y_by_gain, cos, sin, strong, weak = _structure(values, dx, dy)
    x, y, xx, xy, yx, yy = warp
    strong_x, strong_y = (xx * cos + xy * sin) * pitch, (yx * cos + yy * sin) * pitch
    weak_x, weak_y = (xy * cos - xx * sin) * pitch, (yy * cos - yx * sin) * pitch
    column, row = _patch_lattice()
    across, down = column - (_SIDE - 1) / 2, row - (_SIDE - 1) / 2
    offset_x, offset_y = xx * across + xy * down, yx * across + yy * down

    difference, zero = tl.zeros_like(values), tl.zeros_like(x)
    known, extra_gain, gain, strong_step, weak_step = zero, zero, zero, zero, zero
    while iterations > 0:
        seen = read(image, x / pitch + offset_x, y / pitch + offset_y, height, width, exists)
        difference, known = _centred(seen - pixels)
        extra_gain = _sum(values * difference) / energy
        gain = at_least(1 + extra_gain, _TINY)
        pull_x = _sum(dx * difference) / energy - x_by_gain * extra_gain
        pull_y = _sum(dy * difference) / energy - y_by_gain * extra_gain
        strong_step = (cos * pull_x + sin * pull_y) / (gain * (strong + _TINY))
        weak_step = (cos * pull_y - sin * pull_x) / (gain * (weak + edge_damping * strong + _TINY))
        along_strong, along_weak = _limited(strong_step, max_step), _limited(weak_step, max_step)
        x -= strong_x * along_strong + weak_x * along_weak
        y -= strong_y * along_strong + weak_y * along_weak
        iterations -= 1

    known = known / _AREA
    residual = (_sum(difference * difference) / energy - extra_gain * extra_gain) / (gain * gain)
    explained = strong * strong_step * strong_step + weak * weak_step * weak_step
    mismatch = at_least(residual - explained, 0.0) / at_least(known, min_known)
    noise = _AREA * pixel_noise * pixel_noise / energy
    is_tested = (known >= min_known) & (noise < 1)
    has_settled = explained < strong * max_last_step * max_last_step
    is_found = is_tested & has_settled & (mismatch < max_mismatch) & (gain > min_gain)

    variance, lost = (mismatch + noise) * (noise_area / _AREA), noise_as_gradient * mismatch
    per_length = tl.where(is_tested, 1 / (pitch * length(strong_x, strong_y)), 0.0)
    strong_precision = per_length * tl.rsqrt(
        variance / at_least(strong - lost, _MIN_SIGNAL) + model_error * model_error
    )
    weak_precision = per_length * tl.rsqrt(variance / at_least(weak - lost, _MIN_SIGNAL) + model_error * model_error)
    target, sqrt_information, tested, found = outputs
    tl.store(target, x, exists)
    tl.store(target + 1, y, exists)
    tl.store(sqrt_information, or_zero(strong_x * strong_precision), exists)
    tl.store(sqrt_information + 1, or_zero(strong_y * strong_precision), exists)
    tl.store(sqrt_information + 2, or_zero(-strong_y * weak_precision), exists)
    tl.store(sqrt_information + 3, or_zero(strong_x * weak_precision), exists)
    tl.store(tested, is_tested, exists)
    tl.store(found, is_found, exists)
    return x, y, is_found, energy


@triton.jit
def _structure(values: tl.tensor, dx: tl.tensor, dy: tl.tensor) -> tl.tuple:
    """From centred terms: the energy, `by_gain`, the strongest gradient's direction, and `energies` of `Structure`."""
    energy = at_least(_sum(values * values), _MIN_ENERGY)
    x_by_gain, y_by_gain = _sum(values * dx) / energy, _sum(values * dy) / energy
    xx = _sum(dx * dx) / energy - x_by_gain * x_by_gain
    xy = _sum(dx * dy) / energy - x_by_gain * y_by_gain
    yy = _sum(dy * dy) / energy - y_by_gain * y_by_gain
    half_difference, mean = (xx - yy) * 0.5, (xx + yy) * 0.5
    half_gap = length(half_difference, xy)
    # Of the eigenvector's two formulas, this takes the one that subtracts nothing alike.
    major = half_gap + tl.abs(half_difference)
    cos = tl.where(half_difference >= 0, major, tl.abs(xy))
    sin = tl.where(half_difference >= 0, xy, tl.where(xy < 0, -major, major))
    norm = length(cos, sin)
    cos, sin = tl.where(norm > 0, cos / norm, 1.0), tl.where(norm > 0, sin / norm, 0.0)
    return energy, x_by_gain, y_by_gain, cos, sin, at_least(mean + half_gap, 0.0), at_least(mean - half_gap, 0.0)


@triton.jit
def _load_patch(
    image: tl.tensor, left: tl.tensor, top: tl.tensor, height: tl.int32, width: tl.int32, exists: tl.tensor
) -> tl.tuple:
    """The pixels and gradients within the template at `left` and `top`. Where one is unknown, all three are."""
    column, row = _patch_lattice()
    x, y = left + 1 + column, top + 1 + row
    pixels = _load_pixels(image, x, y, height, width, exists)
    dx = _load_pixels(image, x + 1, y, height, width, exists) - _load_pixels(image, x - 1, y, height, width, exists)
    dy = _load_pixels(image, x, y + 1, height, width, exists) - _load_pixels(image, x, y - 1, height, width, exists)
    unknown = tl.where(is_finite(pixels + dx + dy), 0.0, float("nan"))
    return pixels + unknown, dx * 0.5 + unknown, dy * 0.5 + unknown


@triton.jit
def _load_pixels(
    image: tl.tensor, x: tl.tensor, y: tl.tensor, height: tl.int32, width: tl.int32, exists: tl.tensor
) -> tl.tensor:
    return load_levels(image + (y * width + x), exists & (x >= 0) & (x < width) & (y >= 0) & (y < height))


@triton.jit
def _first_pixel(centre: tl.tensor, pitch: tl.float32, side: tl.int32) -> tl.tensor:
    """Where a template starts along one axis. A plain division is approximate, and could tip it by a pixel."""
    first = tl.floor(tl.div_rn(centre, pitch) + (side - _TEMPLATE_SIDE + 1) * 0.5)
    return tl.where((first > -_TEMPLATE_SIDE) & (first < side), first, -1.0 * _TEMPLATE_SIDE).to(tl.int32)


@triton.jit
def _patches(count: tl.int64, BLOCK: tl.constexpr) -> tl.tuple:
    number, exists = items(count, BLOCK)
    return number[:, None], exists[:, None]


@triton.jit
def _patch_lattice() -> tl.tuple:
    pixel = tl.arange(0, _AREA)[None, :]
    return pixel % _SIDE, pixel // _SIDE


@triton.jit
def _centred(patches: tl.tensor) -> tl.tuple:
    """Subtract the mean of the known pixels, and set the others to 0. Also returns how many are known."""
    is_known = is_finite(patches)
    known = _sum(is_known.to(tl.float32))
    mean = _sum(tl.where(is_known, patches, 0.0)) / at_least(known, 1.0)
    return tl.where(is_known, patches - mean, 0.0), known


@triton.jit
def _sum(patches: tl.tensor) -> tl.tensor:
    return tl.sum(patches, 1, keep_dims=True)


@triton.jit
def _limited(step: tl.tensor, limit: tl.tensor) -> tl.tensor:
    return tl.minimum(tl.maximum(or_zero(step), -limit), limit)
