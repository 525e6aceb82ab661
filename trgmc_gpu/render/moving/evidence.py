"""Both cues for every frame of a segment, measured on small copies of the frames."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...camera import Size
from ...runtime.batching import rows_of
from ...runtime.devices import upload
from ...runtime.threads import side_by_side
from ..footage import Footage, Reader
from ..planes import RGB
from ..plates.plate import Plate
from ..segmentation.motion import background_flow, measure_motion
from ..warping import halved
from .difference import Backdrop, Difference
from .windows import Window, sliding

_MIN_SIDE, _MAX_SIDE = (
    320,
    480,
)  # pixels along the small frames, unless the source has fewer; between these, half its own
_SMALLEST_OBJECT = 4  # pixels across, in the small frames, that can still be found
_MAX_FINE_SIDE = 2048  # however small the objects are; it bounds the memory
_READ_BYTES = 3  # for each pixel of a frame, while it is resized
_WORK_BYTES = 100  # for each pixel of a small frame, while its cues are measured
_MIN_BATCH = 8  # frames; with fewer, the CPU's time goes to calling the many small steps of the flow


class Evidence(NamedTuple):
    colours: Tensor  # [n, 3, h, w] RGB, at half the small frames' size
    forwards: Tensor  # [n, 2, m, k] the flow to the next frame
    backwards: Tensor  # [n, 2, m, k]
    departure: Tensor  # [n, 1, m, k] as in `Motion`
    speed: Tensor  # [n, 1, m, k]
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
        grey, read = RGB.brightness(frames), rows[window.start : window.start + len(frames)]
        own = np.tile(np.arange(len(frames))[window.core], 2)
        # At the ends of the segment, the only neighbour serves both ways.
        others = np.pad(np.arange(len(frames)), 1, "reflect")[own + np.repeat([2, 0], len(own) // 2)]
        first, second = (grey.index_select(0, upload(each, grey.device)) for each in (own, others))
        background = background_flow(footage.alignment, read[own], read[others], grey.device)
        motion = measure_motion(first, second, background, footage.batcher)
        later, earlier = (rows_of(motion, half) for half in (slice(len(own) // 2), slice(len(own) // 2, None)))
        # What a subject is about to cover departs one way only.
        departure = torch.minimum(later.departure, earlier.departure)
        difference = backdrop.compare(read[window.core], frames[window.core])
        return Evidence(halved(frames[window.core]), later.flow, earlier.flow, departure, later.speed, difference)

    frame_bytes = _READ_BYTES * footage.alignment.size[0] * footage.alignment.size[1]
    small = reader.map(lambda _, *planes: form.small_rgb(planes, size), rows, frame_bytes)
    length = footage.batch_length(_WORK_BYTES * size[0] * size[1])
    return side_by_side(measure, sliding(small, len(rows), max(length, _MIN_BATCH), 1))
