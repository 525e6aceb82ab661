"""Warping frames onto a steady camera path."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...camera import Maps
from ...video.memory import size_of
from ..exposure import matching_gains
from ..footage import Footage, Reader
from ..planes import Planes
from ..plates.plate import Plate
from ..warping import as_bytes, inset, resample, warp
from .sampling import pixel_grid
from .views import SteadyViews

_BYTES_PER_PIXEL, _PLANE_BYTES_PER_PIXEL = 30, 12  # of a frame, while it is warped in RGB, and in YUV


def steadied(
    footage: Footage, reader: Reader, rows: np.ndarray, views: SteadyViews, plate: Plate | None
) -> Iterator[Tensor]:
    """One segment's frames, as bytes if they are read so. With a `plate`, it shows wherever a frame does not reach."""
    size, device = footage.alignment.size, footage.device

    def steady(batch: np.ndarray, pixels: Tensor) -> Tensor:
        grid = pixel_grid(views.lattice(batch, device), size)
        frames = warp(pixels, grid)
        if plate is not None:
            opacity = (inset(Maps(*grid.unbind(1)), size) / 2 + 0.75).clamp_(0, 1)
            on_plate = plate.canvas.from_frames(batch, device, views.ideal_sources(batch))
            background = resample(plate.colour[:, : frames.shape[1]], on_plate)
            frames = torch.lerp(background * matching_gains(background, frames, opacity == 1), frames, opacity)
        return frames if pixels.is_floating_point() else as_bytes(frames)

    return reader.map(steady, rows, _BYTES_PER_PIXEL * size[0] * size[1])


def steadied_planes(footage: Footage, reader: Reader, views: SteadyViews) -> Iterator[Planes]:
    """The same for all frames, in YUV 4:2:0, which has half the samples and needs no colour conversion."""
    width, height = footage.alignment.size

    def steady(batch: np.ndarray, *planes: Tensor) -> Planes:
        lattice = views.lattice(batch, footage.device)
        return tuple(as_bytes(warp(plane, pixel_grid(lattice, size_of(plane)))) for plane in planes)

    return reader.map(steady, np.arange(len(footage.alignment)), _PLANE_BYTES_PER_PIXEL * width * height)
