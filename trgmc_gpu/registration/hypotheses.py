"""The motions that might take a keyframe to a frame, and how well each holds."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..congealing.consensus import motion_hypotheses
from ..congealing.fit import inlier_weights, is_plausible
from ..congealing.layers import Footprint, spread
from ..congealing.links import Links
from ..congealing.single import fit_frames
from ..features.filters import dilate
from ..features.keypoints import Keypoints, mutual_matches, take
from ..features.patches import align_patches
from ..features.pyramid import Pyramid
from ..features.raster import Cells
from ..geometry import identities
from ..keyframes.map import KeyframeMap
from .from_guess import BEND_SIGMA, coarse_shift

MATCHES = 160  # of descriptors; further down the list, most are wrong
_FROM_DESCRIPTORS = 3  # hypotheses: the background, a subject, and one more thing
_EXPLAINED = 0.015  # units; a match this near to the first hypothesis belongs to it
_EXPLAINED_WEIGHT = 0.15  # of such cells, when the thumbnails look for another motion
_MIN_POINTS = 128  # to score on; with fewer, a small background gets no vote
_COARSE_SHARE = 0.4  # of those points; the coarse level only has to bring the fine one within reach
_COARSE_KERNELS, _FINE_KERNELS = (6, 3, 2), (4, 2.5)  # standard deviations; narrow, so that two layers do not blend
_TIGHTNESS = 2  # times stricter than an inlier: a subject that flexes agrees loosely, the background tightly
_FOOTPRINT_CELLS = 120  # coarse enough that most hold a point in both frames
_MIN_WEIGHT, _MIN_WEIGHT_SHARE = 3, 0.15  # corners, and of the best hypothesis's; less than either is chance


class Hypotheses(NamedTuple):
    homographies: Tensor  # [B, H, 3, 3] partner to frame
    scores: Tensor  # [B, H] the logarithm of the tight inliers' weight times their spread
    viable: Tensor  # [B, H] bool
    background_probability: Tensor  # [B, H, 2] of those inliers, by earlier links: in the partner, and in the frame
    in_partner: Footprint
    in_frame: Footprint


def propose(keymap: KeyframeMap, pyramid: Pyramid, keypoints: Keypoints, slots: Tensor) -> Tensor:  # [B, H, 3, 3]
    """The motions of the descriptors, and two that need no blobs: none at all, and the thumbnails' shift."""
    store = keymap.store
    matches = mutual_matches(store.keypoints(slots), keypoints, MATCHES)
    voted = motion_hypotheses(matches, keymap.camera, model=keymap.config.model, count=_FROM_DESCRIPTORS)

    # The thumbnails are asked about the rest of the frame: a patterned subject may have taken all the best matches.
    errors = (keymap.camera.transfer(voted[:, 0], matches.source) - matches.target).norm(dim=-1)
    explained = store.cells.tally(matches.source, matches.mask & (errors < _EXPLAINED))
    near_explained = dilate(explained.unflatten(1, store.cells.shape), 1).flatten(1) > 0
    weight = store.background_probability(slots) * torch.where(near_explained, _EXPLAINED_WEIGHT, 1.0)
    shifted = coarse_shift(keymap, pyramid, slots, None, weight)
    return torch.cat([identities(len(slots), 1, like=voted), shifted[:, None], voted], 1)


def refine_and_score(
    keymap: KeyframeMap,
    pyramid: Pyramid,
    slots: Tensor,  # [B] of the partners
    own_slots: Tensor | None,  # [B] of the frames, where they are keyframes
    homographies: Tensor,  # [B, H, 3, 3]
) -> Hypotheses:
    store, raster = keymap.store, keymap.raster
    count = min(store.cells.count, max(_MIN_POINTS, store.cells.count // 2))
    cells = store.sampling_priority(slots).topk(count).indices[:, None]
    # Tightness is judged at one scale of the frame, whatever its size in pixels.
    coarse, fine = min(2, raster.patch_levels - 1), int(raster.top_level > 2)
    few = cells[..., : int(count * _COARSE_SHARE)]
    homographies, _ = _refine(keymap, pyramid, slots, few, homographies, coarse, _COARSE_KERNELS)
    homographies, links = _refine(keymap, pyramid, slots, cells, homographies, fine, _FINE_KERNELS)

    deviations = _TIGHTNESS * links.deviations(homographies, keymap.camera)
    tight = inlier_weights(links, deviations, raster.pitch(fine)) * is_plausible(homographies)[..., None]
    weight = tight.sum(-1)

    at_source = store.background_probability(slots)[:, None].gather(-1, cells).expand_as(tight)
    at_target = torch.full_like(tight, 0.5)
    if own_slots is not None:
        target_cells = store.cells.index(links.target).flatten(1)
        at_target = store.background_probability(own_slots).gather(1, target_cells).view_as(tight)
    leaning = (tight[..., None] * (torch.stack([at_source, at_target], -1) - 0.5)).sum(-2)

    grid = Cells.about(_FOOTPRINT_CELLS, raster)
    return Hypotheses(
        homographies=homographies,
        scores=(weight * spread(links.source, tight) + 1e-3).log(),
        viable=weight >= (_MIN_WEIGHT_SHARE * weight.amax(1, True)).clamp(min=_MIN_WEIGHT),
        background_probability=0.5 + leaning / weight.clamp(min=_MIN_WEIGHT)[..., None],
        in_partner=_footprint(grid, links.source, tight > 0, torch.ones_like(links.mask)),
        in_frame=_footprint(grid, links.target, tight > 0, links.mask),
    )


def _refine(
    keymap: KeyframeMap,
    pyramid: Pyramid,
    slots: Tensor,  # [B]
    cells: Tensor,  # [B, 1, n]
    homographies: Tensor,  # [B, H, 3, 3]
    level: int,
    kernels: tuple[float, ...],
) -> tuple[Tensor, Links]:
    """Each hypothesis fitted to the patches that it finds on one level, and those links `[B, H, n]`."""
    store, camera = keymap.store, keymap.camera
    points = take(store.features.points[slots][:, None], cells).expand(*homographies.shape[:2], -1, -1)
    templates = store.templates(slots[:, None], cells, level)
    patches = align_patches(pyramid[level], templates, points, homographies, keymap.raster, camera, level)
    links = Links(points, patches.target, patches.sqrt_information, patches.found.float(), patches.tested)
    each = homographies.flatten(0, 1)[:, None]
    each = fit_frames(links.as_pairs(), each, camera, model=keymap.config.model, kernels=kernels, bend_sigma=BEND_SIGMA)
    return each.view(homographies.shape), links


def _footprint(grid: Cells, points: Tensor, agrees: Tensor, tested: Tensor) -> Footprint:  # [B, H, n, 2], [B, H, n]
    counts = grid.tally(points[:, :, None].expand(-1, -1, 2, -1, -1), torch.stack([agrees, tested], 2))
    return Footprint(*(counts > 0).unbind(2))
