"""The motions that the stabiliser describes a shot by: a coarse mesh, and the camera's zoom, roll and turn.

Points are in *units*: the origin is the frame's centre, its long side spans -1 to 1, and pixels are made square.

Their four parameters are the zoom's logarithm, the roll's angle, and where the frame's centre goes, in units. With no
curvature a turn is a shift, and these are the similarities.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
import torch
from torch import Tensor

from ...geometry import identities, invert, lattice, scale_and_shift, translations
from ...geometry.camera import Camera, Size
from ...geometry.motion_field import sample_field

_CELLS = 16, 9  # along the long side and the short one
_MAX_STRETCH = 0.024  # of one axis over the other; from about 0.03 on, faces are seen to wobble
_MAX_OFFSET = 0.05  # units; it bounds how far the mesh can bend a line
_HALF_PRECISION = 0.999  # offsets are stored as float16, which must not round them over their limit

_MAX_CURVATURE = 6.0  # of a view of 135°
_USUAL_CURVATURE = 0.5  # of a view of 70°; the spread of the prior
_INDEPENDENT = 30  # frames' worth of evidence in a shot, at most, since parallax errs alike in all of them
_HULL_SIDES = 64  # they lie within a thousandth of a circle
_MIN_RADIUS = 0.2  # of the frame's; the crop zooms towards the centre, which the picture must hold
_NUDGE = 1e-6  # of a parameter, for a numerical derivative in float64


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
        """Return the frame's right and lower edges."""
        return float(self.to_units[0, 0]) * self.size[0] / 2, float(self.to_units[1, 1]) * self.size[1] / 2

    @cached_property
    def shape(self) -> tuple[int, int]:
        """Return the numbers of rows and columns of vertices."""
        columns, rows = _CELLS if self.extent[0] >= self.extent[1] else _CELLS[::-1]
        return rows + 1, columns + 1

    @cached_property
    def vertices(self) -> Tensor:  # [V, 2] row by row
        right, bottom = self.extent
        return lattice((-right, -bottom), (right, bottom), self.shape[1], self.shape[0])

    def sample(self, fields: Tensor, points: Tensor) -> Tensor:  # [T, V, 2] and [T, N, 2] -> [T, N, 2]
        """Interpolate between the vertices. Beyond the frame, a field stays as it is on the edge."""
        return sample_field(fields.mT.unflatten(-1, self.shape), points / points.new_tensor(self.extent))

    def tamed(self, offsets: Tensor) -> Tensor:  # [T, V, 2] -> [T, V, 2]
        """Ease the offsets into the limits on stretching the picture, and on bending it."""
        field, places = torch.view_as_complex(offsets), torch.view_as_complex(self.vertices)
        # An affine field is `turn * place + shear * conj(place)`, and stretches one axis over the other by 2 |shear|.
        turn_and_shear = field @ torch.linalg.pinv(torch.stack([places, places.conj()]))
        shear = turn_and_shear[:, 1:]
        excess = shear * (1 - _eased(2 * shear.abs(), _MAX_STRETCH))
        return within(torch.view_as_real(field - excess * places.conj()), _MAX_OFFSET)


def within(offsets: Tensor, furthest: float) -> Tensor:  # [T, V, 2] -> [T, V, 2]
    """Scale each frame's offsets down together, so that no vertex moves further."""
    return offsets * _eased(offsets.norm(dim=2, keepdim=True).amax(1, True), furthest * _HALF_PRECISION)


def _eased(size: Tensor, limit: float) -> Tensor:
    """Return a smooth factor that keeps `size` under the `limit`, and changes what is half as large by 2%."""
    return limit / (size**4 + limit**4 + 1e-60) ** 0.25


@dataclass(frozen=True)
class RotationModel:
    lens: Camera  # in units; motions are between its ideal points
    curvature: float  # one over the square of the focal length in units

    @classmethod
    def of(cls, lens: Camera, steps: Tensor) -> "RotationModel":  # [T, 3, 3] units, of one shot
        """Fit the curvature. A turn tilts the picture in proportion to its shift, as the shake shows best."""
        both_ways = (steps[1:] - invert(steps[1:])).diff(dim=0) / 2
        shift, tilt = both_ways[:, :2, 2], -both_ways[:, 2, :2]
        sizes = shift.square().sum(1)
        # One jolt, which may be a wrong step, counts no more than a few usual frames.
        weight = 1 / (1 + sizes / (4 * sizes.nanmean() + 1e-12))
        pairs = combinations_with_replacement((shift, tilt), 2)
        of_shift, of_both, of_tilt = ((weight * (a * b).sum(1)).nansum() for a, b in pairs)
        unexplained = of_tilt - of_both**2 / (of_shift + 1e-12)
        noise = unexplained.clamp(min=0) / max(1, min(len(shift), _INDEPENDENT))
        slope = of_both / (of_shift + noise / _USUAL_CURVATURE**2 + 1e-12)
        return cls(lens, float(slope.clamp(0, _MAX_CURVATURE)))

    def matrices(self, parameters: Tensor) -> Tensor:  # [..., 4] -> [..., 3, 3]
        log_zoom, roll = parameters[..., 0], parameters[..., 1]
        cos, sin, zero = log_zoom.exp() * roll.cos(), log_zoom.exp() * roll.sin(), torch.zeros_like(roll)
        about_centre = torch.stack([cos, -sin, zero, sin, cos, zero, zero, zero, zero + 1], -1).unflatten(-1, (3, 3))
        return self._turns(parameters[..., 2:]) @ about_centre

    def parameters(self, matrices: Tensor) -> Tensor:  # [..., 3, 3] -> [..., 4]
        centre = matrices[..., :2, 2] / matrices[..., 2:, 2]
        rest = self._turns(-centre) @ matrices
        cos, sin = (rest[..., :2, 0] / rest[..., 2:, 2]).unbind(-1)
        return torch.stack([torch.hypot(cos, sin).log(), torch.atan2(sin, cos), *centre.unbind(-1)], -1)

    def closest(self, moved: Tensor, mesh: Mesh) -> Tensor:  # [T, V, 2] where the recorded vertices go -> [T, 4]
        """Fit by three Gauss-Newton steps on the recorded points, with the Jacobian of no motion."""
        nudged = self.move(_NUDGE * torch.eye(4, dtype=moved.dtype, device=moved.device), mesh.vertices)
        solver = torch.linalg.pinv((nudged - self.move(moved.new_zeros(4), mesh.vertices)).flatten(1) / _NUDGE)
        parameters = (moved - mesh.vertices).nan_to_num(0.0).clamp(-1, 1).flatten(1) @ solver
        for _ in range(2):
            misses = (moved - self.move(parameters, mesh.vertices)).nan_to_num(0.0).clamp(-1, 1)
            parameters = parameters + misses.flatten(1) @ solver
        return parameters

    def flattening(self, drift: Tensor, mesh: Mesh) -> Tensor:  # [T, 2] units -> [T, 3, 3]
        """Map views that have drifted as rigidly as the lens allows to those that have turned as far."""
        nudge = drift.new_tensor([[0, 0, _NUDGE, 0], [0, 0, 0, _NUDGE]])
        flat, curved = (RotationModel(self.lens, curvature).move(nudge, mesh.vertices) for curvature in (0, 1))
        uneven, by_curvature = (field - field.mean(1, True) for field in (flat - mesh.vertices, curved - flat))
        curvature = float(-(uneven * by_curvature).sum() / by_curvature.square().sum())
        most_rigid = RotationModel(self.lens, max(0.0, curvature))
        return self._turns(drift) @ most_rigid._turns(-drift)

    def move(self, parameters: Tensor, points: Tensor) -> Tensor:  # [..., 4] and [..., N, 2] recorded
        return self.lens.transfer(self.matrices(parameters), points)

    def _turns(self, centre: Tensor) -> Tensor:  # [..., 2] -> [..., 3, 3]
        """Return the shortest rotations of the camera that take the frame's centre there."""
        secant = (1 + self.curvature * centre.square().sum(-1)).sqrt()[..., None, None]
        axis = translations(centre) - identities()
        axis[..., 2, :2] = -self.curvature * centre
        return identities() + axis / secant + axis @ axis / (secant * (secant + 1))


@dataclass(frozen=True, eq=False)
class Outline:
    """A convex polygon around the picture, in units."""

    places: Tensor  # [N, 2] along it; a corner of the frame comes twice
    normals: Tensor  # [N, 2] outwards

    @classmethod
    def within(cls, mesh: Mesh, is_fixed: np.ndarray) -> "Outline":  # [h, w] bool
        """Pull the frame's edge in to the hull of what is not fixed, so that bars and a rim stay out of the crop."""
        grid = mesh.vertices.view(*mesh.shape, 2)
        sides = grid[0], grid[-1], grid[:, 0], grid[:, -1]
        normals = grid.new_tensor([[0, -1], [0, 1], [-1, 0], [1, 0]])
        places, normals = torch.cat(sides), normals.repeat_interleave(torch.tensor(list(map(len, sides))), 0)
        if not is_fixed.any() or is_fixed.all():
            return cls(places, normals)
        cell = 2 * grid.new_tensor(mesh.extent) / grid.new_tensor(is_fixed.shape[::-1])
        centres = (torch.from_numpy(np.argwhere(~is_fixed)).flip(1) + 0.5) * cell + grid[0, 0]
        angles = torch.arange(_HULL_SIDES, dtype=grid.dtype) * (2 * torch.pi / _HULL_SIDES)
        directions = torch.stack([angles.cos(), angles.sin()])
        reach = (centres @ directions).amax(0) + cell @ directions.abs() / 2
        if reach.min() < _MIN_RADIUS * min(mesh.extent):
            return cls(places, normals)
        side = ((places + _NUDGE * normals) @ directions / reach).argmax(1)  # at a corner, its own side is hit
        return cls(places / (places @ directions / reach).amax(1, True), directions.T[side])

    @property
    def radius(self) -> float:
        """Return the distance from the frame's centre to the nearest side."""
        return float((self.places * self.normals).sum(1).min())
