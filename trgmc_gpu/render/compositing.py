"""Laying frames on a canvas: the motion panorama with its camera path, and the mosaic."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..geometry.camera import Size
from ..kernels import dilate, over, weighted_sum
from ..kernels.types import OPAQUE, Fade
from ..media.pixels import resize, size_of
from ..runtime.devices import upload
from .canvas import Box, CanvasGeometry
from .exposure import gain_stride, matching_gains
from .footage import Footage
from .planes import Format, Planes
from .plates.plate import Plate
from .plates.samples import stored_size
from .warping import as_bytes, every, letterboxed, margins, rescale

Pictures = dict[str, Planes]  # a batch of bytes for each kind of picture
_Painted = TypeVar("_Painted")

_FEATHER = 0.02  # of a frame's short side, over which it fades in so that its edge does not show
_BYTES_PER_PIXEL = 20  # of a frame on the canvas, while it is placed
_STACK_BYTES_PER_PIXEL = 40  # the same, where frames are laid over each other

_PIXELS_PER_RADIUS = 900  # of the canvas's longer side, so that the line thickens with the picture


class Painter(ABC, Generic[_Painted]):
    frame_bytes: int  # of memory, while one frame is painted

    @abstractmethod
    def paint(self, rows: np.ndarray, frames: Planes) -> _Painted:
        """The work on a batch of bytes. It changes nothing, so batches may run side by side, or again in halves."""

    @abstractmethod
    def finish(self, painted: _Painted) -> Pictures:
        """The work that needs the batches in order."""


class _Placed(NamedTuple):
    """One plane of a batch of frames, warped onto the part of the canvas that they reach."""

    box: Box
    colour: Tensor  # [n, C, h, w]
    opacity: Tensor  # [n, 1, h, w]


class _Stack(NamedTuple):
    """One plane of each frame of a batch, over the batch's earlier frames."""

    box: Box
    layers: Tensor  # [n, C + 1, h, w] colour times opacity, and opacity
    through: Tensor  # [n, 1, h, w] how much shows from beneath


class Placer:
    """Warps frames onto a picture of the plate, and brings them to its exposure."""

    def __init__(self, footage: Footage, plate: Plate, read: Format, drawn: Format, fitted: Size, size: Size) -> None:
        """The plate is resized to `fitted`, in the middle of a picture of `size`. The formats are of one kind."""
        self.footage, self.format, self._read = footage, drawn, read
        canvas = plate.canvas.resized(fitted)
        self._stored = stored_size(canvas)
        self.canvas = canvas.framed(size, margins(fitted, size))
        self.backdrop = letterboxed(resize(plate.colour, fitted), size)  # [1, 3, H, W]
        self.seen = letterboxed(resize(plate.seen, fitted), size)  # [1, 1, H, W]
        self._clear = None if plate.graphics is None else as_bytes(OPAQUE * (1 - rescale(plate.graphics, self._stored)))

    def frame_bytes(self, per_pixel: int) -> int:
        """Each frame of a batch is warped onto the box around them all, which grows with the batch."""
        low, high = self.canvas.boxes(self.canvas.rows)
        length = self.footage.batch_length(int(per_pixel * (high - low).prod(1).mean()))
        starts = np.arange(0, len(low), length)
        sides = np.maximum.reduceat(high, starts) - np.minimum.reduceat(low, starts)
        return int(per_pixel * sides.prod(1).mean())

    def place(self, rows: np.ndarray, frames: Planes) -> list[_Placed]:
        steps, read = self.format.steps, self._read
        box = self.canvas.boxes(rows).union().rounded_out(max(steps))
        boxes = [box.coarser(step) for step in steps]
        planes = zip(read.resized(frames, self._stored), steps, boxes, strict=True)
        warped, opacities = zip(*(self._warp(rows, *each) for each in planes), strict=True)
        colours = read.as_floats(warped)

        stride = max(steps) * gain_stride(size_of(colours[-1]))
        sparse = tuple(every(stride // step, plane) for plane, step in zip(colours, steps, strict=True))
        reference, usable = every(stride, self.backdrop[box.region]), every(stride, opacities[0]) > 0.5
        gains = matching_gains(read.to_rgb(sparse, size_of(usable)), reference, usable)
        return list(map(_Placed, boxes, read.relit(colours, gains, into=self.format), opacities))

    def _warp(self, rows: np.ndarray, plane: Tensor, step: int, box: Box) -> tuple[Tensor, Tensor]:
        """Bytes `[n, C, h, w]` on that part of the canvas, and their opacity `[n, 1, h, w]`."""
        rays = self.canvas.coarser(step).rays_into_frames(rows, box, plane.device)
        size = box.right - box.left, box.bottom - box.top
        colour, coverage = kernels.warp(plane, rays, size, Fade(0, _FEATHER * min(size_of(plane))))
        opacity = coverage[:, None].float().mul_(1 / OPAQUE)
        if self._clear is not None:
            opacity.mul_(kernels.warp(self._clear.expand(len(rows), -1, -1, -1), rays, size).frames).mul_(1 / OPAQUE)
        return colour, opacity


class OverBackground(Painter[Planes]):
    """The panorama, with the background beneath each frame."""

    def __init__(self, placer: Placer) -> None:
        self._placer = placer
        self._shown = placer.format.from_rgb((placer.backdrop * placer.seen).clamp_(max=255))
        self._still = placer.format.as_bytes(tuple(plane.clone() for plane in self._shown))
        self.frame_bytes = placer.frame_bytes(_BYTES_PER_PIXEL) + sum(plane.numel() for plane in self._still)

    def paint(self, rows: np.ndarray, frames: Planes) -> Planes:
        placed = self._placer.place(rows, frames)
        return tuple(map(_over, placed, self._shown, self._still, self._placer.format.blacks))

    def finish(self, painted: Planes) -> Pictures:
        return {"panorama": painted}


def _over(placed: _Placed, shown: Tensor, still: Tensor, black: int) -> Tensor:  # [1, C, H, W] as floats and as bytes
    frames, region = still.repeat(len(placed.colour), 1, 1, 1), placed.box.region
    frames[region] = as_bytes(over(placed.colour, placed.opacity, shown[region]), black)
    return frames


def _beneath(layers: Tensor, through: Tensor, earlier: Tensor) -> Tensor:  # as in `_Stack`
    return weighted_sum(layers, layers.new_ones(()), earlier, through)


class _Trail(Painter[list[_Stack]]):
    """Frames laid over earlier frames."""

    def __init__(self, placer: Placer, *, keep_unmeasured: bool) -> None:
        self._placer, self._keep_unmeasured = placer, keep_unmeasured
        self._empty = placer.format.from_rgb(torch.zeros_like(placer.backdrop))
        self._layers = [torch.cat([plane, plane[:, :1]], 1) for plane in self._empty]  # as in `_Stack`
        self.frame_bytes = placer.frame_bytes(_STACK_BYTES_PER_PIXEL) + math.prod(placer.canvas.size)

    def paint(self, rows: np.ndarray, frames: Planes) -> list[_Stack]:
        planes = self._placer.place(rows, frames)
        if not self._keep_unmeasured:
            measured = upload(self._placer.footage.alignment.measured[rows], frames[0].device).view(-1, 1, 1, 1)
            planes = [placed._replace(opacity=placed.opacity * measured) for placed in planes]
        return [self._stacked(placed) for placed in planes]

    def _stacked(self, placed: _Placed) -> _Stack:
        layers = torch.cat([placed.colour * placed.opacity, placed.opacity], 1)
        through = 1 - placed.opacity
        reach = 1
        while reach < len(layers):  # "over" is associative, so a batch takes log2(n) rounds
            layers = torch.cat([layers[:reach], _beneath(layers[reach:], through[reach:], layers[:-reach])])
            through = torch.cat([through[:reach], through[:-reach] * through[reach:]])
            reach *= 2
        return _Stack(placed.box, layers, through)

    def _lay(self, stacks: list[_Stack]) -> None:
        """Put the earlier batches beneath `stacks`, and keep the last frame."""
        for stack, layers in zip(stacks, self._layers, strict=True):
            stack.layers.copy_(_beneath(stack.layers, stack.through, layers[stack.box.region]))
            layers[stack.box.region] = stack.layers[-1:]


class OverFrames(_Trail):
    """The panorama, with the earlier frames beneath each frame."""

    def __init__(self, placer: Placer) -> None:
        super().__init__(placer, keep_unmeasured=True)
        self._shown = placer.format.as_bytes(self._empty)

    def finish(self, painted: list[_Stack]) -> Pictures:
        self._lay(painted)
        planes = tuple(shown.repeat(len(painted[0].layers), 1, 1, 1) for shown in self._shown)
        for frames, stack, black in zip(planes, painted, self._placer.format.blacks, strict=True):
            frames[stack.box.region] = as_bytes(stack.layers[:, :-1], black)
        self._shown = tuple(frames[-1:].clone() for frames in planes)
        return {"panorama": planes}


class Mosaic(_Trail):
    """All frames, the latest on top. It gives one RGBA picture of `size`, after the segment's last frame."""

    def __init__(self, placer: Placer, size: Size) -> None:
        rows = placer.canvas.rows
        super().__init__(placer, keep_unmeasured=not placer.footage.alignment.measured[rows].any())
        self._size, self._lacking = size, len(rows)

    def finish(self, painted: list[_Stack]) -> Pictures:
        self._lay(painted)
        self._lacking -= len(painted[0].layers)
        if self._lacking:
            return {}
        planes = tuple(layers[:, :-1] / layers[:, -1:].clamp(min=1e-6) for layers in self._layers)
        colour = self._placer.format.to_rgb(planes, self._placer.canvas.size)
        is_seen = self._layers[0][:, -1:] > 0
        rgba = torch.cat([colour * is_seen, 255.0 * is_seen], 1)
        return {"mosaic": (as_bytes(rgba[Box(0, 0, *self._size).region]),)}


def with_paths(batches: Iterator[Tensor], canvases: list[CanvasGeometry]) -> Iterator[Tensor]:  # each [n, 3, H, W]
    """Draw the path of the frames' centre, as far as each frame, from blue to red. No batch spans two canvases."""
    waiting, start = iter(canvases), 0
    for frames in batches:
        if start == 0:
            canvas = next(waiting)
            arrival = upload(_arrival_times(canvas), frames.device)
            share = (arrival / max(1, len(canvas.rows) - 1)).clamp(0, 1)
            colours = as_bytes(255 * torch.stack([share, torch.full_like(share, 0.15), 1 - share]))
        now = torch.arange(start, start + len(frames), device=frames.device).view(-1, 1, 1, 1)
        start = (start + len(frames)) % len(canvas.rows)
        yield torch.where(arrival <= now, colours, frames)


def _arrival_times(canvas: CanvasGeometry) -> Tensor:  # [H, W]; infinite off the path
    path, (width, height) = canvas.camera_path(), canvas.size
    lengths = np.abs(np.diff(path, axis=0)).max(1, initial=0)
    lengths = np.where(lengths > max(canvas.size) / 2, 1, lengths + 1).astype(int)  # no line across a cylinder's seam
    times = np.interp(np.arange(lengths.sum() + 1), np.r_[0, lengths.cumsum()], np.arange(len(path)))
    x, y = (np.interp(times, np.arange(len(path)), values).round() for values in path.T)
    inside = (x >= 0) & (x < width) & (y >= 0) & (y < height)
    arrival = np.full((height, width), np.inf, np.float32)
    np.minimum.at(arrival, (y[inside].astype(int), x[inside].astype(int)), times[inside])
    return -dilate(-torch.from_numpy(arrival), max(1, max(canvas.size) // _PIXELS_PER_RADIUS))
