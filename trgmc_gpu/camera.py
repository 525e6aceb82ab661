"""The camera: all projecting of points and pixels between frames, common coordinates and canvases.

A homography relates *ideal* points, those that a pinhole would record. `undistort` and `distort` lead to and from
them, so a lens is a subclass that bends these two, the Jacobian and the two methods that work on whole images.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .geometry import homogeneous, invert, project, project_through, project_with_jacobian, scale_and_shift
from .runtime.devices import upload

Size = tuple[int, int]  # width, height
_MIN_DEPTH = 1e-9  # a ray that points backwards is sent far outside the image
_FAR_OUTSIDE = 4.0  # half-widths of the image; further than this only risks overflow in the sampler


class Maps(NamedTuple):
    """Where each output pixel is sampled from: -1 and 1 are the outer edges of the image that is sampled."""

    x: Tensor  # [B, h, w]
    y: Tensor  # [B, h, w]


def to_maps(size: Size) -> Tensor:  # [3, 3] from the pixels of an image to the coordinates of `Maps`
    width, height = size
    return scale_and_shift(2 / width, 2 / height, 1 / width - 1, 1 / height - 1)


@dataclass(frozen=True)
class Camera:
    """A pinhole. Matrices are `[..., 3, 3]` and points `[..., N, 2]`, in any coordinates that both share."""

    def undistort(self, points: Tensor) -> Tensor:
        """Recorded points as ideal ones."""
        return points

    def distort(self, points: Tensor) -> Tensor:
        """Ideal points as recorded ones."""
        return points

    def transfer(self, homographies: Tensor, points: Tensor) -> Tensor:
        """From one frame to another. What lies behind the second lands far outside it."""
        return self.distort(project(homographies, self.undistort(points)))

    def transfer_with_jacobian(self, homographies: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """The same as `[..., 2, N]`, and how it stretches each point's neighbourhood, `[..., 2, 2, N]`."""
        return project_with_jacobian(homographies, points)

    def to_common(self, poses: Tensor, points: Tensor) -> Tensor:
        """From frames to their common coordinates. `from_common` undoes it, even past a quarter turn."""
        return project_through(poses, self.undistort(points))

    def from_common(self, poses: Tensor, points: Tensor) -> Tensor:
        return self.distort(project_through(invert(poses), points))

    def rays(self, to_rays: Tensor, points: Tensor) -> Tensor:  # [..., 3, N]
        """From frames to viewing rays, which a canvas lays on its surface."""
        return to_rays @ homogeneous(self.undistort(points))

    def pixel_rays(self, to_rays: Tensor, size: Size, device: torch.device) -> Tensor:  # [B, 3, 3] -> [B, 3, h, w]
        """`rays` for every pixel of frames of `size`."""
        per_x, per_y, offset = upload(to_rays, device, torch.float32)[..., None, None].unbind(2)
        x = torch.arange(size[0], device=device, dtype=torch.float32)
        y = torch.arange(size[1], device=device, dtype=torch.float32)
        return per_x * x + (per_y * y[:, None] + offset)

    def sampling_maps(self, rays: Tensor) -> Maps:  # [B, 3, h, w], which it overwrites
        """Where rays, already in the coordinates of `Maps`, meet each frame."""
        depth = rays[:, 2:].clamp_(min=_MIN_DEPTH)
        places = rays[:, :2].div_(depth).clamp_(-_FAR_OUTSIDE, _FAR_OUTSIDE)
        return Maps(*places.unbind(1))

    def warp_maps(self, sources: Tensor, source_size: Size, size: Size, device: torch.device) -> Maps:
        """Maps for `sources` `[B, 3, 3]`, which take each output pixel to its place in a frame of `source_size`."""
        return self.sampling_maps(self.pixel_rays(to_maps(source_size) @ sources, size, device))


PINHOLE = Camera()
