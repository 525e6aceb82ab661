"""The paper's links: the ratio test inside the predicted overlap, then vector field consensus."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..congealing.annealed import KeyframeLinks
from ..congealing.consensus import rival_motions
from ..congealing.vfc import vector_field_consensus
from ..devices import Batcher, upload
from ..features.keypoints import take
from ..features.opencv import ScaledKeypoints, ratio_matches
from ..geometry import project
from .pairs import ranks_within

MIN_LINKS = 12  # a smooth field can pass through fewer, whatever they are
_MIN_FAR_SHARE = 0.06  # of the keypoints in the overlap; two players in one kit match fewer
_MAX_MISFIT = 4.0  # pixels
_UNIT = 320.0  # pixels; brings points near the unit coordinates that consensus expects
_MAX_SCATTER = 3.0  # pixels; consensus that ends wider than this has found none


class Matches(NamedTuple):
    nearest: Tensor  # [E, M] for each keypoint of the first frame, one of the second
    mask: Tensor  # [E, M] bool


def link_pairs(
    keypoints: ScaledKeypoints,
    first: np.ndarray,  # [E] rows of `keypoints`
    second: np.ndarray,  # [E]
    overlap: tuple[Tensor, Tensor] | None = None,  # [E, 2] the predicted motion of points, and [2] the frame's size
) -> Matches:
    device, count = keypoints.points.device, keypoints.points.shape[1]
    ones, twos, batcher = upload(first, device), upload(second, device), Batcher(device)

    def match(part: slice) -> tuple[Tensor, ...]:
        descriptors = []
        for sign, rows in ((1, ones[part]), (-1, twos[part])):
            descriptors.append(keypoints.descriptors[rows])
            if overlap is not None:
                moved = keypoints.points[rows] + sign * overlap[0][part, None]
                descriptors[-1] *= ((moved >= 0) & (moved < overlap[1])).all(-1, keepdim=True)
        candidates = torch.minimum(*((side != 0).any(-1).sum(-1) for side in descriptors))
        return *ratio_matches(*descriptors), candidates

    nearest, mask, candidates = batcher.run(match, len(first), 4 * count * count)

    def prune(part: slice) -> tuple[Tensor]:
        order = real_first(mask[part])
        source = take(keypoints.points[ones[part]], order)
        target = take(keypoints.points[twos[part]], nearest[part].gather(1, order))
        inliers, scatter = vector_field_consensus(source, target, mask[part].gather(1, order))
        inliers &= _near_one_homography(source, target, inliers)
        needed = (candidates[part] * (0 if overlap is None else _MIN_FAR_SHARE)).clamp(min=MIN_LINKS)
        inliers &= ((inliers.sum(1) >= needed) & (scatter < _MAX_SCATTER))[:, None]
        return (torch.zeros_like(mask[part]).scatter_(1, order, inliers),)

    return Matches(nearest, batcher.run(prune, len(first), 600 * count)[0])


def _near_one_homography(source: Tensor, target: Tensor, mask: Tensor) -> Tensor:  # [B, N, 2] twice, [B, N]
    """A smooth field bends to take in a player at its edge, and least squares has no defence against one."""
    order = mask.to(torch.uint8).sort(dim=-1, descending=True, stable=True).indices
    starts, ends = (take(points, order).float() / _UNIT - 1 for points in (source, target))
    fitted = rival_motions(starts, ends, mask.gather(1, order), model="homography", rivals=1)[:, 0].double()
    return (project(fitted, source / _UNIT - 1) - (target / _UNIT - 1)).norm(dim=-1) < _MAX_MISFIT / _UNIT


def real_first(mask: Tensor) -> Tensor:  # [..., M] -> [..., L]
    """The order that puts the true entries first, cut to the longest row of them."""
    return (
        mask.to(torch.uint8).sort(dim=-1, descending=True, stable=True).indices[..., : max(1, int(mask.sum(-1).max()))]
    )


def starting_shifts(keypoints: ScaledKeypoints) -> tuple[Tensor, np.ndarray]:  # [K, 2] and [K]
    """Each keyframe's place, as the running sum of mean motion vectors; and how often that chain broke before it."""
    points, rows = keypoints.points, np.arange(len(keypoints.points))
    nearest, mask = link_pairs(keypoints, rows[1:], rows[:-1])
    motion = ((take(points[:-1], nearest) - points[1:]) * mask[..., None]).sum(1) / mask.sum(1, True).clamp(min=1)
    return torch.cat([motion.new_zeros(1, 2), motion.cumsum(0)]), np.r_[0, np.cumsum(~mask.any(1).cpu().numpy())]


def link_densely(
    keypoints: ScaledKeypoints, shifts: Tensor, breaks: np.ndarray, size: tuple[int, int], *, backward: bool
) -> tuple[KeyframeLinks, np.ndarray]:
    """Link all keyframes that may overlap. Also gives each keyframe's component: the first that it is joined to."""
    device, (frames, count) = shifts.device, keypoints.scales.shape
    places = shifts.cpu().numpy()
    # Across a break in the chain nothing predicts the overlap, so the whole frames are matched.
    motion = (places[:, None] - places) * (breaks[:, None] == breaks)[..., None]
    later, earlier = np.nonzero(np.tril((np.abs(motion) < size).all(-1), -1))
    overlap = upload(motion[later, earlier], device), upload(np.array(size), device)
    nearest, mask = link_pairs(keypoints, later, earlier, overlap)
    own, other = upload(later, device), upload(earlier, device)
    normalised = keypoints.scales / keypoints.scales.amax().clamp(min=1e-6)
    scales = torch.minimum(normalised[own], normalised[other].gather(1, nearest)) * mask
    ends, linked = other[:, None] * count + nearest, mask.any(1).cpu().numpy()
    component = _components(later[linked], earlier[linked], frames)

    # The backward scheme's alpha of 0 is a mask on the forward links. A keyframe with no others keeps them.
    stranded = ~np.isin(earlier, later[linked]) & (component[earlier] != earlier)
    owners, usable = np.r_[later, earlier], np.r_[linked, linked & (stranded | (not backward))]
    slots, starts = torch.where(mask, nearest, count), own[:, None] * count + torch.arange(count, device=device)
    ends, scales = (
        torch.cat([values, values.new_zeros(len(values), count + 1).scatter_(1, slots, sent * mask)[:, :count]])
        for values, sent in ((ends, starts), (scales, scales))
    )
    rows = np.flatnonzero(usable)[np.argsort(owners[usable], kind="stable")]
    columns = ranks_within(owners[rows])
    table = np.full((frames, columns.max(initial=0) + 1), -1)
    table[owners[rows], columns] = rows
    index = upload(table, device)
    return KeyframeLinks(keypoints.points, ends[index], scales[index] * (index >= 0)[..., None]), component


def _components(later: np.ndarray, earlier: np.ndarray, count: int) -> np.ndarray:
    component = np.arange(count)
    while (component[later] != component[earlier]).any():
        lowest = np.minimum(component[later], component[earlier])
        np.minimum.at(component, np.r_[later, earlier], np.r_[lowest, lowest])
    return component
