"""Choosing keyframes, and linking each to the one before. Where even neighbouring frames do not link, it breaks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..congealing.fit import MIN_INLIER_WEIGHT, Fit
from ..features.window import Window
from ..keyframes.graph import NONE, Pairs
from ..keyframes.map import KeyframeMap
from ..registration.from_scratch import match_keyframes
from ..runtime.indexing import run_ends

_MIN_OVERLAP = 0.4  # of the view; the frames between need something to hold at both ends
_WIDE_OVERLAP = 0.65  # less is a strip, from which the fit must extrapolate
_STRIP_WEIGHT_SHARE = 0.16  # of the points; so a strip needs more inliers
_MIN_POINTS = 200  # shares are taken of at least this many, so that a fast preset is no easier to convince
_MIN_FIRM_WEIGHT = 1.3 * MIN_INLIER_WEIGHT  # a margin over a fit that barely stands
_CLEAR_RATIO = 0.35  # with a lower inlier ratio, something may be in the way


class _Round(NamedTuple):
    weight_share: float  # the inlier weight that a pair needs, as a share of its points
    inlier_ratio: float
    parts: int | None  # that a pair with less is cut into; None for single frames


_ROUNDS = (_Round(0.12, 0.3, 3), _Round(0.0, 0.2, None), _Round(0.0, 0.0, None))  # each asks less than the last


class Chain(NamedTuple):
    keyframes: np.ndarray  # the new ones, in order
    weak_link: np.ndarray  # those whose link to the one before failed, was thin, or changed layers
    adjacent_only: np.ndarray  # those that nothing further off than the very next frame would link to


def regular_positions(window: Window, keyframe_step: int) -> np.ndarray:
    """Every `keyframe_step` frames, and each clip's last."""
    return np.flatnonzero((window.frame % keyframe_step == 0) | run_ends(window.clip))


def link_chain(keymap: KeyframeMap, window: Window, positions: np.ndarray) -> Chain:
    """Make keyframes of these frames, and add more between those that link badly.

    The last round makes every frame of a failing stretch a keyframe, which finds a cut's exact frame.
    """
    graph = keymap.graph
    new = pending = keymap.insert(window, positions)
    weak_link = adjacent_only = new[:0]
    linked, homographies = Pairs.empty(), torch.zeros(0, 3, 3)
    for demands in _ROUNDS:
        pairs = Pairs(pending, graph.previous(pending))
        pairs = pairs[pairs.partners != NONE]
        if not len(pairs):
            break
        fit, links, switched_layer = match_keyframes(keymap, window, pairs, as_chain=True)
        overlap = keymap.shared_view(fit.homographies[:, 0])
        holds = (fit.ok & ~_is_chance(fit, overlap)).numpy()
        firm = _is_firm(fit, overlap, demands, keymap.config.points) & ~switched_layer
        divisible = _has_frames_between(keymap, window, pairs)
        accepted = holds & (firm | ~divisible)

        keymap.link(pairs, fit, links, accepted)
        linked = Pairs.join([linked, pairs[accepted]])
        homographies = torch.cat([homographies, fit.homographies[accepted, 0]])
        is_weak = switched_layer | ~holds | (fit.inlier_ratio.numpy() < _CLEAR_RATIO)
        weak_link = np.union1d(weak_link, pairs.keyframes[is_weak])
        if demands is _ROUNDS[-1]:
            adjacent_only = pairs.keyframes

        failed = pairs[~accepted & divisible]
        if not len(failed):
            break
        added = keymap.insert(window, _positions_between(keymap, window, failed, demands.parts))
        new = graph.in_order(np.r_[new, added])
        pending = graph.in_order(np.r_[added, failed.keyframes])

    if len(linked):
        order = np.lexsort((graph.frame[linked.keyframes], graph.clip[linked.keyframes]))
        graph.attach(linked[order], homographies[order])
    keymap.measure_texture(new)
    return Chain(new, weak_link, adjacent_only)


def attach_registered(keymap: KeyframeMap, window: Window, partner: np.ndarray, fit: Fit) -> np.ndarray:
    """Make a keyframe of a window's one frame, which `fit` has already registered to `partner` `[1]`."""
    new = keymap.insert(window, np.zeros(1, np.int64))
    keymap.graph.attach(Pairs(new, partner), fit.homographies[:, 0])
    keymap.graph.mark_linked(new, fit.error.numpy())
    keymap.measure_texture(new)
    return new


def _is_firm(fit: Fit, overlap: Tensor, demands: _Round, points: int) -> np.ndarray:  # [B] -> [B] bool
    weight_share = torch.where(overlap < _WIDE_OVERLAP, _STRIP_WEIGHT_SHARE, demands.weight_share)
    needed = (weight_share * max(points, _MIN_POINTS)).clamp(min=_MIN_FIRM_WEIGHT)
    firm = (overlap >= _MIN_OVERLAP) & (fit.inlier_weight >= needed) & (fit.inlier_ratio >= demands.inlier_ratio)
    return firm.numpy()


def _is_chance(fit: Fit, overlap: Tensor) -> Tensor:  # [B] -> [B] bool
    """In a sliver, so few points are tested that a handful make a fair ratio, even across a cut."""
    return (overlap < _MIN_OVERLAP) & (fit.inlier_weight < 2 * MIN_INLIER_WEIGHT) & (fit.inlier_ratio < _CLEAR_RATIO)


def _has_frames_between(keymap: KeyframeMap, window: Window, pairs: Pairs) -> np.ndarray:
    gaps = keymap.graph.frame[pairs.keyframes] - keymap.graph.frame[pairs.partners]
    return (gaps > 1) & (keymap.positions(window, pairs.keyframes) > 0)


def _positions_between(keymap: KeyframeMap, window: Window, pairs: Pairs, parts: int | None) -> np.ndarray:
    gaps = (keymap.graph.frame[pairs.keyframes] - keymap.graph.frame[pairs.partners])[:, None]
    count = parts or gaps.max()
    frames_back = (gaps * np.arange(1, count) / count).round().astype(np.int64).clip(1, gaps - 1)
    return np.unique(keymap.positions(window, pairs.keyframes)[:, None] - frames_back)
