"""Linking keyframes to earlier ones that their poses say they overlap. These links are what stops drift."""

from __future__ import annotations

import numpy as np

from ...geometry import distances
from ...runtime.timing import stage
from ..features.window import Window
from ..keyframes.graph import NONE, Pairs
from ..keyframes.map import KeyframeMap
from ..registration.from_guess import Registration
from ..registration.from_scratch import match_again
from ..registration.registration_placing import Prior, place
from .joint_poses import congeal_latest

_MIN_OVERLAP = 0.25  # of the view; a narrower strip cannot hold a homography
_AMPLE_OVERLAP = 0.6  # more adds little, so that age then decides
_SAME_PASS = 4  # keyframes back; any older one shows the place from an earlier visit
_SLIP = 10.0  # pixels between a link and the poses; as far as a search near them reaches


def close_loops(keymap: KeyframeMap, window: Window, new: np.ndarray) -> float:
    """Gives the furthest that any new edge lies from the poses, in units."""
    graph, furthest = keymap.graph, 0.0
    waiting = Pairs.join(_choose_references(keymap, keyframes) for keyframes in graph.by_clip(new))
    horizon = np.full(graph.clip.max() + 1, np.inf)  # the last frame of each clip to search next
    while len(waiting):
        pairs = waiting[graph.frame[waiting.keyframes] <= horizon[graph.clip[waiting.keyframes]]]
        (fit, links), drift = _search(keymap, window, pairs)
        # Where the chain has slipped, all later guesses share its error. They are made again once it is mended.
        slipped = pairs.keyframes[drift > _SLIP * keymap.raster.pitch(0)]
        np.minimum.at(horizon, graph.clip[slipped], graph.frame[slipped])
        is_done = graph.frame <= horizon[graph.clip]
        keymap.link(pairs, fit, links, fit.ok & is_done[pairs.keyframes])
        waiting, furthest = waiting[~is_done[waiting.keyframes]], max(furthest, drift.max(initial=0))
        mended = np.intersect1d(graph.clip[slipped], graph.clip[waiting.keyframes])
        if len(mended):
            congeal_latest(keymap, new[np.isin(graph.clip[new], mended)])
        # A chain that has slipped once often does so again.
        horizon = np.where(np.isin(np.arange(len(horizon)), mended), horizon + 2 * keymap.config.keyframe_step, np.inf)
    return furthest


def link_again(keymap: KeyframeMap, window: Window, keyframes: np.ndarray) -> None:
    """Replace these keyframes' edges, once a new lens says better where to look. An edge that fails stays as it was."""
    graph, edges = keymap.graph, keymap.edges
    old = np.flatnonzero(edges.of(keyframes) & (graph.slot[edges.pairs.references] != NONE))
    if len(old):
        (fit, links), _ = _search(keymap, window, edges.pairs[old])
        keymap.link(edges.pairs[old], fit, links, fit.ok)
        edges.keep(~np.isin(np.arange(len(edges)), old[fit.ok]))


@stage("loop closure")
def _search(keymap: KeyframeMap, window: Window, pairs: Pairs) -> tuple[Registration, np.ndarray]:
    """Also how far each fit that holds lies from the poses, in units."""
    graph = keymap.graph
    prior = Prior(graph.relative(pairs.keyframes, pairs.references)[:, None], np.full(len(pairs), np.inf))
    found = place(keymap, window, keymap.positions(window, pairs.keyframes), pairs.references[:, None], prior)
    # The poses are a poor guess where the chain has crossed blank views, or where no loop closes from them.
    blanks = np.cumsum(graph.is_blank[graph.stored()])
    ends, starts = graph.ranks(pairs.keyframes), graph.ranks(pairs.references)
    is_lost = ~np.isin(pairs.keyframes, pairs.keyframes[found.fit.ok]) & (ends - starts > _SAME_PASS)
    match_again(keymap, window, pairs, found, is_lost | (blanks[ends] > blanks[starts]))
    return found, found.fit.ok * distances(prior.homographies, found.fit.homographies, keymap.raster.probes(2)).mean(
        (1, 2)
    )


def _choose_references(keymap: KeyframeMap, keyframes: np.ndarray) -> Pairs:
    """Up to three earlier keyframes for each of one clip's `keyframes`, near and far in time."""
    graph = keymap.graph
    stored = graph.stored(graph.clip[keyframes[0]])
    overlap = keymap.overlap(keyframes[:, None], stored[None])
    age = np.searchsorted(graph.frame[stored], graph.frame[keyframes])[:, None] - np.arange(len(stored))
    usable = (age >= 2) & (overlap >= _MIN_OVERLAP) & ~graph.is_blank[stored] & ~graph.is_blank[keyframes, None]
    seniority = age / len(stored)
    preferences = (
        seniority + (overlap > _AMPLE_OVERLAP),  # the oldest that shares much
        seniority,  # the oldest that shares anything
        overlap + (age > _SAME_PASS),  # the most alike from an earlier pass
    )
    chosen = np.zeros_like(usable)
    for preference in preferences:
        best = np.where(usable & ~chosen, preference, -np.inf).argmax(1)
        chosen[np.arange(len(keyframes)), best] = True
    keyframe, reference = np.nonzero(chosen & usable)
    return Pairs(keyframes[keyframe], stored[reference])
