"""A lens that bends straight lines: the division model, with two radial terms about the frame's centre."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import torch
from torch import Tensor

from . import project_with_jacobian
from .camera import Camera, Size, even_lattice

REACH = 1.05  # radii; a little past the frame's corners. Nothing is known beyond, so the curve goes straight on.
_PITCH = 4  # pixels between those that it is computed at; a fisheye bends 0.03 pixels in between
_NEWTON_STEPS = 3  # from the one-term inverse; they leave under a thousandth of a pixel in a fisheye
_MIN_DISCRIMINANT = 0.05  # keeps that inverse real in a strong pincushion
_MIN_DIVISOR = 0.15  # at the corners; a fisheye has this at about 170 degrees across the diagonal
_MIN_RISE = 0.4  # no pincushion squeezes its corners more
_MIN_RADIUS = 1e-8  # so that the centre has a direction and a gradient
_Number = TypeVar("_Number", float, Tensor)


@dataclass(frozen=True)
class Lens(Camera):
    """A point at radius r from the `centre` ideally lies at r / (1 + k1 r² + k2 r⁴). The frame's corners have r = 1."""

    k1: float  # negative for a barrel
    k2: float
    centre: tuple[float, float]
    unit: tuple[float, float]  # the radius 1, along x and along y

    @classmethod
    def straight(cls, size: Size, pixel_aspect: float = 1.0) -> "Lens":
        """One that bends nothing yet, in the pixels of a frame of `size`."""
        width, height = size
        radius = math.hypot(width * pixel_aspect, height) / 2
        return cls(0.0, 0.0, ((width - 1) / 2, (height - 1) / 2), (radius / pixel_aspect, radius))

    def undistort(self, points: Tensor) -> Tensor:  # [..., 2]
        x, y, radius = self._about_centre(points)
        known = radius.clamp(max=REACH)
        ideal = known / self._divisor(known.square()) + (radius - known) * self._slope_beyond
        return self._scaled(x, y, ideal / radius)

    def distort(self, points: Tensor) -> Tensor:  # [..., 2]
        x, y, radius = self._about_centre(points)
        ideal = radius.clamp(max=REACH / self._divisor(REACH**2))
        discriminant = 1 - 4 * (self.k1 + self.k2 / 2) * ideal.square()
        recorded = 2 * ideal / (1 + discriminant.clamp(min=_MIN_DISCRIMINANT).sqrt())
        for _ in range(_NEWTON_STEPS):
            squared = recorded.square()
            slope = 1 - ideal * recorded * (2 * self.k1 + 4 * self.k2 * squared)
            recorded = recorded - (recorded - ideal * self._divisor(squared)) / slope
        return self._scaled(x, y, (recorded + (radius - ideal) / self._slope_beyond) / radius)

    def transfer_with_jacobian(self, homographies: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        moved, stretch = project_with_jacobian(homographies, self.undistort(points))
        recorded = self.distort(moved.mT)
        at_source = torch.stack(self.undistort_by_point(points), -2).unflatten(-2, (2, 2))
        xx, xy, yx, yy = self.undistort_by_point(recorded)
        at_target = (torch.stack([yy, -xy, -yx, xx], -2) / (xx * yy - xy * yx)[..., None, :]).unflatten(-2, (2, 2))
        return recorded.mT, _product(at_target, _product(stretch, at_source))

    def rescaled(self, change: Tensor) -> "Lens":
        (scale_x, _, shift_x), (_, scale_y, shift_y), _ = change.tolist()
        centre = scale_x * self.centre[0] + shift_x, scale_y * self.centre[1] + shift_y
        return replace(self, centre=centre, unit=(scale_x * self.unit[0], scale_y * self.unit[1]))

    def lattice(self, shape: tuple[int, int]) -> tuple[int, int]:
        return even_lattice(shape, _PITCH)

    def undistort_by_point(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:  # [..., 2] -> [...] each
        """The derivative of `undistort` within the frame: xx, xy, yx and yy."""
        x, y, radius = self._about_centre(points)
        squared = radius.clamp(max=REACH).square()
        inverse = 1 / self._divisor(squared)
        bend = inverse.square() * (-2 * self.k1 - 4 * self.k2 * squared)
        by_x, by_y = bend * x / self.unit[0] ** 2, bend * y / self.unit[1] ** 2
        return inverse + x * by_x, x * by_y, y * by_x, inverse + y * by_y

    def undistort_by_terms(self, points: Tensor) -> Tensor:  # [..., 2, N] -> [..., 2, 2, N]
        """The derivative of each of its coordinates by k1 and k2, within the frame."""
        x, y, radius = self._about_centre(points.mT)
        squared = radius.clamp(max=REACH).square()
        by_k1 = torch.stack([x, y], -2) * (-squared / self._divisor(squared).square())[..., None, :]
        return torch.stack([by_k1, by_k1 * squared[..., None, :]], -2)

    @property
    def is_possible(self) -> bool:
        """Whether the picture stays in front of the camera, and does not fold, out to the corners."""
        squares = [REACH**2 * part / 8 for part in range(9)]
        return all(self._divisor(s) > _MIN_DIVISOR and self._rise(s) > _MIN_RISE for s in squares)

    @cached_property
    def numbers(self) -> tuple[float, ...]:
        """All that the compiled kernels need of it."""
        return self.k1, self.k2, *self.centre, *self.unit, REACH, self._slope_beyond

    @cached_property
    def _slope_beyond(self) -> float:
        return self._rise(REACH**2) / self._divisor(REACH**2) ** 2

    def _divisor(self, squared: _Number) -> _Number:
        return 1 + squared * (self.k1 + self.k2 * squared)

    def _rise(self, squared: float) -> float:
        """The numerator of the ideal radius's derivative."""
        return 1 - squared * (self.k1 + 3 * self.k2 * squared)

    def _about_centre(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:  # [..., 2] -> x, y and the radius
        x, y = points[..., 0] - self.centre[0], points[..., 1] - self.centre[1]
        return x, y, ((x / self.unit[0]).square() + (y / self.unit[1]).square() + _MIN_RADIUS**2).sqrt()

    def _scaled(self, x: Tensor, y: Tensor, factor: Tensor) -> Tensor:  # [...] each -> [..., 2]
        return torch.stack([x * factor + self.centre[0], y * factor + self.centre[1]], -1)


def _product(left: Tensor, right: Tensor) -> Tensor:  # [..., 2, 2, N] each, a matrix for each point
    return torch.addcmul(left[..., :1, :] * right[..., :1, :, :], left[..., 1:, :], right[..., 1:, :, :])
