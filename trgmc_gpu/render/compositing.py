"""Laying frames on a canvas: the motion panorama with its camera path, and the mosaic."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from .. import kernels
from ..geometry.camera import Size
from ..kernels import dilate
from ..kernels.types import OPAQUE, Fade
from ..media.pixels import resize, size_of
from ..runtime.devices import in_halves, upload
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
_PILED_BYTES_PER_PIXEL = 40  # the same, where frames are laid over each other

_PIXELS_PER_RADIUS = 900  # of the canvas's longer side, so that the line thickens with the picture
_Result = TypeVar("_Result")


class _Layers(NamedTuple):
    """One plane of a batch of frames, as `kernels.warp_over` takes it."""

    frames: Tensor  # [n, C, h, w] uint8
    rays: Tensor
    gains: Tensor  # [n, C]
    clear: Tensor
    box: Box  # the part of the canvas that they reach

    def lay_over(self, pictures: Tensor, *, piled: bool) -> None:  # [n or 1, C, H, W] uint8
        region, fade = pictures[self.box.region], _fade(self.frames)

        def lay(part: slice) -> None:
            own = region if len(region) == 1 else region[part]
            if piled and part.start and len(region) > 1:
                own[0] = region[part.start - 1]  # the pile so far
            kernels.warp_over(self.frames[part], self.rays[part], fade, self.gains[part], self.clear, own, piled)

        in_halves(lay, len(self.frames))


class Placer:
    """Warps frames onto a picture of the plate, and brings them to its exposure."""

    def __init__(
        self, footage: Footage, plate: Plate, read: ColourModel, drawn: ColourModel, fitted: Size, size: Size
    ) -> None:
        """Fit the plate to `fitted`, in the middle of a picture of `size`. Both models are RGB, or both YUV."""
        self.footage, self.model, self._read = footage, drawn, read
        self.left_out = np.zeros(len(footage.alignment), bool)  # by row
        canvas = plate.canvas.resized(fitted)
        self._stored = stored_size(canvas)
        self.canvas = canvas.framed(size, margins(fitted, size))
        self.backdrop = letterboxed(resize(plate.colour, fitted), size)  # [1, 3, H, W]
        self.seen = letterboxed(resize(plate.seen, fitted), size)  # [1, 1, H, W]
        graphics = self.seen[:0] if plate.graphics is None else plate.graphics
        # For each plane, as `kernels.warp_over` takes it.
        self._clear = [as_bytes(OPAQUE * (1 - rescale(graphics, each)))[:, 0] for each in read.sizes(self._stored)]

    def map(
        self, reader: Reader, work: Callable[[list[_Layers]], _Result], per_pixel: int, more: int
    ) -> Iterator[_Result]:
        """Run `work` on each batch. The torch forms need `per_pixel` bytes of a frame's box, and a frame has `more`."""
        per_pixel = _FUSED_BYTES_PER_PIXEL if self.backdrop.is_cpu else per_pixel
        low, high = self.canvas.boxes(self.canvas.rows)
        # A frame is warped onto the box around its batch, which grows with the batch.
        starts = np.arange(0, len(low), self.footage.batch_length(int(per_pixel * (high - low).prod(1).mean())))
        sides = np.maximum.reduceat(high, starts) - np.minimum.reduceat(low, starts)
        frame_bytes = int(per_pixel * sides.prod(1).mean()) + more
        return reader.map(lambda rows, *frames: work(self._layers(rows, frames)), self.canvas.rows, frame_bytes)

    def as_planes(self, picture: Tensor) -> Planes:  # [1, 3, H, W] floats -> bytes
        return self.model.as_bytes(self.model.from_rgb(picture.clamp(max=255)))

    def _layers(self, rows: np.ndarray, frames: Planes) -> list[_Layers]:
        steps, frames = self.model.steps, self._read.resized(frames, self._stored)
        box = self.canvas.boxes(rows).union().rounded_out(max(steps))
        rays = [self.canvas.coarser(step).rays_into_frames(rows, box.coarser(step), frames[0].device) for step in steps]
        size = within(box.size, GAIN_SAMPLES)
        sparse, coverages = zip(*(kernels.warp(plane, rays[0], size) for plane in frames), strict=True)
        colours = self._read.to_rgb(self._read.as_floats(sparse), size)
        gains = matching_gains(colours, _sparse(self.backdrop[box.region], size), coverages[0][:, None] == OPAQUE)
        if isinstance(self._read, Yuv) and isinstance(self.model, Yuv):  # the gains mix their planes
            frames, gains = self._read.relit_bytes(frames, gains, self.model), torch.ones_like(gains)
        if self.left_out[rows].any():  # rays that point backwards land nowhere
            is_left_out = upload(self.left_out[rows, None, None, None], gains.device)
            rays = [each.masked_fill(is_left_out, -1) for each in rays]
        return [
            _Layers(plane, own, gains[:, : plane.shape[1], 0, 0], clear, box.coarser(step))
            for plane, own, clear, step in zip(frames, rays, self._clear, steps, strict=True)
        ]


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
        size, measured = plate.canvas.size, footage.alignment.measured.numpy()
        placer = Placer(footage, plate, model, model, size, _even(size))
        placer.left_out = ~measured & measured[plate.canvas.rows].any()
        planes = placer.as_planes(placer.backdrop)  # which the frames' edges fade into
        alpha = torch.zeros_like(planes[0][:, :1])
        for batch in placer.map(reader, lambda layers: layers, _PILED_BYTES_PER_PIXEL, 0):
            first = batch[0]
            white = first.frames.new_full((1, 1, *first.frames.shape[2:]), OPAQUE).expand(len(first.frames), -1, -1, -1)
            opaque = first._replace(frames=white, gains=torch.ones_like(first.gains[:, :1]))
            for layers, picture in zip([*batch, opaque], [*planes, alpha], strict=True):
                layers.lay_over(picture, piled=True)
            yield len(white)
        colour, is_seen = model.to_rgb(model.as_floats(planes), _even(size)), alpha > 0
        add(as_bytes(torch.cat([colour * is_seen, 255.0 * is_seen], 1)[Box(0, 0, *size).region])[0])


def _laid_over(still: Planes, batch: list[_Layers], *, piled: bool = False) -> Planes:
    """Return a copy of the `still` picture for each frame, with that frame in its place."""
    pictures = tuple(plane.repeat(len(batch[0].frames), 1, 1, 1) for plane in still)
    for layers, picture in zip(batch, pictures, strict=True):
        layers.lay_over(picture, piled=piled)
    return pictures


def _over_background(placer: Placer, reader: Reader) -> Iterator[Planes]:
    still = placer.as_planes(placer.backdrop * placer.seen)
    return placer.map(reader, partial(_laid_over, still), _BYTES_PER_PIXEL, sum(plane.numel() for plane in still))


def _over_frames(placer: Placer, reader: Reader) -> Iterator[Planes]:
    shown = placer.as_planes(torch.zeros_like(placer.backdrop))
    for batch in placer.map(reader, lambda layers: layers, _PILED_BYTES_PER_PIXEL, placer.backdrop.numel()):
        pictures = _laid_over(shown, batch, piled=True)
        shown = tuple(planes[-1:].clone() for planes in pictures)
        yield pictures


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
