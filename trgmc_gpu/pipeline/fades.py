"""Finding where the view is replaced although every keyframe links to the next: a fade, or something driving past."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from ..devices import upload
from ..features.correlation import best_correlation, thumbnails, warp_level
from .graph import KeyframeGraph
from .linker import KeyframeLinker
from .store import MIN_TEXTURE, KeyframeStore
from .tracking import MIN_SUPPORT, Guess, Search, track_frames
from .window import Window

_LAGS = (1, 12, 30, 60, 100)  # frames
_MIN_OVERLAP = 0.45
_UNRELATED, _SAME = 0.22, 0.45  # correlations of thumbnails


class Replacement(NamedTuple):
    first: int  # the row of the first keyframe that belongs to the new view
    mixed: np.ndarray  # the rows that may show both


def cut_fades(linker: KeyframeLinker, window: Window, new: np.ndarray) -> None:
    graph = linker.graph
    for rows in linker.graph.by_clip(new):
        while (found := find_replacement(graph, linker.store, window, rows)) is not None:
            linker.graph.split(found.first)
            graph["mixed"][found.mixed] = True
            linker.pairs.keep(graph.together(linker.pairs.frames, linker.pairs.partners))


def find_replacement(graph: KeyframeGraph, store: KeyframeStore, window: Window, new: np.ndarray) -> Replacement | None:
    """The first among one clip's new keyframes: where two that should show one place have nothing in common."""
    stored = graph.stored(graph["clip"][new[0]])
    stored = stored[graph["linked"][stored] & ~graph["mixed"][stored]]
    later = stored[np.isin(stored, new)]
    place = np.searchsorted(graph["frame"][stored], graph["frame"][later][:, None] - _LAGS, "right") - 1
    pairs = np.unique(np.stack([later.repeat(len(_LAGS)), stored[place.clip(0).flatten()]]), axis=1)
    later, earlier = pairs[:, (graph.overlap(*pairs) >= _MIN_OVERLAP) & (pairs[0] != pairs[1])]
    if not len(later):
        return None
    likeness = _correlations(graph, store, later, earlier)
    # Water and noise resemble nothing for long, not even themselves.
    lasting = graph["frame"][later] - graph["frame"][earlier] >= _LAGS[1]
    graph["steady"][np.r_[later, earlier][np.tile(lasting & (likeness > _SAME), 2)]] = True
    seen_again = graph["frame"][stored[graph["vouched"][stored]]].max(initial=-1)
    apart = np.flatnonzero(
        (likeness < _UNRELATED)
        & (graph["frame"][later] > seen_again)
        & graph["steady"][earlier]
        & (graph["texture"][later] >= MIN_TEXTURE)
    )
    if len(apart):  # patches still find the background around something large
        positions = window.position(graph["clip"][later[apart]], graph["frame"][later[apart]])
        guesses, slots = graph.relative(later[apart], earlier[apart])[:, None], graph["slot"][earlier[apart], None]
        fit, _ = track_frames(store, window, positions, slots, guesses, Search(store.config.points, Guess.ROUGH))
        apart = apart[fit.support.cpu().numpy() < 2 * MIN_SUPPORT]
    if not len(apart):
        return None
    closest = apart[np.lexsort((-graph["frame"][earlier[apart]], graph["frame"][later[apart]]))[0]]
    before, after = earlier[closest], later[closest]
    frames = graph["frame"][stored]
    between = stored[
        (frames > graph["frame"][before]) & (frames < graph["frame"][after]) & graph.together(stored, after)
    ]
    if not len(between):
        return None  # they were linked directly, which says more
    old, fresh = _correlations(graph, store, np.tile(between, 2), np.repeat([before, after], len(between))).reshape(
        2, -1
    )
    first = np.r_[between[fresh > old], after][0]
    return Replacement(
        int(first), between[(np.minimum(old, fresh) > _UNRELATED / 2) | (np.maximum(old, fresh) < _SAME)]
    )


def past_the_fade(linker: KeyframeLinker, window: Window, positions: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Which frames, in order, go with the later of the two keyframes `ends` `[B, 2]` that a fade has parted."""
    store = linker.store
    seen = thumbnails(window.pyramid(positions), store.raster).repeat_interleave(2, 0)
    expected = store.features.thumbnail[upload(linker.graph["slot"][ends].flatten(), store.device)]
    earlier, later = best_correlation(expected, seen, store.raster).cpu().numpy().reshape(-1, 2).T
    # Count them within each interval, so that the frames change sides once.
    _, interval = np.unique(ends[:, 1], return_inverse=True)
    frames_left = linker.graph["frame"][ends[:, 1]] - window.frame[positions]
    return frames_left <= np.bincount(interval, later > earlier)[interval]


def _correlations(graph: KeyframeGraph, store: KeyframeStore, frames: np.ndarray, partners: np.ndarray) -> np.ndarray:
    seen, expected = (
        store.features.thumbnail[upload(graph["slot"][rows], store.device)] for rows in (frames, partners)
    )
    guesses = upload(graph.relative(frames, partners), store.device, torch.float32)
    expected = warp_level(expected, guesses, store.raster)
    return best_correlation(expected, seen * (expected != 0), store.raster).cpu().numpy()
