"""Joining components again: across a gap to the keyframes before it, and to any earlier view that looks the same."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from ...runtime.indexing import ranks_within
from ..features.window import Window
from ..keyframes.graph import NONE, KeyframeGraph, Pairs
from ..keyframes.map import KeyframeMap
from ..registration.from_guess import is_firm
from ..registration.from_scratch import match_keyframes

_CANDIDATES = 3  # for each query, those that look most alike; matching costs far more than looking
_SEARCH_EVERY = 4  # keyframe steps; a view seldom returns for less
_ALIKE = 0.75  # the cosine between descriptors from which they count


def relocalise(keymap: KeyframeMap, window: Window, new: np.ndarray) -> None:
    graph = keymap.graph
    age = graph.frame[new] - graph.component[new]  # frames since its component began
    period = _SEARCH_EVERY * keymap.config.keyframe_step
    is_due = (graph.frame[new] // period != graph.frame[graph.previous(new)] // period) | (age <= 2)
    # A lone keyframe is mostly a hopeless one, but live it is every keyframe after a gap.
    queries = new[is_due & (graph.linked[new] | window.is_live)]
    pairs = Pairs.join([_across_gaps(graph, new[age <= 1]), _relocalisation_candidates(keymap, queries)])
    pairs = pairs[~graph.is_blank[pairs.references]]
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
    """For keyframes that did not link to the one before: the two before them, and the last two that were linked."""
    stored = graph.stored()
    rank = graph.ranks(heads)
    linked_ranks = np.r_[NONE, NONE, np.flatnonzero(graph.linked[stored])]
    after_last_linked = np.searchsorted(linked_ranks, rank - 1)
    last_linked = [linked_ranks[np.maximum(after_last_linked - back, 0)] for back in (1, 2)]
    earlier = np.stack([rank - 1, rank - 2, *last_linked], 1)

    keyframes, references = np.broadcast_to(heads[:, None], earlier.shape), stored[earlier.clip(0)]
    useful = (earlier >= 0) & (graph.clip[keyframes] == graph.clip[references]) & ~graph.together(keyframes, references)
    return Pairs(keyframes[useful], references[useful]).unique()


def _relocalisation_candidates(keymap: KeyframeMap, queries: np.ndarray) -> Pairs:
    """For each query, the earlier linked keyframes of its clip, in other coordinates, that look most like it."""
    graph = keymap.graph
    stored = graph.stored()
    stored = stored[graph.linked[stored] & ~graph.is_blank[stored]]
    keyframes, references = queries[:, None], stored[None]
    apart = (graph.clip[keyframes] == graph.clip[references]) & ~graph.together(keyframes, references)
    query, candidate = np.nonzero(apart & (graph.frame[references] < graph.frame[keyframes]))
    pairs = Pairs(queries[query], stored[candidate])
    if not len(pairs):
        return pairs
    pairs = pairs[np.lexsort((-_similarity(keymap, pairs).cpu().numpy(), pairs.keyframes))]
    return pairs[ranks_within(pairs.keyframes) < _CANDIDATES]


def _similarity(keymap: KeyframeMap, pairs: Pairs) -> Tensor:  # [B]
    """How alike two keyframes look, by their larger blobs alone; cheap enough to ask of every stored keyframe."""
    descriptors = keymap.store.keypoints(keymap.graph.slot[pairs.ends()]).descriptors
    large = descriptors[:, descriptors.shape[1] // 2 :]
    slots, reference_slots = keymap.slots(pairs.keyframes), keymap.slots(pairs.references)

    def work(part: slice) -> Tensor:
        nearest = (large[slots[part]] @ large[reference_slots[part]].mT).amax(-1)
        return (nearest - _ALIKE).clamp(min=0).square().sum(-1)

    return keymap.store.batcher.run(work, len(pairs), 16 * large.shape[1] ** 2)
