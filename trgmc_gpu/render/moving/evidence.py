"""Both cues for every frame of a segment, measured on small copies of the frames."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from torch import Tensor

from ...geometry.camera import Size
from ...runtime.devices import upload
from ..footage import Footage, Reader
from ..planes import RGB
from ..plates.plate import Plate
from ..warping import halved
from .difference import Backdrop, Difference
from .motion import Motion, background_flow, measure_motion, partner_rows
from .windows import Window, over_windows, window_length

_MIN_SIDE, _MAX_SIDE = (
    320,
    480,
)  # pixels along the small frames, unless the source has fewer; between these, half its own
_SMALLEST_OBJECT = 4  # pixels across, in the small frames, that can still be found
_MAX_FINE_SIDE = 1920  # however small the objects are; it bounds the memory
_READ_BYTES = 3  # for each pixel of a frame, while it is resized
_WORK_BYTES = 100  # for each pixel of a small frame, while its cues are measured
_MIN_BATCH = 8  # frames; with fewer, the CPU's time goes to calling the many small steps of the flow


class Evidence(NamedTuple):
    colours: Tensor  # [n, 3, h, w] RGB, at half the small frames' size
    motion: Motion  # to the next frame; in the segment's last, to the one before
    difference: Difference


def small_size(size: Size, min_size: float | None) -> Size:
    """Its sides are even."""
    side: float = min(max(max(size) / 2, _MIN_SIDE), _MAX_SIDE)
    if min_size is not None:
        side = max(side, min(max(size) * _SMALLEST_OBJECT / min_size, _MAX_FINE_SIDE))
    scale = min(1, side / max(size))
    width, height = (2 * max(1, int(length * scale / 2)) for length in size)
    return width, height


def measure_evidence(footage: Footage, reader: Reader, plate: Plate, size: Size) -> Iterator[Evidence]:
    """The `reader` gives the segment's frames in the footage's format."""
    rows, form, backdrop = plate.canvas.rows, footage.format, Backdrop(footage, plate, size)

    def measure(window: Window[Tensor]) -> Evidence:
        frames = window.batch.contiguous().float()
        grey, read, core = RGB.brightness(frames), rows[window.start :], window.core
        partners = partner_rows(read[core], rows)
        background = background_flow(footage.alignment, read[core], partners, grey.device)
        others = grey.index_select(0, upload(partners - read[0], grey.device))
        motion = measure_motion(grey[core], others, background, footage.batcher)
        return Evidence(halved(frames[core]), motion, backdrop.compare(read[core], frames[core]))

    frame_bytes = _READ_BYTES * footage.alignment.size[0] * footage.alignment.size[1]
    small = reader.map(lambda _, *planes: form.small_rgb(planes, size), rows, frame_bytes)
    length = window_length(footage.batcher, _WORK_BYTES * size[0] * size[1], _MIN_BATCH)
    return over_windows(measure, small, len(rows), length, 1)
