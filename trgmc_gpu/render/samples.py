"""The frames that a background is made from: enough to see behind everyone, few enough to keep in memory."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..alignment import Alignment
from ..geometry import frame_lattice, invert, project
from ..video.memory import resize
from .canvas import Canvas
from .footage import Reader

_VIEWS = 22  # of each place, on average
_MIN_FRAMES = 56
_MAX_FRAMES = 400
_MAX_BYTES = 400 << 20
_SHARP_SPEED = 0.02  # frame sizes per frame; faster views are blurred


class Samples(NamedTuple):
    rows: np.ndarray  # [S]
    pixels: Tensor  # [S, 3, h, w] uint8, no finer than the canvas needs
    quality: Tensor  # [S] on the CPU; more for sharp and zoomed-in views


def speeds(alignment: Alignment, rows: np.ndarray) -> np.ndarray:  # [T] frame sizes per frame
    poses, probes = alignment.homographies[rows], frame_lattice(alignment.size, 3)
    moves = (project(invert(poses[1:]) @ poses[:-1], probes) - probes).norm(dim=-1).mean(-1) / max(alignment.size)
    return np.r_[0, moves.numpy().clip(max=1)]


def choose_rows(alignment: Alignment, canvas: Canvas) -> np.ndarray:
    """Measured frames, spread evenly over both time and the camera's path."""
    rows = canvas._rows
    measured = alignment.measured[rows].numpy()
    rows = rows[measured] if measured.any() else rows
    width, height = stored_size(canvas)
    covered = np.median(canvas._magnification(rows)) ** 2 * alignment.size[0] * alignment.size[1]
    wanted = np.clip(_VIEWS * canvas.size[0] * canvas.size[1] / covered, _MIN_FRAMES, _MAX_FRAMES)
    count = int(min(wanted, max(8, _MAX_BYTES // (3 * width * height))))
    if count >= len(rows):
        return rows
    moves = speeds(alignment, rows).clip(max=_SHARP_SPEED)
    progress = np.cumsum(0.6 * moves / max(moves.sum(), 1.0) + 1 / len(rows))
    picks = np.searchsorted(progress, np.linspace(progress[0], progress[-1], count)).clip(max=len(rows) - 1)
    # The frames that reach furthest are the only ones to show the canvas's edges.
    boxes = canvas._boxes(rows)
    return rows[np.unique(np.r_[picks, boxes[:, :2].argmin(0), boxes[:, 2:].argmax(0)])]


def stored_size(canvas: Canvas) -> tuple[int, int]:
    scale = float(np.quantile(canvas._magnification(canvas._rows), 0.75))
    width, height = (side if scale > 0.8 else max(2, round(side * scale)) for side in canvas._frame_size)
    return width, height


def read_samples(reader: Reader, alignment: Alignment, canvas: Canvas, rows: np.ndarray) -> Samples:
    size = stored_size(canvas)
    pixels = _gathered(reader.map(lambda _, batch: resize(batch, size), rows), len(rows))
    speed = speeds(alignment, canvas._rows)[rows - canvas._rows[0]]
    quality = 1 / (1 + (speed / _SHARP_SPEED) ** 2) / canvas._magnification(rows).clip(1, 4) ** 2
    return Samples(rows, pixels, torch.from_numpy(quality).float().clamp(min=0.02))


def _gathered(batches: Iterator[Tensor], count: int) -> Tensor:
    """Like `torch.cat`, without holding everything twice."""
    first = next(batches)
    whole, start = first.new_empty((count, *first.shape[1:])), len(first)
    whole[:start] = first
    for batch in batches:
        whole[start : start + len(batch)] = batch
        start += len(batch)
    return whole
