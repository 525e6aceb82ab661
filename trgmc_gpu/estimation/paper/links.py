"""The paper's links: SURF or SIFT keypoints from OpenCV, a ratio test in the overlap, and vector field consensus."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError, TrgmcError
from ...geometry import lattice
from ...geometry.camera import PINHOLE, Size
from ...runtime.devices import Batcher, upload
from ...runtime.indexing import ranks_within
from ..congealing.fitting import motion_hypotheses
from ..features.keypoints import Matches, take

_SURF_THRESHOLD = 200  # the paper's tau_s
_SIFT_THRESHOLD = 0.01  # a quarter of OpenCV's own: the paper asks for a low one
RATIO = 0.8  # Lowe's; the paper prints none
_CLEARANCE = np.ones((13, 13), np.uint8)  # pixels around a keypoint that may not be ignored ones: its smallest window

MIN_LINKS = 12  # a smooth field can pass through fewer, whatever they are
_MIN_FAR_SHARE = 0.06  # of the keypoints in the overlap; two players in one kit match fewer
_MAX_MISFIT = 4.0  # pixels from a robust homography; the lens and parallax cost less
_UNIT = 320.0  # pixels; brings points near the units that `motion_hypotheses` expects
_MAX_SCATTER = 3.0  # pixels; consensus that ends wider than this has found none

_BETA = 0.1  # of the Gaussian kernel
_LAMBDA = 3.0  # smoothness
_OUTLIER_AREA = 10.0  # of the uniform cloud, in standardised coordinates
_INLIER_SHARE = 0.9  # at the start
_INLIER_POSTERIOR = 0.75  # on the posterior
_MIN_POSTERIOR = 1e-5  # keeps the system solvable
_TOLERANCE = 1e-3  # on the change of the variance
_MIN_SHARE, _MAX_SHARE = 0.05, 0.95  # of inliers; at 0 or 1 the estimate could never change again
_MAX_ITERATIONS = 500
_CHECK_EVERY = 20  # iterations between waits for the device


class MissingOpenCVError(TrgmcError, ImportError):
    """OpenCV is not installed, or cannot load."""


class ScaledKeypoints(NamedTuple):
    points: Tensor  # [B, M, 2] pixels
    scales: Tensor  # [B, M] 0 on padding
    descriptors: Tensor  # [B, M, D] of unit length


class Detector:
    def __init__(self, kind: str, count: int) -> None:
        try:
            import cv2
        except ImportError as error:
            raise MissingOpenCVError(
                f"the paper presets need OpenCV, which did not load ({error}); on a server, install libgl1 "
                "or replace opencv-contrib-python with opencv-contrib-python-headless"
            ) from None
        self._count = count
        surf = None if kind == "sift" else _surf(cv2)
        if kind == "surf" and surf is None:
            raise InputError("detector = 'surf', but this build of OpenCV has no SURF; use 'sift' or 'auto'")
        self.name = "sift" if surf is None else "surf"
        self._detector = cv2.SIFT_create(count, contrastThreshold=_SIFT_THRESHOLD) if surf is None else surf

    def __call__(self, images: np.ndarray) -> ScaledKeypoints:  # [B, h, w] uint8, with 0 where ignored
        import cv2

        shape = len(images), self._count
        points, scales = np.zeros((*shape, 2)), np.zeros(shape, np.float32)
        descriptors = np.zeros((*shape, self._detector.descriptorSize()), np.float32)
        for row, image in enumerate(images):  # OpenCV takes one image at a time
            usable = None if image.all() else cv2.erode(image, _CLEARANCE)
            found, described = self._detector.detectAndCompute(np.ascontiguousarray(image), usable)
            if found:
                x, y, size, response = np.array([(*point.pt, point.size, point.response) for point in found]).T
                best = np.lexsort((x, y, -response))[: self._count]
                kept = row, slice(len(best))
                points[kept], scales[kept], descriptors[kept] = np.c_[x, y][best], size[best], described[best]
        if self.name == "sift":
            points -= 0.25  # OpenCV's SIFT doubles the image first, and reports positions that far off
        descriptors /= np.linalg.norm(descriptors, axis=-1, keepdims=True).clip(1e-9)
        return ScaledKeypoints(*map(torch.from_numpy, (points, scales, descriptors)))


def _surf(cv2: Any) -> Any:
    try:
        return cv2.xfeatures2d.SURF_create(_SURF_THRESHOLD)
    except (AttributeError, cv2.error):  # PyPI's builds leave it out
        return None


def ratio_matches(
    first: Tensor,  # [B, M, D] unit descriptors; zero for one that must not match
    second: Tensor,  # [B, M, D]
) -> tuple[Tensor, Tensor]:  # [B, M] each: the match in `second`, and whether there is one
    """Apply Lowe's ratio test. Where several keypoints choose the same match, the closest keeps it."""
    likeness = first @ second.mT
    best, nearest = likeness.max(-1)
    runner_up = likeness.scatter_(-1, nearest[..., None], -1.0).amax(-1)
    passed = (1 - best < RATIO**2 * (1 - runner_up)) & (best > 0) & (runner_up != 0)
    tie_breaker = 1e-12 * torch.arange(best.shape[-1], device=best.device).double()
    rank = torch.where(passed, best.double() + tie_breaker, 0)
    closest = torch.zeros_like(rank).scatter_reduce_(-1, nearest, rank, "amax")
    return nearest, passed & (rank == closest.gather(-1, nearest))


class PairLinks(NamedTuple):
    nearest: Tensor  # [E, M] for each keypoint of the first frame, one of the second
    mask: Tensor  # [E, M] bool


class KeyframeLinks(NamedTuple):
    """For each of K keyframes and P references, at most one link from each of the keyframe's M keypoints."""

    points: Tensor  # [K, M, 2] float64 pixels
    ends: Tensor  # [K, P, M] into the flattened points
    scales: Tensor  # [K, P, M] s_k, in 0 to 1; 0 where there is no link


class Overlap(NamedTuple):
    motion: Tensor  # [E, 2] predicted, of points from the first frame to the second
    size: Tensor  # [2] of the frames


def link_pairs(
    keypoints: ScaledKeypoints,
    first: np.ndarray,  # [E] indices into `keypoints`
    second: np.ndarray,  # [E]
    overlap: Overlap | None = None,
) -> PairLinks:
    device, count = keypoints.points.device, keypoints.points.shape[1]
    firsts, seconds, batcher = upload(first, device), upload(second, device), Batcher(device)

    def descriptors_in_overlap(frames: Tensor, part: slice, direction: int) -> Tensor:
        descriptors = keypoints.descriptors[frames[part]]
        if overlap is not None:
            moved = keypoints.points[frames[part]] + direction * overlap.motion[part, None]
            descriptors *= ((moved >= 0) & (moved < overlap.size)).all(-1, keepdim=True)
        return descriptors

    def match(part: slice) -> tuple[Tensor, Tensor, Tensor]:
        both = descriptors_in_overlap(firsts, part, 1), descriptors_in_overlap(seconds, part, -1)
        candidates = torch.minimum(*((descriptors != 0).any(-1).sum(-1) for descriptors in both))
        return *ratio_matches(*both), candidates

    nearest, mask, candidates = batcher.run(match, len(first), 4 * count * count)

    def prune(part: slice) -> Tensor:
        order = real_first(mask[part])
        source = take(keypoints.points[firsts[part]], order)
        target = take(keypoints.points[seconds[part]], nearest[part].gather(1, order))
        inliers, scatter = vector_field_consensus(source, target, mask[part].gather(1, order))
        inliers &= _near_one_homography(source, target, inliers)
        needed = (candidates[part] * (0 if overlap is None else _MIN_FAR_SHARE)).clamp(min=MIN_LINKS)
        inliers &= ((inliers.sum(1) >= needed) & (scatter < _MAX_SCATTER))[:, None]
        return torch.zeros_like(mask[part]).scatter_(1, order, inliers)

    return PairLinks(nearest, batcher.run(prune, len(first), 600 * count))


def _near_one_homography(source: Tensor, target: Tensor, mask: Tensor) -> Tensor:  # [B, N, 2] twice, [B, N]
    """Keep the links near one homography, since a smooth field bends to take in a player at its edge."""
    order = _true_first(mask)
    starts, ends = (take(points, order).float() / _UNIT - 1 for points in (source, target))
    fitted = motion_hypotheses(Matches(starts, ends, mask.gather(1, order)), PINHOLE, model="homography", count=1)
    misfit = PINHOLE.transfer(fitted[:, 0].double(), source / _UNIT - 1) - (target / _UNIT - 1)
    return misfit.norm(dim=-1) < _MAX_MISFIT / _UNIT


def _true_first(mask: Tensor) -> Tensor:  # [..., M] bool -> [..., M] an order
    return mask.to(torch.uint8).sort(dim=-1, descending=True, stable=True).indices


def real_first(mask: Tensor) -> Tensor:  # [..., M] -> [..., L]
    """Return the order that puts the true entries first, cut to the longest row of them."""
    longest = max(1, int(mask.sum(-1).max()))
    return _true_first(mask)[..., :longest]


def starting_shifts(keypoints: ScaledKeypoints) -> tuple[Tensor, np.ndarray]:  # [K, 2] and [K]
    """Sum the mean motion vectors into each keyframe's place, and count the breaks of that chain before it."""
    points, keyframes = keypoints.points, np.arange(len(keypoints.points))
    nearest, mask = link_pairs(keypoints, keyframes[1:], keyframes[:-1])
    vectors = (take(points[:-1], nearest) - points[1:]) * mask[..., None]
    motion = vectors.sum(1) / mask.sum(1, True).clamp(min=1)
    is_broken = ~mask.any(1).cpu().numpy()
    return torch.cat([motion.new_zeros(1, 2), motion.cumsum(0)]), np.r_[0, np.cumsum(is_broken)]


def link_densely(
    keypoints: ScaledKeypoints, shifts: Tensor, breaks: np.ndarray, size: Size, *, backward: bool
) -> tuple[KeyframeLinks, np.ndarray]:
    """Link all keyframes that may overlap. Also gives each keyframe's component: the first that it is joined to."""
    device, (keyframe_count, count) = shifts.device, keypoints.scales.shape
    places = shifts.cpu().numpy()
    # Across a break in the chain nothing predicts the overlap, so the whole frames are matched.
    motion = (places[:, None] - places) * (breaks[:, None] == breaks)[..., None]
    later, earlier = np.nonzero(np.tril((np.abs(motion) < size).all(-1), -1))
    overlap = Overlap(upload(motion[later, earlier], device), upload(np.array(size), device))
    nearest, mask = link_pairs(keypoints, later, earlier, overlap)
    linked = mask.any(1).cpu().numpy()
    component = _components(later[linked], earlier[linked], keyframe_count)

    laters, earliers = upload(later, device), upload(earlier, device)
    normalised = keypoints.scales / keypoints.scales.amax().clamp(min=1e-6)
    scales = torch.minimum(normalised[laters], normalised[earliers].gather(1, nearest)) * mask
    backward_ends = earliers[:, None] * count + nearest
    forward_ends = laters[:, None] * count + torch.arange(count, device=device)

    def seen_from_earlier(values: Tensor) -> Tensor:  # [E, M] by the later keyframe's keypoints -> by the earlier's
        spare = count  # where keypoints without a link go
        table = values.new_zeros(len(values), count + 1)
        return table.scatter_(1, torch.where(mask, nearest, spare), values * mask)[:, :count]

    ends = torch.cat([backward_ends, seen_from_earlier(forward_ends)])
    scales = torch.cat([scales, seen_from_earlier(scales)])
    # The backward scheme's alpha of 0 is a mask on the forward links. A keyframe with no others keeps them.
    stranded = ~np.isin(earlier, later[linked]) & (component[earlier] != earlier)
    usable = np.r_[linked, linked & (stranded | (not backward))]
    table = upload(_by_owner(np.r_[later, earlier], usable, keyframe_count), device)
    return KeyframeLinks(keypoints.points, ends[table], scales[table] * (table >= 0)[..., None]), component


def _by_owner(owners: np.ndarray, usable: np.ndarray, count: int) -> np.ndarray:  # [N] each -> [count, P]; -1 pads
    entries = np.flatnonzero(usable)[np.argsort(owners[usable], kind="stable")]
    columns = ranks_within(owners[entries])
    table = np.full((count, columns.max(initial=0) + 1), -1)
    table[owners[entries], columns] = entries
    return table


def _components(later: np.ndarray, earlier: np.ndarray, count: int) -> np.ndarray:
    component = np.arange(count)
    while (component[later] != component[earlier]).any():
        lowest = np.minimum(component[later], component[earlier])
        np.minimum.at(component, np.r_[later, earlier], np.r_[lowest, lowest])
    return component


def vector_field_consensus(
    source: Tensor,  # [B, N, 2] float64
    target: Tensor,  # [B, N, 2]
    mask: Tensor,  # [B, N] bool
) -> tuple[Tensor, Tensor]:  # [B, N] the inliers, and [B] their scatter about the field, in the units of `target`
    """Fit a smooth motion field and a uniform cloud of outliers by expectation-maximisation."""
    count = mask.sum(-1, keepdim=True).clamp(min=1).to(source.dtype)
    positions, _ = _standardised(source, mask, count)
    ends, scale = _standardised(target, mask, count)
    motion = ends - positions
    controls = upload(lattice((-1.5, -1.5), (1.5, 1.5), 4, 4), source.device)
    basis, kernel = _gaussian(positions, controls), _gaussian(controls, controls)
    ridge = 1e-11 * torch.eye(len(controls), dtype=source.dtype, device=source.device)

    misfit = motion.square().sum(-1)
    variance = (misfit.sum(-1, keepdim=True) / (2 * count)).clamp(min=1e-8)
    share, active = torch.full_like(variance, _INLIER_SHARE), torch.ones_like(variance, dtype=torch.bool)
    for iteration in range(1, _MAX_ITERATIONS + 1):
        posterior = _posterior(misfit, variance, share).clamp(min=_MIN_POSTERIOR) * mask
        weighted = (basis * posterior[..., None]).mT
        system = weighted @ basis + _LAMBDA * variance[..., None] * kernel + ridge
        coefficients = torch.linalg.solve_ex(system, weighted @ motion).result
        fitted = (motion - basis @ coefficients).square().sum(-1)
        narrower = (posterior * fitted).sum(-1, keepdim=True) / (2 * posterior.sum(-1, keepdim=True))
        narrower = narrower.nan_to_num(1.0).clamp(min=1e-8)
        inliers = ((posterior > _INLIER_POSTERIOR).sum(-1, keepdim=True) / count).clamp(_MIN_SHARE, _MAX_SHARE)
        settled = (narrower - variance).abs() < _TOLERANCE * variance
        misfit, variance = torch.where(active, fitted, misfit), torch.where(active, narrower, variance)
        share, active = torch.where(active, inliers, share), active & ~settled
        if iteration % _CHECK_EVERY == 0 and not active.any():
            break
    return mask & (_posterior(misfit, variance, share) > _INLIER_POSTERIOR), (variance.sqrt() * scale)[:, 0]


def _standardised(points: Tensor, mask: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    points = torch.where(mask[..., None], points, 0)
    centred = (points - points.sum(1, keepdim=True) / count[..., None]) * mask[..., None]
    scale = (centred.square().sum((1, 2))[:, None] / count).sqrt().clamp(min=1e-6)
    return centred / scale[..., None], scale


def _gaussian(points: Tensor, controls: Tensor) -> Tensor:  # [..., N, 2] and [M, 2] -> [..., N, M]
    distances = points.square().sum(-1, keepdim=True) - 2 * points @ controls.T + controls.square().sum(-1)
    return torch.exp(-_BETA * distances)


def _posterior(misfit: Tensor, variance: Tensor, share: Tensor) -> Tensor:
    inlier = torch.exp((-misfit / (2 * variance)).clamp(min=-80))
    return inlier / (inlier + 2 * math.pi * variance * (1 - share) / (share * _OUTLIER_AREA))
