"""The frames that a background is made from: enough to see behind everyone, few enough to keep in memory."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...alignment import Alignment
from ...camera import Size
from ...geometry import frame_lattice, invert
from ...video.memory import resize
from ..canvas.geometry import CanvasGeometry
from ..footage import Reader

_VIEWS = 22  # of each place, on average, for the consensus to choose among
_MIN_FRAMES, _MAX_FRAMES = 56, 400  # a still camera gets more views cheaply; a long pan must stop somewhere
_MAX_BYTES = 400 << 20  # of all samples together
_FEWEST_FRAMES = 8  # kept however large they are
_SHARP_SPEED = 0.02  # frame sizes per frame; faster views are blurred
_PATH_WEIGHT = 0.6  # of the camera's travel in spacing the samples, where time has 1
_STORED_QUANTILE = 0.75  # of the frames' magnifications: this share of them loses no detail that the canvas shows
_MAX_STORED_SCALE = 0.8  # a smaller saving is not worth the blur of resizing
_MAX_COARSENESS = 4  # canvas pixels per frame pixel; coarser views lose no further weight
_MIN_QUALITY = 0.02  # a poor view still counts where it is the only one


class Samples(NamedTuple):
    rows: np.ndarray  # [S]
    pixels: Tensor  # [S, 3, h, w] uint8, no finer than the canvas needs
    quality: Tensor  # [S] on the CPU; more for sharp and zoomed-in views


def speeds(alignment: Alignment, rows: np.ndarray) -> np.ndarray:  # [T] frame sizes per frame
    poses, probes = alignment._ideal_poses[rows], frame_lattice(alignment.size, 3)
    moved = alignment._camera_of(rows[0]).transfer(invert(poses[1:]) @ poses[:-1], probes)
    moves = (moved - probes).norm(dim=-1).mean(-1) / max(alignment.size)
    return np.r_[0, moves.numpy().clip(max=1)]


def choose_rows(alignment: Alignment, canvas: CanvasGeometry) -> np.ndarray:
    """Measured frames, spread evenly over both time and the camera's path."""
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


def stored_size(canvas: CanvasGeometry) -> Size:
    scale = float(np.quantile(canvas.magnification(canvas.rows), _STORED_QUANTILE))
    width, height = (side if scale > _MAX_STORED_SCALE else max(2, round(side * scale)) for side in canvas.frame_size)
    return width, height


def read_samples(reader: Reader, alignment: Alignment, canvas: CanvasGeometry, rows: np.ndarray) -> Samples:
    size = stored_size(canvas)
    pixels = _gathered(reader.map(lambda _, batch: resize(batch, size), rows), len(rows))
    speed = speeds(alignment, canvas.rows)[rows - canvas.rows[0]]
    sharpness = 1 / (1 + (speed / _SHARP_SPEED) ** 2)
    quality = sharpness / canvas.magnification(rows).clip(1, _MAX_COARSENESS) ** 2
    return Samples(rows, pixels, torch.from_numpy(quality).float().clamp(min=_MIN_QUALITY))


def _gathered(batches: Iterator[Tensor], count: int) -> Tensor:
    """Like `torch.cat`, without holding everything twice."""
    first = next(batches)
    whole, start = first.new_empty((count, *first.shape[1:])), len(first)
    whole[:start] = first
    for batch in batches:
        whole[start : start + len(batch)] = batch
        start += len(batch)
    return whole
