"""Undoing a chain that followed something passing in front of the camera.

Pair by pair, a lorry that fills the view is as good a background as any. A keyframe from before it came knows better.
"""

from __future__ import annotations

import numpy as np
import torch

from ..congealing.links import Links
from ..devices import upload
from ..geometry import identities, invert, normalise, project
from .graph import KeyframeGraph, shared_view
from .linker import KeyframeLinker
from .partners import joined_pairs
from .tracking import AGREEMENT, MIN_SUPPORT, Fit
from .window import Window

_HINDSIGHT = 48  # frames before the trouble, at most, at which the witness is taken
_MIN_WITNESS_OVERLAP = 0.6
_TRUSTED = 0.6
_LONGEST = 600  # frames
_ASTRAY = 0.1  # units; less than this is drift, which the joint solve spreads out


def check_chain(linker: KeyframeLinker, window: Window, new: np.ndarray) -> None:
    """Match the keyframes that follow a doubted link to a witness, and believe the witness."""
    graph = linker.graph
    frames, partners = joined_pairs(witnesses(graph, rows) for rows in linker.graph.by_clip(new))
    if not len(frames):
        return
    fit, links, doubted = linker.match(window, frames, partners)
    wide = shared_view(fit.homographies[:, 0], graph.raster) >= _MIN_WITNESS_OVERLAP
    confirmed = (fit.ok & wide & (fit.support >= 3 * MIN_SUPPORT)).numpy() & ~doubted
    accepted, trusted = np.zeros(len(frames), bool), _chain_trust(linker, frames, fit, links) > _TRUSTED
    for witness in np.unique(partners[confirmed]):
        mine = confirmed & (partners == witness)
        if _slides(graph, frames[mine & trusted], fit.homographies[mine & trusted, 0]):
            continue
        moved = reanchor(graph, frames[mine], witness, fit.homographies[mine, 0])
        if len(moved):
            linker.pairs.drop_around(moved[(graph["frame"][moved] <= graph["frame"][frames[mine][-1]])])
            accepted |= mine
    linker.pairs.add(frames, partners, fit, links, accepted)


def _chain_trust(linker: KeyframeLinker, frames: np.ndarray, fit: Fit, links: Links) -> np.ndarray:
    """How well the points that agree with the witness have agreed with each keyframe's own links."""
    store = linker.store
    agree = links.weight * (links.deviations(upload(fit.homographies, store.device)) < AGREEMENT)
    trust = store.trust(upload(linker.graph["slot"][frames], store.device))
    trust = trust.gather(1, store.cells.index(links.target[:, 0]))
    return ((agree[:, 0] * trust).sum(1) / agree.sum((1, 2)).clamp(min=1)).cpu().numpy()


def _slides(graph: KeyframeGraph, frames: np.ndarray, homographies: torch.Tensor) -> bool:
    """Whether witness and chain differ on two neighbours through the same points, as along the lanes of a track."""
    by_witness = homographies[1:].double() @ invert(homographies[:-1].double())
    differ = _astray(invert(by_witness) @ graph.relative(frames[1:], frames[:-1]))
    return bool((differ & (graph.previous(frames[1:]) == frames[:-1])).any())


def witnesses(graph: KeyframeGraph, new: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pair one clip's new keyframes, from the first doubted one on, with a keyframe from before the trouble."""
    stored = graph.stored(graph["clip"][new[0]])
    frame = graph["frame"][stored]
    trouble = stored[graph["doubted"][stored] & (frame > graph["frame"][new[0]] - _LONGEST)]
    for first in trouble[:3]:
        start = graph["frame"][first]
        earlier = stored[
            (frame < start) & graph["linked"][stored] & graph.together(stored, first) & ~graph["hidden"][stored]
        ]
        recent = earlier[graph["frame"][earlier] >= start - _HINDSIGHT]
        candidates = (
            np.r_[recent[graph.overlap(recent, earlier[-1:]) >= 0.6], earlier[-1:]] if len(earlier) else earlier
        )
        if len(candidates):
            frames = new[(graph["frame"][new] >= start) & graph.together(new, first)]
            return frames, np.full(len(frames), candidates[0])
    return new[:0], new[:0]


def reanchor(graph: KeyframeGraph, frames: np.ndarray, witness: int, homographies: torch.Tensor) -> np.ndarray:
    """Put keyframes where their links to the witness say, if the chain is far from that. Gives those that moved.

    Each of the others goes with the one before it. Between two that the chain disagrees on, the view was hidden.
    """
    wanted = graph.poses(np.array(witness)) @ normalise(invert(homographies.double()))
    family = graph.together(np.arange(len(graph)), witness)
    trouble = graph["frame"][family & graph["doubted"] & (graph["frame"] > graph["frame"][witness])].min()
    graph["vouched"][frames] = True
    graph["doubted"][family & (graph["frame"] <= graph["frame"][frames[-1]])] = False
    if not _astray(invert(graph.poses(frames)) @ wanted).any():
        return frames[:0]
    rows = graph.in_order(np.flatnonzero(family & (graph["frame"] > graph["frame"][witness])))
    moves = torch.cat([identities(1), wanted @ invert(graph.poses(frames))])
    leader = np.searchsorted(graph["frame"][frames], graph["frame"][rows], "right")
    slipped = np.r_[_astray(invert(wanted) @ moves[:-1] @ graph.poses(frames)), False]
    hidden = slipped[leader] & ~np.isin(rows, frames) & (graph["frame"][rows] >= trouble)
    graph["pose"][rows] = (moves[leader] @ graph.poses(rows)).numpy()
    graph["mixed"][rows[hidden]] = graph["hidden"][rows[hidden]] = True
    return rows[graph["frame"][rows] >= trouble]


def _astray(slips: torch.Tensor) -> np.ndarray:  # [N, 3, 3] -> [N] bool
    return (project(slips, slips.new_zeros(1, 2)).norm(dim=-1)[:, 0] > _ASTRAY).numpy()
