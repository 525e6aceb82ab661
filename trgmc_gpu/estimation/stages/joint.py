"""Learning each component's lens from its links.

A lens shows only where the same points cross much of the frame, and parallax or a zoom can imitate one. So a lens is
changed only if that clearly lowers the error of links that it was not fitted to.
"""

from __future__ import annotations

import numpy as np
import torch

from ...geometry.camera import PINHOLE
from ...geometry.lens import Lens
from ...runtime.devices import upload
from ...runtime.timing import stage
from ..congealing.calibration import calibrate, try_another_lens
from ..congealing.links import Links
from ..features.window import Window
from ..keyframes.map import KeyframeMap
from .joint_loop_closure import link_again
from .joint_poses import congeal_latest, lay_out

_FIRST_GAIN = 0.15  # of the error; on real footage, parallax and zoom alone save up to about 0.13
_UNEVEN = 2.0  # times the lesser half's gain, at most; a rolling shutter hides a lens while the pan is fast
_FURTHER_GAIN = 0.02  # once there is a lens, a better one needs only to stand out from chance
_MIN_EDGES = 4  # two to fit to and two to test on
_ROUNDS = 3  # each finds links nearer to the edges of the frame than the one before
_TRIED_LINKS = 160  # of an edge; the last are from the finest level


def learn_lenses(keymap: KeyframeMap, window: Window, new: np.ndarray) -> None:
    """For the components of the `new` keyframes, whose poses have been solved."""
    if not keymap.learns_lenses:
        return
    graph = keymap.graph
    for _ in range(_ROUNDS):
        bent = _in_need_of_another(keymap, new)
        if not len(bent):
            return
        new = new[graph.together(new[:, None], bent).any(1)]
        _calibrate_and_congeal(keymap, bent, new)
        link_again(keymap, window, new)
        _calibrate_and_congeal(keymap, bent, new)


def _calibrate_and_congeal(keymap: KeyframeMap, heads: np.ndarray, new: np.ndarray) -> None:
    for keyframe in heads:
        keymap.change_camera(keymap.graph.members(keyframe), _calibrated(keymap, keyframe))
    congeal_latest(keymap, new)


@stage("lens")
def _in_need_of_another(keymap: KeyframeMap, new: np.ndarray) -> np.ndarray:
    """One keyframe of each component whose links call for another lens."""
    graph, pairs = keymap.graph, keymap.edges.pairs
    _, first = np.unique(np.c_[graph.clip[new], graph.component[new]], axis=0, return_index=True)
    heads = new[first]
    belongs = graph.together(heads[:, None], pairs.keyframes)  # [components, E]
    belongs &= belongs.sum(1, keepdims=True) >= _MIN_EDGES
    heads, belongs = heads[belongs.any(1)], belongs[belongs.any(1)]
    lenses = np.array([keymap.lens_of(head) for head in heads])
    gains = np.zeros(len(heads))
    for lens in dict.fromkeys(lenses):  # mostly one, however many clips there are
        alike = lenses == lens
        gains[alike] = _gains(keymap, belongs[alike], lens)
    return heads[gains > np.where(graph.camera[heads] == PINHOLE, _FIRST_GAIN, _FURTHER_GAIN)]


def _gains(keymap: KeyframeMap, belongs: np.ndarray, lens: Lens) -> np.ndarray:  # [C, E] bool -> [C]
    """The share of each component's error that another lens saves, if it does so on both halves of its edges."""
    used = np.flatnonzero(belongs.any(0))
    pairs, belongs = keymap.edges.pairs[used], belongs[:, used]
    # Halves in time share few keyframes, and so few of their faults.
    order = np.argsort(keymap.graph.frame[pairs.keyframes], kind="stable")
    so_far = np.empty(belongs.shape, np.int64)
    so_far[:, order] = belongs[:, order].cumsum(1)
    is_early = 2 * so_far <= belongs.sum(1, keepdims=True)
    early, late = (belongs & is_early).astype(float), (belongs & ~is_early).astype(float)

    index = upload(used, keymap.device)
    links = _finest(keymap.edges.links).map(lambda field: field[index])
    fitted = upload(keymap.graph.relative(pairs.keyframes, pairs.references)[:, None], keymap.device, torch.float32)
    others = upload(early.T @ late + late.T @ early, keymap.device)
    trial = try_another_lens(links, fitted, keymap.graph.camera[pairs.keyframes[0]], lens, others)
    as_it_is, held_out = torch.stack(trial).cpu().numpy()
    saved = [half @ (as_it_is - held_out) / (half @ as_it_is).clip(1e-9) for half in (early, late)]
    return np.minimum(np.mean(saved, 0), _UNEVEN * np.minimum(*saved))


@stage("lens")
def _calibrated(keymap: KeyframeMap, keyframe: int) -> Lens:
    """From all the edges that its component still has. Only their first keyframe is held, so no old pose biases it."""
    graph, pairs = keymap.graph, keymap.edges.pairs
    involved = graph.in_order(np.unique(pairs[graph.together(pairs.keyframes, keyframe)].ends()))
    problem = lay_out(keymap, involved[1:])
    is_near = graph.camera[keyframe] != PINHOLE  # the first of several solves needs only a sample of the links
    links = (keymap.edges.links if is_near else _finest(keymap.edges.links)).padded(
        upload(problem.edges[0], keymap.device)
    )
    references, poses = upload(problem.references, keymap.device), upload(graph.poses(problem.keyframes), keymap.device)
    return calibrate(links, references, poses, keymap.lens_of(keyframe), is_near=is_near)


def _finest(links: Links) -> Links:
    return links.map(lambda field: field[:, :, -_TRIED_LINKS:])
