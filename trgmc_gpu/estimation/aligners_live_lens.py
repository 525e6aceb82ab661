"""A lens in live use. Poses are then ideal, but answers stay plain, and must not jump when it is learnt."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..geometry import chain, invert, normalise
from ..geometry.camera import PINHOLE, Camera
from ..runtime.indexing import run_starts, runs
from .congealing.fitting import fit_probes, probe_links, refit
from .features.raster import Raster
from .keyframes.cameras import pinholes, refit_each
from .keyframes.map import KeyframeMap

_MAX_REFERENCES = 12  # those that share most of the view; the others weigh next to nothing
_MISFIT = 0.1  # units; a plain pose that is further off is from another turn, which plain homographies cannot close


class IdealPose(NamedTuple):
    pose: np.ndarray  # [3, 3] to the coordinates of its component
    camera: Camera
    component: int


def plain_pose(
    keymap: KeyframeMap, pose: np.ndarray, keyframe: int, *, besides: int | None = None
) -> np.ndarray:  # [3, 3]
    """For a frame at the ideal `pose` near `keyframe`: the best fit to the plain poses of the keyframes in its view."""
    graph, camera = keymap.graph, keymap.graph.camera[keyframe]
    if camera == PINHOLE:
        return pose
    references = graph.stored()
    references = references[graph.together(references, keyframe) & (references != besides)]
    if not len(references):
        return pose
    ideal = torch.from_numpy(invert(pose) @ graph.pose[references])
    nearest = keymap.shared_view(ideal).argsort(descending=True, stable=True)[:_MAX_REFERENCES]
    ideal, plain = ideal[nearest], graph.plain_poses(references[nearest.numpy()])
    guesses = (ideal[0] @ invert(plain[0]) @ plain)[None]
    links = probe_links(ideal[None], camera, keymap.raster)
    trust = 1 / (1 + (links.deviations(guesses, PINHOLE) / _MISFIT).square()).square()
    fitted = fit_probes(links._replace(weight=links.weight * trust), guesses, PINHOLE)
    return normalise(plain[0] @ invert(fitted[0, 0])).numpy()


def through_last_lenses(
    ideal: list[IdealPose],  # of each frame; one that was not measured repeats the one before
    steps: Tensor,  # [T, 3, 3] plain
    segments: np.ndarray,  # [T]
    shots: np.ndarray,  # [T]
    raster: Raster,
) -> tuple[np.ndarray, Tensor, Tensor]:  # [T] cameras, and [T, 3, 3] twice
    """Poses and steps through the last lens of each shot, as a stored alignment has them."""
    used, cameras = np.array([each.camera for each in ideal]), pinholes(len(ideal))
    for rows in runs(shots):
        lenses = used[rows][used[rows] != PINHOLE]
        cameras[rows] = lenses[-1] if len(lenses) else PINHOLE
    steps = refit_each(steps, pinholes(len(ideal)), cameras, raster)

    poses = torch.from_numpy(np.stack([each.pose for each in ideal]))
    components = np.array([each.component for each in ideal])
    backwards = invert(steps)
    for rows in runs(np.cumsum(run_starts(segments) | run_starts(components) | run_starts(used))):
        between = normalise(invert(poses[rows[:-1]]) @ poses[rows[1:]])
        backwards[rows[1:]] = refit(between, used[rows[0]], cameras[rows[0]], raster)
    starts = run_starts(segments)
    backwards[starts] = torch.eye(3, dtype=backwards.dtype)
    return cameras, chain(backwards, torch.from_numpy(starts)), steps
