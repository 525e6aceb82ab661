"""From the poses of the frames that could be aligned to a whole `Alignment`: its segments, shots and steps.

A *segment* is a run of frames in one component's coordinates. A *gap* is a run of frames that are not measured.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..alignment import Alignment, Evidence
from ..camera import PINHOLE
from ..congealing.flattening import plain_poses
from ..congealing.recasting import recast_poses
from ..features.raster import Raster, Scaling
from ..geometry import blend, distances, identities, invert, normalise
from ..keyframes.cameras import by_camera, pinholes, recast_each
from ..optics import Optics
from ..runtime.indexing import runs
from .flags import Timeline, keep_background
from .shots import is_abrupt, starts_and_cuts
from .steps import Steps

_BRIEF_LOSS = 2  # frames from a known step; further off, the camera may have done anything
_SAME_STEP = 2.0  # times a step's uncertainty; the poses' step is then the same one, with less noise
_MAX_SAME_STEP = 0.5  # pixels; further apart, they may follow different planes


def to_alignment(timeline: Timeline, scaling: Scaling, evidence: Evidence) -> Alignment:
    count, steps = len(timeline.times), timeline.steps
    abrupt = np.zeros(count, bool) if steps is None else is_abrupt(steps)
    timeline = keep_background(timeline, abrupt, scaling.raster)
    measured = timeline.measured
    starts, cuts = starts_and_cuts(timeline, abrupt)
    segments = np.cumsum(starts) - 1

    is_placed = timeline.placed & np.isin(timeline.component, timeline.component[measured])
    poses = _with_gaps_filled(timeline.poses, measured | is_placed, segments)
    poses = normalise(invert(poses[np.flatnonzero(starts)])[segments] @ poses)
    cameras, poses = _with_a_lens_per_shot(timeline, poses, segments, cuts, scaling.raster)
    frames = np.arange(count)
    is_repeat = (steps is not None and steps.change == 0) & measured & np.roll(measured, 1) & ~starts
    original = np.maximum.accumulate(np.where(is_repeat, 0, frames))
    poses = poses[original]

    by_poses = normalise(invert(poses) @ poses.roll(1, 0))
    by_poses[starts] = identities()
    if steps is not None:
        both_measured = measured & np.roll(measured, 1) & ~starts
        ideal_steps = steps.through(cameras, scaling.raster)
        by_poses = torch.from_numpy(best_steps(ideal_steps, by_poses.numpy(), both_measured, scaling.raster))
        by_poses = _with_brief_losses_filled(by_poses, steps.found | both_measured, cuts)
    is_still = (by_poses == identities()).flatten(1).all(1) | torch.from_numpy(cuts | is_repeat)

    def in_pixels(matrices: Tensor, is_identity: Tensor) -> Tensor:
        return torch.where(is_identity[:, None, None], identities(), scaling.in_input_pixels(matrices))

    optics, at_origin = None, torch.from_numpy(starts[original])
    if (cameras != PINHOLE).any():
        optics = optics_of(cameras, in_pixels(poses, at_origin), in_pixels(by_poses, is_still), scaling)
        poses = _flattened(poses, cameras, segments, scaling.raster)[original]
        by_poses = recast_each(by_poses, cameras, pinholes(count), scaling.raster)
    return Alignment(
        homographies=in_pixels(poses, at_origin),
        segments=torch.from_numpy(segments),
        frames=torch.from_numpy(frames),
        measured=torch.from_numpy(measured),
        errors=torch.from_numpy(np.where(measured, timeline.error * scaling.unit, np.nan)),
        times=torch.from_numpy(timeline.times.astype(np.float64)),
        size=scaling.size,
        shots=torch.from_numpy(np.cumsum(cuts) - 1),
        steps=in_pixels(by_poses, is_still),
        _evidence=evidence,
        _optics=optics,
    )


def optics_of(cameras: np.ndarray, poses: Tensor, steps: Tensor, scaling: Scaling) -> Optics:  # [T] in units
    """`poses` and `steps` `[T, 3, 3]` are ideal, and in the input's pixels already."""
    in_pixels = {camera: camera.rescaled(scaling.from_unit) for camera in set(cameras)}
    return Optics.of([in_pixels[camera] for camera in cameras], poses, steps)


def _with_a_lens_per_shot(
    timeline: Timeline, poses: Tensor, segments: np.ndarray, cuts: np.ndarray, raster: Raster
) -> tuple[np.ndarray, Tensor]:  # [T] and [T, 3, 3]
    """A shot takes the lens that most of its frames were measured through, and its other segments are recast."""
    cameras = pinholes(len(poses))
    if timeline.cameras is None or (timeline.cameras == PINHOLE).all():
        return cameras, poses
    for shot in runs(np.cumsum(cuts)):
        used = timeline.cameras[shot][timeline.measured[shot]]
        if lenses := by_camera(used[used != PINHOLE]):
            cameras[shot], _ = max(lenses, key=lambda group: len(group[1]))
    for rows in runs(segments):
        own = timeline.cameras[rows[timeline.measured[rows].argmax()]]
        if own != cameras[rows[0]]:
            poses[rows] = recast_poses(poses[rows], own, cameras[rows[0]], raster)
    return cameras, poses


def _flattened(poses: Tensor, cameras: np.ndarray, segments: np.ndarray, raster: Raster) -> Tensor:  # [T, 3, 3]
    parts = [(poses[rows], cameras[rows[0]]) for rows in runs(segments)]
    return torch.cat([part if camera == PINHOLE else plain_poses(part, camera, raster) for part, camera in parts])


def best_steps(
    steps: Steps, by_poses: np.ndarray, both_measured: np.ndarray, raster: Raster
) -> np.ndarray:  # [T, 3, 3]
    """The measured steps; but the poses' where none was found, where it is vague, or where the two say the same."""
    apart = distances(steps.homographies, by_poses, raster.probes(3)).mean(1)
    is_same = apart < np.minimum(_SAME_STEP * steps.uncertainty, _MAX_SAME_STEP * raster.pitch(0))
    from_poses = ~steps.found | (both_measured & (is_same | steps.are_vague(raster)))
    return np.where(from_poses[:, None, None], by_poses, steps.homographies)


def _with_brief_losses_filled(steps: Tensor, is_known: np.ndarray, cuts: np.ndarray) -> Tensor:  # [T, 3, 3]
    """A camera does not stop for a few blurred frames, so their steps are taken from those around them."""
    shots = np.cumsum(cuts)
    known = np.flatnonzero(is_known & ~cuts)
    if not len(known) or (is_known | cuts).all():
        return steps
    frames = np.arange(len(steps))
    after = known[np.searchsorted(known, frames).clip(max=len(known) - 1)]
    before = known[(np.searchsorted(known, frames) - 1).clip(0)]
    is_near = [(np.abs(side - frames) <= _BRIEF_LOSS) & (shots[side] == shots) for side in (before, after)]
    filled = _with_gaps_filled(steps, is_known & ~cuts, shots)
    return torch.where(torch.from_numpy(~is_known & (is_near[0] | is_near[1]))[:, None, None], filled, steps)


def _with_gaps_filled(poses: Tensor, is_known: np.ndarray, segments: np.ndarray) -> Tensor:
    """Interpolate each gap from the known frames of its segment on either side. A segment with none stands still."""
    known, gaps = np.flatnonzero(is_known), np.flatnonzero(~is_known)
    if not len(known):
        return identities(len(poses))
    if not len(gaps):
        return poses
    next_known = np.searchsorted(known, gaps)
    left = known[np.maximum(next_known - 1, 0)]
    right = known[np.minimum(next_known, len(known) - 1)]
    left = np.where(segments[left] == segments[gaps], left, right)
    right = np.where(segments[right] == segments[gaps], right, left)
    fraction = np.clip((gaps - left) / np.maximum(right - left, 1), 0, 1)
    poses = poses.clone()
    poses[gaps] = blend(poses[left], poses[right], torch.from_numpy(fraction))
    return poses
