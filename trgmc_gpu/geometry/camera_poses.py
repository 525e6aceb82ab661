"""Poses that travel with their camera, so that nothing else needs to know what kind of camera it is."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..runtime.devices import upload
from . import homogeneous, invert, lattice, normalise, project
from .camera import Camera, Maps, Rows, Size, regridded, to_maps


@dataclass(frozen=True, eq=False)
class Poses:
    """B frames that share coordinates. Points are recorded ones, `[N, 2]` for all frames or `[B, N, 2]`.

    Where two of these meet, either may hold a single frame.
    """

    matrices: Tensor  # [B, 3, 3] float64, from each frame's ideal points to the common coordinates
    camera: Camera

    def __len__(self) -> int:
        return len(self.matrices)

    def __getitem__(self, rows: Rows) -> Poses:
        return Poses(self.matrices[rows], self.camera.at(rows))

    def rescaled(self, change: Tensor) -> Poses:
        """For frames whose pixels are scaled and shifted by `change` `[3, 3]`."""
        return Poses(self.matrices @ invert(change), self.camera.rescaled(change))

    def moved(self, change: Tensor) -> Poses:
        """With `change` `[3, 3]` applied to the common coordinates."""
        return Poses(change @ self.matrices, self.camera)

    def transfer(self, points: Tensor, to: Poses) -> Tensor:  # [B, N, 2]
        """From these frames to others. What lies behind one of those lands far outside it."""
        motion = normalise(invert(to.matrices) @ self.matrices)
        return to.camera.distort(project(motion, self.camera.undistort(points)))

    def rays(self, points: Tensor) -> Tensor:  # [B, 3, N]
        """In the common coordinates, and homogeneous, so that they keep their direction past a quarter turn."""
        return self.matrices @ homogeneous(self.camera.undistort(points))

    def points(self, places: Tensor, plane: Tensor) -> Tensor:  # [N, 2] or [B, N, 2] -> [B, N, 2]
        """Where the frames record places of a `plane`, given as the `[3, 3]` from it to the common coordinates."""
        return self.camera.distort(project(invert(self.matrices) @ plane, places))

    def pixel_rays(self, size: Size, device: torch.device) -> Tensor:  # [B, 3, h, w]
        """`rays` for every pixel of frames of `size`."""
        return regridded(self._lattice_rays(size, self.camera.lattice(size[::-1]), device), size[::-1])

    def warp_rays(self, output: Poses, size: Size, shape: tuple[int, int], device: torch.device) -> Tensor:
        """`[B, 3, *shape]` as `kernels.warp` takes them, to show these frames as the `output` views would.

        All are of one `size`.
        """
        in_maps = self.rescaled(to_maps(size))
        rays = output.moved(invert(in_maps.matrices))._lattice_rays(size, shape, device)
        return in_maps.camera.as_recorded(rays)

    def warp_maps(self, output: Poses, size: Size, device: torch.device) -> Maps:
        """The same for each pixel."""
        rays = self.warp_rays(output, size, self.camera.lattice(size[::-1]), device)
        return Maps.of_rays(regridded(rays, size[::-1]))

    def _lattice_rays(self, size: Size, shape: tuple[int, int], device: torch.device) -> Tensor:  # [B, 3, *shape]
        points = lattice((0, 0), (size[0] - 1, size[1] - 1), shape[1], shape[0])
        ideal = homogeneous(self.camera.undistort(points))
        return (upload(self.matrices, device, torch.float32) @ upload(ideal, device, torch.float32)).unflatten(2, shape)
