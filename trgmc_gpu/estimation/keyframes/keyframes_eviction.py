"""Keeping memory bounded: which keyframes keep their features, and which edges stay."""

from __future__ import annotations

import numpy as np

from .graph import NONE, KeyframeGraph
from .map import KeyframeMap

MAX_STORED = 48  # keyframes of a clip that keep their features: enough to cover a full turn twice
_RECENT = 4  # keyframes that always stay, since the next ones link to them
_MAX_ZOOM = 12.0  # times; beyond it, a pixel of the first frame covers too much of the last
_MAX_CONDITION = 1e6  # of a pose; beyond it, float32 loses the pixels
_EARLIER_SHOT = 0.6  # counts as this overlap, so that it gives way to the current one once that has no near twins left


def evict(keymap: KeyframeMap, new: np.ndarray) -> None:
    """End coordinates that have run away, and drop what the windows after the `new` keyframes will not need."""
    graph, spare = keymap.graph, []
    for of_one_clip in graph.by_clip(new):
        while (lost := of_one_clip[_has_run_away(graph, of_one_clip)]).size:
            spare.append(graph.split(lost[0]))
        spare.append(_redundant(keymap, graph.clip[of_one_clip[0]]))
    dropped = np.unique(np.concatenate(spare))
    keymap.store.release(graph.slot[dropped])
    graph.slot[dropped] = NONE
    keymap.edges.keep(keymap.edges.of(keymap.latest(graph.clip[new])))
    keymap.drop_edges_across_components()


def forget(keymap: KeyframeMap, keyframes: np.ndarray) -> np.ndarray:
    """Drop the graph's entries that nothing refers to any more, and give the new numbers of `keyframes`."""
    needed = np.unique(np.r_[keymap.graph.stored(), keymap.edges.pairs.ends()])
    keymap.graph.keep_only(needed)
    keymap.edges.renumber(needed)
    return np.searchsorted(needed, keyframes)


def _has_run_away(graph: KeyframeGraph, keyframes: np.ndarray) -> np.ndarray:
    """Which poses have gone so far that their coordinates must end, as under forward motion.

    The ratio of a pose's eigenvalues measures zoom alone: it stays at 1 under any pan, roll or shift.
    """
    poses = graph.pose[keyframes]
    sizes = np.abs(np.linalg.eigvals(poses))
    return (sizes.max(-1) > _MAX_ZOOM * sizes.min(-1)) | (np.linalg.cond(poses) > _MAX_CONDITION)


def _redundant(keymap: KeyframeMap, clip: int) -> np.ndarray:
    """The keyframes to drop so that `MAX_STORED` remain: first those that show nothing that an older one does not."""
    graph = keymap.graph
    stored = graph.stored(clip)
    excess = len(stored) - MAX_STORED
    if excess <= 0:
        return stored[:0]
    linked = graph.linked[stored]
    protected = np.zeros(len(stored), bool)
    protected[-_RECENT:] = protected[np.flatnonzero(linked)[-_RECENT:]] = True
    overlap_with_older = np.tril(keymap.overlap(stored[:, None], stored[None]), -1) * linked

    current = stored[linked][-1] if linked.any() else stored[-1]
    least_redundancy = np.where(linked, _EARLIER_SHOT * ~graph.together(stored, current), np.inf)
    dropped = np.zeros(len(stored), bool)
    for _ in range(excess):
        redundancy = np.maximum(overlap_with_older.max(1), least_redundancy)
        worst = np.where(protected | dropped, -1, redundancy).argmax()
        dropped[worst] = True
        overlap_with_older[:, worst] = 0
    return stored[dropped]
