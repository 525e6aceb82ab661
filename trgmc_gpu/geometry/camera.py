"""The camera, which stands between recorded points and the homographies, and poses that carry it along.

A homography relates *ideal* points, those that a pinhole would record. `undistort` and `distort` lead to and from
them. A camera works in one set of coordinates, such as a source's pixels, and `rescaled` gives it for another.
A lens and a rolling shutter are subclasses. Outside the aligners, use a camera through `poses.Poses`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from ..runtime.devices import upload
from . import homogeneous, invert, lattice, normalise, project, project_with_jacobian, scale_and_shift

Size = tuple[int, int]  # width, height
Rows = np.ndarray | Tensor | slice | list[int]  # an index that keeps its axis
_MIN_DEPTH = 1e-9  # a ray that points backwards is sent far outside the image
FAR_OUTSIDE = 4.0  # half-widths of the image; further than this only risks overflow in the sampler
_FAR_IDEAL = 1e3  # half-widths; far outside even once a fisheye has pulled it in
_MIN_LATTICE = 256  # pixels; a smaller picture bends more from one to the next, and gets as many points as this would


class Maps(NamedTuple):
    """Where each output pixel is sampled from: -1 and 1 are the outer edges of the image that is sampled."""

    x: Tensor  # [B, h, w]
    y: Tensor  # [B, h, w]

    @classmethod
    def of_rays(cls, rays: Tensor) -> Maps:  # [B, 3, h, w] a pinhole's, which it overwrites
        return cls(*_on_image_plane(rays, FAR_OUTSIDE).unbind(1))


def to_maps(size: Size) -> Tensor:  # [3, 3] from the pixels of an image to the coordinates of `Maps`
    width, height = size
    return scale_and_shift(2 / width, 2 / height, 1 / width - 1, 1 / height - 1)


@dataclass(frozen=True)
class Camera:
    """A pinhole. Matrices are `[..., 3, 3]` and points `[..., N, 2]`, in the coordinates that the camera works in.

    A lens is a frozen dataclass of plain numbers, so that it compares by value and serves every device and type.
    It bends each point on its own, and keeps what is far outside a frame outside.
    """

    def undistort(self, points: Tensor) -> Tensor:
        """Recorded points as ideal ones."""
        return points

    def distort(self, points: Tensor) -> Tensor:
        """Ideal points as recorded ones."""
        return points

    def rescaled(self, change: Tensor) -> Camera:
        """The same camera in new coordinates. `change` `[3, 3]` float64 scales and shifts the present ones to them."""
        return self

    def at(self, rows: Rows) -> Camera:
        """The camera of some of its frames. Only a rolling shutter differs from one frame to the next."""
        return self

    @property
    def lens(self) -> Camera:
        """The same camera with a global shutter."""
        return self

    def lattice(self, shape: tuple[int, int]) -> tuple[int, int]:
        """How many rows and columns of rays it takes to interpolate those of a picture of this height and width."""
        return 2, 2

    @property
    def is_pinhole(self) -> bool:
        """For short cuts alone: the general form gives the same result."""
        return type(self) is Camera

    def transfer(self, homographies: Tensor, points: Tensor) -> Tensor:
        """From one frame to another, with a global shutter. What lies behind the second lands far outside it."""
        return self.distort(project(homographies, self.undistort(points)))

    def transfer_with_jacobian(self, homographies: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """The same as `[..., 2, N]`, and how it stretches the neighbourhood of points in view, `[..., 2, 2, N]`."""
        return project_with_jacobian(homographies, points)

    def sampling_maps(self, rays: Tensor) -> Maps:  # [B, 3, h, w], which it overwrites
        """Where rays meet each frame. Both they and this camera must be in the coordinates of `Maps`: see `to_maps`."""
        if not self.is_pinhole:
            shape = rays.shape[2], rays.shape[3]
            rays = regridded(self.as_recorded(regridded(rays, self.lattice(shape))), shape)
        return Maps.of_rays(rays)

    def as_recorded(self, rays: Tensor) -> Tensor:  # [B, 3, m, n] in the coordinates of `Maps`, which it overwrites
        """The rays that a pinhole would record where this camera records these."""
        if self.is_pinhole:
            return rays
        x, y = self.distort(_on_image_plane(rays, _FAR_IDEAL).movedim(1, -1)).unbind(-1)
        # Directions are interpolated, not places: behind the camera, those jump from one side across to the other.
        depth = (x * x + y * y + 1).rsqrt()
        return torch.stack([x * depth, y * depth, depth], 1)


def regridded(fields: Tensor, shape: tuple[int, int]) -> Tensor:  # [B, C, m, n] -> [B, C, *shape]
    """Smooth fields on another even lattice between the same corners."""
    return interpolate(fields, shape, mode="bilinear", align_corners=True)


def even_lattice(shape: tuple[int, int], pitch: int) -> tuple[int, int]:
    """Rows and columns of points that lie about `pitch` pixels apart."""
    rows, columns = (min(side, max(_MIN_LATTICE // pitch, side // pitch + 1)) for side in shape)
    return rows, columns


def _on_image_plane(rays: Tensor, limit: float) -> Tensor:  # [B, 3, h, w], which it overwrites -> [B, 2, h, w]
    return rays[:, :2].div_(rays[:, 2:].clamp_(min=_MIN_DEPTH)).clamp_(-limit, limit)


PINHOLE = Camera()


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
        return regridded(self.lattice_rays(size, self.camera.lattice(size[::-1]), device), size[::-1])

    def warp_rays(self, output: Poses, size: Size, shape: tuple[int, int], device: torch.device) -> Tensor:
        """`[B, 3, *shape]` as `kernels.warp` takes them, to show these frames as the `output` views would.

        All are of one `size`.
        """
        in_maps = self.rescaled(to_maps(size))
        rays = output.moved(invert(in_maps.matrices)).lattice_rays(size, shape, device)
        return in_maps.camera.as_recorded(rays)

    def warp_maps(self, output: Poses, size: Size, device: torch.device) -> Maps:
        """The same for each pixel."""
        rays = self.warp_rays(output, size, self.camera.lattice(size[::-1]), device)
        return Maps.of_rays(regridded(rays, size[::-1]))

    def lattice_rays(self, size: Size, shape: tuple[int, int], device: torch.device) -> Tensor:  # [B, 3, *shape]
        """`rays` on a lattice between the outermost pixels."""
        points = lattice((0, 0), (size[0] - 1, size[1] - 1), shape[1], shape[0])
        ideal = homogeneous(self.camera.undistort(points))
        return (upload(self.matrices, device, torch.float32) @ upload(ideal, device, torch.float32)).unflatten(2, shape)
