"""How a batch of clips is to be warped."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...estimation.congealing.fitting import fit_probes, links_of
from ...estimation.features.raster import Raster
from ...geometry import identities, invert, project
from ...geometry.camera import PINHOLE, Camera, Maps, Size
from ...geometry.camera_poses import Poses
from ...geometry.optics import equal_runs


class Cameras(NamedTuple):
    """What a shot was filmed through, and what its output is seen through: its reference frame's camera, zoomed."""

    source: Camera = PINHOLE
    output: Camera = PINHOLE


class WarpPlan(NamedTuple):
    """Methods number the frames through the whole batch, from 0 to B * T."""

    warps: Tensor  # [B, T, 3, 3] from each frame's ideal pixels to the output's
    aligned: Tensor  # [B, T] bool
    references: Tensor  # [B] the index of each clip's reference frame
    cameras: list[Cameras]  # [B * T] in the clips' pixels
    ranks: np.ndarray  # [B * T] each frame's place in its shot

    def maps(self, frames: np.ndarray, size: Size, device: torch.device) -> Maps:
        parts = [source.warp_maps(output, size, device) for source, output, _ in self._runs(frames)]
        return parts[0] if len(parts) == 1 else Maps(*map(torch.cat, zip(*parts, strict=True)))

    def rays(self, size: Size, device: torch.device) -> Tensor:  # [B * T, 3, m, n]
        """What `kernels.warp` takes."""
        runs = list(self._runs(np.arange(len(self.ranks))))
        shape = max(source.camera.lattice(size[::-1]) for source, _, _ in runs)
        return torch.cat([source.warp_rays(output, size, shape, device) for source, output, _ in runs])

    def move(
        self,
        frames: np.ndarray,  # [N]
        points: Tensor,  # [N, M, 2]
        projection: Callable[[Tensor, Tensor], Tensor],
    ) -> Tensor:  # [N, M, 2] in the output
        return torch.cat(
            [
                output.camera.distort(projection(source.matrices, source.camera.undistort(points[run])))
                for source, output, run in self._runs(frames)
            ]
        )

    def plain_warps(self, size: Size) -> Tensor:  # [B, T, 3, 3]
        """The plain homographies that come closest, from each frame's pixels to the output's."""
        warps, raster = self.warps.flatten(0, 1).clone(), Raster(*size)
        to_unit, from_unit = raster.to_unit(), invert(raster.to_unit())
        is_bent = np.array([cameras != Cameras() for cameras in self.cameras], bool)
        bent = np.flatnonzero(is_bent & (warps != identities()).flatten(1).any(1).numpy())

        def move(probes: Tensor) -> Tensor:
            pixels = project(from_unit, probes).expand(len(bent), -1, -1)
            return project(to_unit, self.move(bent, pixels, project))[:, None]

        if len(bent):
            fitted = fit_probes(links_of(move, raster), (to_unit @ warps[bent] @ from_unit)[:, None], PINHOLE)
            warps[bent] = from_unit @ fitted[:, 0] @ to_unit
        return warps.view_as(self.warps)

    def _runs(self, frames: np.ndarray) -> Iterator[tuple[Poses, Poses, slice]]:
        """Frames that share their cameras, and their output, whose ideal pixels are the common coordinates."""
        warps = self.warps.flatten(0, 1)
        for (source, output), run in equal_runs([self.cameras[frame] for frame in frames]):
            yield Poses(warps[frames[run]], source.at(self.ranks[frames[run]])), Poses(identities(1), output), run
