"""Linking keyframes to earlier ones that their poses say they overlap. These links are what stops drift."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..congealing.fit import MIN_INLIER_WEIGHT
from ..features.window import Window
from ..geometry import displacement, invert
from ..keyframes.eviction import STALE_AFTER
from ..keyframes.graph import Pairs
from ..keyframes.map import KeyframeMap
from ..registration.from_guess import Search, register_from_guess
from ..runtime.timing import stage

_MIN_OVERLAP = 0.25  # of the view; a narrower strip cannot hold a homography
_AMPLE_OVERLAP = 0.6  # more adds little, so that age then decides
_AGE_PREFERENCE = 0.1  # of overlap, for the oldest keyframe over the newest
_SAME_PASS = 4  # keyframes back; any older one shows the place from an earlier visit
_MIN_INLIER_WEIGHT = 1.5 * MIN_INLIER_WEIGHT  # the link is optional, so it can be asked for more
_FIRM_RATIO = 0.3  # inlier ratio; a scene that is not rigid stays below it


class Loops(NamedTuple):
    firm: Pairs  # the new edges that hold well
    drift: float  # the furthest that any new edge lies from the poses, in units


@stage("loop closure")
def close_loops(keymap: KeyframeMap, window: Window, new: np.ndarray, *, with_previous: bool = False) -> Loops:
    """`with_previous` also links the keyframe before, for one that `link_chain` did not make."""
    graph = keymap.graph
    pairs = Pairs.join(_choose_partners(keymap, keyframes, with_previous) for keyframes in graph.by_clip(new))
    if not len(pairs):
        return Loops(pairs, 0.0)
    guesses = graph.relative(pairs.keyframes, pairs.partners)[:, None]
    positions, search = keymap.positions(window, pairs.keyframes), Search(keymap.config.points)
    fit, links = register_from_guess(keymap, window, positions, pairs.partners[:, None], guesses, search)
    fit = fit.cpu()
    accepted = (fit.ok & (fit.inlier_weight >= _MIN_INLIER_WEIGHT)).numpy()
    graph.record_failed_links(pairs.partners[~accepted])
    keymap.link(pairs, fit, links, accepted)

    drift = displacement(invert(guesses) @ fit.homographies.double(), keymap.raster.probes(2)).mean((1, 2))
    firm = accepted & (fit.inlier_ratio.numpy() >= _FIRM_RATIO)
    return Loops(pairs[firm], float(drift.numpy().max(initial=0, where=accepted)))


def _choose_partners(keymap: KeyframeMap, keyframes: np.ndarray, with_previous: bool) -> Pairs:
    """Up to three earlier keyframes for each of one clip's `keyframes`, near and far in time."""
    graph = keymap.graph
    stored = graph.stored(graph.clip[keyframes[0]])
    overlap = keymap.overlap(keyframes[:, None], stored[None])
    age = np.searchsorted(graph.frame[stored], graph.frame[keyframes])[:, None] - np.arange(len(stored))
    usable = (age >= (1 if with_previous else 2)) & (overlap >= _MIN_OVERLAP)
    usable &= (graph.failed_links[stored] < STALE_AFTER) & ~graph.in_transition[stored]
    usable &= ~graph.occluded[keyframes, None]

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
