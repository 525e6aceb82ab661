"""Choosing keyframes, and linking each to the one before, from where the steps between them lead.

A link must pin the frame down. Where it does not, more keyframes are put between; and where not even neighbouring
frames link, the chain breaks, and a new component begins.
"""

import numpy as np
import torch

from ...geometry import invert
from ...geometry.camera import PINHOLE
from ...runtime.indexing import run_ends, run_starts
from ..congealing.cameras import pinholes
from ..congealing.fitting import Fit
from ..features import Window
from ..keyframes import MIN_TEXTURE, NONE, KeyframeMap, Pairs
from ..registration import FIRM_WEIGHT, Prior, is_firm, is_tight, match_again, place
from .steps import BlockMotion, Steps, vote_by_steps
from .transitions import Transitions

MAX_TRAVEL = 0.4  # of the view, lost between keyframes; the frames between need something to hold at both ends
_PARTS = (3, None, None)  # that a pair is cut into each time that it fails; None for single frames


def regular_positions(window: Window, keyframe_step: int) -> np.ndarray:
    """Return every `keyframe_step`th frame and each clip's last, except one carried over from the last window."""
    return np.flatnonzero(((window.frame % keyframe_step == 0) | run_ends(window.clip)) & ~window.is_carried)


def choose_keyframes(
    keymap: KeyframeMap, window: Window, steps: Steps, regular: np.ndarray, transitions: Transitions
) -> np.ndarray:
    """Add to the `regular` positions where the camera moves far, and around each lost step or transition."""
    is_bound = run_starts(window.clip) | ~steps.is_continuous
    is_bound |= np.r_[is_bound[1:] & ~run_starts(window.clip)[1:], False]
    is_inside = transitions.cover(window.clip, window.frame)
    is_bound |= ~is_inside & (np.roll(is_inside, 1) | np.roll(is_inside, -1))
    is_bound[regular] = True
    bounds = np.flatnonzero(is_bound)
    interval = np.searchsorted(bounds, np.arange(len(window)))  # each ends on its bound

    travel = keymap.travel(steps.homographies)
    total = np.bincount(interval, travel)[interval]
    so_far = np.cumsum(travel) - np.r_[0, np.cumsum(travel)[bounds]][interval]
    part = np.ceil(np.ceil(total / MAX_TRAVEL) * so_far / total.clip(1e-9) - 1e-6)
    ends_a_part = np.r_[np.diff(part) > 0, False] & (part > 0)
    return np.flatnonzero((is_bound | ends_a_part) & ~window.is_carried)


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
    for parts in _PARTS:
        pairs = Pairs(pending, graph.previous(pending))
        pairs = pairs[steps.is_continuous[keymap.positions(window, pending)]]
        if not len(pairs):
            break
        ends, starts = keymap.positions(window, pairs.keyframes), keymap.positions(window, pairs.references)
        drift, continuity = (np.cumsum(each)[[ends, starts]] for each in (steps.uncertainty, steps.continuity))
        prior = Prior(invert(ideal_steps.chained(starts)[ends])[:, None], drift[0] - drift[1])
        fit, accepted = link_keyframes(keymap, window, pairs, prior, (continuity[0] - continuity[1]) / (ends - starts))
        linked = Pairs.join([linked, pairs[accepted]])
        homographies = torch.cat([homographies, fit.homographies[accepted, 0]])

        failed = pairs[~accepted & (graph.frame[pairs.keyframes] - graph.frame[pairs.references] > 1)]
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


def link_keyframes(
    keymap: KeyframeMap, window: Window, pairs: Pairs, prior: Prior, continuity: np.ndarray | float = 0.0
) -> tuple[Fit, np.ndarray]:
    """Place each keyframe against its reference, and make edges of those that hold. Also gives which do."""
    positions = keymap.positions(window, pairs.keyframes)
    fit, links = found = place(keymap, window, positions, pairs.references[:, None], prior)
    is_adjacent = keymap.graph.frame[pairs.keyframes] - keymap.graph.frame[pairs.references] == 1
    # A codec freezes faint texture, and the steps then fall short. Elsewhere, descriptors could only change layers.
    is_faint = keymap.graph.texture[pairs.keyframes] < 2 * MIN_TEXTURE
    match_again(keymap, window, pairs, found, is_faint & ~is_tight(fit, keymap.raster) & ~is_adjacent)
    accepted = np.where(is_adjacent, fit.ok, is_firm(fit, continuity) & (fit.inlier_weight >= 2 * FIRM_WEIGHT))
    keymap.link(pairs, fit, links, accepted)
    return fit, accepted


def _inherited_cameras(keymap: KeyframeMap, window: Window, steps: Steps) -> np.ndarray:  # [T]
    """Give each frame the lens of its clip's last keyframe, up to a break. After one it must be seen anew."""
    graph, cameras = keymap.graph, pinholes(len(window))
    stored = graph.stored()
    last = stored[run_ends(graph.clip[stored])] if len(stored) else stored
    is_start = run_starts(window.clip)
    stretch = np.cumsum(is_start | ~steps.is_continuous)
    for keyframe in last[graph.camera[last] != PINHOLE]:
        cameras[np.isin(stretch, stretch[is_start & (window.clip == graph.clip[keyframe])])] = graph.camera[keyframe]
    return cameras


def _positions_between(keymap: KeyframeMap, window: Window, pairs: Pairs, parts: int | None) -> np.ndarray:
    gaps = (keymap.graph.frame[pairs.keyframes] - keymap.graph.frame[pairs.references])[:, None]
    count = parts or gaps.max()
    frames_back = (gaps * np.arange(1, count) / count).round().astype(np.int64).clip(1, gaps - 1)
    return np.unique(keymap.positions(window, pairs.keyframes)[:, None] - frames_back)
