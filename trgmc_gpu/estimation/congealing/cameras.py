"""Changing cameras: batches whose rows have different lenses, and the plain homographies closest to a lens's poses.

No homographies meet every pair of frames, so they are a compromise. It is struck among a few *anchors*, which are
spread over the views and not over time, so that a view gets the same matrix whenever it comes back. Each frame is then
fitted to all anchors, with weights that change smoothly with its view.

Anchors gain by letting the matrices bend along a pan. A full turn must close, and on a long scan they would grow
without bound, so there the ideal poses serve, at the one scale that suits the recorded picture best.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ...geometry import identities, invert, normalise, project
from ...geometry.camera import PINHOLE, Camera
from ...kernels.links import Links
from ...runtime.devices import joined, rows_of, upload
from ...runtime.indexing import CHUNK
from ..features.raster import Raster
from .fitting import fit_frames, refit
from .joint import congeal

_Result = TypeVar("_Result")

_SCALES = 0.5, 1.2, 36  # the least, the greatest and their number: from a fisheye to a pincushion
_SCALE_FRAMES = 12  # that are paired with later ones, at every power of two, to choose the scale
_ANCHORS, _MAX_ANCHORS = 14, 32  # usually, and for a wide sweep; each frame costs in proportion
_MIN_GAP = 0.05  # units between anchors; nearer ones say nothing new
_MAX_GAP = 0.25  # units from a frame to its nearest anchor; with more, too few overlap for a smooth fit
_APART = 4.0  # units; views this far apart share nothing, and one may be behind the other
_BLEND = 0.3  # units over which a frame's first guess passes from one anchor to the next
_PROBES = 4  # points along each side of an anchor; an even number, since half a turn maps the centre onto itself
_EDGE = 0.25  # units across the frame's edge over which a probe gains its weight, so that the fit changes smoothly
_SIGMA = 0.005  # units; about what a slight barrel leaves
_LEASH = 0.3  # units; the sigma of an anchor's pull to where it started, which keeps a long row of them from curling
_LOSS_WIDTHS = (40.0, 15.0, 6.0, 6.0)  # sigmas; narrow at last, or the slimmest overlaps would rule


class Rows(NamedTuple):
    """Some rows of a batch, as an index for either side."""

    on_host: np.ndarray | slice
    on_device: Tensor | slice


def pinholes(count: int) -> np.ndarray:  # [count] of `Camera`
    return np.full(count, PINHOLE, object)


def by_camera(cameras: np.ndarray) -> list[tuple[Camera, np.ndarray]]:  # [B]
    """Return each camera that occurs, and the rows that have it."""
    return [(camera, np.flatnonzero(cameras == camera)) for camera in dict.fromkeys(cameras)]


def through_each(cameras: np.ndarray, work: Callable[[Camera, Rows], _Result], device: torch.device) -> _Result:  # [B]
    """Run `work` once for each camera, and put the rows of its tensors back in the batch's order."""
    if len(set(cameras)) == 1:
        return work(cameras[0], Rows(slice(None), slice(None)))
    groups = by_camera(cameras)
    results = [work(camera, Rows(rows, upload(rows, device))) for camera, rows in groups]
    in_order = np.argsort(np.concatenate([rows for _, rows in groups]))
    return rows_of(joined(results), upload(in_order, device))


def refit_each(homographies: Tensor, old: np.ndarray, new: np.ndarray, raster: Raster) -> Tensor:  # [B, ..., 3, 3]
    """Apply `refit`, with an `old` and a `new` camera `[B]` for each row."""
    changed = np.flatnonzero(old != new)
    if not len(changed):
        return homographies
    homographies = homographies.clone()
    for before, after in dict.fromkeys(zip(old[changed], new[changed], strict=True)):
        rows = np.flatnonzero((old == before) & (new == after))
        some = homographies[rows]
        homographies[rows] = refit(some.reshape(-1, 3, 3).double(), before, after, raster).view(some.shape).to(some)
    return homographies


def plain_poses(ideal: Tensor, lens: Camera, raster: Raster) -> Tensor:  # [T, 3, 3] float64 units, of one segment
    """Fit plain homographies to the ideal poses of a segment. The first pose is the identity in both."""
    if lens == PINHOLE or len(ideal) < 2:
        return ideal
    is_still = (ideal == ideal[0]).flatten(1).all(1)
    ideal = normalise(ideal)
    scale = _best_scale(ideal, lens, raster)
    poses = ideal * _rescaling(scale)
    rows, gap = _choose_anchors(ideal, lens, raster)
    if gap < _MAX_GAP:
        anchors = ideal[rows]
        plain = _congealed(anchors, poses[rows], lens, raster)
        poses = torch.cat([_fitted(part, anchors, plain, scale, lens, raster) for part in ideal.split(CHUNK)])
    return torch.where(is_still[:, None, None], identities(), normalise(invert(poses[0]) @ poses))


def _rescaling(scale: Tensor) -> Tensor:  # [...] -> [..., 3, 3]
    """Return the factors that give a homography for a picture `scale` times as large."""
    diagonal = torch.stack([scale, scale, torch.ones_like(scale)], -1)
    return diagonal[..., :, None] / diagonal[..., None, :]


def _best_scale(ideal: Tensor, lens: Camera, raster: Raster) -> Tensor:  # [T, 3, 3] -> []
    last = len(ideal) - 1
    first = torch.linspace(0, last, _SCALE_FRAMES, device=ideal.device).long()[:, None]
    second = (first + 2 ** torch.arange(last.bit_length(), device=ideal.device)) % len(ideal)
    motion = invert(ideal[second]) @ ideal[first]
    scales = torch.linspace(*_SCALES, dtype=ideal.dtype, device=ideal.device)
    errors = _errors(motion * _rescaling(scales)[:, None, None], motion, lens, raster)
    return scales[errors.sum((1, 2)).argmin()]


def _errors(plain: Tensor, ideal: Tensor, lens: Camera, raster: Raster) -> Tensor:  # [..., 3, 3] each -> [...]
    """Return the distances between where the two send the probes, summed over the overlap."""
    links = _links(ideal, lens, raster)
    misses = project(plain, raster.probes(_PROBES)) - links.target
    return (misses.square().sum(-1).sqrt().clamp(max=_APART) * links.weight).sum(-1)


def _choose_anchors(ideal: Tensor, lens: Camera, raster: Raster) -> tuple[list[int], float]:
    """Pick each anchor furthest from those before it. Also return how far the furthest other frame is."""
    rows, inverses = [0], invert(ideal)
    gaps = torch.full_like(ideal[:, 0, 0], torch.inf)
    while True:
        gaps = torch.minimum(gaps, _distances(inverses @ ideal[rows[-1]], lens, raster))
        gap, furthest = gaps.max(0)
        if gap < _MIN_GAP or len(rows) >= (_ANCHORS if gap < _MAX_GAP else _MAX_ANCHORS):
            return rows, float(gap)
        rows.append(int(furthest))


def _distances(motion: Tensor, lens: Camera, raster: Raster) -> Tensor:  # [..., 3, 3] -> [...] units
    """Measure how far the picture moves, there and back, since only one way shows the full size of a zoom."""
    probes = raster.probes(2)
    moved = lens.transfer(torch.stack([motion, invert(motion)]), probes)
    return (moved - probes).square().sum(-1).sqrt().clamp(max=_APART).mean((0, -1))


def _links(motion: Tensor, lens: Camera, raster: Raster) -> Links:  # [F, K, 3, 3] from the anchors to the frames
    source = raster.probes(_PROBES).to(motion)
    target = lens.transfer(motion, source)
    inside = (target.new_tensor(raster.extent) - target.abs()).amin(-1)
    weight = (0.5 + inside / _EDGE).clamp(0, 1)
    return Links.isotropic(source.expand_as(target), target, weight, weight > 0, sigma=_SIGMA)


def _congealed(anchors: Tensor, start: Tensor, lens: Camera, raster: Raster) -> Tensor:  # [K, 3, 3] ideal, and plain
    count = len(anchors)
    probes = raster.probes(_PROBES).expand(count, 1, -1, -1)
    weight = torch.ones_like(probes[..., 0])
    leashes = Links.isotropic(probes, probes, weight, weight > 0, sigma=_LEASH)
    links = Links.join([_links(invert(anchors)[:, None] @ anchors, lens, raster), leashes], 1).in_float32()
    index = torch.arange(count, device=anchors.device)
    references = torch.cat([index.expand(count, -1), count + index[:, None]], 1)  # all anchors, and its own start
    poses = torch.cat([start, start])
    return congeal(links, references[None], poses[None], PINHOLE, model="homography", widths=_LOSS_WIDTHS)[0, :count]


def _fitted(
    ideal: Tensor,  # [F, 3, 3]
    anchors: Tensor,  # [K, 3, 3] ideal
    plain: Tensor,  # [K, 3, 3] of the anchors
    scale: Tensor,  # []
    lens: Camera,
    raster: Raster,
) -> Tensor:  # [F, 3, 3] plain
    """Take one Gauss-Newton step from a blend of what the nearer anchors say, which is close already."""
    motion = invert(ideal)[:, None] @ anchors
    nearness = (-(_distances(motion, lens, raster) / _BLEND).square()).softmax(1)
    guesses = (motion * _rescaling(scale)) @ invert(plain)
    from_common = (nearness[..., None, None] * guesses).sum(1)
    links = _links(motion.float(), lens, raster)
    starts = (from_common[:, None] @ plain).float()
    fitted = fit_frames(links, starts, PINHOLE, widths=_LOSS_WIDTHS[-2:], bend_sigma=_LEASH)
    return normalise(plain[0] @ invert(fitted.homographies[:, 0].double()))
