"""What an alignment knows beyond its plain homographies, once a lens was found."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .camera import Camera
from .lens import Lens


@dataclass(frozen=True, eq=False)
class Optics:
    """For T frames, in the source's pixels. A shot has one lens; where it has none, ideal points are the recorded."""

    lenses: Tensor  # [T, 6] float64: k1, k2, the centre and the unit; zeros where there is none
    poses: Tensor  # [T, 3, 3] float64, from a frame's ideal points to those of its segment's first frame
    steps: Tensor  # [T, 3, 3] float64, from the ideal points of the frame before

    @classmethod
    def of(cls, cameras: Sequence[Camera], poses: Tensor, steps: Tensor) -> Optics:
        rows = [(c.k1, c.k2, *c.centre, *c.unit) if isinstance(c, Lens) else (0.0,) * 6 for c in cameras]
        return cls(torch.tensor(rows, dtype=torch.float64, device="cpu"), poses, steps)
