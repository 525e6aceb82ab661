"""Undoing a chain that followed something passing in front of the camera.

Pair by pair, a lorry that fills the view is as good a background as any. A *reference*, which is a keyframe from before
the first weak link, knows better.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..congealing.fit import MIN_INLIER_WEIGHT, Fit
from ..congealing.links import INLIER_DEVIATION, Links
from ..features.window import Window
from ..geometry import displacement, identities, invert, normalise
from ..keyframes.graph import KeyframeGraph, Pairs
from ..keyframes.map import KeyframeMap
from ..registration.from_scratch import match_keyframes
from ..runtime.devices import upload
from .chain import Chain

_HINDSIGHT = 48  # frames before the weak link, at most, at which the reference is taken: before anything came in
_LONGEST = 600  # frames; what covers the view for longer is the scene now
_WEAK_LINKS_TRIED = 3  # the first may have no linked keyframe before it
_MIN_OVERLAP = 0.6  # of the view, with the reference: a strip cannot overrule a chain
_MIN_INLIER_WEIGHT = 3 * MIN_INLIER_WEIGHT  # nor can a few points
_ON_BACKGROUND = 0.6  # background probability; more than a point has before any vote
_ASTRAY = 0.1  # units; less than this is drift, which the joint solve spreads out


class OcclusionFinder:
    def __init__(self, keymap: KeyframeMap) -> None:
        self._keymap = keymap
        self._weak_link = np.zeros(0, np.int64)  # keyframes whose weak link no reference has spanned yet
        self._reconfirmed = np.zeros(0, np.int64)  # keyframes that a reference has found again

    def undo(self, window: Window, chain: Chain) -> np.ndarray:
        """Match the keyframes after a weak link to a reference, and believe it. Gives all reconfirmed so far."""
        keymap, graph = self._keymap, self._keymap.graph
        self._weak_link = np.union1d(self._weak_link, chain.weak_link)
        pairs = Pairs.join(self._with_reference(new) for new in graph.by_clip(chain.keyframes))
        if not len(pairs):
            return self._reconfirmed
        fit, links, switched_layer = match_keyframes(keymap, window, pairs)
        homographies = fit.homographies[:, 0]
        is_wide = keymap.shared_view(homographies) >= _MIN_OVERLAP
        found = (fit.ok & is_wide & (fit.inlier_weight >= _MIN_INLIER_WEIGHT)).numpy() & ~switched_layer
        on_chain_points = _background_probability(keymap, pairs.keyframes, fit, links) > _ON_BACKGROUND

        accepted = np.zeros(len(pairs), bool)
        for reference in np.unique(pairs.partners[found]):
            mine = found & (pairs.partners == reference)
            if _slides(graph, pairs.keyframes[mine & on_chain_points], homographies[mine & on_chain_points]):
                continue
            moved = self._reanchor(pairs.keyframes[mine], reference, homographies[mine])
            if len(moved):
                keymap.unlink(moved[graph.frame[moved] <= graph.frame[pairs.keyframes[mine][-1]]])
                accepted |= mine
        keymap.link(pairs, fit, links, accepted)
        return self._reconfirmed

    def _with_reference(self, new: np.ndarray) -> Pairs:
        """One clip's new keyframes, from the first weak link on, each with the reference."""
        graph = self._keymap.graph
        stored = graph.stored(graph.clip[new[0]])
        frames = graph.frame[stored]
        weak = stored[np.isin(stored, self._weak_link) & (frames > graph.frame[new[0]] - _LONGEST)]
        for first in weak[:_WEAK_LINKS_TRIED]:
            start = graph.frame[first]
            sound = graph.linked[stored] & graph.together(stored, first) & ~graph.occluded[stored]
            earlier = stored[sound & (frames < start)]
            if not len(earlier):
                continue
            recent = earlier[graph.frame[earlier] >= start - _HINDSIGHT]
            same_view = recent[self._keymap.overlap(recent, earlier[-1:]) >= _MIN_OVERLAP]
            reference = same_view[0] if len(same_view) else earlier[-1]
            keyframes = new[(graph.frame[new] >= start) & graph.together(new, first)]
            return Pairs(keyframes, np.full(len(keyframes), reference))
        return Pairs.empty()

    def _reanchor(self, found: np.ndarray, reference: int, homographies: Tensor) -> np.ndarray:
        """Put the `found` keyframes where the reference says, if the chain is far from that. Gives all that moved.

        Each of the others goes with the found one before it. Between two that the chain disagrees on, the view was
        occluded.
        """
        graph = self._keymap.graph
        members = graph.members(reference)
        later = graph.in_order(members[graph.frame[members] > graph.frame[reference]])
        first_weak_frame = graph.frame[np.intersect1d(later, self._weak_link)].min()
        self._reconfirmed = np.union1d(self._reconfirmed, found)
        self._weak_link = np.setdiff1d(self._weak_link, members[graph.frame[members] <= graph.frame[found[-1]]])

        by_chain = graph.poses(found)
        by_reference = graph.poses(reference) @ normalise(invert(homographies.double()))
        if not _is_astray(invert(by_chain) @ by_reference).any():
            return found[:0]
        moves = torch.cat([identities(1), by_reference @ invert(by_chain)])
        move_of = np.searchsorted(graph.frame[found], graph.frame[later], "right")
        slips_before_next = np.r_[_is_astray(invert(by_reference) @ moves[:-1] @ by_chain), False]
        after_weak_link = graph.frame[later] >= first_weak_frame
        graph.set_poses(later, moves[move_of] @ graph.poses(later))
        graph.mark_occluded(later[slips_before_next[move_of] & ~np.isin(later, found) & after_weak_link])
        return later[after_weak_link]


def _background_probability(keymap: KeyframeMap, keyframes: np.ndarray, fit: Fit, links: Links) -> np.ndarray:
    """How well the points that agree with the reference have agreed with each keyframe's own links."""
    deviations = links.deviations(upload(fit.homographies, keymap.device), keymap.camera)
    inliers = links.weight * (deviations < INLIER_DEVIATION)
    of_cells = keymap.store.background_probability(keymap.slots(keyframes))
    of_links = of_cells.gather(1, keymap.store.cells.index(links.target[:, 0]))
    return ((inliers[:, 0] * of_links).sum(1) / inliers.sum((1, 2)).clamp(min=1)).cpu().numpy()


def _slides(graph: KeyframeGraph, keyframes: np.ndarray, homographies: Tensor) -> bool:  # [N] and [N, 3, 3]
    """Whether reference and chain differ on two neighbours through the same points, as along the lanes of a track."""
    by_reference = homographies[1:].double() @ invert(homographies[:-1].double())
    differ = _is_astray(invert(by_reference) @ graph.relative(keyframes[1:], keyframes[:-1]))
    return bool((differ & (graph.previous(keyframes[1:]) == keyframes[:-1])).any())


def _is_astray(slips: Tensor) -> np.ndarray:  # [N, 3, 3] -> [N] bool
    return (displacement(slips, slips.new_zeros(1, 2))[:, 0] > _ASTRAY).numpy()
