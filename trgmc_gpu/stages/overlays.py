"""Finding scoreboards, logos and letterbox bars, which vote for a camera that never moves.

An *overlay* is a region whose edges keep their place and direction while one motion explains the rest of the frame.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from ..camera import PINHOLE
from ..congealing.consensus import motion_hypotheses
from ..features.correlation import warp_level
from ..features.filters import blur, dilate
from ..features.keypoints import Keypoints, mutual_matches
from ..features.window import Window
from ..geometry import invert
from ..kernels.reference.assessing import spread
from ..kernels.reference.images import gradients, square_sums
from ..keyframes.map import KeyframeMap
from ..registration.from_scratch import MATCHES
from ..runtime.devices import download, upload
from ..runtime.indexing import ranks_within, run_ends, run_starts
from ..runtime.timing import stage

_EDGE = 4.0  # grey levels across two pixels of level 1; a weaker gradient has no reliable direction
_STEADY = 0.8  # the length of an edge's mean direction; graphics that are half transparent reach it
_ENOUGH_VIEWS = 5.0  # with fewer, the edges of a busy scene line up by chance, so they must agree more closely
_MIN_SLACK = 0.06  # of the full tolerance, after a single view: what compression alone costs
_MEMORY = 200.0  # frames over which old views fade, since graphics come and go
# Shares of the frame:
_MIN_NEW_AREA = 0.004  # less is not worth a test
_LARGE_AREA = 0.2  # hiding this much takes two pairs of keyframes that agree
_MAX_AREA = 0.7  # more than this is the scene of a still camera
# Differences between two keyframes' edges, from 0 (the same) to 1 (unrelated):
_MIN_CHANGE = 0.05  # less is noise, and shows no motion
_SAME_VIEW, _CHANGED_BETWEEN = 0.15, 0.6  # the same again after so much change: a still camera, and something passed
_PAIRS_TESTED = 3  # of a clip's keyframes, those that changed most
_MIN_SHOWN = 0.5  # of the steady edges, in a tested view; unrelated edges give 0, and the same ones 1
# The test that the rest of the frame moves:
_SCALES = 2  # of blobs; neighbouring keyframes differ little in zoom
_MIN_MOTION = 1.5  # pixels of level 1; less is within the matches' error
_MIN_MOVING_MATCHES = 10  # fewer agree by chance
_MIN_SPREAD = 0.3  # of the area outside the steady regions; one figure covers less
_MIN_DIFFERENCE, _MAX_DIFFERENCE = 2.0, 15.0  # grey levels; less is no change, and all larger ones count alike
_MIN_CHANGED = 0.22  # of the rest of the frame; a nodding head changes less
_MAX_UNEXPLAINED = 0.7  # of the change, once the motion is taken out


class _Views(NamedTuple):
    """K new keyframes, and after them the last earlier one of each of the C clips."""

    images: Tensor  # [K + C, h, w] level 1
    edges: Tensor  # [K + C, D] their flattened edge directions
    clip: np.ndarray  # [K]
    before: np.ndarray  # [K] the view before each


class OverlayFinder:
    """Learns the overlays of each of several clips, from their keyframes."""

    def __init__(self, keymap: KeyframeMap, clips: int) -> None:
        self._keymap, self._clips = keymap, clips
        height, width, device = keymap.raster.height, keymap.raster.width, keymap.device
        self._direction_sums = torch.zeros(clips, 2, height // 2 - 2, width // 2 - 2, device=device)
        self._view_counts = torch.zeros(clips, 1, 1, 1, device=device)
        self._regions = torch.zeros(clips, 1, height // 4, width // 4, device=device)  # 1 on confirmed overlays
        self._last_image = torch.zeros(clips, height // 2, width // 2, device=device)
        self._last_frame = np.zeros(clips, np.int64)
        self._clear: Tensor | None = None

    def masked(self, window: Window) -> Window:
        """The window with the overlays that are known so far."""
        return window.under(self._clear)

    @stage("overlays")
    def learn(self, window: Window, positions: np.ndarray) -> Window:
        """Learn from these frames, and give the window `masked`."""
        device = self._keymap.device
        views = self._views(window.under(None), positions)  # a masked overlay would seem to have gone
        count = len(positions)
        differences = _edge_differences(views.edges)
        change = differences[:count].gather(1, upload(views.before[:, None], device))[:, 0]
        self._accumulate(views, change, window.frame[positions])

        steady = _steady_regions(self._direction_sums, self._view_counts)
        self._regions = self._regions * steady
        areas = steady.mean((1, 2, 3)), (steady - self._regions).mean((1, 2, 3)), self._regions.amax((1, 2, 3))
        area, new_area, any_known, change, differences = download(*areas, change, differences[:count, :count])
        suspected = ((new_area > _MIN_NEW_AREA) & (area < _MAX_AREA)).numpy()
        tested = _pairs_to_test(views.clip, suspected, change.numpy(), differences.numpy())
        confirmed = self._confirm(views, tested, steady, is_large=area.numpy() > _LARGE_AREA)

        self._clear = None
        if confirmed.any() or any_known.any():
            self._clear = interpolate(1 - self._regions, scale_factor=4.0)[:, 0].to(torch.uint8)
        return self.masked(window)

    def _views(self, window: Window, positions: np.ndarray) -> _Views:
        store, clip, count = self._keymap.store, window.clip[positions], len(positions)
        images = self._last_image.new_empty(count + self._clips, *self._last_image.shape[1:])
        edges = images.new_empty(count + self._clips, self._direction_sums[0].numel())

        def fill(part: slice, level: Tensor) -> None:
            images[part] = level
            edges[part] = _edge_directions(level).flatten(1)

        store.batcher.run(lambda part: fill(part, window.pyramid(positions[part], 1)[1]), count, 3 * store.frame_bytes)
        fill(slice(count, None), self._last_image)
        is_first = run_starts(clip)
        in_this_window = np.arange(count) - ~is_first  # a clip's first frame is compared with itself
        before = np.where(is_first & (window.frame[positions] > 0), count + clip, in_this_window)
        return _Views(images, edges, clip, before)

    def _accumulate(self, views: _Views, change: Tensor, frames: np.ndarray) -> None:  # [K] each
        """A pair of views counts as far as they differ, so a still camera teaches nothing."""
        device, last = self._keymap.device, np.flatnonzero(run_ends(views.clip))
        clips = views.clip[last]
        elapsed = np.zeros(self._clips)
        elapsed[clips] = frames[last] - self._last_frame[clips]
        self._last_frame[clips] = frames[last]
        self._last_image[upload(clips, device)] = views.images[upload(last, device)]

        fading = upload(np.exp(-elapsed / _MEMORY), device, torch.float32).view(-1, 1, 1, 1)
        pair_weights = upload(views.clip == np.arange(self._clips)[:, None], device) * change
        one_hot = np.eye(len(views.edges), dtype=np.float32)
        both_ends = upload((one_hot[: len(frames)] + one_hot[views.before]) / 2, device)
        added = (pair_weights @ both_ends @ views.edges).view(self._direction_sums.shape)
        self._direction_sums = self._direction_sums * fading + added
        self._view_counts = self._view_counts * fading + pair_weights.sum(1).view(-1, 1, 1, 1)

    def _confirm(self, views: _Views, tested: np.ndarray, steady: Tensor, *, is_large: np.ndarray) -> np.ndarray:
        """Take the steady regions for overlays in the clips `[C]` where the tested views show the rest moving."""
        if not len(tested):
            return np.zeros(self._clips, bool)
        device, clip = self._keymap.device, views.clip[tested]
        ends, clips = upload(np.r_[views.before[tested], tested], device), upload(np.tile(clip, 2), device)
        mean_directions = self._direction_sums / self._view_counts.clamp(min=1e-3)
        rest = views.images[ends].masked_fill(interpolate(steady, scale_factor=2.0)[clips, 0] > 0, torch.nan)
        moves = (_both_show(views.edges[ends], mean_directions[clips]) & _has_changed(*rest.chunk(2))).cpu().numpy()
        if moves.any():  # the dear test comes last
            moves &= _rest_moves(self._keymap, rest, steady[clips])
        asked = np.bincount(clip, minlength=self._clips)
        agreed = np.bincount(clip[moves], minlength=self._clips)
        confirmed = agreed >= np.where(is_large, asked.clip(1, 2), 1)
        self._regions = torch.where(upload(confirmed, device).view(-1, 1, 1, 1), steady, self._regions)
        return confirmed


def _edge_directions(images: Tensor) -> Tensor:  # [B, h, w] -> [B, 2, h - 2, w - 2]; short where flat
    dx, dy = gradients(images)
    scale = (dx * dx).addcmul_(dy, dy).add_(_EDGE**2).rsqrt_()
    return torch.stack([dx.mul_(scale), dy.mul_(scale)], 1).nan_to_num_(0.0)


def _edge_differences(edges: Tensor) -> Tensor:  # [N, D] -> [N, N]
    products = edges @ edges.T
    energies = products.diagonal()[:, None] + products.diagonal()
    return (energies - 2 * products) / energies.clamp(min=1)


def _steady_regions(sums: Tensor, counts: Tensor) -> Tensor:  # [C, 2, h - 2, w - 2] -> [C, 1, h / 2, w / 2], 0 or 1
    """Blocks around the edges that kept their place and direction, without lone specks."""
    needed = 1 - (1 - _STEADY) * ((counts - 1) / _ENOUGH_VIEWS).clamp(_MIN_SLACK, 1)
    is_steady = sums.square().sum(1) > (needed * counts.clamp(min=1e-3))[:, 0].square()
    blocks = square_sums(pad(is_steady.float(), (1, 1, 1, 1)))[:, None]
    return dilate(((blocks > 0) & (blur(blocks, 1) > 0.5)).float(), 1)


def _pairs_to_test(
    clip: np.ndarray,  # [K]
    suspected: np.ndarray,  # [C] bool
    change: np.ndarray,  # [K] from the view before
    differences: np.ndarray,  # [K, K]
) -> np.ndarray:
    so_far = np.cumsum(change)
    returns = (differences < _SAME_VIEW) & (so_far - so_far[:, None] > _CHANGED_BETWEEN) & (clip == clip[:, None])
    useful = suspected[clip] & (change > _MIN_CHANGE) & ~np.isin(clip, clip[returns.any(1)])
    most_changed = np.lexsort((-change, clip))
    return most_changed[useful[most_changed] & (ranks_within(clip) < _PAIRS_TESTED)]


def _both_show(edges: Tensor, mean_directions: Tensor) -> Tensor:  # [2 * B, D], [2 * B, 2, h, w] -> [B] bool
    """Whether each pair has the steady edges at all. They may be the scene of a long, still shot before it."""
    steady = (mean_directions * (mean_directions.square().sum(1, True) > _STEADY**2)).flatten(1)
    shows = (edges * steady).sum(1) > _MIN_SHOWN * steady.square().sum(1)
    return shows.view(2, -1).all(0)


def _has_changed(before: Tensor, after: Tensor) -> Tensor:  # [B, h, w] each -> [B] bool
    differences = (after - before).abs()
    return (differences > _MIN_DIFFERENCE).sum((1, 2)) > _MIN_CHANGED * differences.isfinite().sum((1, 2))


def _rest_moves(keymap: KeyframeMap, rest: Tensor, steady: Tensor) -> np.ndarray:  # [2 * B, ...] each -> [B] bool
    """Whether one motion, and not stillness, holds outside the steady regions. The pairs' earlier views come first."""
    raster, camera = keymap.raster, PINHOLE
    points, descriptors = keymap.store.find_keypoints(rest, _SCALES)
    earlier, later = map(Keypoints, points.chunk(2), descriptors.chunk(2))
    source, target, mask = matches = mutual_matches(earlier, later, MATCHES)
    motions = motion_hypotheses(matches, camera, model="homography", count=2)

    errors = (camera.transfer(motions, source[:, None]) - target[:, None]).norm(dim=-1)
    has_moved = (source - target).norm(dim=-1) > _MIN_MOTION * raster.pitch(1)
    moving = ((mask & has_moved)[:, None] & (errors < raster.pitch(1))).float()
    covered = spread(torch.cat([source, target], 1)[:, None], moving.repeat(1, 1, 2))
    rest_area = (1 - steady[: len(source)].mean((2, 3))) * (4 * raster.extent[0] * raster.extent[1])
    is_wide = (covered > _MIN_SPREAD * rest_area) & (moving.sum(-1) >= _MIN_MOVING_MATCHES)

    # A head that nods, or a line that sweeps, moves widely too; only the camera moves all that is between.
    before, after = rest[:, None].chunk(2)
    warped = warp_level(after.expand(-1, 2, -1, -1).flatten(0, 1), invert(motions).flatten(0, 1), raster, camera)
    warped = warped.unflatten(0, (-1, 2))
    unknown = 0 * (warped + after)  # NaN where either comparison is impossible
    with_motion = (warped - before + unknown).abs().clamp(max=_MAX_DIFFERENCE)
    without_motion = (after - before + unknown).abs().clamp(max=_MAX_DIFFERENCE)
    explains = with_motion.nanmean((2, 3)) < _MAX_UNEXPLAINED * without_motion.nanmean((2, 3))
    return (is_wide & explains).any(1).cpu().numpy()
