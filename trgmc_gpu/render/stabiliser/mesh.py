"""The coarse mesh over a frame.

Points are in *units*: the origin is the frame's centre, its long side spans -1 to 1, and pixels are made square.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ...geometry import invert, lattice, scale_and_shift
from ...geometry.camera import Size

_CELLS = 16, 9  # along the long side and the short one
_MAX_STRETCH = 0.024  # of one axis over the other; from about 0.03 on, faces are seen to wobble
_MAX_OFFSET = 0.05  # units; it bounds how far the mesh can bend a line
_HALF_PRECISION = 0.999  # offsets are stored as float16, which must not round them over their limit


@dataclass(frozen=True)
class Mesh:
    size: Size
    pixel_aspect: float = 1.0

    @cached_property
    def to_units(self) -> Tensor:  # [3, 3] from the frame's pixels
        width, height = self.size
        scale_y = 2 / max(width * self.pixel_aspect, height)
        scale_x = scale_y * self.pixel_aspect
        return scale_and_shift(scale_x, scale_y, -scale_x * (width - 1) / 2, -scale_y * (height - 1) / 2)

    @cached_property
    def to_pixels(self) -> Tensor:  # [3, 3]
        return invert(self.to_units)

    @cached_property
    def extent(self) -> tuple[float, float]:
        """The frame's right and lower edges."""
        return float(self.to_units[0, 0]) * self.size[0] / 2, float(self.to_units[1, 1]) * self.size[1] / 2

    @cached_property
    def shape(self) -> tuple[int, int]:
        """Rows and columns of vertices."""
        columns, rows = _CELLS if self.extent[0] >= self.extent[1] else _CELLS[::-1]
        return rows + 1, columns + 1

    @cached_property
    def vertices(self) -> Tensor:  # [V, 2] row by row
        right, bottom = self.extent
        return lattice((-right, -bottom), (right, bottom), self.shape[1], self.shape[0])

    def sample(self, fields: Tensor, points: Tensor) -> Tensor:  # [T, V, 2] and [T, N, 2] -> [T, N, 2]
        """Between the vertices; beyond the frame, a field stays as it is on the edge."""
        grid = torch.stack([points[..., 0] / self.extent[0], points[..., 1] / self.extent[1]], -1)
        images = fields.to(points.dtype).mT.unflatten(-1, self.shape)
        return grid_sample(images, grid[:, None], padding_mode="border", align_corners=True)[:, :, 0].mT

    def tamed(self, offsets: Tensor) -> Tensor:  # [T, V, 2] -> [T, V, 2]
        """Eased into the limits on stretching the picture, and on bending it."""
        field, places = torch.view_as_complex(offsets), torch.view_as_complex(self.vertices)
        # An affine field is `turn * place + shear * conj(place)`, and stretches one axis over the other by 2 |shear|.
        turn_and_shear = field @ torch.linalg.pinv(torch.stack([places, places.conj()]))
        shear = turn_and_shear[:, 1:]
        excess = shear * (1 - _eased(2 * shear.abs(), _MAX_STRETCH))
        return within(torch.view_as_real(field - excess * places.conj()), _MAX_OFFSET)


def within(offsets: Tensor, furthest: float) -> Tensor:  # [T, V, 2] -> [T, V, 2]
    """Each frame's are scaled down together, so that no vertex moves further."""
    return offsets * _eased(offsets.norm(dim=2, keepdim=True).amax(1, True), furthest * _HALF_PRECISION)


def _eased(size: Tensor, limit: float) -> Tensor:
    """The factor that keeps `size` under the `limit`, with no kink, and changes what is half as large by 2%."""
    return limit / (size**4 + limit**4 + 1e-60) ** 0.25
