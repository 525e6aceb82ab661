"""Warping frames onto a steady camera path."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from ...camera import Maps
from ...runtime.batching import in_halves
from ...runtime.devices import upload
from ...runtime.lanes import side_by_side
from ...video.memory import size_of
from ..exposure import matching_gains
from ..footage import Footage, Reader
from ..plates.plate import Plate
from ..warping import as_bytes, inset, resample, warp
from .sampling import pixel_grid
from .views import SteadyViews

_BYTES_PER_PIXEL = 30  # of a frame, while it is warped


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


def steadied_planes(
    batches: Iterator[tuple[Tensor, Tensor]],  # [n, 1, H, W] and [n, 2, H / 2, W / 2]
    views: SteadyViews,
    device: torch.device,
) -> Iterator[tuple[Tensor, Tensor]]:
    """The same for YUV 4:2:0, which has half the samples and needs no colour conversion."""

    def warp_plane(plane: Tensor, lattice: Tensor) -> Tensor:
        return as_bytes(warp(upload(plane, device), pixel_grid(lattice, size_of(plane))))

    def with_rows() -> Iterator[tuple[Tensor, Tensor, np.ndarray]]:
        start = 0
        for luma, chroma in batches:
            yield luma, chroma, np.arange(start, start + len(luma))
            start += len(luma)

    def steady(batch: tuple[Tensor, Tensor, np.ndarray]) -> list[tuple[Tensor, Tensor]]:
        luma, chroma, rows = batch

        def warp_both(part: slice) -> tuple[Tensor, Tensor]:
            lattice = views.lattice(rows[part], device)
            return warp_plane(luma[part], lattice), warp_plane(chroma[part], lattice)

        return in_halves(warp_both, len(luma))

    return chain.from_iterable(side_by_side(steady, with_rows()))
