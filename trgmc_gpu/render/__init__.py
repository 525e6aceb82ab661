"""Pictures from a source and its alignment. `docs/rendering.md` describes them.

The source must be one that can be read again. Images are uint8 tensors `(C, H, W)` on the device that drew them.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from torch import Tensor

from ..alignment import Alignment
from ..errors import check_choice
from ..runtime.arithmetic import exact_arithmetic
from ..runtime.devices import DeviceLike
from ..runtime.threads import thread_pool
from .canvas import Canvas, public_canvas
from .canvas.planning import MAX_SIZE
from .footage import Footage
from .plates.weighted_mean import weighted_mean
from .saving import save
from .scene import VIDEO_SIZE, PanoramaOptions, Scene, stabilised
from .stabiliser.views import SteadyOptions

__all__ = ["Canvas", "Picture", "background", "clean_plate", "foreground", "mosaic", "panorama", "save", "stabilize"]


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
    """One segment's scene `(4, H, W)` without what moves. `method="paper"` gives the reliability-weighted mean."""
    check_choice("method", method, ("robust", "paper"))
    footage = Footage(source, alignment, device, layout)
    with thread_pool(footage.device):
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
    """One segment's frames overlaid in time `(4, H, W)`, the latest on top."""
    footage = Footage(source, alignment, device, layout)
    with thread_pool(footage.device):
        scene = Scene(footage, projection, max_size, only=segment)
        ((image,),) = scene.batches("mosaic", footage.format)
    return Picture(image, public_canvas(scene.canvases[0]))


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
    """Each frame in its place on the canvas, `(3, H, W)`.

    Args:
        over: What lies beneath it: the `"background"`, or the earlier `"frames"`.
        path: Draw the camera's path so far.
    """
    footage = Footage(source, alignment, device, layout)
    scene, options = Scene(footage, projection, max_size), PanoramaOptions(over=over, max_size=max_size)
    return footage.frames(scene.panorama_with_path(options) if path else scene.batches("panorama", panorama=options))


@exact_arithmetic()
def foreground(
    source: Any, alignment: Alignment, *, device: DeviceLike = "auto", layout: str | None = None
) -> Iterator[Tensor]:
    """Masks `(1, H, W)` in each frame's own pixels: 255 on what moves, 0 elsewhere."""
    footage = Footage(source, alignment, device, layout)
    return footage.frames(Scene(footage).batches("masks", footage.format))


@exact_arithmetic()
def clean_plate(
    source: Any, alignment: Alignment, *, device: DeviceLike = "auto", layout: str | None = None
) -> Iterator[Tensor]:
    """The original frames `(3, H, W)` with the foreground removed."""
    footage = Footage(source, alignment, device, layout)
    return footage.frames(Scene(footage).batches("clean"))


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
    """The frames `(3, H, W)`, at their own size, on a smooth camera path.

    Args:
        smoothing: Seconds on each side of a frame over which the path is averaged.
        border: `"crop"` zooms in to hide the borders; `"fill"` paints them from the background.
        crop: The share of each side to keep. By default, as much as possible, and at least 0.8.
        locked: Hold one view, as on a tripod. What the crop cannot hide is filled.
    """
    footage = Footage(source, alignment, device, layout)
    options = SteadyOptions(smoothing=smoothing, border=border, crop=crop, locked=locked)
    return footage.frames(stabilised(footage, options))
