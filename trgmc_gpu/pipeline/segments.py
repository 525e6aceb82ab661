"""From the poses of the frames that could be aligned to a whole `Alignment`: segments, gaps and the gauge."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..alignment import Alignment, Evidence
from ..features.raster import Scaling
from ..geometry import blend, identities, invert, normalise
from .store import MIN_TEXTURE

SHORTEST_CUTAWAY = 12  # frames; a briefer stranger between two stretches of one scene is a gap
_BLUR_TEXTURE = 0.3  # of the neighbouring shot's


@dataclass
class Timeline:
    """One clip's frames, as the solvers leave them."""

    poses: Tensor  # [T, 3, 3] unit coordinates to those of the component
    component: np.ndarray  # [T]
    measured: np.ndarray  # [T] bool
    error: np.ndarray  # [T] units
    times: np.ndarray  # [T]
    texture: np.ndarray  # [T] of the nearest keyframe
    change: np.ndarray  # [T] difference in looks from the frame before; exactly 0 for a repeat


def finish(timeline: Timeline, scaling: Scaling, evidence: Evidence) -> Alignment:
    count = len(timeline.times)
    measured = _without_islands(timeline) if count > 1 else np.ones(1, bool)
    starts = _segment_starts(timeline, measured)
    segments = np.cumsum(starts) - 1
    poses = _interpolated(timeline.poses, measured, segments)
    poses = normalise(invert(poses[np.flatnonzero(starts)])[segments] @ poses)
    poses[starts] = identities()

    numbers = np.arange(count)
    original = np.maximum.accumulate(
        np.where((timeline.change == 0) & measured & np.roll(measured, 1) & ~starts, 0, numbers)
    )
    homographies = scaling.in_input_pixels(poses[original])
    homographies[starts[original]] = identities()
    return Alignment(
        homographies=homographies,
        segments=torch.from_numpy(segments),
        frames=torch.from_numpy(numbers),
        measured=torch.from_numpy(measured),
        errors=torch.from_numpy(np.where(measured, timeline.error * scaling.unit, np.nan)),
        times=torch.from_numpy(timeline.times.astype(np.float64)),
        size=scaling.size,
        _evidence=evidence,
    )


def _runs(component: np.ndarray, measured: np.ndarray) -> list[np.ndarray]:
    """The measured frames, split wherever their coordinates change."""
    frames = np.flatnonzero(measured)
    return np.split(frames, np.flatnonzero(np.diff(component[frames])) + 1) if len(frames) else []


def _without_islands(timeline: Timeline) -> np.ndarray:
    """A hand over the lens, or a blurred view, can link to itself. It is a gap in the shot, not a shot."""
    measured, component = timeline.measured.copy(), timeline.component
    runs = _runs(component, measured)
    # A shot may turn to plain sky for most of its length; a covered lens is never sharp.
    texture = [np.quantile(timeline.texture[run], 0.75) for run in runs]
    for number, run in enumerate(runs):
        richest = max(texture[max(number - 3, 0) : number + 4])
        if texture[number] < min(_BLUR_TEXTURE * richest, MIN_TEXTURE):
            measured[run] = False

    runs = _runs(component, measured)
    last_seen: dict[int, int] = {}
    for run in runs:
        left = last_seen.get(component[run[0]])
        if left is not None:
            away = slice(left + 1, run[0])
            if measured[away].sum() < max(SHORTEST_CUTAWAY, 0.5 * len(measured[away])):
                measured[away] = False
        last_seen[component[run[0]]] = run[-1]
    return measured


def _segment_starts(timeline: Timeline, measured: np.ndarray) -> np.ndarray:  # [T] bool
    """Between two sets of coordinates, the new segment starts where the picture changes most."""
    starts = np.zeros(len(measured), bool)
    starts[0] = True
    runs = _runs(timeline.component, measured)
    for before, after in zip(runs, runs[1:], strict=False):
        starts[before[-1] + 1 + timeline.change[before[-1] + 1 : after[0] + 1].argmax()] = True
    return starts


def _interpolated(poses: Tensor, measured: np.ndarray, segments: np.ndarray) -> Tensor:
    """Fill each gap from the measured frames of its segment on either side."""
    known, gaps = np.flatnonzero(measured), np.flatnonzero(~measured)
    if not len(known):
        return identities(len(poses))
    after = np.searchsorted(known, gaps)
    left, right = known[np.maximum(after - 1, 0)], known[np.minimum(after, len(known) - 1)]
    left = np.where(segments[left] == segments[gaps], left, right)
    right = np.where(segments[right] == segments[gaps], right, left)
    share = np.clip((gaps - left) / np.maximum(right - left, 1), 0, 1)
    poses = poses.clone()
    poses[gaps] = blend(poses[left], poses[right], torch.from_numpy(share))
    return poses
