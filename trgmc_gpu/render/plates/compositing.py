"""Frames placed on a canvas: the motion panorama and the mosaic."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...runtime.devices import upload
from ...video.memory import resize
from ..canvas.geometry import Box, CanvasGeometry
from ..exposure import matching_gains
from ..footage import Footage, Reader
from ..warping import as_bytes, inset, resample, rescale
from .plate import Plate
from .samples import stored_size

_FEATHER = 0.02  # of a frame's short side, over which it fades in so that its edge does not show
_BYTES_PER_PIXEL = 20  # of a frame, while it is placed
_Result = TypeVar("_Result")


class Placed(NamedTuple):
    """A batch of frames, warped onto the part of the canvas that they reach."""

    rows: np.ndarray  # [n]
    box: Box
    colour: Tensor  # [n, 3, h, w]
    opacity: Tensor  # [n, 1, h, w]


class _Stack(NamedTuple):
    """Each frame of a batch, over the batch's earlier frames."""

    box: Box
    layers: Tensor  # [n, 4, h, w] colour times opacity, and opacity
    through: Tensor  # [n, 1, h, w] how much shows from beneath


def placed_frames(
    footage: Footage,
    reader: Reader,
    plate: Plate,
    canvas: CanvasGeometry,
    backdrop: Tensor,
    composite: Callable[[Placed], _Result],
) -> Iterator[_Result]:
    """`composite` on each batch of the canvas's frames.

    Colours are brought to the exposure of `backdrop` `[1, 3, H, W]`, the plate at the size of `canvas`.
    """
    size, stored = footage.alignment.size, stored_size(canvas)
    clear = 1 - rescale(plate.graphics, stored) if plate.graphics.any() else None

    def place(rows: np.ndarray, pixels: Tensor) -> _Result:
        box = canvas.boxes(rows).union()
        maps = canvas.into_frames(rows, box, footage.device)
        colour = resample(resize(pixels, stored).float(), maps)
        opacity = inset(maps, size).div_(_FEATHER * min(size)).clamp_(0, 1)
        if clear is not None:
            opacity *= resample(clear, maps)
        gains = matching_gains(colour, backdrop[box.region], opacity > 0.5)
        return composite(Placed(rows, box, colour * gains, opacity))

    return reader.map(place, canvas.rows, _BYTES_PER_PIXEL * stored[0] * stored[1])


def over_background(footage: Footage, reader: Reader, plate: Plate, canvas: CanvasGeometry) -> Iterator[Tensor]:
    backdrop = resize(plate.colour, canvas.size)
    shown = backdrop * resize(plate.seen, canvas.size)
    still = as_bytes(shown.clone())

    def composite(placed: Placed) -> Tensor:
        frames, region = still.repeat(len(placed.rows), 1, 1, 1), placed.box.region
        frames[region] = as_bytes(torch.lerp(shown[region], placed.colour, placed.opacity))
        return frames

    return placed_frames(footage, reader, plate, canvas, backdrop, composite)


class Trail:
    """Frames laid over earlier frames."""

    def __init__(self, plate: Plate, canvas: CanvasGeometry) -> None:
        self._plate, self._canvas = plate, canvas
        self._backdrop = resize(plate.colour, canvas.size)
        self._layers = self._backdrop.new_zeros((1, 4, canvas.size[1], canvas.size[0]))  # colour times opacity

    def lay(self, footage: Footage, reader: Reader, *, keep_unmeasured: bool) -> Iterator[tuple[Box, Tensor]]:
        """The part that changed, after each frame of a batch, `[n, 4, h, w]`."""

        def stack(placed: Placed) -> _Stack:
            rows, opacity = placed.rows, placed.opacity
            if not keep_unmeasured:
                opacity *= upload(footage.alignment.measured[rows], footage.device).view(-1, 1, 1, 1)
            layers = torch.cat([placed.colour * opacity, opacity], 1)
            through = 1 - opacity
            reach = 1
            while reach < len(rows):  # "over" is associative, so a batch takes log2(n) rounds
                layers = torch.cat([layers[:reach], torch.addcmul(layers[reach:], layers[:-reach], through[reach:])])
                through = torch.cat([through[:reach], through[:-reach] * through[reach:]])
                reach *= 2
            return _Stack(placed.box, layers, through)

        for batch in placed_frames(footage, reader, self._plate, self._canvas, self._backdrop, stack):
            region = batch.box.region
            batch.layers.addcmul_(self._layers[region], batch.through)
            self._layers[region] = batch.layers[-1:]
            yield batch.box, batch.layers

    def frames(self, footage: Footage, reader: Reader) -> Iterator[Tensor]:
        shown = as_bytes(self._layers[:, :3].clone())
        for box, layers in self.lay(footage, reader, keep_unmeasured=True):
            frames = shown.repeat(len(layers), 1, 1, 1)
            frames[box.region] = as_bytes(layers[:, :3])
            shown = frames[-1:].clone()
            yield frames

    def rgba(self) -> Tensor:  # [4, H, W] uint8
        colour, opacity = self._layers[0].split(3)
        return as_bytes(torch.cat([colour / opacity.clamp(min=1e-6), 255.0 * (opacity > 0)]))
