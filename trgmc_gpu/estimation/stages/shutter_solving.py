"""Solving a segment's poses again, on links that were rectified for the shutter."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...geometry import identities, invert, normalise
from ...geometry.camera import Camera
from ...geometry.lens import Lens
from ...runtime.indexing import chunks
from ..congealing.calibration import calibrate
from ..congealing.congealing_single import fit_frames
from ..congealing.fitting import fit_probes, links_of
from ..congealing.joint import congeal
from ..congealing.links import Links
from ..features.raster import Raster
from ..keyframes.graph import NONE
from ..keyframes.map import HORIZON
from .shutter_ties import Ties

_KERNELS = (20.0, 6.0)  # standard deviations; the poses start within a pixel, and the links are all inliers


def without_shear(poses: Tensor, camera: Camera, raster: Raster) -> Tensor:  # [T, 3, 3]
    """Poses that were fitted with no shutter have taken up as much of it as a homography can. This takes it out."""

    def shears(rows: np.ndarray) -> Tensor:
        links = links_of(lambda probes: camera.lens.distort(camera.at(rows).undistort(probes))[:, None], raster)
        return fit_probes(links, identities(len(rows), 1), camera.lens)[:, 0]

    return normalise(poses @ invert(torch.cat([shears(rows) for rows in chunks(np.arange(len(poses)))])))


def solved(poses: Tensor, ties: Ties, links: Links, lens: Camera) -> Tensor:  # [T, 3, 3], and the ties' links
    """The keyframes together, `HORIZON` at a time, and then every other frame against them."""
    poses, tied = poses.clone(), np.unique(ties.frames)
    is_keyframe = np.isin(tied, ties.references)
    for free in np.split(tied[is_keyframe], range(HORIZON, is_keyframe.sum(), HORIZON)):
        if len(free):
            own, references, nodes = _laid_out(ties, links, free)
            solution = congeal(own, references, poses[None, nodes], lens, model="homography", kernels=_KERNELS)
            poses[free] = solution[0, : len(free)]
    for free in filter(len, chunks(tied[~is_keyframe])):
        own, references, nodes = _laid_out(ties, links, free)
        keyframes = poses[nodes][references[0]]
        motions = fit_frames(own, (invert(poses[free, None]) @ keyframes).float(), lens, kernels=_KERNELS).homographies
        poses[free] = normalise(keyframes[:, 0] @ invert(motions[:, 0].double()))
    return poses


def recalibrated(poses: Tensor, ties: Ties, links: Links, lens: Lens) -> Lens:
    """A lens that was calibrated with no shutter has taken up some of it too."""
    free = np.intersect1d(ties.frames, ties.references)[:HORIZON]
    if not len(free):
        return lens
    own, references, nodes = _laid_out(ties, links, free)
    return calibrate(own, references, poses[None, nodes], lens, is_near=True)


def _laid_out(ties: Ties, links: Links, free: np.ndarray) -> tuple[Links, Tensor, np.ndarray]:  # F frames, ascending
    """Their links `[F, P, L]`; their references `[1, F, P]` as nodes; and the frame at each node, the free first."""
    first, stop = np.searchsorted(ties.frames, free), np.searchsorted(ties.frames, free, "right")
    table = first[:, None] + np.arange((stop - first).max())
    references = ties.references[np.minimum(table, stop[:, None] - 1)]
    nodes = np.r_[free, np.setdiff1d(references, free)]
    order = nodes.argsort()
    padded = links.padded(torch.from_numpy(np.where(table < stop[:, None], table, NONE)))
    return padded, torch.from_numpy(order[nodes.searchsorted(references, sorter=order)])[None], nodes
