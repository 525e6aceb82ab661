"""Registering keyframes with no guess: descriptors propose motions, and patches choose among them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...geometry.camera import PINHOLE
from ...kernels import is_plausible, spread, strength
from ...kernels.types import Pyramid
from ...runtime.batching import rows_of
from ...runtime.devices import upload
from ...runtime.progress import stage
from ..congealing.fitting import fit_frames, motion_hypotheses
from ..congealing.judging import JUDGING, Fit
from ..congealing.links import INLIER_DEVIATION, Links
from ..features.correlation import find_shift, thumbnails
from ..features.keypoints import Matches, mutual_matches, take
from ..features.patches import find_patches
from ..features.window import Window
from ..keyframes.cameras import pinholes, refit_each
from ..keyframes.graph import Pairs
from ..keyframes.map import KeyframeMap
from .from_guess import Registration, register_from_guess

_MATCHES = 160  # of descriptors; further down the list, most are wrong
_FROM_DESCRIPTORS = 3  # hypotheses: the background, a subject, and one more thing
_SCORED_POINTS = 128  # with fewer, a small background gets no vote
_OVERRULING = 1.5  # times the quality of a fit from a guess; two fits to one layer differ by less
_MOVING_PROBABILITY = 0.33  # a layer whose points are less likely to be background is not the one that was followed


class _Choice(NamedTuple):
    homographies: Tensor  # [B, 1, 3, 3]
    on_background: Tensor  # [B] bool


@stage("matching from scratch")
def match_keyframes(keymap: KeyframeMap, window: Window, pairs: Pairs) -> Registration:
    """Register keyframes of the window to their references, through points that are background in both."""
    store, positions = keymap.store, keymap.positions(window, pairs.keyframes)
    slots, reference_slots = keymap.slots(pairs.keyframes), keymap.slots(pairs.references)
    keypoints = store.keypoints(keymap.graph.slot[pairs.ends()])

    def work(part: slice) -> _Choice:
        pyramid = window.pyramid(positions[part])
        matches = mutual_matches(rows_of(keypoints, reference_slots[part]), rows_of(keypoints, slots[part]), _MATCHES)
        hypotheses = _propose(keymap, pyramid, matches, reference_slots[part])
        return _choose(keymap, pyramid, slots[part], reference_slots[part], hypotheses)

    choice = store.batcher.run(work, len(pairs), store.frame_bytes * 3 // 2)
    guesses = refit_each(
        choice.homographies.cpu(), pinholes(len(pairs)), keymap.graph.camera[pairs.references], keymap.raster
    )
    fit, links = register_from_guess(keymap, window, positions, pairs.references[:, None], guesses, wide=True)
    return Registration(fit._replace(ok=fit.ok & choice.on_background.cpu().numpy()), links)


def match_again(keymap: KeyframeMap, window: Window, pairs: Pairs, found: Registration, doubted: np.ndarray) -> None:
    """Where a clearly better match exists, it replaces what was `found` from a guess."""
    if not doubted.any():
        return
    fit, links = match_keyframes(keymap, window, pairs[doubted])
    is_better = _quality(fit) > _OVERRULING * _quality(found.fit)[doubted]
    better, overruled = np.flatnonzero(is_better), np.flatnonzero(doubted)[is_better]
    found.fit.put(overruled, fit, better)
    source, target = upload(better, keymap.device), upload(overruled, keymap.device)
    for field, new in zip(found.links, links, strict=True):
        field[target] = new[source]


def _quality(fit: Fit) -> np.ndarray:  # [B]
    return fit.ok * fit.inlier_weight / fit.uncertainty


def _propose(
    keymap: KeyframeMap, pyramid: Pyramid, matches: Matches, reference_slots: Tensor
) -> Tensor:  # [B, H, 3, 3]
    """The motions of the descriptors, and the thumbnails' shift, which needs no blobs."""
    voted = motion_hypotheses(matches, PINHOLE, model=keymap.config.model, count=_FROM_DESCRIPTORS)
    shifted = find_shift(
        keymap.store.features.thumbnail[reference_slots], thumbnails(pyramid, keymap.raster), keymap.raster
    )
    return torch.cat([shifted[:, None], voted], 1)


def _choose(
    keymap: KeyframeMap, pyramid: Pyramid, slots: Tensor, reference_slots: Tensor, hypotheses: Tensor
) -> _Choice:
    """Fit each hypothesis `[B, H, 3, 3]` to the patches that it finds on the coarsest level, and take the best."""
    store, camera, raster = keymap.store, PINHOLE, keymap.raster
    level = min(2, raster.patch_levels - 1)
    cells = store.features.priority[reference_slots].topk(min(store.cells.count, _SCORED_POINTS)).indices[:, None]
    points = take(store.features.points[reference_slots][:, None], cells).expand(*hypotheses.shape[:2], -1, -1)
    rows = store.template_rows(reference_slots[:, None], cells).expand(points.shape[:3])
    patches = find_patches(
        pyramid[level], store.template_table(level), rows, points, hypotheses, raster, camera, level, 2
    )
    links = Links(points, patches.target, patches.sqrt_information, patches.found.float(), patches.tested)
    each = hypotheses.flatten(0, 1)[:, None]
    solved = fit_frames(links.as_pairs(), each, camera, model=keymap.config.model)
    hypotheses = solved.homographies.view(hypotheses.shape)

    agrees = solved.deviations.view_as(links.weight) < INLIER_DEVIATION
    inliers = strength(links.sqrt_information, raster.pitch(level), JUDGING) * links.weight * agrees
    inliers *= is_plausible(hypotheses, JUDGING)[..., None]
    in_reference = store.background_probability(reference_slots)[:, None].gather(-1, cells)
    target_cells = store.cells.index(links.target).flatten(1)
    in_keyframe = store.background_probability(slots).gather(1, target_cells).view_as(inliers)
    on_background = inliers * torch.minimum(in_reference, in_keyframe)

    # Spread counts twice: the background reaches the frame's edges, even when a subject has more of its texture.
    best = (on_background.sum(-1) * spread(points, on_background).square()).argmax(1)
    pair = torch.arange(len(best), device=best.device)
    probability = on_background[pair, best].sum(-1) / inliers[pair, best].sum(-1).clamp(min=1)
    return _Choice(hypotheses[pair, best][:, None], probability > _MOVING_PROBABILITY)
