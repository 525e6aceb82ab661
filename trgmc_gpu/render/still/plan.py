"""How a batch of clips is to be warped."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

from torch import Tensor

from ...camera import Camera


class WarpPlan(NamedTuple):
    warps: Tensor  # [B, T, 3, 3] from each frame's pixels to the output's
    aligned: Tensor  # [B, T] bool
    references: Tensor  # [B] the index of each clip's reference frame
    cameras: list[Camera]  # each clip's, in its own pixels; none if the clips are empty

    def by_camera(self) -> Iterator[tuple[Camera, slice]]:
        """Runs of clips that share a camera, and so can be warped together."""
        start = 0
        for camera, run in groupby(self.cameras):
            stop = start + len(list(run))
            yield camera, slice(start, stop)
            start = stop
