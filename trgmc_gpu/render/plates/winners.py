"""Blending the views that won. A *cell* is the square between four nodes, and is sampled only in their winners."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...geometry.camera import Maps
from ...runtime.batching import Batcher, in_halves
from ...runtime.devices import download, upload
from ...runtime.threads import side_by_side
from ..canvas import CanvasGeometry
from ..warping import cell_basis, resample
from .choosing import NODE, Choice

_MIN_SHARE = 0.02  # of a node; a winner with less is not worth sampling
_KNOTS = np.array([0, 0.5, 1])  # along a cell, where its map is computed; a parabola through them follows any lens
_BYTES_PER_PIXEL = 20  # of a cell's maps and weights


class Winners:
    """Every *pair* of a sample and a cell in which it is drawn, in the order of the samples."""

    def __init__(self, choice: Choice, canvas: CanvasGeometry, rows: np.ndarray, gains: Tensor) -> None:
        """`canvas` is the small one that was chosen on. Each sample is brightened by its entry of `gains` `[S]`."""
        winners, shares = (_at_corners(field[0].numpy()) for field in download(choice.winners, choice.shares))
        self._down, self._across = winners.shape[-2:]
        shares = shares * (shares > _MIN_SHARE)
        shares /= shares.sum(1, keepdims=True).clip(min=_MIN_SHARE)

        drawn = corner, _, row, column = np.nonzero(shares)
        cell_count = self._down * self._across
        pairs, pair = np.unique(winners[drawn] * cell_count + row * self._across + column, return_inverse=True)
        samples, cells = np.divmod(pairs, cell_count)
        weights = np.zeros((len(pairs), 4), np.float32)
        weights[pair, corner] = shares[drawn]
        self._counts = np.bincount(samples, minlength=len(rows))
        self._starts = self._counts.cumsum() - self._counts

        # The first cell lies half outside the canvas.
        y, x = (NODE * (places[:, None] - 0.5 + _KNOTS) for places in np.divmod(cells, self._across))
        knots = torch.stack(canvas.into_frames_at(rows[samples], x, y), 1).flatten(2)
        device = gains.device
        self._cells = upload(cells, device)  # [P]
        self._knots = upload(knots, device, torch.float32)  # [P, 2, 9]
        self._weights = upload(weights, device) * gains[upload(samples, device), None]  # [P, 4]

    def blend(self, images: Tensor, pitch: int, batcher: Batcher, black: int = 0) -> Tensor:
        """Samples `[S, C, h, w]`, less their `black`, on a canvas `[1, C, H, W]` with `pitch` pixels between nodes."""
        device, channels = images.device, images.shape[1]
        parabolas, ramps = (upload(cell_basis(knots, pitch), device, torch.float32) for knots in (_KNOTS, _KNOTS[::2]))

        def draw(samples: np.ndarray) -> tuple[Tensor, Tensor]:  # [n * m] cells, and [n * m, C, pitch * pitch]
            slots = np.arange(self._counts[samples].max())
            is_real = slots < self._counts[samples, None]
            pairs = upload(self._starts[samples, None] + slots * is_real, device)  # [n, m]
            weights = (self._weights[pairs] * upload(is_real, device)[..., None]) @ ramps
            maps = Maps(*(self._knots[pairs].transpose(1, 2) @ parabolas).unbind(1))
            frames = images.index_select(0, upload(samples, device)).float()
            colours = resample(frames, maps).sub_(black).mul_(weights[:, None])
            return self._cells[pairs].flatten(), colours.transpose(1, 2).flatten(0, 1)

        def draw_in_halves(samples: np.ndarray) -> list[tuple[Tensor, Tensor]]:
            return in_halves(lambda part: draw(samples[part]), len(samples))

        sums = torch.zeros(self._down * self._across, channels, pitch * pitch, device=device)
        cell_bytes = pitch * pitch * (_BYTES_PER_PIXEL + 8 * channels)
        batches = self._batches(batcher, 4 * math.prod(images.shape[1:]), cell_bytes)
        for parts in side_by_side(draw_in_halves, batches):
            for cells, colours in parts:
                sums.index_add_(0, cells, colours)

        whole = sums.view(self._down, self._across, channels, pitch, pitch).permute(2, 0, 3, 1, 4)
        half = pitch // 2
        return whole.reshape(1, channels, self._down * pitch, -1)[..., half:-half, half:-half]

    def _batches(self, batcher: Batcher, frame_bytes: int, cell_bytes: int) -> Iterator[np.ndarray]:
        """Samples with like numbers of cells go together, so that little is padding."""
        waiting = np.argsort(-self._counts, kind="stable")[: np.count_nonzero(self._counts)]
        while len(waiting):
            count = batcher.size(frame_bytes + cell_bytes * int(self._counts[waiting[0]]))
            yield waiting[:count]
            waiting = waiting[count:]


def _at_corners(nodes: np.ndarray) -> np.ndarray:  # [K, h, w] -> [4, K, h + 1, w + 1]
    padded = np.pad(nodes, ((0, 0), (1, 1), (1, 1)), "edge")
    return np.stack([padded[:, :-1, :-1], padded[:, :-1, 1:], padded[:, 1:, :-1], padded[:, 1:, 1:]])
