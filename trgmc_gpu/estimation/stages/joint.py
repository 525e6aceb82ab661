"""The stages that work on many keyframes at once: closing loops, congealing their poses, and learning their lens.

A lens shows only where the same points cross much of the frame, and parallax or a zoom can imitate one. So a lens is
changed only if that clearly lowers the error of links that it was not fitted to.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...geometry import distances
from ...geometry.camera import PINHOLE, Camera
from ...geometry.lens import Lens
from ...kernels.links import Links
from ...runtime.devices import upload
from ...runtime.indexing import ranks_within
from ..congealing.cameras import by_camera
from ..congealing.joint import LOSS_WIDTHS, calibrate, congeal, try_another_lens
from ..features import Window
from ..keyframes import HORIZON, NONE, KeyframeMap, Pairs
from ..registration import Prior, Registration, is_firm, match_again, place, relocalise
from .transitions import Transitions

_MIN_OVERLAP = 0.25  # of the view; a narrower strip cannot hold a homography
_AMPLE_OVERLAP = 0.6  # more adds little, so that age then decides
_SAME_PASS = 4  # keyframes back; any older one shows the place from an earlier visit
_SLIP = 10.0  # pixels between a link and the poses; as far as a search near them reaches

_FIRST_GAIN = 0.17  # of the error; on real footage, parallax, zoom or a very slight lens save up to about 0.15
_UNEVEN = 2.0  # times the lesser half's gain, at most; a rolling shutter hides a lens while the pan is fast
_FURTHER_GAIN = 0.02  # once there is a lens, a better one needs only to stand out from chance
_MIN_EDGES = 4  # two to fit to and two to test on
_LENS_ROUNDS = 3  # each finds links nearer to the edges of the frame than the one before
_TRIED_LINKS = 160  # of an edge; the last are from the finest level


def find_loops(keymap: KeyframeMap, window: Window, new: np.ndarray, transitions: Transitions) -> float:
    """Link `new` keyframes to earlier views, in any coordinates. Gives what `close_loops` does."""
    keymap.graph.in_transition |= transitions.cover(keymap.graph.clip, keymap.graph.frame)
    relocalise(keymap, window, new)
    keymap.mark_blanks()
    return close_loops(keymap, window, new)


class Problem(NamedTuple):
    """One system for each of C clips. Each has K nodes, of which the first F are free, with up to P references each."""

    keyframes: np.ndarray  # [C, K] at each node
    edges: np.ndarray  # [C, F, P] or NONE
    references: np.ndarray  # [C, F, P] the node at the other end
    system_of: np.ndarray  # [keyframes] for the whole graph
    node_of: np.ndarray  # [keyframes]


def congeal_latest(
    keymap: KeyframeMap, new: np.ndarray, *, horizon: int = HORIZON, widths: Sequence[float] = LOSS_WIDTHS
) -> None:
    """Move the `new` keyframes and their clips' last `horizon`. All others, and each component's first, stay put."""
    graph = keymap.graph
    free = keymap.latest(graph.clip[new], horizon, besides=new)
    free = free[graph.linked[free] & (graph.component[free] != graph.frame[free])]
    for camera, alike in by_camera(graph.camera[free]):
        if keymap.edges.of(free[alike]).any():
            _congeal(keymap, free[alike], camera, widths)


def _congeal(keymap: KeyframeMap, free: np.ndarray, camera: Camera, widths: Sequence[float]) -> None:
    graph, config = keymap.graph, keymap.config
    problem = lay_out(keymap, free)
    edges = upload(problem.edges, keymap.device)
    references = upload(problem.references, keymap.device)
    poses = upload(graph.poses(problem.keyframes), keymap.device)

    def work(part: slice) -> Tensor:
        links = keymap.edges.links.padded(edges[part].flatten(0, 1))
        backward = config.scheme == "backward"
        return congeal(
            links, references[part], poses[part], camera, model=config.model, backward=backward, widths=widths
        )

    bytes_per_edge = keymap.edges.links.bytes_to_fit // len(keymap.edges)
    solved = keymap.store.batcher.run(work, len(poses), bytes_per_edge * problem.edges[0].size).cpu()
    graph.set_poses(free, solved[problem.system_of[free], problem.node_of[free]])


def lay_out(keymap: KeyframeMap, free: np.ndarray) -> Problem:
    graph, pairs = keymap.graph, keymap.edges.pairs
    used = np.flatnonzero(keymap.edges.of(free))
    fixed = graph.in_order(np.setdiff1d(pairs.references[used], free))
    involved = np.r_[free, fixed]

    system_of, node_of = np.zeros((2, len(graph)), np.int64)
    clips, system_of[involved] = np.unique(graph.clip[involved], return_inverse=True)
    node_of[free] = ranks_within(system_of[free])
    free_count = node_of.max() + 1
    node_of[fixed] = free_count + ranks_within(system_of[fixed])
    keyframes = np.zeros((len(clips), node_of.max() + 1), np.int64)
    keyframes[system_of[involved], node_of[involved]] = involved

    used = used[np.argsort(pairs.keyframes[used], kind="stable")]
    owners = pairs.keyframes[used]
    column = ranks_within(owners)
    edges = np.full((len(clips), free_count, column.max() + 1), NONE)
    edges[system_of[owners], node_of[owners], column] = used
    references = np.where(edges != NONE, node_of[pairs.references[edges]], 0)
    return Problem(keyframes, edges, references, system_of, node_of)


def close_loops(keymap: KeyframeMap, window: Window, new: np.ndarray) -> float:
    """Link `new` keyframes to earlier views. Return the furthest that a new edge lies from the poses, in units."""
    graph, furthest = keymap.graph, 0.0
    waiting = Pairs.join(_choose_references(keymap, keyframes) for keyframes in graph.by_clip(new))
    horizon = np.full(graph.clip.max() + 1, np.inf)  # the last frame of each clip to search next
    while len(waiting):
        pairs = waiting[graph.frame[waiting.keyframes] <= horizon[graph.clip[waiting.keyframes]]]
        if not len(pairs):  # the keyframes that come next close no loop
            horizon += keymap.config.keyframe_step
            continue
        (fit, links), drift = _search(keymap, window, pairs)
        # Where the chain has slipped, all later guesses share its error. They are made again once it is mended.
        slipped = pairs.keyframes[drift > _SLIP * keymap.raster.pitch(0)]
        np.minimum.at(horizon, graph.clip[slipped], graph.frame[slipped])
        is_done = graph.frame <= horizon[graph.clip]
        keymap.link(pairs, fit, links, fit.ok & is_done[pairs.keyframes])
        waiting, furthest = waiting[~is_done[waiting.keyframes]], max(furthest, drift.max(initial=0))
        mended = np.intersect1d(graph.clip[slipped], graph.clip[waiting.keyframes])
        if len(mended):
            congeal_latest(keymap, new[np.isin(graph.clip[new], mended)])
        # A chain that has slipped once often does so again.
        horizon = np.where(np.isin(np.arange(len(horizon)), mended), horizon + 2 * keymap.config.keyframe_step, np.inf)
    return furthest


def link_again(keymap: KeyframeMap, window: Window, keyframes: np.ndarray) -> None:
    """Replace these keyframes' edges, once a new lens says better where to look. An edge that fails stays as it was."""
    graph, edges = keymap.graph, keymap.edges
    old = np.flatnonzero(edges.of(keyframes) & (graph.slot[edges.pairs.references] != NONE))
    if len(old):
        (fit, links), _ = _search(keymap, window, edges.pairs[old])
        keymap.link(edges.pairs[old], fit, links, fit.ok)
        edges.keep(~np.isin(np.arange(len(edges)), old[fit.ok]))


def _search(keymap: KeyframeMap, window: Window, pairs: Pairs) -> tuple[Registration, np.ndarray]:
    """Match the pairs. Return the fits and their distances from the predicted homographies, in units."""
    graph = keymap.graph
    prior = Prior(graph.relative(pairs.keyframes, pairs.references)[:, None], np.full(len(pairs), np.inf))
    found = place(keymap, window, keymap.positions(window, pairs.keyframes), pairs.references[:, None], prior)
    # The poses are a poor guess where the chain has crossed blank views, or where no loop closes from them.
    blanks = np.cumsum(graph.is_blank[graph.stored()])
    ends, starts = graph.ranks(pairs.keyframes), graph.ranks(pairs.references)
    is_lost = ~np.isin(pairs.keyframes, pairs.keyframes[found.fit.ok]) & (ends - starts > _SAME_PASS)
    match_again(keymap, window, pairs, found, is_lost | (blanks[ends] > blanks[starts]))
    drift = distances(prior.homographies, found.fit.homographies, keymap.raster.probes(2)).mean((1, 2))
    # Lines and lanes also match where they have slid along themselves, so only a firm link may overrule the poses.
    found.fit.ok[:] &= is_firm(found.fit) | (drift < _SLIP * keymap.raster.pitch(0))
    return found, found.fit.ok * drift


def _choose_references(keymap: KeyframeMap, keyframes: np.ndarray) -> Pairs:
    """Choose up to three earlier keyframes for each of one clip's `keyframes`, near and far in time."""
    graph = keymap.graph
    stored = graph.stored(graph.clip[keyframes[0]])
    overlap = keymap.overlap(keyframes[:, None], stored[None])
    age = np.searchsorted(graph.frame[stored], graph.frame[keyframes])[:, None] - np.arange(len(stored))
    usable = (age >= 2) & (overlap >= _MIN_OVERLAP) & graph.is_matchable[stored] & graph.is_matchable[keyframes, None]
    seniority = age / len(stored)
    preferences = (
        seniority + (overlap > _AMPLE_OVERLAP),  # the oldest that shares much
        seniority,  # the oldest that shares anything
        overlap + (age > _SAME_PASS),  # the most alike from an earlier pass
    )
    chosen = np.zeros_like(usable)
    for preference in preferences:
        best = np.where(usable & ~chosen, preference, -np.inf).argmax(1)
        chosen[np.arange(len(keyframes)), best] = True
    keyframe, reference = np.nonzero(chosen & usable)
    return Pairs(keyframes[keyframe], stored[reference])


def learn_lenses(keymap: KeyframeMap, window: Window, new: np.ndarray) -> None:
    """Calibrate the components of the `new` keyframes that call for it, once their poses are solved."""
    if not keymap.learns_lenses:
        return
    graph = keymap.graph
    for _ in range(_LENS_ROUNDS):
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


def _in_need_of_another(keymap: KeyframeMap, new: np.ndarray) -> np.ndarray:
    """Return one keyframe of each component whose links call for another lens."""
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
    """Return the share of each component's error that another lens saves on both halves of its edges."""
    used = np.flatnonzero(belongs.any(0))
    pairs, belongs = keymap.edges.pairs[used], belongs[:, used]
    # Halves in time share few keyframes, and so few of their faults.
    order = np.argsort(keymap.graph.frame[pairs.keyframes], kind="stable")
    so_far = np.empty(belongs.shape, np.int64)
    so_far[:, order] = belongs[:, order].cumsum(1)
    is_early = 2 * so_far <= belongs.sum(1, keepdims=True)
    early, late = (belongs & is_early).astype(float), (belongs & ~is_early).astype(float)

    index = upload(used, keymap.device)
    links = _finest(keymap.edges.links).at(index)
    fitted = upload(keymap.graph.relative(pairs.keyframes, pairs.references)[:, None], keymap.device, torch.float32)
    others = upload(early.T @ late + late.T @ early, keymap.device)
    trial = try_another_lens(links, fitted, keymap.graph.camera[pairs.keyframes[0]], lens, others)
    as_it_is, held_out = torch.stack(trial).cpu().numpy()
    saved = [half @ (as_it_is - held_out) / (half @ as_it_is).clip(1e-9) for half in (early, late)]
    return np.minimum(np.mean(saved, 0), _UNEVEN * np.minimum(*saved))


def _calibrated(keymap: KeyframeMap, keyframe: int) -> Lens:
    """Calibrate a component from all its edges. Only their first keyframe is held, so no old pose biases it."""
    graph, pairs = keymap.graph, keymap.edges.pairs
    involved = graph.in_order(np.unique(pairs[graph.together(pairs.keyframes, keyframe)].ends()))
    problem = lay_out(keymap, involved[1:])
    is_near = graph.camera[keyframe] != PINHOLE  # the first of several solves needs only a sample of the links
    used = keymap.edges.links if is_near else _finest(keymap.edges.links)
    links = used.padded(upload(problem.edges[0], keymap.device))
    references, poses = upload(problem.references, keymap.device), upload(graph.poses(problem.keyframes), keymap.device)
    return calibrate(links, references, poses, keymap.lens_of(keyframe), is_near=is_near)


def _finest(links: Links) -> Links:
    return links.map(lambda field: field[:, :, -_TRIED_LINKS:])
