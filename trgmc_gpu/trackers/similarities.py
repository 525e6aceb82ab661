"""The one similarity that best moves the ground under a tracker's boxes.

Where the camera walks or drives, no homography moves the whole picture, and a tracker cares only for the part that
its objects stand on. Trackers scale their boxes with the matrix, so it must not shear.
"""

from __future__ import annotations

import numpy as np
import torch

from ..geometry import landings
from ..geometry.motion_field import BackgroundMotion

_PROBES = 5  # points along each side of the frame; more change a similarity by nothing that shows
_FAR_SHARE = 0.01  # of the boxes' weight, spread over the frame; it fixes the zoom when they are few
_FAR_AWAY = 1e6  # pixels; a point beyond the horizon stops here, so that sums stay finite
_DECIMALS = 9  # kept of each entry, so that the identity comes out exact


def centres_of(boxes: np.ndarray) -> np.ndarray:  # [..., 4] x1, y1, x2, y2 -> [..., 2]
    return (boxes[..., :2] + boxes[..., 2:]) / 2


def closest_similarities(steps: np.ndarray, size: tuple[int, int]) -> np.ndarray:  # [B, 3, 3] pixels -> [B, 2, 3]
    """By least squares over the frame."""
    probes = _probes(size)
    return _as_matrices(*_fitted(_complex(probes), _bounded(landings(steps, probes)), np.ones(len(probes))))


def similarities_under(centres: np.ndarray, motion: BackgroundMotion, rows: np.ndarray) -> np.ndarray:  # -> [B, 2, 3]
    """The boxes' `centres` `[B, K, 2]` lie in the frames before the `rows`, and are padded with NaN."""
    probes = np.tile(_probes(motion.size), (len(rows), 1, 1))
    is_box, points = np.isfinite(centres).all(2), np.nan_to_num(np.concatenate([centres, probes], 1))
    before, after = _complex(points), _bounded(_complex(motion.forwards(rows, torch.from_numpy(points)).numpy()))
    shares = is_box / np.maximum(is_box.sum(1, keepdims=True), 1)
    weight = np.concatenate([shares, np.full(probes.shape[:2], _FAR_SHARE / _PROBES**2)], 1)
    # Ground that slides past at several depths looks like a roll, which would widen boxes. So the step's is kept.
    overall = closest_similarities(motion.steps[rows].numpy(), motion.size)
    roll = np.exp(1j * np.arctan2(overall[:, 1:, 0], overall[:, :1, 0]))
    turn = (_fitted(before, after, weight)[0] / roll).real * roll
    return _as_matrices(turn, _mean(after - turn * before, weight))


def _fitted(before: np.ndarray, after: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:  # [B, 1] each
    """As complex numbers, zoom and roll are one factor. It comes first, and then the shift."""
    centred = before - _mean(before, weight)
    turn = _mean(after * centred.conj(), weight) / _mean(np.abs(centred) ** 2, weight)
    return turn, _mean(after - turn * before, weight)


def _mean(values: np.ndarray, weight: np.ndarray) -> np.ndarray:  # [..., N] each -> [..., 1]
    return (values * weight).sum(-1, keepdims=True) / weight.sum(-1, keepdims=True)


def _probes(size: tuple[int, int]) -> np.ndarray:  # [N, 2] the centres of a grid of cells
    cells = np.indices((_PROBES, _PROBES)).reshape(2, -1).T
    return (cells + 0.5) * size / _PROBES - 0.5


def _complex(points: np.ndarray) -> np.ndarray:  # [..., 2] -> [...]
    return points[..., 0] + 1j * points[..., 1]


def _bounded(points: np.ndarray) -> np.ndarray:  # complex
    return points.view(np.float64).clip(-_FAR_AWAY, _FAR_AWAY).view(np.complex128)


def _as_matrices(turn: np.ndarray, shift: np.ndarray) -> np.ndarray:  # [B, 1] complex each -> [B, 2, 3]
    columns = np.concatenate([turn, 1j * turn, shift], 1)
    return np.stack([columns.real, columns.imag], 1).round(_DECIMALS) + 0.0  # adding turns -0 into 0
