"""From a coarse lattice to a place for every pixel. On one CPU core, Kornia's `resize` takes 3 to 4 times as long."""

from __future__ import annotations

import math
from functools import lru_cache

import torch
from torch import Tensor

from ...camera import FAR_OUTSIDE, Size
from ...runtime.devices import upload

_BANDS = 64  # of rows, at most; as many as a lattice has cells, so that nothing of it is lost


def pixel_grid(lattice: Tensor, size: Size) -> Tensor:  # [B, 2, m, n] between the image's edges -> [B, 2, h, w]
    """Bilinear interpolation. Small products give the first row of each band, and one pass gives the rest."""
    width, height = size
    pitch = math.ceil(height / _BANDS)
    down = _tents(lattice.shape[2], height, pitch, math.ceil(height / pitch) + 1, lattice.device)
    across = _tents(lattice.shape[3], width, 1, width, lattice.device)
    firsts = (down @ lattice.clamp(-FAR_OUTSIDE, FAR_OUTSIDE) @ across.T)[:, :, :, None]
    fractions = torch.arange(pitch, device=lattice.device)[:, None] / pitch
    return torch.addcmul(firsts[:, :, :-1], firsts.diff(dim=2), fractions).flatten(2, 3)[:, :, :height]


@lru_cache(maxsize=16)
def _tents(points: int, side: int, pitch: int, count: int, device: torch.device) -> Tensor:  # [count, points]
    """The weights of a lattice's points at every `pitch`th pixel along a `side`. Past the end, they extrapolate."""
    places = (pitch * torch.arange(count, device="cpu") + 0.5) * ((points - 1) / side)
    cells = places.long().clamp(max=points - 2)
    each = torch.eye(points, device="cpu")
    return upload(torch.lerp(each[cells], each[cells + 1], (places - cells)[:, None]), device)
