"""Finding scoreboards, logos and letterbox bars, which vote for a camera that never moves."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from ..congealing.consensus import rival_motions
from ..congealing.layers import spread
from ..devices import download, upload
from ..features.correlation import warp_level
from ..features.filters import blur, dilate
from ..features.keypoints import Keypoints, mutual_matches
from ..features.pyramid import Pyramid, build_pyramid, gradients, halve
from ..geometry import invert, project
from ..timing import stage
from .store import KeyframeStore
from .window import Window

_EDGE = 16.0  # on level 1: two grey levels a pixel
_STEADY = 0.8  # length of the mean edge direction
_ENOUGH_VIEWS = 5.0
_MEMORY = 200.0  # frames
_MAX_AREA = 0.7  # more than this is the scene of a still camera
_LARGE_AREA = 0.2
_MIN_NEW_AREA = 0.004
_WITNESSES = 3  # pairs of keyframes that are asked whether the rest of the frame moves
_MIN_CHANGE, _MAX_CHANGE = 8.0, 60.0  # on level 1
_MIN_CHANGED = 0.22  # of the rest of the frame
_EXPLAINED = 0.7  # what the motion leaves of the change, at most
_MIN_SPREAD = 0.3  # of the area outside the steady regions


def edge_directions(images: Tensor) -> Tensor:  # [B, h, w] on level 1 -> [B, 2, h - 2, w - 2]; short where flat
    dx, dy = gradients(images)
    scale = (dx * dx).addcmul_(dy, dy).add_(_EDGE**2).rsqrt_()
    return torch.stack([dx.mul_(scale), dy.mul_(scale)], 1).nan_to_num_(0.0)


def steady_regions(sums: Tensor, weights: Tensor) -> Tensor:  # [C, 2, h - 2, w - 2] -> [C, 1, h / 2, w / 2], 0 or 1
    """Blocks around the edges that kept their place and direction, without lone specks."""
    # Over a few views, edges of any busy scene line up by chance, so they must then agree closely.
    needed = 1 - (1 - _STEADY) * ((weights - 1) / _ENOUGH_VIEWS).clamp(0.06, 1)
    steady = pad((sums.square().sum(1) > (needed * weights.clamp(min=1e-3))[:, 0].square()).float(), (1, 1, 1, 1))
    blocks = halve(steady)[:, None]
    return dilate(((blocks > 0) & (blur(blocks, 1) > 0.5)).float(), 1)


class OverlayFinder:
    """Masks the edges that stay put while the rest of the frame moves, for each of several clips."""

    def __init__(self, store: KeyframeStore, clips: int) -> None:
        self._store = store
        height, width = store.raster.height, store.raster.width
        self._sums = torch.zeros(clips, 2, height // 2 - 2, width // 2 - 2, device=store.device)
        self._weights = torch.zeros(clips, 1, 1, 1, device=store.device)
        self._regions = torch.zeros(clips, 1, height // 4, width // 4, device=store.device)
        self._last = torch.zeros(clips, height // 2, width // 2, device=store.device)
        self._last_frame = np.zeros(clips, np.int64)
        self.overlays: Pyramid | None = None

    @stage("overlays")
    def update(self, window: Window, positions: np.ndarray) -> None:
        """Learn from these keyframes, and set `overlays`, here and on the window."""
        store, clip = self._store, window.clip[positions]
        images, flat = self._with_last(window, positions)
        starts, ends = np.r_[True, np.diff(clip) > 0], np.r_[np.diff(clip) > 0, True]
        order = np.arange(len(clip))
        before = np.where(starts & (window.frame[positions] > 0), len(clip) + clip, order - ~starts)
        products = flat @ flat.T
        energies = products.diagonal()[:, None] + products.diagonal()
        # A keyframe counts as far as it differs from the last, so a still camera teaches nothing.
        differences = (energies - 2 * products) / energies.clamp(min=1)
        change = differences[: len(clip)].gather(1, upload(before[:, None], store.device))[:, 0]

        elapsed = np.zeros(len(self._last_frame))
        elapsed[clip[ends]] = window.frame[positions[ends]] - self._last_frame[clip[ends]]
        self._last_frame[clip[ends]] = window.frame[positions[ends]]
        self._last[upload(clip[ends], store.device)] = images[upload(order[ends], store.device)]
        fading = upload(np.exp(-elapsed / _MEMORY), store.device, torch.float32).view(-1, 1, 1, 1)
        shares = upload(clip == np.arange(len(elapsed))[:, None], store.device) * change
        ends_of_pairs = upload(np.eye(len(flat), dtype=np.float32)[np.stack([order, before])].mean(0), store.device)
        self._sums = self._sums * fading + (shares @ ends_of_pairs @ flat).view(self._sums.shape)
        self._weights = self._weights * fading + shares.sum(1).view(-1, 1, 1, 1)

        steady = steady_regions(self._sums, self._weights)
        self._regions = self._regions * steady
        area, new_area, known, change, differences = download(
            steady.mean((1, 2, 3)), (steady - self._regions).mean((1, 2, 3)), self._regions.amax((1, 2, 3)), change,
            differences[: len(clip), : len(clip)],
        )  # fmt: skip
        doubtful = ((new_area > _MIN_NEW_AREA) & (area < _MAX_AREA)).numpy()[clip] & (change.numpy() > 0.05)
        # If the picture changes and then is just as it was, the camera stood still and something passed.
        changed = np.cumsum(change.numpy())
        returns = (differences.numpy() < 0.15) & (changed - changed[:, None] > 0.6) & (clip == clip[:, None])
        doubtful &= ~np.isin(clip, clip[returns.any(1)])
        ranked = np.lexsort((-change.numpy(), clip))
        witnesses = ranked[doubtful[ranked] & (order - np.searchsorted(clip, clip) < _WITNESSES)]
        confirmed = np.zeros(len(elapsed), bool)
        if len(witnesses):
            pairs = images[upload(np.r_[before[witnesses], witnesses], store.device)]
            moves = self._rest_moves(pairs, steady[upload(np.tile(clip[witnesses], 2), store.device)])
            # The more it would hide, the more it takes to believe.
            asked, agreed = (np.bincount(clip[rows], minlength=len(elapsed)) for rows in (witnesses, witnesses[moves]))
            confirmed = agreed >= np.where(area.numpy() > _LARGE_AREA, asked.clip(1, 2), 1)
            self._regions = torch.where(upload(confirmed, store.device).view(-1, 1, 1, 1), steady, self._regions)
        found = confirmed.any() or known.any()
        self.overlays = build_pyramid(_as_nan(self._regions, 4), store.raster.top_level) if found else None
        window.overlays = self.overlays

    def _with_last(self, window: Window, positions: np.ndarray) -> tuple[Tensor, Tensor]:  # [K + C, h, w], [K + C, D]
        """Level 1 and its edge directions for these keyframes, and then for each clip's last one before them."""
        count, total = len(positions), len(positions) + len(self._last)
        images, flat = (
            self._last.new_empty(total, *self._last.shape[1:]),
            self._sums.new_empty(total, self._sums[0].numel()),
        )

        def fill(part: slice, level: Tensor) -> tuple[()]:
            images[part], flat[part] = level, edge_directions(level).flatten(1)
            return ()

        self._store.batcher.run(
            lambda part: fill(part, window.pyramid(positions[part], 1)[1]), count, 3 * self._store.frame_bytes
        )
        fill(slice(count, total), self._last)
        return images, flat

    def _rest_moves(self, images: Tensor, steady: Tensor) -> np.ndarray:  # both halves of pairs, [2 * B, ...] -> [B]
        """Whether one motion, and not stillness, holds across the frame outside the steady regions."""
        raster = self._store.raster
        half = (images + _as_nan(steady, 2))[:, None]
        pyramid = build_pyramid(interpolate(half / 4, scale_factor=2.0, mode="bilinear")[:, 0], raster.top_level)
        points, descriptors = (field.chunk(2) for field in self._store.find_keypoints(pyramid))
        earlier, later = map(Keypoints, points, descriptors)
        source, target, mask = mutual_matches(earlier, later, 160)
        motions = rival_motions(source, target, mask, model="homography", rivals=2)
        agree = mask[:, None] & ((project(motions, source[:, None]) - target[:, None]).norm(dim=-1) < raster.pitch(1))
        moving = (agree & ((source - target).norm(dim=-1) > 1.5 * raster.pitch(1))[:, None]).float()
        covered = spread(torch.cat([source, target], 1)[:, None], moving.repeat(1, 1, 2))
        rest = (1 - steady[: len(source)].mean((2, 3))) * (4 * raster.extent[0] * raster.extent[1])
        wide = covered > _MIN_SPREAD * rest
        # A head that nods, or a line that sweeps, moves widely too; only the camera moves all that is between.
        before, after = half.chunk(2)
        carried = warp_level(after.expand(-1, 2, -1, -1).flatten(0, 1) + 1, invert(motions).flatten(0, 1), raster)
        carried = torch.where(carried > 0, carried - 1, torch.nan).unflatten(0, (-1, 2))
        moved, stayed = ((other - before).abs().clamp(max=_MAX_CHANGE) for other in (carried, after + 0 * carried))
        explains = (moved + 0 * stayed).nanmean((2, 3)) < _EXPLAINED * stayed.nanmean((2, 3))
        explains &= (stayed > _MIN_CHANGE).sum((2, 3)) > _MIN_CHANGED * stayed.isfinite().sum((2, 3))
        return (wide & explains & (moving.sum(-1) >= 10)).any(1).cpu().numpy()


def _as_nan(regions: Tensor, scale: int) -> Tensor:  # [C, 1, h, w] -> [C, scale * h, scale * w]
    return interpolate(torch.where(regions > 0, torch.nan, 0.0), scale_factor=float(scale))[:, 0]
