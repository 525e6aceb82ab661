"""Aligning the frames between keyframes, each to the two that enclose it."""

from __future__ import annotations

import numpy as np
import torch

from ..devices import download
from ..geometry import blend, identities, invert, normalise
from ..timing import stage
from .fades import past_the_fade
from .graph import KeyframeGraph
from .linker import KeyframeLinker
from .matching import match_frames
from .tracking import MIN_SUPPORT, Fit, Guess, Search, suits_upright, track_frames
from .window import Window

# All that is kept of a frame. Its pose is relative, since the keyframes may move again.
PLACEMENT = np.dtype(
    [
        ("clip", np.int64),
        ("keyframes", np.int64, (2,)),  # rows of the graph; a keyframe has its own twice
        ("to_keyframes", np.float64, (2, 3, 3)),
        ("share", np.float64),  # of the way from the first keyframe, which is the nearer, to the second
        ("measured", np.bool_),
        ("error", np.float64),
    ],
    align=True,
)
_DOUBTFUL_SHARE = 0.3
_OF_NEIGHBOURS = 0.72
_MIN_BALANCE = 0.1
_SAME_VIEW = 0.75
_MAX_DISAGREEMENT = 0.05  # units


@stage("frames between keyframes")
def place_frames(linker: KeyframeLinker, window: Window, keyframes: np.ndarray) -> np.ndarray:  # [T] PLACEMENT
    graph, store = linker.graph, linker.store
    own = linker.positions(window, keyframes)
    later = keyframes[np.searchsorted(own, np.arange(len(window)))]
    placed = np.zeros(len(window), PLACEMENT)
    placed["clip"], placed["keyframes"], placed["to_keyframes"] = window.clip, later[:, None], np.eye(3)
    positions = np.setdiff1d(np.arange(len(window)), own)
    if not len(positions):
        return placed

    ends = np.stack([graph.previous(later[positions]), later[positions]], 1)
    start, stop = graph["frame"][ends].T
    share = (window.frame[positions] - start) / (stop - start)
    to_first = torch.stack([identities(len(ends)), graph.relative(ends[:, 0], ends[:, 1])], 1)
    guesses = invert(blend(to_first[:, 0], to_first[:, 1], torch.from_numpy(share)))[:, None] @ to_first
    # From here on the nearer keyframe comes first.
    later_is_nearer, parted = share > 0.5, np.flatnonzero(~graph.together(ends[:, 0], ends[:, 1]))
    if len(parted):
        later_is_nearer[parted] = past_the_fade(linker, window, positions[parted], ends[parted])
    order = np.arange(len(ends))[:, None], np.where(later_is_nearer[:, None], [1, 0], [0, 1])
    ends, guesses, share = ends[order], guesses[order], np.minimum(share, 1 - share)
    slots, count = graph["slot"][ends], store.config.points // 2
    fit = Fit(*download(*track_frames(store, window, positions, slots, guesses, Search(count, upright=True))[0]))

    distorted = ~suits_upright(guesses[:, 0])
    # In a repeating pattern a fit can lock on in part. It then holds far worse than its neighbours do.
    best = np.zeros(len(graph))
    np.maximum.at(best, ends[:, 0], fit.share.numpy())
    firm = fit.share.numpy() >= np.maximum(_DOUBTFUL_SHARE, _OF_NEIGHBOURS * best[ends[:, 0]])
    lost = np.flatnonzero(~(_holds(fit) & firm) | distorted)
    if len(lost):
        matched = match_frames(store, window, positions[lost], slots[lost, 0])[0].homographies.cpu().double()
        # Where something passes, the camera is more likely to be on its way between the keyframes.
        stray = lost[~_holds(fit)[lost]]
        tried = np.r_[lost, stray]
        guesses = torch.cat([matched @ invert(guesses[lost, :1]) @ guesses[lost], guesses[stray]])
        search = Search(count, Guess.ROUGH)
        again = Fit(*download(*track_frames(store, window, positions[tried], slots[tried], guesses, search)[0]))
        for attempt in np.split(np.arange(len(tried)), [len(lost)]):
            frames = tried[attempt]
            margin = np.where(distorted[frames], 0.8, 1.1)
            better = again.ok.numpy()[attempt] & (_merit(again)[attempt] > margin * _merit(fit)[frames])
            for field, new in zip(fit, again, strict=True):
                field[frames[better]] = new[attempt[better]]

    placed["keyframes"][positions], placed["share"][positions] = ends, share
    placed["to_keyframes"][positions] = normalise(invert(fit.homographies.double())).numpy()
    far_apart = graph.overlap(ends[:, 0], ends[:, 1]) < _SAME_VIEW
    placed["measured"][positions] = np.where(far_apart, fit.ok.numpy(), _holds(fit))
    placed["error"][positions] = fit.error.numpy()
    return placed


def _holds(fit: Fit) -> np.ndarray:
    """The background agrees with both keyframes; what moves agrees with one at most."""
    return (fit.ok & (fit.weakest >= (_MIN_BALANCE * fit.support).clamp(max=MIN_SUPPORT / 2))).numpy()


def _merit(fit: Fit) -> np.ndarray:
    return (fit.support * fit.weakest).sqrt().numpy()


def final_poses(placed: np.ndarray, graph: KeyframeGraph) -> torch.Tensor:  # [T] PLACEMENT -> [T, 3, 3]
    """Each frame follows whatever its keyframes have done since it was placed."""
    ends = placed["keyframes"]
    poses = graph.poses(ends) @ torch.from_numpy(placed["to_keyframes"].copy())
    together = torch.from_numpy(graph.together(ends[:, 0], ends[:, 1]))
    # Keyframes that were parted, and joined again by another way, no longer agree on the frames between them.
    together &= (normalise(invert(poses[:, 0]) @ poses[:, 1]) - identities()).abs().amax((1, 2)) < _MAX_DISAGREEMENT
    second = torch.where(together[:, None, None], poses[:, 1], poses[:, 0])
    return blend(poses[:, 0], second, torch.from_numpy(placed["share"].copy()))
