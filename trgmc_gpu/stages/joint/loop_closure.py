"""Linking keyframes to earlier ones that their poses say they overlap. These links are what stops drift."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...congealing.fit import MIN_INLIER_WEIGHT
from ...features.window import Window
from ...geometry import distances
from ...keyframes.eviction import STALE_AFTER
from ...keyframes.graph import NONE, Pairs
from ...keyframes.map import KeyframeMap
from ...registration.from_guess import Guess, Registration, Search, register_from_guess
from ...registration.from_scratch import match_again
from ...runtime.timing import stage
from .poses import congeal_latest

_MIN_OVERLAP = 0.25  # of the view; a narrower strip cannot hold a homography
_AMPLE_OVERLAP = 0.6  # more adds little, so that age then decides
_AGE_PREFERENCE = 0.1  # of overlap, for the oldest keyframe over the newest
_SAME_PASS = 4  # keyframes back; any older one shows the place from an earlier visit
_MIN_INLIER_WEIGHT = 1.5 * MIN_INLIER_WEIGHT  # the link is optional, so it can be asked for more
_SLIP = 10.0  # pixels; as far as a search near the poses reaches
_AFTER_A_SLIP = 2  # keyframes that are searched next; a chain that has slipped once often does so again


class _Found(NamedTuple):
    pairs: Pairs
    registration: Registration
    accepted: np.ndarray  # [B] bool
    failed: np.ndarray  # [B] bool: not accepted, and not searched for again
    drift: np.ndarray  # [B] units between the link and the poses


def close_loops(keymap: KeyframeMap, window: Window, new: np.ndarray, *, with_previous: bool = False) -> float:
    """Gives the furthest that any new edge lies from the poses, in units.

    `with_previous` also links the keyframe before, for one that `link_chain` did not make.
    """
    graph, drift = keymap.graph, 0.0
    waiting = Pairs.join(_choose_partners(keymap, keyframes, with_previous) for keyframes in graph.by_clip(new))
    ahead = np.full(graph.clip.max() + 1, np.inf)  # the last frame of each clip to search next
    while len(waiting):
        is_due = graph.frame[waiting.keyframes] <= ahead[graph.clip[waiting.keyframes]]
        searches = _search(keymap, window, waiting[is_due])
        # Where the chain has slipped, all later guesses share its error. They are made again once it is mended.
        slips = _first_slips(keymap, searches)
        is_sound = graph.frame <= np.minimum(slips, ahead)[graph.clip]
        for found in searches:
            counts = is_sound[found.pairs.keyframes]
            keymap.link(found.pairs, *found.registration, found.accepted & counts)
            graph.record_failed_links(found.pairs.partners[found.failed & counts])
            drift = max(drift, float(found.drift.max(initial=0, where=found.accepted & counts)))
        waiting = waiting[~is_sound[waiting.keyframes]]
        if len(mended := np.intersect1d(np.flatnonzero(np.isfinite(slips)), graph.clip[waiting.keyframes])):
            congeal_latest(keymap, new[np.isin(graph.clip[new], mended)])
        ahead = slips + _AFTER_A_SLIP * keymap.config.keyframe_step
    return drift


@stage("loop closure")
def link_again(keymap: KeyframeMap, window: Window, keyframes: np.ndarray) -> None:
    """Replace these keyframes' edges, once a new lens says better where to look. An edge that fails stays as it was."""
    graph, edges = keymap.graph, keymap.edges
    old = np.flatnonzero(edges.of(keyframes) & (graph.slot[edges.pairs.partners] != NONE))
    if not len(old):
        return
    keymap.store.forgive(keymap.slots(np.unique(edges.pairs[old].ends())))
    found = _register(keymap, window, edges.pairs[old], Guess.ROUGH)
    keymap.link(found.pairs, *found.registration, found.accepted)
    edges.keep(~np.isin(np.arange(len(edges)), old[found.accepted]))


@stage("loop closure")
def _search(keymap: KeyframeMap, window: Window, pairs: Pairs) -> list[_Found]:
    """Near the poses, and then widely."""
    graph, searches = keymap.graph, []
    # A wide search could slip by a fence's period, so it is kept for loops long enough to have drifted that far.
    is_long = graph.frame[pairs.keyframes] - graph.frame[pairs.partners] > _SAME_PASS * keymap.config.keyframe_step
    retried = _spans_blur(keymap, pairs)
    if len(rows := np.flatnonzero(~retried)):
        near = _register(keymap, window, pairs[rows], Guess.ROUGH)
        retried[rows] = near.failed & is_long[rows]
        searches.append(near._replace(failed=near.failed & ~is_long[rows]))
    if retried.any():
        searches.append(_register(keymap, window, pairs[retried], Guess.SHIFTED))
    return searches


def _first_slips(keymap: KeyframeMap, searches: list[_Found]) -> np.ndarray:  # [clips]
    """The first frame of each clip whose loop lies far from its pose; infinite where none does."""
    graph = keymap.graph
    first = np.full(graph.clip.max() + 1, np.inf)
    for found in searches:
        slipped = found.pairs.keyframes[found.accepted & (found.drift > _SLIP * keymap.raster.pitch(0))]
        np.minimum.at(first, graph.clip[slipped], graph.frame[slipped])
    return first


def _spans_blur(keymap: KeyframeMap, pairs: Pairs) -> np.ndarray:  # [B] bool
    """The chain drifts where the view is blank, so the poses are then a poor guess."""
    graph = keymap.graph
    blurred = np.flatnonzero(keymap.is_blank(np.arange(len(graph))))
    keyframes, partners = pairs.keyframes[:, None], pairs.partners[:, None]
    between = (graph.frame[partners] < graph.frame[blurred]) & (graph.frame[blurred] < graph.frame[keyframes])
    return (between & (graph.clip[blurred] == graph.clip[keyframes])).any(1)


def _register(keymap: KeyframeMap, window: Window, pairs: Pairs, guess: Guess) -> _Found:
    guesses = keymap.graph.relative(pairs.keyframes, pairs.partners)[:, None]
    positions, search = keymap.positions(window, pairs.keyframes), Search(keymap.config.points, guess)
    fit, links = register_from_guess(keymap, window, positions, pairs.partners[:, None], guesses, search)
    match_again(keymap, window, pairs, Registration(fit, links), _spans_blur(keymap, pairs))
    accepted = fit.ok & (fit.inlier_weight >= _MIN_INLIER_WEIGHT)
    drift = distances(guesses, fit.homographies, keymap.raster.probes(2)).mean((1, 2))
    return _Found(pairs, Registration(fit, links), accepted, ~accepted, drift)


def _choose_partners(keymap: KeyframeMap, keyframes: np.ndarray, with_previous: bool) -> Pairs:
    """Up to three earlier keyframes for each of one clip's `keyframes`, near and far in time."""
    graph = keymap.graph
    stored = graph.stored(graph.clip[keyframes[0]])
    overlap = keymap.overlap(keyframes[:, None], stored[None])
    age = np.searchsorted(graph.frame[stored], graph.frame[keyframes])[:, None] - np.arange(len(stored))
    usable = (age >= (1 if with_previous else 2)) & (overlap >= _MIN_OVERLAP)
    usable &= (graph.failed_links[stored] < STALE_AFTER) & ~graph.in_transition[stored]
    usable &= (age == 1) | ~(keymap.is_blank(stored) | keymap.is_blank(keyframes)[:, None])

    seniority = age / len(stored)
    preferences = (
        np.minimum(overlap, _AMPLE_OVERLAP) + _AGE_PREFERENCE * seniority,  # the oldest that shares much
        -age if with_previous else seniority,  # the one before, or else the oldest that shares anything
        overlap + (age > _SAME_PASS),  # the most alike from an earlier pass
    )
    chosen = np.zeros_like(usable)
    for preference in preferences:
        best = np.where(usable & ~chosen, preference, -np.inf).argmax(1)
        chosen[np.arange(len(keyframes)), best] = True
    keyframe, partner = np.nonzero(chosen & usable)
    return Pairs(keyframes[keyframe], stored[partner])
