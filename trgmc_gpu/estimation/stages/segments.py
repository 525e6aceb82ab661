"""From the poses of the frames that could be aligned to a whole `Alignment`: its segments, shots and steps.

A *segment* is a run of frames in one component's coordinates. A *gap* is a run of frames that are not measured.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...alignment import Alignment, Evidence
from ...geometry import blend, distances, identities, invert, normalise
from ...geometry.camera import PINHOLE
from ...geometry.optics import Optics
from ...runtime.indexing import runs
from ..congealing.cameras import by_camera, pinholes, plain_poses, refit_each
from ..congealing.fitting import refit_poses
from ..features import Raster, Scaling
from .labels import LabelTerms, label
from .steps import Steps

_SAME_STEP = 0.5  # pixels; within these and its uncertainty the poses' step is the same one, with less noise


class Timeline(NamedTuple):
    """One clip's T frames, as the solvers leave them."""

    poses: Tensor  # [T, 3, 3] units to the coordinates of the component
    terms: LabelTerms
    is_fitted: np.ndarray  # bool; if not, its pose is from the steps between two keyframes that are linked
    error: np.ndarray  # units
    times: np.ndarray
    steps: Steps | None  # None for a method that measures none
    cameras: np.ndarray  # that the poses are through


def to_alignment(timeline: Timeline, scaling: Scaling, evidence: Evidence) -> Alignment:
    count, steps = len(timeline.times), timeline.steps
    is_tracked, starts, cuts = label(timeline.terms)
    measured, segments = (is_tracked & timeline.is_fitted) | (count == 1), np.cumsum(starts) - 1
    poses = _with_gaps_filled(timeline.poses, is_tracked, segments)
    poses = normalise(invert(poses[np.flatnonzero(starts)])[segments] @ poses)
    cameras, poses = _with_a_lens_per_shot(timeline.cameras, measured, poses, segments, cuts, scaling.raster)
    frames, error = np.arange(count), np.where(measured, timeline.error, np.nan)
    is_repeat = (steps is not None and steps.change == 0) & measured & np.r_[False, measured[:-1]] & ~starts
    original = np.maximum.accumulate(np.where(is_repeat, 0, frames))
    poses = poses[original]

    by_poses = normalise(invert(poses) @ poses.roll(1, 0))
    by_poses[starts] = identities()
    if steps is not None:
        ideal_steps, pose_error = steps.through(cameras, scaling.raster), np.maximum(error, np.r_[np.nan, error[:-1]])
        pose_error[starts] = np.nan
        by_poses = torch.from_numpy(best_steps(ideal_steps, by_poses.numpy(), pose_error, scaling.raster))
    is_still = (by_poses == identities()).flatten(1).all(1) | torch.from_numpy(cuts | is_repeat)

    def in_pixels(matrices: Tensor, is_identity: Tensor) -> Tensor:
        return torch.where(is_identity[:, None, None], identities(), scaling.in_input_pixels(matrices))

    optics, at_origin = None, torch.from_numpy(starts[original])
    if (cameras != PINHOLE).any():
        optics = optics_of(cameras, in_pixels(poses, at_origin), in_pixels(by_poses, is_still), scaling)
        poses = _flattened(poses, cameras, segments, scaling.raster)[original]
        by_poses = refit_each(by_poses, cameras, pinholes(count), scaling.raster)
    return Alignment(
        homographies=in_pixels(poses, at_origin),
        segments=torch.from_numpy(segments),
        frames=torch.from_numpy(frames),
        measured=torch.from_numpy(measured),
        errors=torch.from_numpy(error * scaling.unit),
        times=torch.from_numpy(timeline.times.astype(np.float64)),
        size=scaling.size,
        shots=torch.from_numpy(np.cumsum(cuts) - 1),
        steps=in_pixels(by_poses, is_still),
        _evidence=evidence,
        _optics=optics,
    )


def optics_of(cameras: np.ndarray, poses: Tensor, steps: Tensor, scaling: Scaling) -> Optics:  # [T] in units
    """Collect the cameras, with ideal `poses` and `steps` `[T, 3, 3]` that are in the input's pixels already."""
    in_pixels = {camera: camera.rescaled(scaling.from_unit) for camera in set(cameras)}
    return Optics.of([in_pixels[camera] for camera in cameras], poses, steps)


def _with_a_lens_per_shot(
    used: np.ndarray, measured: np.ndarray, poses: Tensor, segments: np.ndarray, cuts: np.ndarray, raster: Raster
) -> tuple[np.ndarray, Tensor]:  # [T] and [T, 3, 3]
    """Give each shot the lens that most of its frames were measured through, and refit its other segments."""
    cameras = pinholes(len(poses))
    if (used == PINHOLE).all():
        return cameras, poses
    for shot in runs(np.cumsum(cuts)):
        if lenses := by_camera(used[shot][measured[shot] & (used[shot] != PINHOLE)]):
            cameras[shot], _ = max(lenses, key=lambda group: len(group[1]))
    for rows in runs(segments):
        own = used[rows[measured[rows].argmax()]]
        if own != cameras[rows[0]]:
            poses[rows] = refit_poses(poses[rows], own, cameras[rows[0]], raster)
    return cameras, poses


def _flattened(poses: Tensor, cameras: np.ndarray, segments: np.ndarray, raster: Raster) -> Tensor:  # [T, 3, 3]
    return torch.cat([plain_poses(poses[rows], cameras[rows[0]], raster) for rows in runs(segments)])


def best_steps(steps: Steps, by_poses: np.ndarray, pose_error: np.ndarray, raster: Raster) -> np.ndarray:  # [T, 3, 3]
    """Take the measured steps, but the poses' where none was found, they know better, or the two agree.

    `pose_error` `[T]` is NaN unless both frames are measured.
    """
    apart = distances(steps.homographies, by_poses, raster.probes(3)).mean(1)
    is_same = np.isfinite(pose_error) & (apart < np.minimum(2 * steps.uncertainty, _SAME_STEP * raster.pitch(0)))
    from_poses = ~steps.found | is_same | steps.are_outdone(pose_error)
    return np.where(from_poses[:, None, None], by_poses, steps.homographies)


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
