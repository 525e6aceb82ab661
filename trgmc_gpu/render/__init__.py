"""Pictures from a source and its alignment. `docs/rendering.md` describes them.

The source must be one that can be read again. Images are uint8 tensors `(C, H, W)` on the device that drew them.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..alignment import Alignment
from ..errors import check_choice, check_positive
from ..media.clip import PixelFormat
from ..runtime.devices import DeviceLike, upload
from ..runtime.threads import exact_arithmetic
from .canvas import Canvas, public_canvas
from .canvas_planning import MAX_SIZE
from .compositing import VIDEO_SIZE, draw_mosaics, panorama_frames, panorama_with_path
from .footage import Footage
from .moving.clean import clean_frames
from .moving.masks import MaskOptions, find_foreground
from .moving.strobe import draw_strobes
from .saving import save
from .scene import Scene, weighted_mean
from .stabiliser.shot import SteadyOptions
from .stabiliser.views import SteadyPath, plan_views, steadied
from .warping import RGB

__all__ = [
    "Canvas",
    "Picture",
    "SteadyPath",
    "background",
    "clean_plate",
    "foreground",
    "mosaic",
    "objects",
    "panorama",
    "save",
    "stabilize",
    "steady_path",
    "strobe",
]


class Picture(NamedTuple):
    """An RGBA `image` `(4, H, W)`, and the `canvas` that says where each frame lies on it."""

    image: Tensor  # [4, H, W] uint8 RGBA, transparent where no frame saw
    canvas: Canvas


@exact_arithmetic()
def background(
    source: Any,
    alignment: Alignment,
    *,
    device: DeviceLike = "auto",
    segment: int = 0,
    method: str = "robust",
    projection: str = "auto",
    max_size: int = MAX_SIZE,
    layout: str | None = None,
) -> Picture:
    """Draw one segment's scene `(4, H, W)` without what moves. `method="paper"` takes the weighted mean."""
    check_choice("method", method, ("robust", "paper"))
    footage = Footage(source, alignment, device, layout)
    with footage.drawing():
        scene = Scene(footage, projection, max_size, only=segment)
        if method == "paper":
            image = weighted_mean(footage, scene.canvases[0])
        else:
            (plate,) = scene.plates()
            image = plate.rgba()
    return Picture(image, public_canvas(scene.canvases[0]))


@exact_arithmetic()
def mosaic(
    source: Any,
    alignment: Alignment,
    *,
    device: DeviceLike = "auto",
    segment: int = 0,
    projection: str = "auto",
    max_size: int = MAX_SIZE,
    layout: str | None = None,
) -> Picture:
    """Overlay one segment's frames `(4, H, W)`, the latest on top."""
    footage = Footage(source, alignment, device, layout)
    scene, images = Scene(footage, projection, max_size, only=segment), list[Tensor]()
    footage.draw(draw_mosaics(scene, images.append))
    return Picture(images[0], public_canvas(scene.canvases[0]))


@exact_arithmetic()
def panorama(
    source: Any,
    alignment: Alignment,
    *,
    device: DeviceLike = "auto",
    over: str = "background",
    path: bool = False,
    projection: str = "auto",
    max_size: int = VIDEO_SIZE,
    layout: str | None = None,
) -> Iterator[Tensor]:
    """Yield each frame in its place on the canvas, `(3, H, W)`.

    Args:
        over: What lies beneath it: the `"background"`, or the earlier `"frames"`.
        path: Draw the camera's path so far.
    """
    check_choice("backdrop", over, ("background", "frames"))
    scene = Scene(Footage(source, alignment, device, layout), projection, max_size)
    if path:
        return scene.footage.frames(panorama_with_path(scene, max_size, over))
    return scene.footage.frames(frames for (frames,) in panorama_frames(scene, RGB, max_size, over))


@exact_arithmetic()
def foreground(
    source: Any,
    alignment: Alignment,
    *,
    device: DeviceLike = "auto",
    sensitivity: float = 1.0,
    shadows: bool = False,
    min_size: float | None = None,
    layout: str | None = None,
) -> Iterator[Tensor]:
    """Yield masks `(1, H, W)` in each frame's own pixels: 255 on what moves, 0 elsewhere.

    Args:
        sensitivity: Above 1 marks more, and below 1 less.
        shadows: Mark the shadows of moving things too.
        min_size: The side in pixels of the smallest thing to find. By default, about a hundredth of the frame's width.
    """
    footage = Footage(source, alignment, device, layout)
    options = MaskOptions(sensitivity=sensitivity, shadows=shadows, min_size=min_size)
    return footage.frames(masks for found in find_foreground(Scene(footage), options) for masks in found.masks(footage))


@exact_arithmetic()
def objects(
    source: Any,
    alignment: Alignment,
    *,
    device: DeviceLike = "auto",
    sensitivity: float = 1.0,
    shadows: bool = False,
    min_size: float | None = None,
    layout: str | None = None,
) -> Iterator[Tensor]:
    """Yield `(N, 5)` float32 per frame: `x1, y1, x2, y2` and a score from 0 to 1 for each part of its `foreground`."""
    footage = Footage(source, alignment, device, layout)
    options = MaskOptions(sensitivity=sensitivity, shadows=shadows, min_size=min_size)

    def by_frame(rows: np.ndarray, table: np.ndarray) -> tuple[Tensor, ...]:
        counts = np.bincount(table[:, 0].astype(int) - rows[0], minlength=len(rows))
        return upload(table[:, 1:6], footage.device, torch.float32).split(counts.tolist())

    batches = find_foreground(Scene(footage), options)
    return footage.frames(by_frame(found.rows, found.objects(alignment.size)) for found in batches)


@exact_arithmetic()
def clean_plate(
    source: Any,
    alignment: Alignment,
    *,
    device: DeviceLike = "auto",
    remove: Any = None,
    sensitivity: float = 1.0,
    min_size: float | None = None,
    layout: str | None = None,
) -> Iterator[Tensor]:
    """Yield the original frames `(3, H, W)`, without the `foreground` and its shadows.

    Args:
        remove: Take out only this instead: a mask, a mask for each frame, or boxes for each frame, as `align` takes
            `ignore`.
    """
    footage = Footage(source, alignment, device, layout)
    if remove is not None:  # so that a wrong one fails at once
        footage.marked(remove, "remove").masks_of(footage.frame_numbers[-1:], footage.device)
    scene = Scene(footage, removed=remove)
    found = find_foreground(scene, MaskOptions(sensitivity=sensitivity, min_size=min_size), seek_shadows=True)
    return footage.frames(frames for (frames,) in clean_frames(scene, found, RGB))


@exact_arithmetic()
def strobe(
    source: Any,
    alignment: Alignment,
    *,
    device: DeviceLike = "auto",
    segment: int = 0,
    every: float | None = None,
    sensitivity: float = 1.0,
    shadows: bool = False,
    min_size: float | None = None,
    projection: str = "auto",
    max_size: int = MAX_SIZE,
    layout: str | None = None,
) -> Picture:
    """Draw one segment's subject at several moments on its background, `(4, H, W)`.

    Args:
        every: Seconds between the moments, which then show all of the `foreground`. By default, the largest object is
            shown whenever it has moved clear of its earlier figures.
    """
    if every is not None:
        check_positive("every", every)
    footage = Footage(source, alignment, device, layout)
    options = MaskOptions(sensitivity=sensitivity, shadows=shadows, min_size=min_size)
    scene, images = Scene(footage, projection, max_size, only=segment), list[Tensor]()
    footage.draw(draw_strobes(scene, find_foreground(scene, options), every, images.append))
    return Picture(images[0], public_canvas(scene.canvases[0]))


@exact_arithmetic()
def stabilize(
    source: Any,
    alignment: Alignment,
    *,
    device: DeviceLike = "auto",
    smoothing: float = 1.0,
    border: str = "crop",
    crop: float | None = None,
    locked: bool = False,
    layout: str | None = None,
) -> Iterator[Tensor]:
    """Yield the frames `(3, H, W)`, at their own size, on a smooth camera path.

    Args:
        smoothing: Seconds on each side of a frame over which the path is averaged.
        border: `"crop"` zooms in to hide the borders; `"fill"` paints them from the background.
        crop: The share of each side to keep. By default, as much as possible, and at least 0.8.
        locked: Hold one view, as on a tripod. What the crop cannot hide is filled.
    """
    footage = Footage(source, alignment, device, layout)
    options = SteadyOptions(smoothing=smoothing, border=border, crop=crop, locked=locked)

    def batches() -> Iterator[Tensor]:
        yield from (frames for (frames,) in steadied(footage, plan_views(footage, options), PixelFormat.RGB))

    return footage.frames(batches())


@exact_arithmetic()
def steady_path(
    source: Any,
    alignment: Alignment,
    *,
    device: DeviceLike = "auto",
    smoothing: float = 1.0,
    border: str = "crop",
    crop: float | None = None,
    locked: bool = False,
    layout: str | None = None,
) -> SteadyPath:
    """Return how `stabilize` moves each frame when it is given the same arguments, to carry points and boxes along."""
    options = SteadyOptions(smoothing=smoothing, border=border, crop=crop, locked=locked)
    return SteadyPath(plan_views(Footage(source, alignment, device, layout), options))
