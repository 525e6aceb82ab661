"""What an alignment knows beyond its plain homographies, once a lens or a rolling shutter was found."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from . import identities
from .camera import PINHOLE, Camera, Rows
from .lens import Lens
from .shutter import NEIGHBOURS, RollingShutter

_Value = TypeVar("_Value")


@dataclass(frozen=True, eq=False)
class Optics:
    """For T frames, in the source's pixels. A shot has one camera; for a pinhole, ideal points are the recorded."""

    lenses: Tensor  # [T, 6] float64: k1, k2, the centre and the unit; zeros where there is none
    poses: Tensor  # [T, 3, 3] float64, from a frame's ideal points to those of its segment's first frame
    steps: Tensor  # [T, 3, 3] float64, from the ideal points of the frame before
    # Both None where no shot has a rolling shutter. See `RollingShutter`.
    shutters: Tensor | None = None  # [T, 4] float64: the readout and the scan; zeros where there is none
    neighbours: Tensor | None = None  # [T, 4, 3, 3] float64

    @classmethod
    def of(cls, lenses: Sequence[Camera], poses: Tensor, steps: Tensor) -> Optics:
        rows = [(c.k1, c.k2, *c.centre, *c.unit) if isinstance(c, Lens) else (0.0,) * 6 for c in lenses]
        return cls(torch.tensor(rows, dtype=torch.float64, device="cpu").view(-1, 6), poses, steps)

    @classmethod
    def of_shot(cls, shutter: RollingShutter, poses: Tensor, steps: Tensor) -> Optics:
        numbers = poses.new_tensor([shutter.readout, *shutter.scan]).expand(len(poses), -1)
        global_shutter = cls.of([shutter.lens] * len(poses), poses, steps)
        return replace(global_shutter, shutters=numbers, neighbours=shutter.neighbours)

    def put(self, rows: np.ndarray, shot: Optics) -> Optics:
        """With these rows replaced by a `shot` that has a shutter."""
        whole, count = self, len(self.poses)
        if self.shutters is None:
            still = identities(count, len(NEIGHBOURS))
            whole = replace(self, shutters=self.poses.new_zeros(count, 4), neighbours=still)
        pairs = zip(vars(whole).values(), vars(shot).values(), strict=True)
        return Optics(*(old.index_copy(0, torch.from_numpy(rows), new) for old, new in pairs))

    def at(self, rows: Rows) -> Optics:
        """Its steps still lead from the frames that came before in the whole."""
        return replace(self, **{name: values[rows] for name, values in vars(self).items() if values is not None})

    @property
    def is_needed(self) -> bool:
        return bool(self.lenses.any() or (self.shutters is not None and self.shutters.any()))

    def wrong_shapes(self, count: int) -> list[tuple[int, ...]]:
        """Those that do not suit `count` frames."""
        wanted = (count, 6), (count, 3, 3), (count, 3, 3), (count, 4), (count, len(NEIGHBOURS), 3, 3)
        pairs = zip(vars(self).values(), wanted, strict=True)
        return [tuple(values.shape) for values, shape in pairs if values is not None and values.shape != shape]

    def lens(self, row: int) -> Camera:
        k1, k2, centre_x, centre_y, unit_x, unit_y = self.lenses[row].tolist()
        return Lens(k1, k2, (centre_x, centre_y), (unit_x, unit_y)) if unit_x else PINHOLE

    def readout(self, row: int) -> float:
        return 0.0 if self.shutters is None else float(self.shutters[row, 0])

    def camera(self, rows: np.ndarray) -> Camera:  # of one shot, or of any that `alike` puts together
        if self.shutters is None or self.neighbours is None or not self.readout(rows[0]):
            return self.lens(rows[0])
        readout, by_x, by_y, offset = self.shutters[rows[0]].tolist()
        return RollingShutter(self.lens(rows[0]), readout, (by_x, by_y, offset), self.neighbours[rows])

    def alike(self, rows: np.ndarray) -> list[np.ndarray]:  # [B] -> masks [B]
        """Groups of these rows that have the same lens and the same readout."""
        numbers = torch.cat([values[rows] for values in (self.lenses, self.shutters) if values is not None], 1)
        distinct, group = np.unique(numbers.numpy(), axis=0, return_inverse=True)
        return [group.ravel() == number for number in range(len(distinct))]


def equal_runs(values: Sequence[_Value]) -> Iterator[tuple[_Value, slice]]:
    """Runs of frames that share a camera, and so can be worked on together."""
    start = 0
    for value, run in groupby(values):
        stop = start + len(list(run))
        yield value, slice(start, stop)
        start = stop
