"""Linking keyframes to earlier ones that their poses say they overlap. These links are what stops drift."""

from __future__ import annotations

import numpy as np

from ..congealing.fit import MIN_INLIER_WEIGHT
from ..features.window import Window
from ..geometry import displacement, invert
from ..keyframes.eviction import STALE_AFTER
from ..keyframes.graph import Pairs
from ..keyframes.map import KeyframeMap
from ..registration.from_guess import Guess, Registration, Search, register_from_guess
from ..registration.from_scratch import match_again
from ..runtime.timing import stage

_MIN_OVERLAP = 0.25  # of the view; a narrower strip cannot hold a homography
_AMPLE_OVERLAP = 0.6  # more adds little, so that age then decides
_AGE_PREFERENCE = 0.1  # of overlap, for the oldest keyframe over the newest
_SAME_PASS = 4  # keyframes back; any older one shows the place from an earlier visit
_MIN_INLIER_WEIGHT = 1.5 * MIN_INLIER_WEIGHT  # the link is optional, so it can be asked for more


@stage("loop closure")
def close_loops(keymap: KeyframeMap, window: Window, new: np.ndarray, *, with_previous: bool = False) -> float:
    """Gives the furthest that any new edge lies from the poses, in units.

    `with_previous` also links the keyframe before, for one that `link_chain` did not make.
    """
    graph = keymap.graph
    pairs = Pairs.join(_choose_partners(keymap, keyframes, with_previous) for keyframes in graph.by_clip(new))
    accepted, spans_blur = np.zeros(len(pairs), bool), _spans_blur(keymap, pairs)
    accepted[~spans_blur], drift = _link(keymap, window, pairs[~spans_blur], Guess.ROUGH)
    # A wide search could slip by a fence's period, so it is kept for loops long enough to have drifted that far.
    is_long = graph.frame[pairs.keyframes] - graph.frame[pairs.partners] > _SAME_PASS * keymap.config.keyframe_step
    retried = ~accepted & (is_long | spans_blur)
    accepted[retried], long_drift = _link(keymap, window, pairs[retried], Guess.SHIFTED)
    graph.record_failed_links(pairs.partners[~accepted])
    return max(drift, long_drift)


def _spans_blur(keymap: KeyframeMap, pairs: Pairs) -> np.ndarray:  # [B] bool
    """The chain drifts where the view is blank, so the poses are then a poor guess."""
    graph = keymap.graph
    blurred = np.flatnonzero(keymap.is_blank(np.arange(len(graph))))
    keyframes, partners = pairs.keyframes[:, None], pairs.partners[:, None]
    between = (graph.frame[partners] < graph.frame[blurred]) & (graph.frame[blurred] < graph.frame[keyframes])
    return (between & (graph.clip[blurred] == graph.clip[keyframes])).any(1)


def _link(keymap: KeyframeMap, window: Window, pairs: Pairs, guess: Guess) -> tuple[np.ndarray, float]:
    """Which pairs became edges, and the furthest that any of those lies from the poses."""
    if not len(pairs):
        return np.zeros(0, bool), 0.0
    guesses = keymap.graph.relative(pairs.keyframes, pairs.partners)[:, None]
    positions, search = keymap.positions(window, pairs.keyframes), Search(keymap.config.points, guess)
    fit, links = register_from_guess(keymap, window, positions, pairs.partners[:, None], guesses, search)
    fit = fit.cpu()
    match_again(keymap, window, pairs, Registration(fit, links), _spans_blur(keymap, pairs))
    accepted = (fit.ok & (fit.inlier_weight >= _MIN_INLIER_WEIGHT)).numpy()
    keymap.link(pairs, fit, links, accepted)
    drift = displacement(invert(guesses) @ fit.homographies.double(), keymap.raster.probes(2)).mean((1, 2))
    return accepted, float(drift.numpy().max(initial=0, where=accepted))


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
