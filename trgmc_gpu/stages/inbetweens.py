"""Registering the frames between keyframes, each to the two that enclose it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..congealing.fit import MIN_INLIER_WEIGHT, Fit
from ..features.raster import Raster
from ..features.window import Window
from ..geometry import blend, distances, identities, invert, normalise
from ..keyframes.cameras import recast_each
from ..keyframes.graph import KeyframeGraph
from ..keyframes.map import KeyframeMap
from ..registration.from_guess import Guess, Search, register_from_guess
from ..runtime.timing import stage
from .chain import agrees_with_steps, is_tight
from .fades import past_the_fade
from .steps import Steps

_MIN_BALANCE = 0.1  # of the inlier weight, from the keyframe that gives less
_SAME_VIEW = 0.75  # the overlap from which a frame can be expected to see much of both keyframes
_MAX_DISAGREEMENT = 0.05  # units between a frame's poses by its two keyframes; a blend of more lies at neither


class Placements(NamedTuple):
    """All that is kept of each frame. Its pose is relative, since the keyframes may move again."""

    keyframes: np.ndarray  # [T, 2] the nearer first; a keyframe has its own twice
    to_keyframes: np.ndarray  # [T, 2, 3, 3]
    fraction: np.ndarray  # [T] of the way from the first to the second
    measured: np.ndarray  # [T] bool; False for keyframes, of which the graph knows
    error: np.ndarray  # [T] units
    camera: np.ndarray  # [T] that `to_keyframes` is through


class _Start(NamedTuple):
    keyframes: np.ndarray  # [B, 2] the nearer first
    guesses: Tensor  # [B, 2, 3, 3] from each to the frame
    fraction: np.ndarray  # [B]
    uncertainty: np.ndarray  # [B] units, summed over the steps from the nearer


@stage("frames between keyframes")
def place_frames(keymap: KeyframeMap, window: Window, steps: Steps, keyframes: np.ndarray) -> Placements:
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
        return placements

    steps = steps.through(placements.camera, keymap.raster)
    start = _start_from_steps(keymap, window, steps, positions, following[positions])
    fit = _register(keymap, window, positions, start)
    sees_both = keymap.overlap(*start.keyframes.T) >= _SAME_VIEW
    measured = np.where(sees_both, _holds_with_both(fit), fit.ok)
    measured &= agrees_with_steps(keymap, fit.homographies[:, 0], start.guesses[:, 0], start.uncertainty)
    from_keyframes = torch.where(torch.from_numpy(measured).view(-1, 1, 1, 1), fit.homographies.double(), start.guesses)

    placements.keyframes[positions] = start.keyframes
    placements.to_keyframes[positions] = normalise(invert(from_keyframes)).numpy()
    placements.fraction[positions] = start.fraction
    placements.measured[positions] = measured
    placements.error[positions] = fit.error
    placements.camera[positions] = keymap.graph.camera[start.keyframes[:, 0]]
    return placements


def final_poses(placements: Placements, graph: KeyframeGraph, raster: Raster) -> Tensor:  # [T, 3, 3]
    """Each frame follows whatever its keyframes have done since it was placed."""
    to_keyframes, cameras = torch.from_numpy(placements.to_keyframes), graph.camera[placements.keyframes[:, 0]]
    to_keyframes = recast_each(to_keyframes, placements.camera, cameras, raster)
    by_nearer, by_further = (graph.poses(placements.keyframes) @ to_keyframes).unbind(1)
    # Keyframes that were parted, and joined again by another way, no longer agree on the frames between them.
    disagreement = (normalise(invert(by_nearer) @ by_further) - identities()).abs().amax((1, 2))
    agree = torch.from_numpy(graph.together(*placements.keyframes.T)) & (disagreement < _MAX_DISAGREEMENT)
    by_further = torch.where(agree[:, None, None], by_further, by_nearer)
    return blend(by_nearer, by_further, torch.from_numpy(placements.fraction))


def _start_from_steps(
    keymap: KeyframeMap, window: Window, steps: Steps, positions: np.ndarray, later: np.ndarray
) -> _Start:
    """Chain the steps from the earlier keyframe, and spread what they miss of the later one over the way."""
    graph = keymap.graph
    earlier = graph.previous(later)
    enclosing = np.stack([earlier, later], 1)
    first, last = keymap.positions(window, earlier), keymap.positions(window, later)
    fraction = (positions - first) / (last - first)
    chained = steps.chained(first)
    is_parted = ~graph.together(earlier, later)
    later_to_earlier = torch.where(
        torch.from_numpy(is_parted)[:, None, None], chained[last], graph.relative(earlier, later)
    )
    by_later = later_to_earlier @ invert(chained[last]) @ chained[positions]
    frame_to_earlier = blend(chained[positions], by_later, torch.from_numpy(fraction))
    guesses = invert(frame_to_earlier)[:, None] @ torch.stack([identities(len(later)), later_to_earlier], 1)

    later_is_nearer = fraction > 0.5
    if is_parted.any():
        later_is_nearer[is_parted] = past_the_fade(keymap, window, positions[is_parted], enclosing[is_parted])
    nearer_first = np.arange(len(later))[:, None], np.where(later_is_nearer[:, None], [1, 0], [0, 1])
    summed = np.cumsum(steps.uncertainty * steps.found)
    uncertainty = np.minimum(summed[positions] - summed[first], summed[last] - summed[positions])
    missed = distances(later_to_earlier, chained[last], keymap.raster.probes(2)).mean(1)
    uncertainty += missed * np.minimum(fraction, 1 - fraction) / 2
    from_nearer = np.minimum(fraction, 1 - fraction)
    return _Start(enclosing[nearer_first], guesses[nearer_first], from_nearer, uncertainty)


def _register(keymap: KeyframeMap, window: Window, positions: np.ndarray, start: _Start) -> Fit:
    """A search close to the steps; and for the frames that it did not settle, the thorough one."""
    count, points = len(positions), keymap.config.points // 2
    fit = Fit(identities(count, 2).float(), np.zeros(count, bool), *np.zeros((5, count), np.float32))

    def search(wanted: np.ndarray, how: Search) -> None:
        if len(rows := np.flatnonzero(wanted)):
            found, _ = register_from_guess(
                keymap, window, positions[rows], start.keyframes[rows], start.guesses[rows], how
            )
            fit.put(rows, found)

    search(np.ones(count, bool), Search(points, Guess.CLOSE, levels=2))
    search(~(is_tight(fit, keymap.raster) & _holds_with_both(fit)), Search(points, Guess.ROUGH))
    return fit


def _holds_with_both(fit: Fit) -> np.ndarray:
    """The background agrees with both keyframes; what moves agrees with one at most."""
    needed = np.minimum(_MIN_BALANCE * fit.inlier_weight, MIN_INLIER_WEIGHT / 2)
    return fit.ok & (fit.weakest_inlier_weight >= needed)
