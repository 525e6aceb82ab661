"""Registering keyframes by their descriptors, with no guess, which joins components again after a gap or a cut."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...geometry.camera import PINHOLE
from ...kernels import is_plausible, spread, strength, track
from ...kernels.links import Links
from ...kernels.types import Pyramid
from ...runtime.devices import rows_of, upload
from ...runtime.indexing import ranks_within
from ..congealing.cameras import pinholes, refit_each
from ..congealing.fitting import INLIER_DEVIATION, JUDGING, Fit, fit_frames, motion_hypotheses
from ..features import Window, find_shift, thumbnails
from ..features.keypoints import Matches, mutual_matches, patch_tracking, take
from ..keyframes import NONE, KeyframeGraph, KeyframeMap, Pairs
from .from_guess import Registration, is_firm, register_from_guess

_MATCHES = 160  # of descriptors; further down the list, most are wrong
_FROM_DESCRIPTORS = 3  # hypotheses: the background, a subject, and one more thing
_SCORED_POINTS = 128  # with fewer, a small background gets no vote
_OVERRULING = 1.5  # times the quality of a fit from a guess; two fits to one layer differ by less
_MOVING_PROBABILITY = 0.33  # a layer whose points are less likely to be background is not the one that was followed

_CANDIDATES = 3  # for each query, those that look most alike; matching costs far more than looking
_SEARCH_EVERY = 4  # keyframe steps; a view seldom returns for less
_ALIKE = 0.75  # the cosine between descriptors from which they count


class _BestMotion(NamedTuple):
    homographies: Tensor  # [B, 1, 3, 3]
    on_background: Tensor  # [B] bool


def match_keyframes(keymap: KeyframeMap, window: Window, pairs: Pairs) -> Registration:
    """Register keyframes of the window to their references, through points that are background in both."""
    store, positions = keymap.store, keymap.positions(window, pairs.keyframes)
    slots, reference_slots = keymap.slots(pairs.keyframes), keymap.slots(pairs.references)
    keypoints = store.keypoints(keymap.graph.slot[pairs.ends()])

    def work(part: slice) -> _BestMotion:
        pyramid = window.pyramid(positions[part])
        matches = mutual_matches(rows_of(keypoints, reference_slots[part]), rows_of(keypoints, slots[part]), _MATCHES)
        hypotheses = _propose(keymap, pyramid, matches, reference_slots[part])
        return _choose(keymap, pyramid, slots[part], reference_slots[part], hypotheses)

    choice = store.batcher.run(work, len(pairs), store.frame_bytes * 3 // 2)
    cameras = keymap.graph.camera[pairs.references]
    guesses = refit_each(choice.homographies.cpu(), pinholes(len(pairs)), cameras, keymap.raster)
    fit, links = register_from_guess(keymap, window, positions, pairs.references[:, None], guesses, wide=True)
    return Registration(fit._replace(ok=fit.ok & choice.on_background.cpu().numpy()), links)


def match_again(keymap: KeyframeMap, window: Window, pairs: Pairs, found: Registration, doubted: np.ndarray) -> None:
    """Match the `doubted` pairs by descriptors, and replace what was `found` where that is clearly better."""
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
    """Propose the motions of the descriptors, and the thumbnails' shift, which needs no blobs."""
    voted = motion_hypotheses(matches, PINHOLE, model=keymap.config.model, count=_FROM_DESCRIPTORS)
    both = thumbnails(torch.cat([keymap.store.features.top_level[reference_slots], pyramid[-1]]))
    shifted = find_shift(both[: len(voted)], both[len(voted) :], keymap.raster)
    return torch.cat([shifted[:, None], voted], 1)


def _choose(
    keymap: KeyframeMap, pyramid: Pyramid, slots: Tensor, reference_slots: Tensor, hypotheses: Tensor
) -> _BestMotion:
    """Fit each hypothesis `[B, H, 3, 3]` to the patches that it finds on the coarsest level, and take the best."""
    store, camera, raster = keymap.store, PINHOLE, keymap.raster
    level = min(2, raster.patch_levels - 1)
    cells = store.features.priority[reference_slots].topk(min(store.cells.count, _SCORED_POINTS)).indices[:, None]
    points = take(store.features.points[reference_slots][:, None], cells).expand(*hypotheses.shape[:2], -1, -1)
    templates = store.features.templates
    rows = cells.add(reference_slots.view(-1, 1, 1), alpha=templates.shape[1:3].numel()).expand(points.shape[:3])
    table = templates.flatten(0, 2)[level * store.cells.count :]
    patches = track(pyramid[level], table, rows, points, hypotheses, raster.pitch(level), patch_tracking(level, 2))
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
    return _BestMotion(hypotheses[pair, best][:, None], probability > _MOVING_PROBABILITY)


def relocalise(keymap: KeyframeMap, window: Window, new: np.ndarray) -> None:
    graph = keymap.graph
    age = graph.frame[new] - graph.component[new]  # frames since its component began
    period = _SEARCH_EVERY * keymap.config.keyframe_step
    is_due = (graph.frame[new] // period != graph.frame[graph.previous(new)] // period) | (age <= 2)
    # A lone keyframe is mostly a hopeless one, but live it is every keyframe after a gap.
    queries = new[is_due & (graph.linked[new] | window.is_live)]
    pairs = Pairs.join([_across_gaps(graph, new[age <= 1]), _relocalisation_candidates(keymap, queries)])
    # A transition's frames may hold on to the shot before, since it can prove false. The next shot never links to them.
    leads_out = graph.in_transition[pairs.references] & ~graph.in_transition[pairs.keyframes]
    pairs = pairs[~graph.is_blank[pairs.references] & ~leads_out]
    if not len(pairs):
        return

    cameras = graph.camera[pairs.references]
    fit, links = match_keyframes(keymap, window, pairs)
    strong = is_firm(fit)  # nothing else speaks for the pair, and a wrong merge joins two places
    accepted = np.zeros(len(pairs), bool)
    while (joins := strong & ~graph.together(pairs.keyframes, pairs.references)).any():
        best = int(np.where(joins, fit.inlier_weight, 0).argmax())
        keymap.merge(pairs.keyframes[best], pairs.references[best], fit.homographies[best, 0], cameras[best])
        accepted[best] = True
    keymap.link(pairs, fit, links, accepted)


def _across_gaps(graph: KeyframeGraph, heads: np.ndarray) -> Pairs:
    """Pair each keyframe that starts a component with the two before it, and the last two that were linked."""
    stored = graph.stored()
    rank = graph.ranks(heads)
    linked_ranks = np.r_[NONE, NONE, np.flatnonzero((graph.linked & ~graph.in_transition)[stored])]
    after_last_linked = np.searchsorted(linked_ranks, rank - 1)
    last_linked = [linked_ranks[np.maximum(after_last_linked - back, 0)] for back in (1, 2)]
    earlier = np.stack([rank - 1, rank - 2, *last_linked], 1)

    keyframes, references = np.broadcast_to(heads[:, None], earlier.shape), stored[earlier.clip(0)]
    useful = (earlier >= 0) & (graph.clip[keyframes] == graph.clip[references]) & ~graph.together(keyframes, references)
    return Pairs(keyframes[useful], references[useful]).unique()


def _relocalisation_candidates(keymap: KeyframeMap, queries: np.ndarray) -> Pairs:
    """Pair each query with the earlier keyframes of its clip, in other coordinates, that look most like it."""
    graph = keymap.graph
    stored = graph.stored()
    stored = stored[(graph.linked & graph.is_matchable)[stored]]
    keyframes, references = queries[:, None], stored[None]
    apart = (graph.clip[keyframes] == graph.clip[references]) & ~graph.together(keyframes, references)
    query, candidate = np.nonzero(apart & (graph.frame[references] < graph.frame[keyframes]))
    pairs = Pairs(queries[query], stored[candidate])
    if not len(pairs):
        return pairs
    pairs = pairs[np.lexsort((-_similarity(keymap, pairs).cpu().numpy(), pairs.keyframes))]
    return pairs[ranks_within(pairs.keyframes) < _CANDIDATES]


def _similarity(keymap: KeyframeMap, pairs: Pairs) -> Tensor:  # [B]
    """Score how alike two keyframes look by their larger blobs, which is cheap enough for every stored one."""
    descriptors = keymap.store.keypoints(keymap.graph.slot[pairs.ends()]).descriptors
    large = descriptors[:, descriptors.shape[1] // 2 :]
    slots, reference_slots = keymap.slots(pairs.keyframes), keymap.slots(pairs.references)

    def work(part: slice) -> Tensor:
        nearest = (large[slots[part]] @ large[reference_slots[part]].mT).amax(-1)
        return (nearest - _ALIKE).clamp(min=0).square().sum(-1)

    return keymap.store.batcher.run(work, len(pairs), 16 * large.shape[1] ** 2)
