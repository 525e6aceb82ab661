"""Frames placed on a canvas: the motion panorama and the mosaic."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from ..camera import Size
from ..features.filters import dilate
from ..runtime.devices import upload
from ..video.memory import resize
from .canvas import Canvas
from .exposure import matching_gains
from .footage import Footage, Reader
from .plate import Plate
from .samples import stored_size
from .warping import as_bytes, inset, resample
from .weighted_mean import union

_FEATHER = 0.02  # of a frame's short side
Region = tuple[slice, ...]
_Result = TypeVar("_Result")


def placed_frames(
    footage: Footage,
    reader: Reader,
    plate: Plate,
    canvas: Canvas,
    backdrop: Tensor,
    composite: Callable[[np.ndarray, Region, Tensor, Tensor], _Result],
) -> Iterator[_Result]:
    """`composite` on batches of rows, the part of the canvas that they reach, and their colours and opacities there.

    Colours are brought to the exposure of `backdrop` `[1, 3, H, W]`, the plate at the size of `canvas`.
    """
    size, stored = footage.alignment.size, stored_size(canvas)
    clear = 1 - interpolate(plate.graphics, stored[::-1], mode="bilinear") if plate.graphics.any() else None

    def place(rows: np.ndarray, pixels: Tensor) -> _Result:
        left, top, right, bottom = box = union(canvas._boxes(rows))
        region = (slice(None), slice(None), slice(top, bottom), slice(left, right))
        maps = canvas._into_frames(rows, box, footage.device)
        colour = resample(resize(pixels, stored).float(), maps)
        opacity = inset(maps, size).div_(_FEATHER * min(size)).clamp_(0, 1)
        if clear is not None:
            opacity *= resample(clear, maps)
        return composite(rows, region, colour * matching_gains(colour, backdrop[region], opacity > 0.5), opacity)

    return reader.map(place, canvas._rows, 20 * stored[0] * stored[1])


def over_background(footage: Footage, reader: Reader, plate: Plate, canvas: Canvas) -> Iterator[Tensor]:
    backdrop = resize(plate.colour, canvas.size)
    shown = backdrop * resize(plate.seen, canvas.size)
    still = as_bytes(shown.clone())

    def composite(rows: np.ndarray, region: Region, colour: Tensor, opacity: Tensor) -> Tensor:
        frames = still.repeat(len(rows), 1, 1, 1)
        frames[region] = as_bytes(torch.lerp(shown[region], colour, opacity))
        return frames

    return placed_frames(footage, reader, plate, canvas, backdrop, composite)


class Trail:
    """Frames laid over earlier frames."""

    def __init__(self, plate: Plate, canvas: Canvas) -> None:
        self._plate, self._canvas = plate, canvas
        self._backdrop = resize(plate.colour, canvas.size)
        self._layers = self._backdrop.new_zeros((1, 4, canvas.size[1], canvas.size[0]))  # colour times opacity

    def lay(self, footage: Footage, reader: Reader, *, keep_unmeasured: bool) -> Iterator[tuple[Region, Tensor]]:
        """The changed region after each frame of a batch, `[n, 4, h, w]`."""

        def stack(rows: np.ndarray, region: Region, colour: Tensor, opacity: Tensor) -> tuple[Region, Tensor, Tensor]:
            if not keep_unmeasured:
                opacity *= upload(footage.alignment.measured[rows], footage.device).view(-1, 1, 1, 1)
            layers, through, reach = torch.cat([colour * opacity, opacity], 1), 1 - opacity, 1
            while reach < len(rows):  # "over" is associative, so a batch takes log2(n) rounds
                layers = torch.cat([layers[:reach], torch.addcmul(layers[reach:], layers[:-reach], through[reach:])])
                through = torch.cat([through[:reach], through[:-reach] * through[reach:]])
                reach *= 2
            return region, layers, through

        for region, layers, through in placed_frames(footage, reader, self._plate, self._canvas, self._backdrop, stack):
            layers.addcmul_(self._layers[region], through)
            self._layers[region] = layers[-1:]
            yield region, layers

    def frames(self, footage: Footage, reader: Reader) -> Iterator[Tensor]:
        shown = as_bytes(self._layers[:, :3].clone())
        for region, layers in self.lay(footage, reader, keep_unmeasured=True):
            frames = shown.repeat(len(layers), 1, 1, 1)
            frames[region] = as_bytes(layers[:, :3])
            shown = frames[-1:].clone()
            yield frames

    def rgba(self) -> Tensor:  # [4, H, W] uint8
        colour, opacity = self._layers[0].split(3)
        return as_bytes(torch.cat([colour / opacity.clamp(min=1e-6), 255.0 * (opacity > 0)]))


def with_path(batches: Iterator[Tensor], canvas: Canvas) -> Iterator[Tensor]:
    """Draw the path of the frames' centre, as far as each frame, from blue to red."""
    arrival, start = None, 0
    for frames in batches:
        if arrival is None:
            arrival = upload(_arrival_times(canvas), frames.device)
            share = (arrival / max(1, len(canvas._rows) - 1)).clamp(0, 1)
            colours = as_bytes(255 * torch.stack([share, torch.full_like(share, 0.15), 1 - share]))
        now = torch.arange(start, start + len(frames), device=frames.device).view(-1, 1, 1, 1)
        start += len(frames)
        yield torch.where(arrival <= now, colours, frames)


def camera_path(canvas: Canvas) -> np.ndarray:  # [T, 2]
    centre = (torch.tensor([canvas._frame_size], dtype=torch.float64) - 1) / 2
    return canvas._place(canvas._rows, centre)[:, 0].numpy()


def _arrival_times(canvas: Canvas) -> Tensor:  # [H, W]; infinite off the path
    path, (width, height) = camera_path(canvas), canvas.size
    lengths = np.abs(np.diff(path, axis=0)).max(1, initial=0)
    lengths = np.where(lengths > max(canvas.size) / 2, 1, lengths + 1).astype(int)  # no line across a cylinder's seam
    times = np.interp(np.arange(lengths.sum() + 1), np.r_[0, lengths.cumsum()], np.arange(len(path)))
    x, y = (np.interp(times, np.arange(len(path)), values).round() for values in path.T)
    inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
    arrival = np.full((height, width), np.inf, np.float32)
    np.minimum.at(arrival, (y[inside].astype(int), x[inside].astype(int)), times[inside])
    return -dilate(-torch.from_numpy(arrival), max(1, max(canvas.size) // 900))


def fitted(size: Size, bounds: Size) -> Size:
    """The largest size of this shape within `bounds`."""
    scale = min(bounds[0] / size[0], bounds[1] / size[1])
    return max(1, min(bounds[0], round(size[0] * scale))), max(1, min(bounds[1], round(size[1] * scale)))


def letterboxed(frames: Tensor, size: Size) -> Tensor:
    wide, tall = size[0] - frames.shape[-1], size[1] - frames.shape[-2]
    return pad(frames, (wide // 2, wide - wide // 2, tall // 2, tall - tall // 2)) if wide or tall else frames
