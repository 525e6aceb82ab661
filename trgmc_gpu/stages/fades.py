"""Finding where the view is replaced although every keyframe links to the next: a fade or a dissolve."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from ..camera import PINHOLE
from ..congealing.fit import MIN_INLIER_WEIGHT
from ..features.correlation import best_correlation, thumbnails, warp_level
from ..features.window import Window
from ..keyframes.graph import Pairs
from ..keyframes.map import KeyframeMap
from ..keyframes.store import MIN_TEXTURE
from ..registration.from_guess import Guess, Search, register_from_guess
from ..runtime.devices import upload
from .steps import Steps

_LAGS = (1, 12, 30, 60, 100)  # frames between the keyframes compared; fades last from a few frames to a few seconds
_LASTING = 12  # frames; water and fur resemble nothing for this long, not even themselves
_MIN_OVERLAP = 0.45  # of the view; thumbnails correlate by chance over less
_UNRELATED, _SAME = 0.22, 0.45  # correlations of thumbnails: the most of two places, and the least of one
_BLENDING = 0.14  # the mean of `Steps.blending` across a fade; in one shot it stays under 0.1


class _Fade(NamedTuple):
    first: int  # the first keyframe that belongs to the new view
    in_transition: np.ndarray  # the keyframes that may show both


class _RecentSteps(NamedTuple):
    clip: np.ndarray
    frame: np.ndarray
    blending: np.ndarray


class FadeFinder:
    def __init__(self, keymap: KeyframeMap) -> None:
        self._keymap = keymap
        self._firsts: list[int] = []  # the first keyframe after each fade
        self._recent = _RecentSteps(np.zeros(0), np.zeros(0), np.zeros(0))

    def follows_fade(self, keyframes: np.ndarray) -> np.ndarray:
        """Whether these keyframes lie in a component that began inside a fade."""
        return self._keymap.graph.together(keyframes[:, None], np.array(self._firsts, np.int64)).sum(1) > 0

    def split(self, window: Window, steps: Steps, new: np.ndarray) -> None:
        """Start a component inside each fade among the `new` keyframes."""
        graph = self._keymap.graph
        is_kept = self._recent.frame >= window.frame.min() - max(_LAGS)
        new_steps = window.clip, window.frame, steps.blending
        self._recent = _RecentSteps(*(np.r_[old[is_kept], n] for old, n in zip(self._recent, new_steps, strict=True)))
        if not (self._recent.blending > _BLENDING).any():
            return
        for of_one_clip in graph.by_clip(new):
            while (fade := self._first_fade(window, of_one_clip)) is not None:
                graph.split(fade.first)
                self._firsts.append(fade.first)
                graph.mark_in_transition(fade.in_transition)
                self._keymap.drop_edges_across_components()

    def _spans_blend(self, pairs: Pairs) -> np.ndarray:  # [B] bool
        """A view also changes beyond recognition as the camera drives on, but then its steps do not blend."""
        graph, recent = self._keymap.graph, self._recent
        last, first = graph.frame[pairs.keyframes], graph.frame[pairs.partners]
        is_between = (first[:, None] < recent.frame) & (recent.frame <= last[:, None])
        is_between &= graph.clip[pairs.keyframes, None] == recent.clip
        return is_between @ recent.blending > _BLENDING * (last - first)

    def _first_fade(self, window: Window, new: np.ndarray) -> _Fade | None:
        """Where two keyframes that should show one place have nothing in common."""
        keymap, graph = self._keymap, self._keymap.graph
        stored = graph.stored(graph.clip[new[0]])
        stored = stored[graph.linked[stored] & ~graph.in_transition[stored]]
        pairs = _lagged_pairs(keymap, stored, stored[np.isin(stored, new)])
        pairs = pairs[self._spans_blend(pairs)]
        if not len(pairs):
            return None
        is_sharp = graph.texture[pairs.keyframes] >= MIN_TEXTURE
        unrelated = pairs[is_sharp & (_correlations(keymap, pairs) < _UNRELATED)]
        if len(unrelated):
            unrelated = unrelated[_is_lasting(keymap, stored, unrelated.partners)]
        if len(unrelated):
            unrelated = unrelated[~_share_patches(keymap, window, unrelated)]
        if not len(unrelated):
            return None
        soonest_then_shortest = np.lexsort((-graph.frame[unrelated.partners], graph.frame[unrelated.keyframes]))[0]
        before, after = unrelated.partners[soonest_then_shortest], unrelated.keyframes[soonest_then_shortest]
        return _fade_between(keymap, stored, before, after)


def past_the_fade(keymap: KeyframeMap, window: Window, positions: np.ndarray, enclosing: np.ndarray) -> np.ndarray:
    """Which frames, in order, go with the later of the two keyframes `enclosing` `[B, 2]` that a fade has parted."""
    seen = thumbnails(window.pyramid(positions), keymap.raster).repeat_interleave(2, 0)
    expected = keymap.store.features.thumbnail[keymap.slots(enclosing.flatten())]
    like_earlier, like_later = best_correlation(expected, seen, keymap.raster).cpu().numpy().reshape(-1, 2).T
    # Count them within each interval, so that the frames change sides once.
    _, later = enclosing.T
    _, interval = np.unique(later, return_inverse=True)
    frames_left = keymap.graph.frame[later] - window.frame[positions]
    return frames_left <= np.bincount(interval, like_later > like_earlier)[interval]


def _lagged_pairs(keymap: KeyframeMap, stored: np.ndarray, keyframes: np.ndarray) -> Pairs:
    frame = keymap.graph.frame
    earlier = np.searchsorted(frame[stored], frame[keyframes][:, None] - _LAGS, "right") - 1
    pairs = Pairs(keyframes.repeat(len(_LAGS)), stored[earlier.clip(0).flatten()]).unique()
    overlapping = keymap.overlap(pairs.keyframes, pairs.partners) >= _MIN_OVERLAP
    return pairs[overlapping & (pairs.keyframes != pairs.partners)]


def _is_lasting(keymap: KeyframeMap, stored: np.ndarray, keyframes: np.ndarray) -> np.ndarray:  # [B] bool
    """Whether these still look like a keyframe some way off in time, before or after."""
    frames = keymap.graph.frame
    earlier = np.searchsorted(frames[stored], frames[keyframes] - _LASTING, "right") - 1
    later = np.searchsorted(frames[stored], frames[keyframes] + _LASTING)
    pairs = Pairs(np.tile(keyframes, 2), stored[np.r_[earlier, later].clip(0, len(stored) - 1)])
    is_far = np.abs(frames[pairs.keyframes] - frames[pairs.partners]) >= _LASTING
    is_alike = keymap.graph.together(pairs.keyframes, pairs.partners) & (_correlations(keymap, pairs) > _SAME)
    return (is_far & is_alike).reshape(2, -1).any(0)


def _share_patches(keymap: KeyframeMap, window: Window, pairs: Pairs) -> np.ndarray:
    """Patches still find the background around something large, where thumbnails do not."""
    positions = keymap.positions(window, pairs.keyframes)
    guesses = keymap.graph.relative(pairs.keyframes, pairs.partners)[:, None]
    search = Search(keymap.config.points, Guess.ROUGH)
    fit, _ = register_from_guess(keymap, window, positions, pairs.partners[:, None], guesses, search)
    return fit.inlier_weight >= 2 * MIN_INLIER_WEIGHT


def _fade_between(keymap: KeyframeMap, stored: np.ndarray, before: int, after: int) -> _Fade | None:
    graph = keymap.graph
    frames = graph.frame[stored]
    between = stored[(frames > graph.frame[before]) & (frames < graph.frame[after]) & graph.together(stored, after)]
    if not len(between):
        return None  # they were linked directly, which says more
    with_both = Pairs(np.tile(between, 2), np.repeat([before, after], len(between)))
    like_old, like_new = _correlations(keymap, with_both).reshape(2, -1)
    like_both = np.minimum(like_old, like_new) > _UNRELATED / 2
    like_neither = np.maximum(like_old, like_new) < _SAME
    first = np.r_[between[like_new > like_old], after][0]
    return _Fade(int(first), between[like_both | like_neither])


def _correlations(keymap: KeyframeMap, pairs: Pairs) -> np.ndarray:
    thumbnail = keymap.store.features.thumbnail
    guesses = upload(keymap.graph.relative(pairs.keyframes, pairs.partners), keymap.device, torch.float32)
    expected = warp_level(thumbnail[keymap.slots(pairs.partners)], guesses, keymap.raster, PINHOLE)
    expected = expected.nan_to_num(0.0)
    seen = thumbnail[keymap.slots(pairs.keyframes)] * (expected != 0)
    return best_correlation(expected, seen, keymap.raster).cpu().numpy()
