"""Choosing keyframes, and linking each to the one before, from where the steps between them lead.

A link must pin the frame down. Where it does not, more keyframes are put between; and where not even neighbouring
frames link, the chain breaks, and a new component begins.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..camera import PINHOLE
from ..congealing.fit import MIN_INLIER_WEIGHT, Fit
from ..features.raster import Raster
from ..features.window import Window
from ..geometry import distances, invert
from ..keyframes.cameras import pinholes
from ..keyframes.graph import NONE, Pairs
from ..keyframes.map import KeyframeMap
from ..registration.from_guess import Guess, Registration, Search, register_from_guess
from ..registration.from_scratch import match_again
from ..runtime.indexing import run_ends, run_starts
from ..runtime.timing import stage
from .steps import BlockMotion, Steps, vote_by_steps

MAX_TRAVEL = 0.4  # of the view, lost between keyframes; the frames between need something to hold at both ends
# A link over several frames must be firm, since a shorter one can be had:
_FIRM_RATIO = 0.3  # inliers, of the share that neighbouring frames give
_FIRM_WEIGHT = 4 * MIN_INLIER_WEIGHT
_FIRM_UNCERTAINTY = 0.5  # pixels
_OVER_A_STEP = 2.0  # or times a step's, since on noisy footage a shorter link is no better
_TIGHT_UNCERTAINTY = 0.2  # pixels; no other search would better a firm fit with less
# How far off each round's guesses may be, and the parts that a pair is cut into if it fails; None for single frames.
_ROUNDS = ((Guess.ROUGH, 3), (Guess.CLOSE, None), (Guess.STEADY, None))
# How far a link may lie from the chained steps, in pixels:
_SLACK = 2.0  # what two fits to one layer differ by under parallax
_DRIFT_PER_UNCERTAINTY = 3.0  # the errors of steps are mostly bias, so they add up in full


def regular_positions(window: Window, keyframe_step: int) -> np.ndarray:
    """Every `keyframe_step` frames, and each clip's last; but not the frame that a window takes over from the last."""
    return np.flatnonzero(((window.frame % keyframe_step == 0) | run_ends(window.clip)) & ~window.is_carried)


def choose_keyframes(keymap: KeyframeMap, window: Window, steps: Steps, regular: np.ndarray) -> np.ndarray:
    """The `regular` positions, more where the camera moves far, and both sides of each step that is not found."""
    is_bound = run_starts(window.clip) | ~steps.follow_background
    is_bound |= np.r_[is_bound[1:] & ~run_starts(window.clip)[1:], False]
    is_bound[regular] = True
    bounds = np.flatnonzero(is_bound)
    interval = np.searchsorted(bounds, np.arange(len(window)))  # each ends on its bound

    travel = keymap.travel(steps.homographies)
    total = np.bincount(interval, travel)[interval]
    so_far = np.cumsum(travel) - np.r_[0, np.cumsum(travel)[bounds]][interval]
    part = np.ceil(np.ceil(total / MAX_TRAVEL) * so_far / total.clip(1e-9) - 1e-6)
    ends_a_part = np.r_[np.diff(part) > 0, False] & (part > 0)
    return np.flatnonzero((is_bound | ends_a_part) & ~window.is_carried)


@stage("chain")
def link_chain(
    keymap: KeyframeMap, window: Window, steps: Steps, motion: BlockMotion | None, positions: np.ndarray
) -> np.ndarray:
    """Make keyframes of these frames, and add more between those that link badly. Gives all of them, in order."""
    graph = keymap.graph
    cameras = _inherited_cameras(keymap, window, steps)
    ideal_steps = steps.through(cameras, keymap.raster)
    new = pending = keymap.insert(window, positions, cameras[positions])
    before = graph.previous(new)
    vote_by_steps(keymap, window, steps, motion, np.union1d(new, before[before != NONE]))
    linked, homographies = Pairs.empty(), torch.zeros(0, 3, 3)
    for guess, parts in _ROUNDS:
        pairs = Pairs(pending, graph.previous(pending))
        pairs = pairs[steps.follow_background[keymap.positions(window, pending)]]
        if not len(pairs):
            break
        fit, accepted = _link(keymap, window, ideal_steps, pairs, Guess.STEADY if len(window) == 2 else guess)
        linked = Pairs.join([linked, pairs[accepted]])
        homographies = torch.cat([homographies, fit.homographies[accepted, 0]])

        failed = pairs[~accepted & (graph.frame[pairs.keyframes] - graph.frame[pairs.partners] > 1)]
        if not len(failed):
            break
        between = _positions_between(keymap, window, failed, parts)
        added = keymap.insert(window, between, cameras[between])
        vote_by_steps(keymap, window, steps, motion, added)
        new = graph.in_order(np.r_[new, added])
        pending = graph.in_order(np.r_[added, failed.keyframes])

    if len(linked):
        order = np.lexsort((graph.frame[linked.keyframes], graph.clip[linked.keyframes]))
        graph.attach(linked[order], homographies[order])
    return new


def attach_registered(keymap: KeyframeMap, window: Window, position: int, partner: np.ndarray, fit: Fit) -> np.ndarray:
    """Make a keyframe of one frame, which `fit` has already registered to `partner` `[1]`."""
    new = keymap.insert(window, np.array([position]), keymap.graph.camera[partner])
    keymap.graph.attach(Pairs(new, partner), fit.homographies[:, 0])
    keymap.graph.mark_linked(new, fit.error)
    return new


def agrees_with_steps(
    keymap: KeyframeMap, fitted: Tensor | np.ndarray, guesses: Tensor | np.ndarray, uncertainty: np.ndarray
) -> np.ndarray:
    """Whether fits `[B, 3, 3]` lie as near to the chained steps as those, with this summed uncertainty, can drift."""
    apart = distances(fitted, guesses, keymap.raster.probes(2)).mean(1)
    return apart < _SLACK * keymap.raster.pitch(0) + _DRIFT_PER_UNCERTAINTY * uncertainty


def _inherited_cameras(keymap: KeyframeMap, window: Window, steps: Steps) -> np.ndarray:  # [T]
    """A lens holds for as long as steps lead on from the clip's last keyframe. After a break it must be seen anew."""
    graph, cameras = keymap.graph, pinholes(len(window))
    stored = graph.stored()
    last = stored[run_ends(graph.clip[stored])] if len(stored) else stored
    is_start = run_starts(window.clip)
    stretch = np.cumsum(is_start | ~steps.follow_background)
    for keyframe in last[graph.camera[last] != PINHOLE]:
        cameras[np.isin(stretch, stretch[is_start & (window.clip == graph.clip[keyframe])])] = graph.camera[keyframe]
    return cameras


def _link(keymap: KeyframeMap, window: Window, steps: Steps, pairs: Pairs, guess: Guess) -> tuple[Fit, np.ndarray]:
    """Register each keyframe to its partner, and make edges of those that hold."""
    ends, starts = keymap.positions(window, pairs.keyframes), keymap.positions(window, pairs.partners)
    guesses = invert(steps.chained(starts)[ends])
    search = Search(keymap.config.points, guess)
    fit, links = register_from_guess(keymap, window, ends, pairs.partners[:, None], guesses[:, None], search)
    is_adjacent = ends - starts == 1
    # A codec freezes faint texture, and the steps then fall short.
    match_again(keymap, window, pairs, Registration(fit, links), ~is_tight(fit, keymap.raster) & ~is_adjacent)

    def mean_between(values: np.ndarray) -> np.ndarray:
        summed = np.cumsum(values)
        return (summed[ends] - summed[starts]) / (ends - starts)

    allowed = np.maximum(_FIRM_UNCERTAINTY * keymap.raster.pitch(0), _OVER_A_STEP * mean_between(steps.uncertainty))
    is_firm = (fit.uncertainty < allowed) & (fit.inlier_weight >= _FIRM_WEIGHT)
    is_firm &= fit.inlier_ratio >= _FIRM_RATIO * mean_between(steps.continuity)
    accepted = fit.ok & (is_adjacent | is_firm)
    keymap.link(pairs, fit, links, accepted)
    return fit, accepted


def is_tight(fit: Fit, raster: Raster) -> np.ndarray:  # [B] bool
    """Whether a fit is so good that no other search could better it."""
    is_certain = fit.uncertainty < _TIGHT_UNCERTAINTY * raster.pitch(0)
    return fit.ok & is_certain & (fit.inlier_ratio >= _FIRM_RATIO)


def _positions_between(keymap: KeyframeMap, window: Window, pairs: Pairs, parts: int | None) -> np.ndarray:
    gaps = (keymap.graph.frame[pairs.keyframes] - keymap.graph.frame[pairs.partners])[:, None]
    count = parts or gaps.max()
    frames_back = (gaps * np.arange(1, count) / count).round().astype(np.int64).clip(1, gaps - 1)
    return np.unique(keymap.positions(window, pairs.keyframes)[:, None] - frames_back)
