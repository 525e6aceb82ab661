"""Finding dissolves. Every frame of one links to the next, but the view before it and the view after do not.

They are looked for where blocks go on growing brighter or darker from step to step, as with noise they do not.
"""

from dataclasses import dataclass

import numpy as np
import torch

from ... import kernels
from ...geometry import identities
from ...kernels import blur
from ...runtime.devices import joined, upload
from ...runtime.indexing import run_starts, runs
from ..congealing.fitting import LOOSE
from ..features import Window
from ..keyframes import MIN_TEXTURE, KeyframeMap
from ..registration import Prior, place
from .steps import BlockMotion, Steps

_REPEAT = 0.25  # of the change in the step before; with less, a frame is the last one, encoded again
_BLENDING = 0.1  # grey levels a frame; under a still camera, blocks seldom keep changing at this pace
_VIGNETTING = 3.0  # grey levels by which they may change while they cross the view
_ENOUGH = 0.5  # grey levels above that pace, in all, after which the view is compared with the one before
_UNRELATED = 0.06  # the share of links that agree by chance; under parallax or on water, more are left
_ALIKE = 0.25  # the correlation of two thumbnails, which blur and ripples leave alike, and a dissolve does not
_MIN_OVERLAP = 0.45  # of the view; with less, two views of one place may fail to link too


@dataclass
class _Blending:
    """How one clip's last steps ended."""

    relit: np.ndarray  # [1, N] grey levels by which each block changed
    change: float = 0.0
    total: float = 0.0  # a running sum of the pace above the usual, which stops at 0
    calm_frame: int = 0  # the last at which that was 0

    def follow(self, frames: np.ndarray, relit: np.ndarray, change: np.ndarray, usual: np.ndarray) -> np.ndarray:
        """Return the frame since which each of the next B steps has been blending, or its own if not enough."""
        is_new = change > _REPEAT * np.r_[self.change, change[:-1]]
        relit, excess = np.concatenate([self.relit, relit[is_new]]), np.zeros(len(frames))
        # Most blocks must do so, since something that passes changes those around it too.
        persistence = np.ma.masked_invalid(relit[1:] * relit[:-1])
        pace = np.sqrt(np.ma.median(persistence, 1).clip(0)) * np.sign(persistence).mean(1)
        excess[is_new] = pace.filled(0) - usual[is_new]
        total = self.total + np.cumsum(excess)
        total -= np.minimum.accumulate(total).clip(max=0)
        calm = np.maximum.accumulate(np.where(total > 0, self.calm_frame, frames))
        self.relit, self.change, self.total, self.calm_frame = relit[-1:], change[-1], total[-1], calm[-1]
        return np.where(total > _ENOUGH, calm, frames)


class FadeFinder:
    def __init__(self, keymap: KeyframeMap) -> None:
        self._keymap = keymap
        self._waiting: list[tuple] = []  # steps are looked at together, when there is a new keyframe
        self._clips: dict[int, _Blending] = {}
        self.is_blending = False  # at the last keyframe
        self._found = np.zeros((0, 4), np.int64)  # the clip, the first frame, the cut, and the first frame after

    def observe(self, window: Window, steps: Steps, motion: BlockMotion | None) -> None:
        if motion is not None:
            source, target, _, weight, _ = (field[:, 0, : motion.blocks.count] for field in motion.links)
            of_frames = window.clip, window.frame, ~run_starts(window.clip), steps.change, steps.homographies
            self._waiting.append(((motion.thumbnails, source, target, weight), [each[1:] for each in of_frames]))

    def split(self, window: Window, new: np.ndarray) -> None:
        """Start a component at each of the `new` keyframes that ends a dissolve."""
        if not self._waiting:
            return
        graph, (on_device, on_host), self._waiting = self._keymap.graph, zip(*self._waiting, strict=True), []
        clips, frames, has_step, change, steps = map(np.concatenate, zip(*on_host, strict=True))
        relit, usual = self._relit(*joined(list(on_device))), _BLENDING + _VIGNETTING * self._keymap.travel(steps)
        for rows in runs(clips):
            rows, own = rows[has_step[rows]], new[graph.clip[new] == clips[rows[0]]]
            if len(rows):
                blending = self._clips.setdefault(clips[rows[0]], _Blending(0 * relit[:1]))
                since = blending.follow(frames[rows], relit[rows], change[rows], usual[rows])
                self.is_blending = since[-1] < frames[rows[-1]]
                after_each = np.searchsorted(frames[rows], graph.frame[own], "right")
                since = np.where(since < frames[rows], since, frames[rows[-1]])
                self._split_clip(window, own, np.minimum.reduceat(since, np.r_[0, after_each[:-1]]))

    def blends(self, clip: int, frames: np.ndarray) -> tuple[np.ndarray, np.ndarray]:  # [T] -> [T] bool each
        """Tell which frames lie in a dissolve, and which of them start a shot."""
        _, starts, cuts, stops = self._found[self._found[:, 0] == clip].T
        is_cut = cuts.searchsorted(frames, "right") > cuts.searchsorted(frames)
        return starts.searchsorted(frames, "right") > stops.searchsorted(frames, "right"), is_cut

    def _relit(self, thumbnails: torch.Tensor, *blocks: torch.Tensor) -> np.ndarray:  # [B, 2, h, w] -> [B, N]
        """Return the grey levels by which each block changed beyond the exposure; NaN where it was not found."""
        raster, means, (*ends, weight) = self._keymap.raster, blur(thumbnails, 2), blocks
        unmoved, pitch = identities(len(weight), 1, like=weight), raster.pitch(raster.top_level)
        before, after = (kernels.sample(means[:, end], ends[end], unmoved, pitch)[:, 0] for end in (0, 1))
        change = torch.where(weight > 0, after - before, torch.nan)
        before = before + 0 * change
        before, change = before - before.nanmean(1, True), change - change.nanmean(1, True)
        gain = (change * before).nanmean(1, True) / before.square().nanmean(1, True).clamp(min=1)
        return (change - gain * before).cpu().numpy()

    def _split_clip(self, window: Window, new: np.ndarray, since: np.ndarray) -> None:  # [K] each
        keymap, graph = self._keymap, self._keymap.graph
        while (is_suspect := (since := np.maximum(since, graph.component[new])) < graph.frame[new]).any():
            new, since, stored = new[is_suspect], since[is_suspect], graph.stored(graph.clip[new[0]])
            earlier = stored[(np.searchsorted(graph.frame[stored], since - 1) - 1).clip(0)]
            is_other = self._are_unrelated(window, new, earlier)
            if not is_other.any():
                return
            first = is_other.argmax()
            start, stop = since[first] + 1, graph.frame[new[first]]
            cut = window.frame[-1] if window.is_live else stop - min(stop - start, keymap.config.keyframe_step) // 2
            self._found = np.r_[self._found, [[graph.clip[new[0]], start, cut, stop]]]
            stored = stored[(graph.frame[stored] > graph.frame[earlier[first]]) & (graph.frame[stored] < stop)]
            graph.is_blank[stored] = True  # they show both views, and would join them again
            graph.split(new[first])
            keymap.drop_edges_across_components()
            new, since = new[first + 1 :], since[first + 1 :]

    def _are_unrelated(self, window: Window, new: np.ndarray, earlier: np.ndarray) -> np.ndarray:  # [K] each
        """Tell whether keyframes that should show one place have nothing in common."""
        keymap, raster, features = self._keymap, self._keymap.raster, self._keymap.store.features
        motion, slots = keymap.graph.relative(new, earlier)[:, None], keymap.slots(earlier)
        points, pitch = features.points[slots], raster.pitch(raster.top_level)
        before = kernels.sample(features.thumbnail[slots], points, identities(len(new), 1, like=points), pitch)
        seen = features.thumbnail[keymap.slots(new)]
        after = kernels.sample(seen, points, upload(motion, keymap.device, torch.float32), pitch)
        energies = (before + 0 * after).square().nanmean(2) * after.square().nanmean(2)
        correlation = (before * after).nanmean(2) / (energies).sqrt()
        is_other = (correlation[:, 0] < _ALIKE).cpu().numpy() & (keymap.overlap(new, earlier) > _MIN_OVERLAP)
        is_other &= np.minimum(keymap.graph.texture[new], keymap.graph.texture[earlier]) >= 2 * MIN_TEXTURE
        is_other &= keymap.graph.error[earlier] < LOOSE * raster.pitch(0)  # water is soon unlike itself too
        if is_other.any():  # patches still find the background around something large
            prior = Prior(motion, np.full(len(new), np.inf))
            is_other &= (
                place(keymap, window, keymap.positions(window, new), earlier[:, None], prior).fit.inlier_ratio
                < _UNRELATED
            )
        return is_other
