"""Which keyframes to link, and which to keep for later."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .graph import KeyframeGraph

ANCHORS = 48
_RECENT = 4
_MIN_OVERLAP = 0.25
_STALE = 20  # failed links in a row, after which the place has changed


def joined_pairs(per_clip: Iterable[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    frames, partners = map(np.concatenate, zip(*per_clip, strict=True))
    return frames, partners


def far_partners(graph: KeyframeGraph, frames: np.ndarray, *, neighbours: bool) -> tuple[np.ndarray, np.ndarray]:
    """Up to three earlier keyframes for each of one clip's `frames`, near and far in time, that overlap it."""
    stored = graph.stored(graph["clip"][frames[0]])
    overlap = graph.overlap(frames[:, None], stored[None])
    age = np.searchsorted(graph["frame"][stored], graph["frame"][frames])[:, None] - np.arange(len(stored))
    usable = (age >= (1 if neighbours else 2)) & (overlap >= _MIN_OVERLAP) & (graph["misses"][stored] < _STALE)
    usable &= ~graph["mixed"][stored] & ~graph["hidden"][frames, None]
    seniority = age / len(stored)
    wishes = (
        np.minimum(overlap, 0.6) + 0.1 * seniority,  # the oldest that shares much: it stops drift
        -age if neighbours else seniority,  # the one before, or else the oldest that shares anything
        overlap + (age > 4),  # the most alike from an earlier pass
    )
    chosen = np.zeros_like(usable)
    for wish in wishes:
        best = np.where(usable & ~chosen, wish, -np.inf).argmax(1)
        chosen[np.arange(len(frames)), best] = True
    frame, partner = np.nonzero(chosen & usable)
    return frames[frame], stored[partner]


def near_bridges(graph: KeyframeGraph, heads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For keyframes that did not link to the one before: the two before that, and the last two that were linked."""
    order = graph.stored()
    place = np.empty(len(graph), np.int64)
    place[order] = np.arange(len(order))
    linked = np.r_[-1, -1, np.flatnonzero(graph["linked"][order])]
    last = np.searchsorted(linked, place[heads] - 1)
    earlier = np.stack(
        [place[heads] - 2, place[heads] - 3, linked[np.maximum(last - 1, 0)], linked[np.maximum(last - 2, 0)]], 1
    )
    frames, partners = np.broadcast_to(heads[:, None], earlier.shape), order[earlier.clip(0)]
    valid = (earlier >= 0) & (graph["clip"][frames] == graph["clip"][partners]) & ~graph.together(frames, partners)
    pairs = np.unique(np.stack([frames[valid], partners[valid]]), axis=1)
    return pairs[0], pairs[1]


def strangers(graph: KeyframeGraph, queries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each query with every earlier linked keyframe of its clip that lies in other coordinates."""
    stored = graph.stored()
    stored = stored[graph["linked"][stored] & ~graph["mixed"][stored]]
    frames, partners = queries[:, None], stored[None]
    apart = (graph["clip"][frames] == graph["clip"][partners]) & ~graph.together(frames, partners)
    query, candidate = np.nonzero(apart & (graph["frame"][partners] < graph["frame"][frames]))
    return queries[query], stored[candidate]


def spare_keyframes(graph: KeyframeGraph, clip: int) -> np.ndarray:
    """The keyframes to drop so that `ANCHORS` remain: first those that show nothing that an older one does not."""
    stored = graph.stored(clip)
    excess = len(stored) - ANCHORS
    if excess <= 0:
        return stored[:0]
    linked = graph["linked"][stored]
    protected = np.zeros(len(stored), bool)
    protected[-_RECENT:] = protected[np.flatnonzero(linked)[-_RECENT:]] = True
    worthless = ~linked | (graph["misses"][stored] >= _STALE)
    overlap = np.tril(graph.overlap(stored[:, None], stored[None]), -1) * ~worthless
    # Earlier shots give way to the current one, the oldest first, once it has no near twins left.
    elsewhere = ~graph.together(stored, stored[linked][-1] if linked.any() else stored[-1])
    floor = np.where(elsewhere, 0.6 - 0.1 * np.arange(len(stored)) / len(stored), 0) + 2 * worthless
    dropped = np.zeros(len(stored), bool)
    for _ in range(excess):
        worst = np.where(protected | dropped, -1, np.maximum(overlap.max(1), floor)).argmax()
        dropped[worst], overlap[:, worst] = True, 0
    return stored[dropped]
