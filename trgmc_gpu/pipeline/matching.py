"""Aligning frames to keyframes with no guess: descriptors propose motions, and patches choose among them."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ..congealing.consensus import rival_motions
from ..congealing.layers import choose_layers, spread
from ..congealing.links import Links
from ..congealing.single import fit_frames
from ..devices import upload
from ..features.filters import dilate
from ..features.keypoints import Keypoints, mutual_matches, take
from ..features.patches import align_patches
from ..features.pyramid import Pyramid
from ..features.raster import Cells
from ..geometry import identities, project
from ..timing import stage
from .store import KeyframeStore
from .tracking import Fit, Guess, Search, coarse_shift, evidence, is_plausible, track_frames
from .window import Window

_RIVALS = 3
_MATCHES = 160
_EXPLAINED = 0.015  # units
_MIN_POINTS = 128
_LAYER_CELLS = 120
_SCORE_FRAMES = 24
_HOPELESS = 20.0
_MIN_RIVAL = 0.15  # of the best support
_TRUST_BONUS = 10.0
_DISTRUSTED = 0.33


@stage("matching neighbours")
def match_frames(
    store: KeyframeStore,
    window: Window,
    positions: np.ndarray,  # [B]
    partners: np.ndarray,  # [B] slots
    own: np.ndarray | None = None,  # [B] slots, where the frames are keyframes
    *,
    gaps: np.ndarray | None = None,  # [B] frames between each pair, if pairs that follow on each other form a chain
) -> tuple[Fit, Links, Tensor]:
    """Align each frame to its partner. A chain keeps to one layer; the last result `[B]` marks where it could not."""
    slots = upload(partners, store.device)

    def work(part: slice) -> tuple[Tensor, ...]:
        pyramid = window.pyramid(positions[part])
        keypoints = store.find_keypoints(pyramid) if own is None else store.keypoints(upload(own[part], store.device))
        rivals = _propose(store, pyramid, keypoints, slots[part])
        return _score_rivals(
            store, pyramid, slots[part], None if own is None else upload(own[part], store.device), rivals
        )

    rivals, scores, viable, trust, leaves, arrives = store.batcher.run(work, len(positions), store.frame_bytes * 3 // 2)
    follows, duration = np.zeros(len(partners), bool), np.ones(len(partners))
    if gaps is not None and own is not None:
        # A layer's score counts by the time that it holds, however many keyframes that takes.
        follows[1:], duration = partners[1:] == own[:-1], np.clip(gaps / _SCORE_FRAMES, 0.1, 1)
    scores = scores * upload(duration, store.device, torch.float32)[:, None] - _HOPELESS * ~viable
    scores = scores + _TRUST_BONUS * (trust - 0.5).sum(-1)
    choice, switched = choose_layers(scores, leaves, arrives, upload(follows, store.device))
    switched |= trust[..., 0].gather(1, choice[:, None])[:, 0] < _DISTRUSTED
    best = rivals.gather(1, choice.view(-1, 1, 1, 1).expand(-1, 1, 3, 3))
    search = Search(store.config.points, Guess.CLOSE)
    return *track_frames(store, window, positions, partners[:, None], best, search), switched


def _propose(store: KeyframeStore, pyramid: Pyramid, keypoints: Keypoints, slots: Tensor) -> Tensor:  # [B, R, 3, 3]
    """The motions of the descriptors, and two that need no blobs: the thumbnails' shift, and none at all."""
    matches = mutual_matches(store.keypoints(slots), keypoints, _MATCHES)
    voted = rival_motions(*matches, model=store.config.model, rivals=_RIVALS)
    still = identities(len(slots), 1, like=voted)
    # The thumbnails are asked about the rest of the frame: a patterned subject may have taken all the best matches.
    source, target, mask = matches
    explained = mask & ((project(voted[:, 0], source) - target).norm(dim=-1) < _EXPLAINED)
    taken = dilate(store.cells.tally(source, explained).unflatten(1, store.cells.shape), 1).flatten(1) > 0
    shifted = coarse_shift(store, pyramid, slots, None, store.trust(slots) * torch.where(taken, 0.15, 1.0))
    return torch.cat([still, shifted[:, None], voted], 1)


def _score_rivals(
    store: KeyframeStore, pyramid: Pyramid, slots: Tensor, own: Tensor | None, rivals: Tensor
) -> tuple[Tensor, ...]:
    """Sharpen each rival.

    Gives it, its score, whether it has the support to stand, how far earlier links trust its points at either end,
    and the cells where it holds and where it was tested, in the partner and in the frame.
    """
    raster, shape = store.raster, rivals.shape[:2]
    chosen = store.merit(slots).topk(min(store.cells.count, max(_MIN_POINTS, store.cells.count // 2))).indices[:, None]
    every_point = take(store.features.points[slots][:, None], chosen).expand(*shape, -1, -1)
    # Tightness is judged at one scale of the frame, whatever its size in pixels.
    coarse, fine = min(2, raster.patch_levels - 1), int(raster.top_level > 2)
    for level, count, kernels in ((coarse, chosen.shape[-1] * 2 // 5, (6, 3, 2)), (fine, None, (4, 2.5))):
        points, templates = every_point[:, :, :count], store.templates(slots[:, None], chosen[..., :count], level)
        found = align_patches(pyramid[level], templates, points, rivals, raster, level)
        links = Links(points, found.target, found.sharpness, found.found.float(), found.tested)
        pairs = rivals.flatten(0, 1)[:, None]
        rivals = fit_frames(links.as_pairs(), pairs, model=store.config.model, kernels=kernels, freedom=0.01)
        rivals = rivals.view(*shape, 3, 3)

    # Twice the deviation: a subject that flexes agrees loosely, the background tightly.
    tight = evidence(links, 2 * links.deviations(rivals), raster.pitch(level)) * is_plausible(rivals)[..., None]
    support = tight.sum(-1)
    start = store.trust(slots)[:, None].gather(-1, chosen).expand_as(tight)
    end = (
        torch.full_like(tight, 0.5)
        if own is None
        else store.trust(own).gather(1, store.cells.index(found.target).flatten(1))
    )
    trust = (
        0.5
        + (tight[..., None] * (torch.stack([start, end.view_as(tight)], -1) - 0.5)).sum(-2)
        / support.clamp(min=3)[..., None]
    )
    scores = (support * spread(points, tight) + 1e-3).log()
    cells = Cells.about(_LAYER_CELLS, raster)

    def cells_of(ends: Tensor, tried: Tensor) -> Tensor:
        return cells.tally(ends[:, :, None].expand(-1, -1, 2, -1, -1), torch.stack([tight > 0, tried], 2)) > 0

    return (
        rivals,
        scores,
        support >= (_MIN_RIVAL * support.amax(1, True)).clamp(min=3),
        trust,
        cells_of(points, torch.ones_like(found.tested)),
        cells_of(found.target, found.tested),
    )


def likeness(store: KeyframeStore, queries: np.ndarray, candidates: np.ndarray) -> Tensor:  # slots [B] and [B] -> [B]
    """How alike two keyframes look, by their larger blobs alone; cheap enough to ask of every anchor."""
    descriptors = store.features.descriptors
    large = descriptors[:, descriptors.shape[1] // 2 :]
    first, second = upload(queries, store.device), upload(candidates, store.device)

    def work(part: slice) -> tuple[Tensor]:
        best = (large[first[part]] @ large[second[part]].mT).amax(-1)
        return ((best - 0.75).clamp(min=0).square().sum(-1),)

    return store.batcher.run(work, len(queries), 16 * large.shape[1] ** 2)[0]
