"""Warping frames onto a steady camera path."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import chain
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from ...alignment import Alignment
from ...camera import Camera
from ...errors import InputError, check_choice
from ...geometry import resizing
from ...runtime.batching import in_halves
from ...runtime.devices import upload
from ...runtime.lanes import side_by_side
from ...video.clip import DEFAULT_FPS
from ...video.memory import size_of
from ..exposure import matching_gains
from ..footage import Footage, Reader
from ..plates.plate import Plate
from ..warping import as_bytes, inset, resample
from .steady_path import steady_views

BORDERS = ("crop", "fill")
_MAX_RADIUS = 600  # frames; smoothing takes time and memory in proportion
_BYTES_PER_PIXEL = 30  # of a frame, while it is warped


def plan_views(
    footage: Footage, *, smoothing: float = 1.0, border: str = "crop", crop: float | None = None, locked: bool = False
) -> Tensor:  # [T, 3, 3] from each output pixel to its place in the input frame
    check_choice("border", border, BORDERS)
    if not isinstance(smoothing, Real) or not 0 <= smoothing <= 60:
        raise InputError(f"smoothing must be 0 to 60 seconds, not {smoothing!r}")
    if crop is not None and (not isinstance(crop, Real) or not 0.1 <= crop <= 1):
        raise InputError(f"crop is the share of each side to keep, from 0.1 to 1, not {crop!r}")
    alignment = footage.alignment
    radius = min(smoothing / _period(alignment), _MAX_RADIUS)
    return torch.cat(
        [
            steady_views(
                alignment.homographies[rows],
                alignment.size,
                radius,
                crop=crop,
                hide_borders=border == "crop",
                locked=locked,
                camera=alignment._camera,
            )
            for rows in footage.segments
        ]
    )


def _period(alignment: Alignment) -> float:
    period = float(alignment.times.diff().median()) if len(alignment) > 1 else math.nan
    return period if period > 0 else 1 / DEFAULT_FPS


def steadied(
    footage: Footage, reader: Reader, rows: np.ndarray, views: Tensor, plate: Plate | None
) -> Iterator[Tensor]:
    """One segment's frames. With a `plate`, it shows wherever a frame does not reach."""
    size, device = footage.alignment.size, footage.device

    def steady(batch: np.ndarray, pixels: Tensor) -> Tensor:
        maps = footage.alignment._camera.warp_maps(views[batch], size, size, device)
        frames = resample(pixels.float(), maps)
        if plate is not None:
            opacity = (inset(maps, size) / 2 + 0.75).clamp_(0, 1)
            on_plate = plate.canvas.from_frames(batch, device, views[batch])
            background = resample(plate.colour, on_plate)
            frames = torch.lerp(background * matching_gains(background, frames, opacity == 1), frames, opacity)
        return as_bytes(frames)

    return reader.map(steady, rows, _BYTES_PER_PIXEL * size[0] * size[1])


def steadied_planes(
    batches: Iterator[tuple[Tensor, Tensor]],  # [n, 1, H, W] and [n, 2, H / 2, W / 2]
    views: Tensor,  # [T, 3, 3]
    camera: Camera,
    device: torch.device,
) -> Iterator[tuple[Tensor, Tensor]]:
    """The same for YUV 4:2:0, which has half the samples and needs no colour conversion."""

    def warp(plane: Tensor, sources: Tensor, size: tuple[int, int]) -> Tensor:
        own = size_of(plane)
        change = resizing(size, own)
        maps = camera.rescaled(change).warp_maps(change @ sources @ resizing(own, size), own, own, device)
        return as_bytes(resample(upload(plane, device).float(), maps))

    def with_views() -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        start = 0
        for luma, chroma in batches:
            yield luma, chroma, views[start : start + len(luma)]
            start += len(luma)

    def steady(batch: tuple[Tensor, Tensor, Tensor]) -> list[tuple[Tensor, Tensor]]:
        luma, chroma, sources = batch

        def warp_both(part: slice) -> tuple[Tensor, Tensor]:
            return warp(luma[part], sources[part], size_of(luma)), warp(chroma[part], sources[part], size_of(luma))

        return in_halves(warp_both, len(luma))

    return chain.from_iterable(side_by_side(steady, with_views()))
