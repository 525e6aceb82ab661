"""The frames that a background is made from, and what moves in them. They are few enough to keep in memory."""

import math
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...alignment import Alignment
from ...geometry import frame_lattice
from ...geometry.camera import Size
from ...kernels import blur, dilate, halved, regridded
from ...kernels.flows import displaced
from ...media.pixels import resize, size_of
from ...runtime.devices import large_empty, upload
from ...runtime.threads import side_by_side
from ..canvas import CanvasGeometry
from ..footage import Footage, Reader
from ..moving.labelling import label
from ..moving.motion import background_flow, measure_motion, motion_score, partner_rows
from ..warping import RGB, Planes, within

_VIEWS = 16  # of each place, on average, for the consensus to choose among
_MIN_FRAMES, _MAX_FRAMES = 40, 400  # a still camera gets more views cheaply; a long pan must stop somewhere
_MAX_BYTES = 400 << 20  # of all samples together
_FEWEST_FRAMES = 8  # kept however large they are
_SHARP_SPEED = 0.02  # frame sizes per frame; faster views are blurred
_PATH_WEIGHT = 0.6  # of the camera's travel in spacing the samples, where time has 1
_STORED_QUANTILE = 0.75  # of the frames' magnifications: this share of them loses no detail that the canvas shows
_MAX_STORED_SCALE = 0.8  # a smaller saving is not worth the blur of resizing
_MAX_COARSENESS = 4  # canvas pixels per frame pixel; coarser views lose no further weight
_MIN_QUALITY = 0.02  # a poor view still counts where it is the only one
# Views are compared on a canvas that is this many times smaller. The coarser, the wider the fringe that someone who
# lingers leaves behind; at full size, noise and slight misfits would decide.
_MIN_FACTOR, _USUAL_FACTOR = 2, 3
_TINY_SIDE, _MAX_SMALL_SIDE = 200, 480  # pixels along a frame there: too few for distant players, and the most needed
_BYTES_PER_PIXEL = 10  # of a frame, while it is resized and its preview is made

_MOTION_SIDE = 213  # pixels along a frame; what is too small to show here seldom lingers
_MOTION_WEIGHT, _MOTION_BIAS = 6.0, -6.5  # from the logarithm of the motion's score to odds
_HALF_BELIEVED = 0.2  # grey levels by which a flow must match better for half of its departure to count
_GROUP = 48  # samples that share what they learn of colours; the same on every device, so that the results are too
_MARGIN = 2  # pixels around a subject, at half that size, that its blur and its limbs may reach
_MOTION_BYTES_PER_PIXEL = 100  # of a frame at that size, while its motion is measured
_MASK_BYTES = 6  # for each pixel of a mask, while it is shrunk


class Samples(NamedTuple):
    rows: np.ndarray  # [S]
    planes: Planes  # of bytes, in the footage's format; no finer than the canvas needs
    previews: Tensor  # [S, 3, h, w] uint8 RGB, as large as the small canvas and the search for subjects need
    quality: Tensor  # [S] more for sharp and zoomed-in views
    subjects: Tensor  # [S, 1, h', w'] 1 on what moves, and 0 elsewhere


def speeds(alignment: Alignment, rows: np.ndarray) -> np.ndarray:  # [T] frame sizes per frame
    poses, probes = alignment._poses(rows), frame_lattice(alignment.size, 3)
    moved = poses[:-1].transfer(probes, poses[1:])
    moves = (moved - probes).norm(dim=-1).mean(-1) / max(alignment.size)
    return np.r_[0, moves.numpy().clip(max=1)]


def choose_rows(alignment: Alignment, canvas: CanvasGeometry) -> np.ndarray:
    """Choose measured frames, spread evenly over both time and the camera's path."""
    rows = canvas.rows
    measured = alignment.measured[rows].numpy()
    rows = rows[measured] if measured.any() else rows
    width, height = stored_size(canvas)
    covered = np.median(canvas.magnification(rows)) ** 2 * alignment.size[0] * alignment.size[1]
    wanted = np.clip(_VIEWS * canvas.size[0] * canvas.size[1] / covered, _MIN_FRAMES, _MAX_FRAMES)
    count = int(min(wanted, max(_FEWEST_FRAMES, _MAX_BYTES // (3 * width * height))))
    if count >= len(rows):
        return rows
    moves = speeds(alignment, rows).clip(max=_SHARP_SPEED)
    progress = np.cumsum(_PATH_WEIGHT * moves / max(moves.sum(), 1.0) + 1 / len(rows))
    picks = np.searchsorted(progress, np.linspace(progress[0], progress[-1], count)).clip(max=len(rows) - 1)
    # The frames that reach furthest are the only ones to show the canvas's edges.
    boxes = canvas.boxes(rows)
    return rows[np.unique(np.r_[picks, boxes.low.argmin(0), boxes.high.argmax(0)])]


def rows_to_read(canvas: CanvasGeometry, rows: np.ndarray) -> np.ndarray:
    return np.union1d(rows, partner_rows(rows, canvas.rows))


def stored_size(canvas: CanvasGeometry) -> Size:
    scale = float(np.quantile(canvas.magnification(canvas.rows), _STORED_QUANTILE))
    width, height = (side if scale > _MAX_STORED_SCALE else max(2, round(side * scale)) for side in canvas.frame_size)
    return width, height


def small_scale(canvas: CanvasGeometry) -> tuple[int, Size]:
    """Return how many times smaller the canvas is on which views are compared, and a frame's size on it."""
    magnification = float(np.median(canvas.magnification(canvas.rows)))
    side = magnification * max(canvas.frame_size)
    is_tiny = side / _USUAL_FACTOR < _TINY_SIDE
    factor = _MIN_FACTOR if is_tiny else max(_USUAL_FACTOR, math.ceil(side / _MAX_SMALL_SIDE))
    return factor, within(stored_size(canvas), max(1, round(side / factor)))


def read_samples(footage: Footage, reader: Reader, canvas: CanvasGeometry, rows: np.ndarray, removed: Any) -> Samples:
    alignment, form, size = footage.alignment, footage.model, stored_size(canvas)
    preview_size = within(size, max(_MOTION_SIDE, *small_scale(canvas)[1]))

    def keep(some: np.ndarray, *frames: Tensor) -> Planes:
        stored = form.resized(frames, size)
        previews = form.small_rgb(stored, preview_size)
        sampled = upload(np.flatnonzero(np.isin(some, rows)), previews.device)
        return *(plane.index_select(0, sampled) for plane in stored), previews

    frame_bytes = _BYTES_PER_PIXEL * alignment.size[0] * alignment.size[1]
    read = rows_to_read(canvas, rows)
    *planes, previews = _gathered(reader.map(keep, read, frame_bytes), [*[len(rows)] * len(form.steps), len(read)])
    subjects = find_subjects(footage, previews, read, rows, partner_rows(rows, canvas.rows))
    if removed is not None:
        subjects = with_removed(footage, subjects, rows, removed)
    previews = previews.index_select(0, upload(np.searchsorted(read, rows), footage.device))
    speed = speeds(alignment, canvas.rows)[rows - canvas.rows[0]]
    sharpness = 1 / (1 + (speed / _SHARP_SPEED) ** 2)
    quality = sharpness / canvas.magnification(rows).clip(1, _MAX_COARSENESS) ** 2
    weights = upload(quality.clip(min=_MIN_QUALITY), footage.device, torch.float32)
    return Samples(rows, tuple(planes), previews, weights, subjects)


def _gathered(batches: Iterator[Planes], counts: list[int]) -> list[Tensor]:
    """Concatenate each tensor of the batches, without holding everything twice."""
    first = next(batches)
    wholes = unfilled = [large_empty((count, *part.shape[1:]), part) for count, part in zip(counts, first, strict=True)]
    for batch in chain([first], batches):
        for rest, part in zip(unfilled, batch, strict=True):
            rest[: len(part)] = part
        unfilled = [rest[len(part) :] for rest, part in zip(unfilled, batch, strict=True)]
    return wholes


def find_subjects(
    footage: Footage, previews: Tensor, read: np.ndarray, rows: np.ndarray, partners: np.ndarray
) -> Tensor:
    """Mark what moves in each of `rows`, `[S, 1, h, w]`. The RGB `previews` are of the rows that were `read`."""
    device, batcher = footage.device, footage.batcher
    width, height = (max(2, side) for side in within(size_of(previews), _MOTION_SIDE))
    background = background_flow(footage.alignment, rows, partners, device)

    def measure(some: slice) -> tuple[Tensor, Tensor, Tensor]:
        places = (upload(np.searchsorted(read, each[some]), device) for each in (rows, partners))
        first, second = (resize(previews.index_select(0, each), (width, height)).float() for each in places)
        greys = RGB.brightness(first), RGB.brightness(second)
        motion = measure_motion(*greys, background[some], batcher)
        return halved(first), motion.departure * _belief(*greys, motion.flow, background[some]), motion.speed

    colours, departure, speed = batcher.run(measure, len(rows), _MOTION_BYTES_PER_PIXEL * width * height)
    odds = motion_score(departure, speed, size_of(colours)).log1p_().mul_(_MOTION_WEIGHT).add_(_MOTION_BIAS)

    def outline(group: tuple[Tensor, Tensor]) -> Tensor:
        return dilate((label(*group, []) > 0).to(torch.uint8), _MARGIN)

    groups = math.ceil(len(rows) / _GROUP)
    return torch.cat([*side_by_side(outline, zip(odds.chunk(groups), colours.chunk(groups), strict=True))]).float()


def _belief(first: Tensor, second: Tensor, flow: Tensor, background: Tensor) -> Tensor:  # -> [n, 1, m, k] 0 to 1
    """Weigh a flow by how much better it explains the frames than the background's. It strays in haze."""
    own_error, background_error = (displaced(second, each).sub_(first).abs_() for each in (flow, background))
    gain = blur(halved(background_error.sub_(own_error)), 1)
    gain = regridded(gain, (flow.shape[2], flow.shape[3])).clamp_(min=0)
    return gain / (gain + _HALF_BELIEVED)


def with_removed(footage: Footage, subjects: Tensor, rows: np.ndarray, removed: Any) -> Tensor:  # [S, 1, h, w]
    """Add what the user wants removed, which may not move at all and must not come back from the background."""
    marked = footage.marked(removed, "remove", size_of(subjects))

    def add(some: slice) -> Tensor:
        masks = marked.masks_of(footage.frame_numbers[rows[some]], subjects.device)
        return torch.maximum(subjects[some], masks[:, None])

    return footage.batcher.run(add, len(rows), _MASK_BYTES * math.prod(footage.alignment.size))
