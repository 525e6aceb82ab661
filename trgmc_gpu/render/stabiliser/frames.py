"""Warping frames onto a steady camera path."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...kernels import over
from ...kernels.types import OPAQUE, Fade
from ...media.clip import PixelFormat, grouped
from ...media.pixels import size_of
from ...runtime.devices import upload
from ..exposure import matching_gains
from ..footage import Footage, Reader
from ..planes import Planes
from ..plates.plate import Plate
from ..scene import Scene
from ..warping import as_bytes, enlarge, resample
from .views import SteadyViews

if TYPE_CHECKING:
    from ...media.tiff import TiffStack

_BYTES_PER_PIXEL, _PLANE_BYTES_PER_PIXEL = 30, 12  # of a frame, while it is warped in RGB, and in YUV
_SEAM = Fade(-1.5, 0.5)  # over which a frame gives way to the background, so that no hard edge shows


def steadied(footage: Footage, views: SteadyViews, form: PixelFormat, scene: Scene | None = None) -> Iterator[Planes]:
    """Yield batches in the pixel format `form`. Borders are filled from the `scene`, if need be, but not in YUV."""
    reader, size = footage.reader(form), footage.alignment.size
    if views.fills:
        for plate in (scene or Scene(footage)).plates():
            yield from _filled(footage, reader, views, plate)
        return

    def steady(rows: np.ndarray, *planes: Tensor) -> Planes:
        return tuple(_unfilled(views, rows, plane) for plane in planes)

    per_pixel = _PLANE_BYTES_PER_PIXEL if form is PixelFormat.YUV else _BYTES_PER_PIXEL
    yield from reader.map(steady, np.arange(len(footage.alignment)), per_pixel * size[0] * size[1])


def _filled(footage: Footage, reader: Reader, views: SteadyViews, plate: Plate) -> Iterator[Planes]:
    """Warp one segment's frames, and show the plate wherever they do not reach."""
    size, device = footage.alignment.size, footage.device

    def steady(rows: np.ndarray, pixels: Tensor) -> Planes:
        rays, inside = views.rays(rows, size, device), _inside(views, rows, pixels)
        frames, coverage = kernels.warp(pixels, rays, size, _SEAM)
        frames, coverage = frames.float(), coverage[:, None]
        if inside is not None:
            coverage = torch.minimum(coverage, kernels.warp(inside.to(torch.uint8) * OPAQUE, rays, size).frames)
        on_plate = plate.canvas.from_frames(rows, device, views.ideal_sources(rows))
        behind = resample(plate.colour[:, : frames.shape[1]], on_plate)
        frames = over(frames, coverage / OPAQUE, behind * matching_gains(behind, frames, coverage == OPAQUE))
        frames = frames if pixels.is_floating_point() else as_bytes(frames)
        return (frames if inside is None else torch.where(inside, frames, pixels),)

    return reader.map(steady, plate.canvas.rows, _BYTES_PER_PIXEL * size[0] * size[1])


def steadied_slices(footage: Footage, stack: TiffStack, views: SteadyViews) -> Iterator[Tensor]:  # [n, C, H, W] float32
    """Every channel of every slice of a stack, in its own units."""
    width, height = footage.alignment.size
    rows = np.arange(len(footage.alignment)).repeat(stack.slices)
    length = footage.batch_length(_BYTES_PER_PIXEL * stack.channels * width * height)
    for number, group in enumerate(grouped(stack.values(footage.frame_numbers), length)):
        batch = rows[number * length :][: len(group)].repeat(stack.channels)
        pixels = upload(np.stack(group).astype(np.float32), footage.device)
        yield _unfilled(views, batch, pixels.flatten(0, 1)[:, None]).view_as(pixels)


def _unfilled(views: SteadyViews, rows: np.ndarray, pixels: Tensor) -> Tensor:  # [B, C, h, w], of any plane
    frames = kernels.warp(pixels, views.rays(rows, size_of(pixels), pixels.device), size_of(pixels)).frames
    inside = _inside(views, rows, pixels)
    return frames if inside is None else torch.where(inside, frames, pixels)


def _inside(views: SteadyViews, rows: np.ndarray, like: Tensor) -> Tensor | None:  # [B, 1, H, W] bool
    """False on the surround, which is copied from the input. None if no frame has one."""
    shots = np.searchsorted([shot.start for shot in views.shots], rows, "right") - 1
    distinct, which = np.unique(shots, return_inverse=True)
    masks = [views.outlines[shot].inside for shot in distinct]
    if all(mask is None for mask in masks):
        return None
    whole = [torch.ones(1, 1, 1, 1, device="cpu") if mask is None else mask for mask in masks]
    enlarged = torch.cat([enlarge(upload(mask, like.device), like) > 0.5 for mask in whole])
    return enlarged.index_select(0, upload(which, like.device))
