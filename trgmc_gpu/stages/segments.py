"""From the poses of the frames that could be aligned to a whole `Alignment`. This is where a cut is decided.

A *segment* is a run of frames in one component's coordinates. A *gap* is a run of frames that are not measured.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..alignment import Alignment, Evidence
from ..camera import Camera
from ..features.raster import Scaling
from ..geometry import blend, identities, invert, normalise
from ..keyframes.store import MIN_TEXTURE

SHORTEST_CUTAWAY = 12  # frames; a briefer view between two stretches of one scene is a gap
_BLUR_TEXTURE = 0.3  # of the texture of the richest run nearby; a view with less is that scene out of focus
_RUNS_NEARBY = 3  # on either side; a hand over the lens can make a few runs of its own
_SHARPER_FRAMES = 0.75  # the quantile: a shot may turn to plain sky for most of its length, but a cover is never sharp


@dataclass(frozen=True, eq=False)
class Timeline:
    """One clip's frames, as the solvers leave them."""

    poses: Tensor  # [T, 3, 3] units to the coordinates of the component
    component: np.ndarray  # [T]
    measured: np.ndarray  # [T] bool
    error: np.ndarray  # [T] units
    times: np.ndarray  # [T]
    texture: np.ndarray  # [T] of the nearest keyframe
    change: np.ndarray  # [T] difference in looks from the frame before; exactly 0 for a repeat


def to_alignment(timeline: Timeline, scaling: Scaling, camera: Camera, evidence: Evidence) -> Alignment:
    count = len(timeline.times)
    measured = _without_cutaways(timeline, _without_covers(timeline)) if count > 1 else np.ones(1, bool)
    starts = _segment_starts(timeline, measured)
    segments = np.cumsum(starts) - 1
    poses = _with_gaps_filled(timeline.poses, measured, segments)
    poses = normalise(invert(poses[np.flatnonzero(starts)])[segments] @ poses)
    poses[starts] = identities()

    frames = np.arange(count)
    is_repeat = (timeline.change == 0) & measured & np.roll(measured, 1) & ~starts
    original = np.maximum.accumulate(np.where(is_repeat, 0, frames))
    homographies = scaling.in_input_pixels(poses[original])
    homographies[starts[original]] = identities()
    return Alignment(
        homographies=homographies,
        segments=torch.from_numpy(segments),
        frames=torch.from_numpy(frames),
        measured=torch.from_numpy(measured),
        errors=torch.from_numpy(np.where(measured, timeline.error * scaling.unit, np.nan)),
        times=torch.from_numpy(timeline.times.astype(np.float64)),
        size=scaling.size,
        _evidence=evidence,
        _camera=camera.rescaled(scaling.from_unit),
    )


def _runs(component: np.ndarray, measured: np.ndarray) -> list[np.ndarray]:
    """The measured frames, split wherever their coordinates change."""
    frames = np.flatnonzero(measured)
    return np.split(frames, np.flatnonzero(np.diff(component[frames])) + 1) if len(frames) else []


def _without_covers(timeline: Timeline) -> np.ndarray:  # [T] bool, the new `measured`
    """A hand over the lens, or a blurred view, can link to itself. It is a gap in the shot, not a shot."""
    measured = timeline.measured.copy()
    runs = _runs(timeline.component, measured)
    textures = [np.quantile(timeline.texture[run], _SHARPER_FRAMES) for run in runs]
    for number, run in enumerate(runs):
        richest = max(textures[max(number - _RUNS_NEARBY, 0) : number + _RUNS_NEARBY + 1])
        if textures[number] < min(_BLUR_TEXTURE * richest, MIN_TEXTURE):
            measured[run] = False
    return measured


def _without_cutaways(timeline: Timeline, measured: np.ndarray) -> np.ndarray:
    """Between two stretches of one scene, what is brief or mostly unmeasured was only in the way."""
    measured = measured.copy()
    last_seen: dict[int, int] = {}
    for run in _runs(timeline.component, measured):
        component = timeline.component[run[0]]
        if component in last_seen:
            away = measured[last_seen[component] + 1 : run[0]]
            if away.sum() < max(SHORTEST_CUTAWAY, len(away) / 2):
                away[:] = False
        last_seen[component] = run[-1]
    return measured


def _segment_starts(timeline: Timeline, measured: np.ndarray) -> np.ndarray:  # [T] bool
    """Between two sets of coordinates, the new segment starts where the picture changes most."""
    starts = np.zeros(len(measured), bool)
    starts[0] = True
    runs = _runs(timeline.component, measured)
    for before, after in zip(runs, runs[1:], strict=False):
        earliest = before[-1] + 1
        starts[earliest + timeline.change[earliest : after[0] + 1].argmax()] = True
    return starts


def _with_gaps_filled(poses: Tensor, measured: np.ndarray, segments: np.ndarray) -> Tensor:
    """Interpolate each gap from the measured frames of its segment on either side."""
    known, gaps = np.flatnonzero(measured), np.flatnonzero(~measured)
    if not len(known):
        return identities(len(poses))
    next_known = np.searchsorted(known, gaps)
    left = known[np.maximum(next_known - 1, 0)]
    right = known[np.minimum(next_known, len(known) - 1)]
    left = np.where(segments[left] == segments[gaps], left, right)
    right = np.where(segments[right] == segments[gaps], right, left)
    fraction = np.clip((gaps - left) / np.maximum(right - left, 1), 0, 1)
    poses = poses.clone()
    poses[gaps] = blend(poses[left], poses[right], torch.from_numpy(fraction))
    return poses
