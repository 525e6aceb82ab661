"""Registering the frames between keyframes, each to the two that enclose it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..congealing.fit import MIN_INLIER_WEIGHT, Fit
from ..features.window import Window
from ..geometry import blend, identities, invert, normalise
from ..keyframes.graph import KeyframeGraph
from ..keyframes.map import KeyframeMap
from ..registration.from_guess import Guess, Search, register_from_guess, suits_upright
from ..registration.from_scratch import match_frames
from ..runtime.timing import stage
from .fades import past_the_fade

_FIRM_RATIO = 0.3  # with a lower inlier ratio, a second attempt is worth its cost
_OF_NEIGHBOURS = 0.72  # of their best inlier ratio; in a repeating pattern, a fit that locks on in part has less
_MIN_BALANCE = 0.1  # of the inlier weight, from the keyframe that gives less
_SAME_VIEW = 0.75  # the overlap from which a frame can be expected to see much of both keyframes
# A second attempt replaces the first if it scores this many times as much. Upright patches on a distorted frame
# are biased, so there even a slightly lower score wins.
_RETRY_MARGIN, _DISTORTED_MARGIN = 1.1, 0.8
_MAX_DISAGREEMENT = 0.05  # units between a frame's poses by its two keyframes; a blend of more lies at neither


class Placements(NamedTuple):
    """All that is kept of each frame. Its pose is relative, since the keyframes may move again."""

    keyframes: np.ndarray  # [T, 2] the nearer first; a keyframe has its own twice
    to_keyframes: np.ndarray  # [T, 2, 3, 3]
    fraction: np.ndarray  # [T] of the way from the first to the second
    measured: np.ndarray  # [T] bool; False for keyframes, of which the graph knows
    error: np.ndarray  # [T] units


class _Start(NamedTuple):
    keyframes: np.ndarray  # [B, 2] the nearer first
    guesses: Tensor  # [B, 2, 3, 3] from each to the frame
    fraction: np.ndarray  # [B]


@stage("frames between keyframes")
def place_frames(keymap: KeyframeMap, window: Window, keyframes: np.ndarray) -> Placements:
    count, of_keyframes = len(window), keymap.positions(window, keyframes)
    following = keyframes[np.searchsorted(of_keyframes, np.arange(count))]
    placements = Placements(
        keyframes=following[:, None].repeat(2, 1),
        to_keyframes=np.tile(np.eye(3), (count, 2, 1, 1)),
        fraction=np.zeros(count),
        measured=np.zeros(count, bool),
        error=np.zeros(count),
    )
    positions = np.setdiff1d(np.arange(count), of_keyframes)
    if not len(positions):
        return placements

    start = _interpolate(keymap, window, positions, following[positions])
    search = Search(keymap.config.points // 2, upright=True)
    fit = register_from_guess(keymap, window, positions, start.keyframes, start.guesses, search).fit.cpu()
    _retry_doubtful(keymap, window, positions, start, fit)

    sees_both = keymap.overlap(*start.keyframes.T) >= _SAME_VIEW
    placements.keyframes[positions] = start.keyframes
    placements.to_keyframes[positions] = normalise(invert(fit.homographies.double())).numpy()
    placements.fraction[positions] = start.fraction
    placements.measured[positions] = np.where(sees_both, _holds_with_both(fit), fit.ok.numpy())
    placements.error[positions] = fit.error.numpy()
    return placements


def final_poses(placements: Placements, graph: KeyframeGraph) -> Tensor:  # [T, 3, 3]
    """Each frame follows whatever its keyframes have done since it was placed."""
    by_nearer, by_further = (graph.poses(placements.keyframes) @ torch.from_numpy(placements.to_keyframes)).unbind(1)
    # Keyframes that were parted, and joined again by another way, no longer agree on the frames between them.
    disagreement = (normalise(invert(by_nearer) @ by_further) - identities()).abs().amax((1, 2))
    agree = torch.from_numpy(graph.together(*placements.keyframes.T)) & (disagreement < _MAX_DISAGREEMENT)
    by_further = torch.where(agree[:, None, None], by_further, by_nearer)
    return blend(by_nearer, by_further, torch.from_numpy(placements.fraction))


def _interpolate(keymap: KeyframeMap, window: Window, positions: np.ndarray, later: np.ndarray) -> _Start:
    """Guess that the camera moves evenly from one keyframe to the next."""
    graph = keymap.graph
    earlier = graph.previous(later)
    enclosing = np.stack([earlier, later], 1)
    fraction = (window.frame[positions] - graph.frame[earlier]) / (graph.frame[later] - graph.frame[earlier])
    to_earlier = torch.stack([identities(len(later)), graph.relative(earlier, later)], 1)
    frame_to_earlier = blend(to_earlier[:, 0], to_earlier[:, 1], torch.from_numpy(fraction))
    guesses = invert(frame_to_earlier)[:, None] @ to_earlier

    later_is_nearer = fraction > 0.5
    parted = np.flatnonzero(~graph.together(earlier, later))
    if len(parted):
        later_is_nearer[parted] = past_the_fade(keymap, window, positions[parted], enclosing[parted])
    nearer_first = np.arange(len(later))[:, None], np.where(later_is_nearer[:, None], [1, 0], [0, 1])
    return _Start(enclosing[nearer_first], guesses[nearer_first], np.minimum(fraction, 1 - fraction))


def _retry_doubtful(keymap: KeyframeMap, window: Window, positions: np.ndarray, start: _Start, fit: Fit) -> None:
    """Try again from a match by descriptors, and from the plain guess; overwrite `fit` where that does better."""
    nearer, ratio, holds = start.keyframes[:, 0], fit.inlier_ratio.numpy(), _holds_with_both(fit)
    best_ratio = np.zeros(len(keymap.graph))
    np.maximum.at(best_ratio, nearer, ratio)
    firm = ratio >= np.maximum(_FIRM_RATIO, _OF_NEIGHBOURS * best_ratio[nearer])
    distorted = ~suits_upright(start.guesses[:, 0])
    doubtful = np.flatnonzero(~(holds & firm) | distorted)
    if not len(doubtful):
        return

    matched = match_frames(keymap, window, positions[doubtful], nearer[doubtful]).fit.homographies.double()
    from_match = matched @ invert(start.guesses[doubtful, :1]) @ start.guesses[doubtful]
    # Where something passes, the camera is more likely to be on its way between the keyframes.
    strayed = doubtful[~holds[doubtful]]
    tried, guesses = np.r_[doubtful, strayed], torch.cat([from_match, start.guesses[strayed]])
    search = Search(keymap.config.points // 2, Guess.ROUGH)
    again = register_from_guess(keymap, window, positions[tried], start.keyframes[tried], guesses, search).fit.cpu()

    for attempts in np.split(np.arange(len(tried)), [len(doubtful)]):
        which = tried[attempts]
        margin = np.where(distorted[which], _DISTORTED_MARGIN, _RETRY_MARGIN)
        better = again.ok.numpy()[attempts] & (_score(again)[attempts] > margin * _score(fit)[which])
        for field, new in zip(fit, again, strict=True):
            field[which[better]] = new[attempts[better]]


def _holds_with_both(fit: Fit) -> np.ndarray:
    """The background agrees with both keyframes; what moves agrees with one at most."""
    needed = (_MIN_BALANCE * fit.inlier_weight).clamp(max=MIN_INLIER_WEIGHT / 2)
    return (fit.ok & (fit.weakest_inlier_weight >= needed)).numpy()


def _score(fit: Fit) -> np.ndarray:
    return (fit.inlier_weight * fit.weakest_inlier_weight).sqrt().numpy()
