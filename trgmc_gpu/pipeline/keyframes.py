"""Adding a window's keyframes to the graph: linking, bridging gaps, closing loops and congealing."""

from __future__ import annotations

import numpy as np

from ..congealing.joint import KERNELS
from ..devices import download
from ..geometry import invert, project
from ..timing import stage
from .fades import cut_fades
from .linker import HORIZON, KeyframeLinker
from .matching import likeness
from .neighbours import link_chain
from .pairs import ranks_within
from .partners import far_partners, joined_pairs, near_bridges, strangers
from .passing import check_chain
from .tracking import MIN_SUPPORT, Fit, Search, track_frames
from .window import Window

_BRIDGE_SHARE = 0.3
_SHORT_HORIZON = 6
_LOOP_ERROR = 1.0  # pixels of disagreement with an old keyframe that call for the full solve
_LOOKALIKES = 3
_SEARCH_STEP = 4  # keyframes between searches for a way back into earlier coordinates


def add_window(linker: KeyframeLinker, window: Window, *, live: bool = False) -> np.ndarray:
    """Choose, link and congeal the window's keyframes, and give their rows in order."""
    last = np.r_[np.diff(window.clip) > 0, True]
    regular = np.flatnonzero((window.frame % linker.store.config.keyframe_step == 0) | last)
    linker.overlay.update(window, regular)
    new = link_chain(linker, window, regular)
    linker.measure_texture(new)
    _bridge(linker, window, new, live=live)
    if not live:  # these two change their minds about earlier frames
        check_chain(linker, window, new)
        cut_fades(linker, window, new)
    _link_far(linker, window, new)
    linker.pairs.solve(linker.movable(new), KERNELS)
    return new


def add_tracked(linker: KeyframeLinker, window: Window, partner: np.ndarray, fit: Fit) -> np.ndarray:
    """Add a live frame whose place is known: it needs no descriptors, and mostly only a short solve."""
    graph, position = linker.graph, np.zeros(1, np.int64)
    linker.overlay.update(window, position)
    new = linker.insert(window, position)
    graph.attach(new, partner, fit.homographies[:, 0])
    graph["linked"][new], graph["error"][new] = True, float(fit.error)
    linker.measure_texture(new)
    _bridge(linker, window, new, live=True)
    loop = _link_far(linker, window, new, neighbours=True) * graph.raster.unit > _LOOP_ERROR
    linker.pairs.solve(
        linker.movable(new, horizon=HORIZON if loop else _SHORT_HORIZON), KERNELS if loop else KERNELS[-2:]
    )
    return new


def _bridge(linker: KeyframeLinker, window: Window, new: np.ndarray, *, live: bool) -> None:
    """Join components: across a gap to the keyframes before it, and to any earlier view that looks the same."""
    graph, period = linker.graph, _SEARCH_STEP * linker.store.config.keyframe_step
    frame = graph["frame"][new]
    age = frame - graph["component"][new]
    frames, partners = near_bridges(graph, new[age <= 1])
    due = (frame // period != graph["frame"][graph.previous(new)] // period) | (age <= 2)
    due &= ~graph["mixed"][new]
    # A lone keyframe is mostly a hopeless one, but live it is every keyframe after a gap.
    queries, candidates = strangers(graph, new[due & (graph["linked"][new] | live)])
    if len(queries):
        scores = likeness(linker.store, graph["slot"][queries], graph["slot"][candidates]).cpu().numpy()
        order = np.lexsort((-scores, queries))
        best = order[ranks_within(queries[order]) < _LOOKALIKES]
        frames, partners = np.r_[frames, queries[best]], np.r_[partners, candidates[best]]
    if not len(frames):
        return
    fit, links, _ = linker.match(window, frames, partners)
    strong = (fit.ok & (fit.share >= _BRIDGE_SHARE) & (fit.support >= 2 * MIN_SUPPORT)).numpy()
    accepted = np.zeros(len(frames), bool)
    while (useful := strong & ~graph.together(frames, partners)).any():
        pair = int(np.where(useful, fit.support.numpy(), 0).argmax())
        graph.merge(frames[pair], partners[pair], fit.homographies[pair, 0])
        accepted[pair] = True
    linker.pairs.add(frames, partners, fit, links, accepted)


@stage("far links")
def _link_far(linker: KeyframeLinker, window: Window, new: np.ndarray, *, neighbours: bool = False) -> float:
    """Link to earlier keyframes that the chain says overlap, through the points that it trusts.

    Gives the largest disagreement that it found with the chain, in units.
    """
    graph = linker.graph
    frames, partners = joined_pairs(
        far_partners(graph, rows, neighbours=neighbours) for rows in linker.graph.by_clip(new)
    )
    if not len(frames):
        return 0.0
    guesses, slots = graph.relative(frames, partners)[:, None], graph["slot"][partners, None]
    fit, links = track_frames(
        linker.store, window, linker.positions(window, frames), slots, guesses, Search(linker.store.config.points)
    )
    fit = Fit(*download(*fit))
    accepted = (fit.ok & (fit.support >= 1.5 * MIN_SUPPORT)).numpy()
    np.add.at(graph["misses"], partners[~accepted], 1)
    linker.pairs.add(frames, partners, fit, links, accepted)
    calm = ~graph["restless"][frames] | ~graph["restless"][partners]
    calm &= accepted & (fit.share.numpy() >= _BRIDGE_SHARE)
    graph["restless"][np.r_[frames[calm], partners[calm]]] = False
    probes = graph.raster.probes(2)
    moved = project(invert(guesses) @ fit.homographies.double(), probes) - probes
    return float(moved.norm(dim=-1).mean((1, 2)).numpy().max(initial=0, where=accepted))
