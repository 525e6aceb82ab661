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
from ..features.keypoints import Keypoints, mutual_matches, take
from ..features.patches import align_patches
from ..features.pyramid import Pyramid
from ..features.raster import Cells
from ..geometry import identities
from .store import KeyframeStore
from .tracking import Fit, Search, coarse_shift, evidence, is_plausible, track_frames
from .window import Window

_RIVALS = 3
_MATCHES = 160
_LAYER_CELLS = 48
_TRUST_BONUS = 6.0


def match_frames(
    store: KeyframeStore,
    window: Window,
    positions: np.ndarray,  # [B]
    partners: np.ndarray,  # [B] slots
    own: np.ndarray | None = None,  # [B] slots, where the frames are keyframes
    *,
    chained: bool = False,
) -> tuple[Fit, Links]:
    """Align each frame to its partner. If `chained`, pairs that follow on each other keep to one layer."""
    slots = upload(partners, store.device)

    def work(part: slice) -> tuple[Tensor, ...]:
        pyramid = window.pyramid(positions[part])
        keypoints = store.find_keypoints(pyramid) if own is None else store.keypoints(upload(own[part], store.device))
        return _score_rivals(store, pyramid, slots[part], _propose(store, pyramid, keypoints, slots[part]))

    rivals, scores, leaves, arrives = store.batcher.run(work, len(positions), store.frame_bytes * 3 // 2)
    follows = np.r_[False, partners[1:] == own[:-1]] if chained and own is not None else np.zeros(len(partners), bool)
    choice = choose_layers(scores, leaves, arrives, upload(follows, store.device))
    best = rivals.gather(1, choice.view(-1, 1, 1, 1).expand(-1, 1, 3, 3))
    return track_frames(store, window, positions, partners[:, None], best, Search(store.config.points, shift=False, rough=False))


def _propose(store: KeyframeStore, pyramid: Pyramid, keypoints: Keypoints, slots: Tensor) -> Tensor:  # [B, R, 3, 3]
    """The motions of the descriptors, and two that need no blobs: the thumbnails' shift, and none at all."""
    matches = mutual_matches(store.keypoints(slots), keypoints, _MATCHES)
    voted = rival_motions(*matches, model=store.config.model, rivals=_RIVALS)
    still = identities(len(slots), 1, like=voted)
    shifted = coarse_shift(store, pyramid, slots, None, store.trust(slots))
    return torch.cat([still, shifted[:, None], voted], 1)


def _score_rivals(store: KeyframeStore, pyramid: Pyramid, slots: Tensor, rivals: Tensor) -> tuple[Tensor, ...]:
    """Sharpen each rival; give it, its score, and where it holds in the partner and in the frame."""
    raster, shape = store.raster, rivals.shape[:2]
    chosen = store.merit(slots).topk(store.cells.count // 2).indices[:, None]
    every_point = take(store.features.points[slots][:, None], chosen).expand(*shape, -1, -1)
    for count, kernels in ((chosen.shape[-1] * 2 // 5, (8, 4)), (chosen.shape[-1], (4, 2.5))):
        points, templates = every_point[:, :, :count], store.templates(slots[:, None], chosen[..., :count], 1)
        found = align_patches(pyramid[1], templates, points, rivals, raster, 1)
        links = Links(points, found.target, found.sharpness, found.found.float(), found.tested)
        pairs = rivals.flatten(0, 1)[:, None]
        rivals = fit_frames(links.as_pairs(), pairs, model=store.config.model, kernels=kernels, freedom=0.01)
        rivals = rivals.view(*shape, 3, 3)

    # Twice the deviation: a subject that flexes agrees loosely, the background tightly.
    tight = evidence(links, 2 * links.deviations(rivals), raster.pitch(1)) * is_plausible(rivals)[..., None]
    support = tight.sum(-1)
    trust = (tight * store.trust(slots)[:, None].gather(-1, chosen)).sum(-1) / support.clamp(min=1)
    scores = (support * spread(points, tight) + 1e-3).log() + _TRUST_BONUS * trust - 20 * (support < 3)
    cells = Cells.about(_LAYER_CELLS, raster)
    return rivals, scores, cells.tally(points, tight > 0) > 0, cells.tally(found.target, tight > 0) > 0


def likeness(store: KeyframeStore, queries: np.ndarray, candidates: np.ndarray) -> Tensor:  # slots [B] and [B] -> [B]
    """How alike two keyframes look, by their larger blobs alone; cheap enough to ask of every anchor."""
    descriptors = store.features.descriptors
    large = descriptors[:, descriptors.shape[1] // 2 :]
    first, second = upload(queries, store.device), upload(candidates, store.device)

    def work(part: slice) -> tuple[Tensor]:
        best = (large[first[part]] @ large[second[part]].mT).amax(-1)
        return ((best - 0.75).clamp(min=0).square().sum(-1),)

    return store.batcher.run(work, len(queries), 16 * large.shape[1] ** 2)[0]
