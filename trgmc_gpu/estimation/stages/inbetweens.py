"""Registering the frames between keyframes, each to the two that enclose it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...geometry import blend, distances, identities, invert, normalise
from ..congealing.cameras import refit_each
from ..features import Raster, Window
from ..keyframes import KeyframeGraph, KeyframeMap
from ..registration import Prior, place
from .shutter import PooledLinks, pool_links, seeks_shutter
from .steps import Steps


class Placements(NamedTuple):
    """All that is kept of each frame. Its pose is relative, since the keyframes may move again."""

    keyframes: np.ndarray  # [T, 2] the nearer first; a keyframe has its own twice
    to_keyframes: np.ndarray  # [T, 2, 3, 3]
    fraction: np.ndarray  # [T] of the way from the first to the second
    measured: np.ndarray  # [T] bool; False for keyframes, of which the graph knows
    error: np.ndarray  # [T] units
    camera: np.ndarray  # [T] that `to_keyframes` is through


class _Guesses(NamedTuple):
    keyframes: np.ndarray  # [B, 2] the nearer first
    prior: Prior
    fraction: np.ndarray  # [B]


def place_frames(
    keymap: KeyframeMap, window: Window, steps: Steps, keyframes: np.ndarray
) -> tuple[Placements, PooledLinks]:
    count, of_keyframes = len(window), keymap.positions(window, keyframes)
    following = keyframes[np.searchsorted(of_keyframes, np.arange(count))]
    placements = Placements(
        keyframes=following[:, None].repeat(2, 1),
        to_keyframes=np.tile(np.eye(3), (count, 2, 1, 1)),
        fraction=np.zeros(count),
        measured=np.zeros(count, bool),
        error=np.zeros(count),
        camera=keymap.graph.camera[following],
    )
    positions = np.setdiff1d(np.flatnonzero(~window.is_carried), of_keyframes)
    if not len(positions):
        return placements, PooledLinks.empty()

    steps = steps.through(placements.camera, keymap.raster)
    start = _start_from_steps(keymap, window, steps, positions, following[positions])
    fit, links = place(keymap, window, positions, start.keyframes, start.prior, is_close=True)
    is_fitted = torch.from_numpy(fit.ok).view(-1, 1, 1, 1)
    from_keyframes = torch.where(is_fitted, fit.homographies.double(), torch.as_tensor(start.prior.homographies))

    placements.keyframes[positions] = start.keyframes
    placements.to_keyframes[positions] = normalise(invert(from_keyframes)).numpy()
    placements.fraction[positions] = start.fraction
    placements.measured[positions] = fit.ok
    placements.error[positions] = fit.error
    placements.camera[positions] = keymap.graph.camera[start.keyframes[:, 0]]
    if not seeks_shutter(keymap.config, window):
        return placements, PooledLinks.empty()
    frames, fitted = window.frame[positions].repeat(2), from_keyframes.flatten(0, 1)
    pooled = pool_links(keymap, frames, start.keyframes.ravel(), links.as_pairs(), fitted)
    return placements, pooled.at(fit.ok.repeat(2))


def final_poses(placements: Placements, graph: KeyframeGraph, raster: Raster) -> Tensor:  # [T, 3, 3]
    """Compose each frame's pose from those that its keyframes have now."""
    to_keyframes, cameras = torch.from_numpy(placements.to_keyframes), graph.camera[placements.keyframes[:, 0]]
    to_keyframes = refit_each(to_keyframes, placements.camera, cameras, raster)
    by_nearer, by_further = (graph.poses(placements.keyframes) @ to_keyframes).unbind(1)
    agree = torch.from_numpy(graph.together(*placements.keyframes.T))
    by_further = torch.where(agree[:, None, None], by_further, by_nearer)
    return blend(by_nearer, by_further, torch.from_numpy(placements.fraction))


def _start_from_steps(
    keymap: KeyframeMap, window: Window, steps: Steps, positions: np.ndarray, later: np.ndarray
) -> _Guesses:
    """Chain the steps from the earlier keyframe, and spread what they miss of the later one over the way."""
    graph = keymap.graph
    earlier = graph.previous(later)
    enclosing = np.stack([earlier, later], 1)
    first, last = keymap.positions(window, earlier), keymap.positions(window, later)
    fraction = (positions - first) / (last - first)
    chained = steps.chained(first)
    is_parted = ~graph.together(earlier, later)
    by_poses = graph.relative(earlier, later)
    later_to_earlier = torch.where(torch.from_numpy(is_parted)[:, None, None], chained[last], by_poses)
    by_later = later_to_earlier @ invert(chained[last]) @ chained[positions]
    frame_to_earlier = blend(chained[positions], by_later, torch.from_numpy(fraction))
    guesses = invert(frame_to_earlier)[:, None] @ torch.stack([identities(len(later)), later_to_earlier], 1)

    nearer_first = np.arange(len(later))[:, None], np.where(fraction[:, None] > 0.5, [1, 0], [0, 1])
    from_nearer = np.minimum(fraction, 1 - fraction)
    summed = np.cumsum(steps.uncertainty * steps.found)
    uncertainty = np.minimum(summed[positions] - summed[first], summed[last] - summed[positions])
    missed = distances(later_to_earlier, chained[last], keymap.raster.probes(2)).mean(1)
    uncertainty += missed * from_nearer / 2
    return _Guesses(enclosing[nearer_first], Prior(guesses[nearer_first], uncertainty), from_nearer)
