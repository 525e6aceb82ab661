"""Finding scoreboards, logos and letterbox bars, which vote for a camera that never moves.

An *overlay* is a region whose edges keep their place and direction while the steps say that the background moves.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from ...geometry import IDENTITY, landings
from ...kernels import blur, dilate, edge_vectors, square_sums
from ...runtime.devices import upload
from ...runtime.indexing import run_ends, run_starts
from ..features import Raster, Window

_STEADY = 0.8  # the length of an edge's mean direction; graphics that are half transparent reach it
_ENOUGH_VIEWS = 5.0  # with fewer, the edges of a busy scene line up by chance, so they must agree more closely
_MIN_SLACK = 0.06  # of the full tolerance, after a single view: what compression alone costs
_MEMORY = 200.0  # frames over which old views fade, since graphics come and go
_MOVED = 4.0  # pixels from which a view starts to count as another; at twice that it counts in full
_MAX_AREA = 0.5  # of the frame; if more stands still, it is the scene, and the steps have followed something else
_NO_FRAME = -1


class OverlayFinder:
    """Learns the overlays of C clips side by side."""

    def __init__(self, raster: Raster, clips: int, device: torch.device) -> None:
        self._raster = raster
        shape = clips, 2, raster.height // 2 - 2, raster.width // 2 - 2
        self._sums = torch.zeros(shape, device=device)  # of directions
        self._last = torch.zeros(shape, device=device)  # the directions in each clip's last sample
        self._last_frame = np.full(clips, _NO_FRAME)
        self._moved = np.zeros((clips, len(raster.probes(2))), complex)  # units, at each probe, since that sample
        self._views = np.zeros(clips)
        self.clear: Tensor | None = None  # [C, h, w] uint8, 0 under overlays; None while there are none

    def learn(self, window: Window, steps: np.ndarray, samples: np.ndarray) -> bool:  # [T, 3, 3] and K positions
        """Follow the steps, and look at the sampled frames. Returns whether `clear` may have changed."""
        probes = self._raster.probes(2)
        moves = landings(steps, probes) - landings(IDENTITY, probes)
        if not len(samples):
            np.add.at(self._moved, window.clip, moves)
            return False
        # Each move counts towards the next sample of its clip, which may lie in a later window.
        following = samples.searchsorted(np.arange(len(window)))
        is_sampled = np.r_[window.clip[samples], -1][following] == window.clip
        moved = np.zeros((len(samples), len(probes)), complex)
        np.add.at(moved, following[is_sampled], moves[is_sampled])
        clips, firsts = np.unique(window.clip[samples], return_index=True)
        moved[firsts] += self._moved[clips]
        self._moved[clips] = 0
        np.add.at(self._moved, window.clip[~is_sampled], moves[~is_sampled])
        novelty = (np.abs(moved).min(1) * self._raster.unit / _MOVED - 1).clip(0, 1)
        return self._look(window, samples, novelty)

    def _look(self, window: Window, samples: np.ndarray, novelty: np.ndarray) -> bool:  # [K] each
        """Add the samples' edge directions. Each one's `novelty` is shared with the sample before."""
        device, clip = self._sums.device, window.clip[samples]
        directions = edge_vectors(window.under(None).pyramid(samples, 1)[1])
        is_first, is_last = run_starts(clip), run_ends(clip)
        has_last = self._last_frame[clip] != _NO_FRAME
        weights = novelty / 2 + np.r_[novelty[1:], 0] / 2 * ~is_last + novelty / 2 * (is_first & ~has_last)
        belongs = clip == np.arange(len(self._views))[:, None]  # [C, K]
        views = belongs @ novelty
        elapsed = belongs @ (is_last * (window.frame[samples] - self._last_frame[clip].clip(0)))
        fading = np.where(views > 0, np.exp(-elapsed / _MEMORY), 1)
        if novelty.any():
            factors = np.stack([fading, belongs @ (novelty / 2 * is_first)])[..., None, None, None]
            of_sums, of_last = upload(factors, device, torch.float32)
            added = upload(belongs * weights, device, torch.float32) @ directions.flatten(1)
            self._sums = added.view_as(self._sums).addcmul_(self._sums, of_sums).addcmul_(self._last, of_last)
            self._views = self._views * fading + views
        owners, lasts = upload(np.stack([clip[is_last], np.flatnonzero(is_last)]), device)
        self._last.index_copy_(0, owners, directions.index_select(0, lasts))
        self._last_frame[clip[is_last]] = window.frame[samples[is_last]]
        if not novelty.any():
            return False

        before, steady = self.clear, _steady_regions(self._sums, self._views)
        steady = steady * (steady.mean((1, 2), True) < _MAX_AREA)
        self.clear = interpolate(1 - steady[:, None], scale_factor=4.0)[:, 0].to(torch.uint8) if steady.any() else None
        return self.clear is not before


def _steady_regions(sums: Tensor, views: np.ndarray) -> Tensor:  # [C, 2, h - 2, w - 2] and [C] -> [C, h / 2, w / 2]
    """Mark the blocks around the edges that kept their place and direction, without lone specks."""
    needed = 1 - (1 - _STEADY) * np.clip((views - 1) / _ENOUGH_VIEWS, _MIN_SLACK, 1)
    is_steady = sums.square().sum(1) > upload(np.square(needed * views)[:, None, None], sums.device, torch.float32)
    blocks = square_sums(pad(is_steady.float(), (1, 1, 1, 1)))
    return dilate(((blocks > 0) & (blur(blocks, 1) > 0.5)).float(), 1)
