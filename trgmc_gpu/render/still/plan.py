"""How a batch of clips is to be warped."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...camera import PINHOLE, Camera, Maps, Size, lens_lattice
from ...congealing.refitting import refit
from ...features.raster import Raster
from ...geometry import identities, invert, scale_and_shift
from ...lens import Lens
from ...optics import equal_runs


class Cameras(NamedTuple):
    """What a frame was filmed through, and what its output is seen through: the same lens, zoomed with the picture."""

    source: Camera = PINHOLE
    output: Camera = PINHOLE


class WarpPlan(NamedTuple):
    """Methods number the frames through the whole batch, from 0 to B * T."""

    warps: Tensor  # [B, T, 3, 3] from each frame's ideal pixels to the output's
    aligned: Tensor  # [B, T] bool
    references: Tensor  # [B] the index of each clip's reference frame
    cameras: list[Cameras]  # [B * T] in the clips' pixels

    def maps(self, frames: np.ndarray, size: Size, device: torch.device) -> Maps:
        sources = invert(self.warps.flatten(0, 1)[frames])
        runs = equal_runs([self.cameras[frame] for frame in frames])
        parts = [source.warp_maps(sources[run], size, size, device, output) for (source, output), run in runs]
        return parts[0] if len(parts) == 1 else Maps(*map(torch.cat, zip(*parts, strict=True)))

    def rays(self, size: Size, device: torch.device) -> Tensor:  # [B * T, 3, m, n]
        """What `kernels.warp` takes."""
        sources, runs = invert(self.warps.flatten(0, 1)), list(equal_runs(self.cameras))
        shape = (2, 2) if all(cameras == Cameras() for cameras, _ in runs) else lens_lattice(size[::-1])
        return torch.cat(
            [source.warp_rays(sources[run], size, shape, device, output) for (source, output), run in runs]
        )

    def move(
        self,
        frames: np.ndarray,  # [N]
        points: Tensor,  # [N, M, 2]
        projection: Callable[[Tensor, Tensor], Tensor],
    ) -> Tensor:  # [N, M, 2] in the output
        warps, runs = self.warps.flatten(0, 1)[frames], equal_runs([self.cameras[frame] for frame in frames])
        return torch.cat(
            [output.distort(projection(warps[run], source.undistort(points[run]))) for (source, output), run in runs]
        )

    def plain_warps(self, size: Size) -> Tensor:  # [B, T, 3, 3]
        """The plain homographies that come closest, from each frame's pixels to the output's."""
        warps, raster = self.warps.flatten(0, 1).clone(), Raster(*size)
        to_unit, from_unit = raster.to_unit(), invert(raster.to_unit())
        for (source, output), run in equal_runs(self.cameras):
            if isinstance(source, Lens) and isinstance(output, Lens):
                zoom = _zoom_between(source, output)
                held = to_unit @ invert(zoom) @ warps[run] @ from_unit
                plain = zoom @ from_unit @ refit(held, source.rescaled(to_unit), PINHOLE, raster) @ to_unit
                is_unmoved = (warps[run] == identities()).flatten(1).all(1)
                warps[run] = torch.where(is_unmoved[:, None, None], warps[run], plain)
        return warps.view_as(self.warps)


def _zoom_between(source: Lens, output: Lens) -> Tensor:  # [3, 3]
    scale = output.unit[0] / source.unit[0]
    shift_x, shift_y = (new - scale * old for old, new in zip(source.centre, output.centre, strict=True))
    return scale_and_shift(scale, scale, shift_x, shift_y)
