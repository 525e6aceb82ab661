"""Laying frames on a canvas: the motion panorama with its camera path, and the mosaic."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..geometry.camera import Size
from ..kernels import dilate, weighted_sum
from ..kernels.types import OPAQUE, Fade
from ..media.pixels import resize, size_of
from ..runtime.devices import upload
from .canvas import Box, CanvasGeometry
from .exposure import GAIN_SAMPLES, matching_gains
from .footage import Footage, InSteps, Reader
from .plates.samples import stored_size
from .scene import Plate, Scene
from .warping import RGB, ColourModel, Planes, Yuv, as_bytes, letterboxed, margins, rescale, within

VIDEO_SIZE = 1920  # pixels
_FEATHER = 0.02  # of a frame's short side, over which it fades in so that its edge does not show
_BYTES_PER_PIXEL = 20  # of a frame on the canvas, while it is placed
_FUSED_BYTES_PER_PIXEL = 3  # the same, where the CPU's kernel does it all
_STACK_BYTES_PER_PIXEL = 40  # the same, where frames are laid over each other

_PIXELS_PER_RADIUS = 900  # of the canvas's longer side, so that the line thickens with the picture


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

    def __init__(
        self, footage: Footage, plate: Plate, read: ColourModel, drawn: ColourModel, fitted: Size, size: Size
    ) -> None:
        """Fit the plate to `fitted`, in the middle of a picture of `size`. Both models are RGB, or both YUV."""
        self.footage, self.model, self._read = footage, drawn, read
        canvas = plate.canvas.resized(fitted)
        self._stored = stored_size(canvas)
        self.canvas = canvas.framed(size, margins(fitted, size))
        self.backdrop = letterboxed(resize(plate.colour, fitted), size)  # [1, 3, H, W]
        self.seen = letterboxed(resize(plate.seen, fitted), size)  # [1, 1, H, W]
        graphics = self.seen[:0] if plate.graphics is None else plate.graphics
        # For each plane, as `kernels.warp_over` takes it.
        self._clear = [as_bytes(OPAQUE * (1 - rescale(graphics, each)))[:, 0] for each in read.sizes(self._stored)]

    def frame_bytes(self, per_pixel: int) -> int:
        """Estimate a frame's memory. It is warped onto the box around its batch, which grows with the batch."""
        low, high = self.canvas.boxes(self.canvas.rows)
        length = self.footage.batch_length(int(per_pixel * (high - low).prod(1).mean()))
        starts = np.arange(0, len(low), length)
        sides = np.maximum.reduceat(high, starts) - np.minimum.reduceat(low, starts)
        return int(per_pixel * sides.prod(1).mean())

    def place(self, rows: np.ndarray, frames: Planes) -> list[_Placed]:
        frames, boxes, rays, gains = self._plan(rows, frames)
        warped, opacities = zip(*map(self._warp, frames, boxes, rays), strict=True)
        colours = self._read.relit(self._read.as_floats(warped), gains, into=self.model)
        return list(map(_Placed, boxes, colours, opacities))

    def lay_over(self, still: Planes, rows: np.ndarray, *frames: Tensor) -> Planes:  # bytes
        """Return a copy of the `still` picture for each frame, with that frame in its place."""
        frames, boxes, rays, gains = self._plan(rows, frames)
        if isinstance(self._read, Yuv) and isinstance(self.model, Yuv):  # the gains mix their planes
            frames, gains = self._read.relit_bytes(frames, gains, self.model), torch.ones_like(gains)
        pictures = tuple(plane.repeat(len(rows), 1, 1, 1) for plane in still)
        for plane, own_rays, clear, box, picture in zip(frames, rays, self._clear, boxes, pictures, strict=True):
            kernels.warp_over(
                plane, own_rays, _fade(plane), gains[:, : plane.shape[1], 0, 0], clear, picture[box.region]
            )
        return pictures

    def _plan(self, rows: np.ndarray, frames: Planes) -> tuple[Planes, list[Box], list[Tensor], Tensor]:
        """Return the planes at the canvas's scale, the box and the rays of each, and the RGB gains `[n, 3, 1, 1]`."""
        steps, frames = self.model.steps, self._read.resized(frames, self._stored)
        box = self.canvas.boxes(rows).union().rounded_out(max(steps))
        boxes = [box.coarser(step) for step in steps]
        rays = [self.canvas.coarser(step).rays_into_frames(rows, box.coarser(step), frames[0].device) for step in steps]
        size = within(box.size, GAIN_SAMPLES)
        sparse, coverages = zip(*(kernels.warp(plane, rays[0], size) for plane in frames), strict=True)
        colours = self._read.to_rgb(self._read.as_floats(sparse), size)
        reference = _sparse(self.backdrop[box.region], size)
        return frames, boxes, rays, matching_gains(colours, reference, coverages[0][:, None] == OPAQUE)

    def _warp(self, plane: Tensor, box: Box, rays: Tensor) -> tuple[Tensor, Tensor]:
        """Warp a plane onto that part of the canvas, and return its bytes `[n, C, h, w]` and opacity."""
        colour, coverage = kernels.warp(plane, rays, box.size, _fade(plane))
        opacity = coverage[:, None].float().mul_(1 / OPAQUE)
        if len(self._clear[0]):
            opacity.mul_(kernels.warp(self._clear[0].expand(len(plane), 1, -1, -1), rays, box.size).frames / OPAQUE)
        return colour, opacity


def _sparse(images: Tensor, size: Size) -> Tensor:
    """Sample on an even lattice between the outermost pixels, without a copy of the images."""
    x, y = 1 - 1 / np.array(size_of(images))
    corners = np.array([[[[-x, x], [-x, x]], [[-y, -y], [y, y]], [[1, 1], [1, 1]]]])
    return kernels.warp(images, upload(corners, images.device, torch.float32), size).frames


def _fade(plane: Tensor) -> Fade:
    return Fade(0, _FEATHER * min(size_of(plane)))


def panorama_frames(scene: Scene, model: ColourModel, max_size: int, over: str = "background") -> Iterator[Planes]:
    """Yield batches of each frame in its place, over the `"background"` or the earlier `"frames"`.

    The frames are read in the colour `model`. YUV comes out with the matrix of `Footage.model_at`.
    """
    size, reader = _video_size(scene, max_size), scene.reader(model.pixel_format)
    drawn = RGB if model == RGB else scene.footage.model_at(size)
    for plate in scene.plates():
        placer = Placer(scene.footage, plate, model, drawn, within(plate.canvas.size, max_size), size)
        yield from (_over_background if over == "background" else _over_frames)(placer, reader)


def panorama_with_path(scene: Scene, max_size: int, over: str) -> Iterator[Tensor]:  # each [n, 3, H, W]
    """Yield the panorama with the path of the frames' centre so far, from blue to red."""
    size, waiting, start = _video_size(scene, max_size), iter(scene.canvases), 0
    for (frames,) in panorama_frames(scene, RGB, max_size, over):
        if start == 0:  # no batch spans two segments
            canvas = next(waiting)
            canvas = canvas.resized(within(canvas.size, max_size))
            arrival = upload(_arrival_times(canvas.framed(size, margins(canvas.size, size))), frames.device)
            share = (arrival / max(1, len(canvas.rows) - 1)).clamp(0, 1)
            colours = as_bytes(255 * torch.stack([share, torch.full_like(share, 0.15), 1 - share]))
        now = torch.arange(start, start + len(frames), device=frames.device).view(-1, 1, 1, 1)
        start = (start + len(frames)) % len(canvas.rows)
        yield torch.where(arrival <= now, colours, frames)


def draw_mosaics(scene: Scene, add: Callable[[Tensor], object]) -> InSteps[None]:
    """Pass each segment's frames, the latest on top, to `add` as RGBA `[4, H, W]`. Yield the counts of frames done."""
    footage, model = scene.footage, scene.footage.model
    reader = scene.reader(model.pixel_format)
    for plate in scene.plates():
        size, is_any_measured = plate.canvas.size, bool(footage.alignment.measured[plate.canvas.rows].any())
        pile = _Pile(Placer(footage, plate, model, model, size, _even(size)), only_measured=is_any_measured)
        yield from (len(stacks[0].layers) for stacks in pile.lay(reader))
        planes = tuple(layers[:, :-1] / layers[:, -1:].clamp(min=1e-6) for layers in pile.layers)
        colour, is_seen = model.to_rgb(planes, _even(size)), pile.layers[0][:, -1:] > 0
        add(as_bytes(torch.cat([colour * is_seen, 255.0 * is_seen], 1)[Box(0, 0, *size).region])[0])


def _over_background(placer: Placer, reader: Reader) -> Iterator[Planes]:
    still = placer.model.as_bytes(placer.model.from_rgb((placer.backdrop * placer.seen).clamp_(max=255)))
    per_pixel = _FUSED_BYTES_PER_PIXEL if still[0].is_cpu else _BYTES_PER_PIXEL
    frame_bytes = placer.frame_bytes(per_pixel) + sum(plane.numel() for plane in still)
    return reader.map(partial(placer.lay_over, still), placer.canvas.rows, frame_bytes)


def _over_frames(placer: Placer, reader: Reader) -> Iterator[Planes]:
    shown = placer.model.as_bytes(placer.model.from_rgb(torch.zeros_like(placer.backdrop)))
    for stacks in _Pile(placer, only_measured=False).lay(reader):
        planes = tuple(plane.repeat(len(stacks[0].layers), 1, 1, 1) for plane in shown)
        for frames, stack, black in zip(planes, stacks, placer.model.blacks, strict=True):
            frames[stack.box.region] = as_bytes(stack.layers[:, :-1], black)
        shown = tuple(frames[-1:].clone() for frames in planes)
        yield planes


class _Pile:
    """A segment's frames, each laid over the earlier ones."""

    def __init__(self, placer: Placer, *, only_measured: bool) -> None:
        self._placer, self._only_measured = placer, only_measured
        empty = placer.model.from_rgb(torch.zeros_like(placer.backdrop))
        self.layers = [torch.cat([plane, plane[:, :1]], 1) for plane in empty]  # so far, as in `_Stack`

    def lay(self, reader: Reader) -> Iterator[list[_Stack]]:
        """Yield each batch, with the earlier batches beneath it."""
        canvas = self._placer.canvas
        frame_bytes = self._placer.frame_bytes(_STACK_BYTES_PER_PIXEL) + math.prod(canvas.size)
        for stacks in reader.map(self._stacks, canvas.rows, frame_bytes):
            for stack, layers in zip(stacks, self.layers, strict=True):
                stack.layers.copy_(_beneath(stack.layers, stack.through, layers[stack.box.region]))
                layers[stack.box.region] = stack.layers[-1:]
            yield stacks

    def _stacks(self, rows: np.ndarray, *frames: Tensor) -> list[_Stack]:
        planes = self._placer.place(rows, frames)
        if self._only_measured:
            measured = upload(self._placer.footage.alignment.measured[rows], frames[0].device).view(-1, 1, 1, 1)
            planes = [placed._replace(opacity=placed.opacity * measured) for placed in planes]
        return list(map(self._stacked, planes))

    def _stacked(self, placed: _Placed) -> _Stack:
        layers = torch.cat([placed.colour * placed.opacity, placed.opacity], 1)
        through = 1 - placed.opacity
        reach = 1
        while reach < len(layers):  # "over" is associative, so a batch takes log2(n) rounds
            layers = torch.cat([layers[:reach], _beneath(layers[reach:], through[reach:], layers[:-reach])])
            through = torch.cat([through[:reach], through[:-reach] * through[reach:]])
            reach *= 2
        return _Stack(placed.box, layers, through)


def _beneath(layers: Tensor, through: Tensor, earlier: Tensor) -> Tensor:  # as in `_Stack`
    return weighted_sum(layers, layers.new_ones(()), earlier, through)


def _video_size(scene: Scene, max_size: int) -> Size:
    widths, heights = zip(*(within(canvas.size, max_size) for canvas in scene.canvases), strict=True)
    width, height = _even((max(widths), max(heights)))
    return min(width, max_size), min(height, max_size)


def _even(size: Size) -> Size:
    """Round the sides up, as 4:2:0 needs."""
    return size[0] + size[0] % 2, size[1] + size[1] % 2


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
