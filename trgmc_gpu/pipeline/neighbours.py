"""The chain of links between neighbouring keyframes."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .graph import shared_view
from .linker import KeyframeLinker
from .tracking import MIN_SUPPORT, Fit
from .window import Window

_MIN_NEIGHBOUR_OVERLAP, _WIDE_OVERLAP = 0.4, 0.65
_STRIP_SUPPORT = 0.16
# For each round: the support that a pair needs, as a share of its points and of those tested; and the parts that it
# is cut into if it has less.
_ROUNDS = ((0.12, 0.3, 3), (0.0, 0.2, None), (0.0, 0.0, None))
_CLEAR_SHARE = 0.35  # with less, something may be in the way


def link_chain(linker: KeyframeLinker, window: Window, positions: np.ndarray) -> np.ndarray:
    """Link each keyframe to the one before, and add more between those that link badly. Give the rows of all.

    The last round makes every frame of a failing stretch a keyframe, which finds a cut's exact frame.
    """
    graph, steps = linker.graph, []
    new = frames = linker.insert(window, positions)
    for needed, share, parts in _ROUNDS:
        partners = graph.previous(frames)
        frames, partners = frames[partners >= 0], partners[partners >= 0]
        if not len(frames):
            break
        fit, links, switched = linker.match(window, frames, partners, chained=True)
        overlap = shared_view(fit.homographies[:, 0], graph.raster)
        # Few links will do across a whole frame, but not in a narrow strip, from which the fit must extrapolate.
        wanted = torch.where(overlap < _WIDE_OVERLAP, _STRIP_SUPPORT, needed) * max(linker.store.config.points, 200)
        enough = fit.support >= wanted.clamp(min=1.3 * MIN_SUPPORT)
        firm = (overlap >= _MIN_NEIGHBOUR_OVERLAP) & enough & (fit.share >= share)
        ok, skips = (fit.ok & ~_by_chance(fit, overlap)).numpy(), _skips(linker, window, frames, partners)
        accepted = ok & ((firm.numpy() & ~switched) | ~skips)
        graph["doubted"][frames] |= switched | ~ok | (fit.share.numpy() < _CLEAR_SHARE)
        linker.pairs.add(frames, partners, fit, links, accepted)
        graph["restless"][frames] = (needed, share, parts) == _ROUNDS[-1]
        steps.append((frames[accepted], partners[accepted], fit.homographies[:, 0].numpy()[accepted]))
        ends, starts = frames[~accepted & skips], partners[~accepted & skips]
        if not len(ends):
            break
        gaps = graph["frame"][ends] - graph["frame"][starts]
        pieces = parts or gaps.max()
        back = (gaps[:, None] * np.arange(1, pieces) / pieces).round().astype(np.int64).clip(1, gaps[:, None] - 1)
        added = linker.insert(window, np.unique(linker.positions(window, ends)[:, None] - back))
        new, frames = graph.in_order(np.r_[new, added]), graph.in_order(np.r_[added, ends])
    if steps:
        frames, partners, homographies = (np.concatenate(column) for column in zip(*steps, strict=True))
        order = np.lexsort((graph["frame"][frames], graph["clip"][frames]))
        if len(order):
            graph.attach(frames[order], partners[order], torch.from_numpy(homographies[order]))
    return new


def _by_chance(fit: Fit, overlap: Tensor) -> Tensor:  # [B] -> [B] bool
    """In a sliver, so few points are tested that a handful make a fair share, even across a cut."""
    return (overlap < _MIN_NEIGHBOUR_OVERLAP) & (fit.support < 2 * MIN_SUPPORT) & (fit.share < _CLEAR_SHARE)


def _skips(linker: KeyframeLinker, window: Window, frames: np.ndarray, partners: np.ndarray) -> np.ndarray:
    """Which pairs have frames of the window between them."""
    return (linker.graph["frame"][frames] - linker.graph["frame"][partners] > 1) & (
        linker.positions(window, frames) > 0
    )
