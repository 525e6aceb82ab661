"""Finding where the view is replaced although every keyframe links to the next: a fade, or something driving past."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from ..congealing.fit import MIN_INLIER_WEIGHT
from ..features.correlation import best_correlation, thumbnails, warp_level
from ..features.window import Window
from ..keyframes.graph import Pairs
from ..keyframes.map import KeyframeMap
from ..keyframes.store import MIN_TEXTURE
from ..registration.from_guess import Guess, Search, register_from_guess
from ..runtime.devices import upload

_LAGS = (1, 12, 30, 60, 100)  # frames between the keyframes compared; fades last from a few frames to a few seconds
_LASTING = 12  # frames; water and noise resemble nothing for this long, not even themselves
_MIN_OVERLAP = 0.45  # of the view; thumbnails correlate by chance over less
_UNRELATED, _SAME = 0.22, 0.45  # correlations of thumbnails: the most of two places, and the least of one


class _Fade(NamedTuple):
    first: int  # the first keyframe that belongs to the new view
    in_transition: np.ndarray  # the keyframes that may show both


class FadeFinder:
    def __init__(self, keymap: KeyframeMap) -> None:
        self._keymap = keymap
        self._lasting = np.zeros(0, np.int64)  # keyframes that still look like another, some way off in time

    def split(self, window: Window, new: np.ndarray, reconfirmed: np.ndarray) -> None:
        """Start a component inside each fade among the `new` keyframes, unless the old view is `reconfirmed` later."""
        graph = self._keymap.graph
        for of_one_clip in graph.by_clip(new):
            while (fade := self._first_fade(window, of_one_clip, reconfirmed)) is not None:
                graph.split(fade.first)
                graph.mark_in_transition(fade.in_transition)
                self._keymap.drop_edges_across_components()

    def _first_fade(self, window: Window, new: np.ndarray, reconfirmed: np.ndarray) -> _Fade | None:
        """Where two keyframes that should show one place have nothing in common."""
        keymap, graph = self._keymap, self._keymap.graph
        stored = graph.stored(graph.clip[new[0]])
        stored = stored[graph.linked[stored] & ~graph.in_transition[stored]]
        pairs = _lagged_pairs(keymap, stored, stored[np.isin(stored, new)])
        if not len(pairs):
            return None
        correlations = _correlations(keymap, pairs)
        lags = graph.frame[pairs.keyframes] - graph.frame[pairs.partners]
        self._lasting = np.union1d(self._lasting, pairs[(lags >= _LASTING) & (correlations > _SAME)].ends())

        last_seen_again = graph.frame[np.intersect1d(stored, reconfirmed)].max(initial=-1)
        unrelated = pairs[
            (correlations < _UNRELATED)
            & (graph.frame[pairs.keyframes] > last_seen_again)
            & np.isin(pairs.partners, self._lasting)
            & (graph.texture[pairs.keyframes] >= MIN_TEXTURE)
        ]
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


def _share_patches(keymap: KeyframeMap, window: Window, pairs: Pairs) -> np.ndarray:
    """Patches still find the background around something large, where thumbnails do not."""
    positions = keymap.positions(window, pairs.keyframes)
    guesses = keymap.graph.relative(pairs.keyframes, pairs.partners)[:, None]
    search = Search(keymap.config.points, Guess.ROUGH)
    fit, _ = register_from_guess(keymap, window, positions, pairs.partners[:, None], guesses, search)
    return fit.inlier_weight.cpu().numpy() >= 2 * MIN_INLIER_WEIGHT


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
    expected = warp_level(thumbnail[keymap.slots(pairs.partners)], guesses, keymap.raster, keymap.camera)
    seen = thumbnail[keymap.slots(pairs.keyframes)] * (expected != 0)
    return best_correlation(expected, seen, keymap.raster).cpu().numpy()
