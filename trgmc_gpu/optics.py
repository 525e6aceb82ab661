"""What an alignment knows beyond its plain homographies, once a lens was found."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TypeVar

import torch
from torch import Tensor

from .camera import PINHOLE, Camera
from .lens import Lens

_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False)
class Optics:
    """For T frames, in the source's pixels. A shot has one lens; where it has none, ideal points are the recorded."""

    lenses: Tensor  # [T, 6] float64: k1, k2, the centre and the unit; zeros where there is none
    poses: Tensor  # [T, 3, 3] float64, from a frame's ideal points to those of its segment's first frame
    steps: Tensor  # [T, 3, 3] float64, from the ideal points of the frame before

    @classmethod
    def of(cls, cameras: Sequence[Camera], poses: Tensor, steps: Tensor) -> Optics:
        rows = [(c.k1, c.k2, *c.centre, *c.unit) if isinstance(c, Lens) else (0.0,) * 6 for c in cameras]
        return cls(torch.tensor(rows, dtype=torch.float64, device="cpu").view(-1, 6), poses, steps)

    def camera(self, row: int) -> Camera:
        k1, k2, centre_x, centre_y, unit_x, unit_y = self.lenses[row].tolist()
        return Lens(k1, k2, (centre_x, centre_y), (unit_x, unit_y)) if unit_x else PINHOLE


def equal_runs(values: Sequence[_Value]) -> Iterator[tuple[_Value, slice]]:
    """Runs of frames that share a camera, and so can be worked on together."""
    start = 0
    for value, run in groupby(values):
        stop = start + len(list(run))
        yield value, slice(start, stop)
        start = stop
