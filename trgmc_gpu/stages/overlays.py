"""Finding scoreboards, logos and letterbox bars, which vote for a camera that never moves.

An *overlay* is a region whose edges keep their place and direction while the steps say that the background moves.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from ..features.filters import blur, dilate, edge_directions
from ..features.raster import Raster
from ..features.window import Window
from ..geometry import IDENTITY, landings
from ..kernels.reference.images import square_sums
from ..runtime.devices import upload
from ..runtime.timing import stage

_STEADY = 0.8  # the length of an edge's mean direction; graphics that are half transparent reach it
_ENOUGH_VIEWS = 5.0  # with fewer, the edges of a busy scene line up by chance, so they must agree more closely
_MIN_SLACK = 0.06  # of the full tolerance, after a single view: what compression alone costs
_MEMORY = 200.0  # frames over which old views fade, since graphics come and go
_MOVED = 4.0  # pixels from which a view starts to count as another; at twice that it counts in full
_MAX_AREA = 0.5  # of the frame; if more stands still, it is the scene, and the steps have followed something else


class OverlayFinder:
    """Of one clip."""

    def __init__(self, raster: Raster, device: torch.device) -> None:
        self._raster = raster
        self._sums = torch.zeros(2, raster.height // 2 - 2, raster.width // 2 - 2, device=device)  # of directions
        self._views = 0.0
        self._last: Tensor | None = None  # the directions in the last sample
        self._last_frame = 0
        self._steps: list[np.ndarray] = []  # since then
        self.clear = torch.ones(raster.height, raster.width, dtype=torch.uint8, device=device)  # 0 under overlays

    def follow(self, steps: np.ndarray) -> None:  # [T, 3, 3]
        if len(steps):  # a clip in a batch may have ended
            self._steps.append(steps)

    @stage("overlays")
    def learn(self, window: Window, samples: np.ndarray, rows: np.ndarray) -> bool:
        """From the frames at K positions, which are these `rows` of the steps so far. False if they teach nothing."""
        probes, steps = self._raster.probes(2), np.concatenate(self._steps)
        self._steps = [steps[len(steps) + rows[-1] + 1 :]]
        moved = np.cumsum(landings(steps, probes) - landings(IDENTITY, probes), 0)[rows]
        novelty = (np.abs(np.diff(moved, axis=0, prepend=0)).min(1) * self._raster.unit / _MOVED - 1).clip(0, 1)
        directions = edge_directions(window.under(None).pyramid(samples, 1)[1])
        before = directions[0] if self._last is None else self._last
        fading = np.exp((self._last_frame - window.frame[samples[-1]]) / _MEMORY)
        self._last, self._last_frame = directions[-1].clone(), window.frame[samples[-1]]
        if not novelty.any():
            return False
        weights = upload((novelty + np.r_[novelty[1:], 0]) / 2, directions.device, torch.float32)
        self._sums = self._sums * fading + before * (novelty[0] / 2) + torch.tensordot(weights, directions, 1)
        self._views = self._views * fading + novelty.sum()
        steady = _steady_regions(self._sums, self._views)
        steady = steady * (steady.mean() < _MAX_AREA)
        self.clear = interpolate(1 - steady[None, None], scale_factor=4.0)[0, 0].to(torch.uint8)
        return True


def _steady_regions(sums: Tensor, views: float) -> Tensor:  # [2, h - 2, w - 2] -> [h / 2, w / 2], 0 or 1
    """Blocks around the edges that kept their place and direction, without lone specks."""
    needed = 1 - (1 - _STEADY) * np.clip((views - 1) / _ENOUGH_VIEWS, _MIN_SLACK, 1)
    is_steady = sums.square().sum(0) > (needed * views) ** 2
    blocks = square_sums(pad(is_steady.float(), (1, 1, 1, 1)))
    return dilate(((blocks > 0) & (blur(blocks, 1) > 0.5)).float(), 1)
