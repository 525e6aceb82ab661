"""Warping frames onto a steady camera path."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from ... import kernels
from ...kernels.reference.warping import over
from ...kernels.types import OPAQUE, Fade
from ...video.memory import size_of
from ..exposure import matching_gains
from ..footage import Footage, Reader
from ..planes import Planes
from ..plates.plate import Plate
from ..warping import as_bytes, resample
from .views import SteadyViews

_BYTES_PER_PIXEL, _PLANE_BYTES_PER_PIXEL = 30, 12  # of a frame, while it is warped in RGB, and in YUV
_SEAM = Fade(-1.5, 0.5)  # over which a frame gives way to the background, so that no hard edge shows


def steadied(
    footage: Footage, reader: Reader, rows: np.ndarray, views: SteadyViews, plate: Plate | None
) -> Iterator[Tensor]:
    """One segment's frames, as bytes if they are read so. With a `plate`, it shows wherever a frame does not reach."""
    size, device = footage.alignment.size, footage.device

    def steady(batch: np.ndarray, pixels: Tensor) -> Tensor:
        frames, coverage = kernels.warp(pixels, views.rays(batch, size, device), size, _SEAM)
        if plate is None:
            return frames
        frames, coverage = frames.float(), coverage[:, None]
        on_plate = plate.canvas.from_frames(batch, device, views.ideal_sources(batch))
        background = resample(plate.colour[:, : frames.shape[1]], on_plate)
        frames = over(frames, coverage / OPAQUE, background * matching_gains(background, frames, coverage == OPAQUE))
        return frames if pixels.is_floating_point() else as_bytes(frames)

    return reader.map(steady, rows, _BYTES_PER_PIXEL * size[0] * size[1])


def steadied_planes(footage: Footage, reader: Reader, views: SteadyViews) -> Iterator[Planes]:
    """The same for all frames, in YUV 4:2:0, which has half the samples and needs no colour conversion."""
    width, height = footage.alignment.size

    def steady(batch: np.ndarray, *planes: Tensor) -> Planes:
        rays = (views.rays(batch, size_of(plane), footage.device) for plane in planes)
        return tuple(kernels.warp(plane, own, size_of(plane)).frames for plane, own in zip(planes, rays, strict=True))

    return reader.map(steady, np.arange(len(footage.alignment)), _PLANE_BYTES_PER_PIXEL * width * height)
