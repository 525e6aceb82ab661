"""The motions that the camera's path is made of: a zoom, a roll, and a turn to the side and upwards.

Their four parameters are the zoom's logarithm, the roll's angle, and where the frame's centre goes, in units. With no
curvature a turn is a shift, and these are the similarities.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ...camera import Camera
from ...geometry import identities, invert, translations
from .mesh import Mesh

_MAX_CURVATURE = 6.0  # of a view of 135°
_LEAST_SHAKE = 0.02  # units, of all changes of speed together; with less, noise would pass for curvature


@dataclass(frozen=True)
class Turning:
    lens: Camera  # in units; motions are between its ideal points
    curvature: float  # one over the square of the focal length in units

    @classmethod
    def of(cls, lens: Camera, steps: Tensor) -> Turning:  # [T, 3, 3] units, of one shot
        """A turn tilts the picture in proportion to its shift. Changes of speed show that best: they are the shake."""
        both_ways = (steps[1:] - invert(steps[1:])).diff(dim=0) / 2
        shift, tilt = both_ways[:, :2, 2], -both_ways[:, 2, :2]
        sizes = shift.square().sum(1)
        # One jolt, which may be a wrong step, counts no more than a few usual frames.
        weight = 1 / (1 + sizes / (4 * sizes.nanmean() + 1e-12))
        slope = (weight * (shift * tilt).sum(1)).nansum() / ((weight * sizes).nansum() + _LEAST_SHAKE**2)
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
        """Three Gauss-Newton steps on the distances between recorded points, with the Jacobian of no motion."""
        nudge = 1e-6
        nudged = self.move(nudge * torch.eye(4, dtype=moved.dtype, device=moved.device), mesh.vertices)
        solver = torch.linalg.pinv((nudged - self.move(moved.new_zeros(4), mesh.vertices)).flatten(1) / nudge)
        parameters = (moved - mesh.vertices).nan_to_num(0.0).clamp(-1, 1).flatten(1) @ solver
        for _ in range(2):
            misses = (moved - self.move(parameters, mesh.vertices)).nan_to_num(0.0).clamp(-1, 1)
            parameters = parameters + misses.flatten(1) @ solver
        return parameters

    def move(self, parameters: Tensor, points: Tensor) -> Tensor:  # [..., 4] and [..., N, 2] recorded
        return self.lens.transfer(self.matrices(parameters), points)

    def _turns(self, centre: Tensor) -> Tensor:  # [..., 2] -> [..., 3, 3]
        """The shortest rotations of the camera that take the frame's centre there."""
        secant = (1 + self.curvature * centre.square().sum(-1)).sqrt()[..., None, None]
        axis = translations(centre) - identities()
        axis[..., 2, :2] = -self.curvature * centre
        return identities() + axis / secant + axis @ axis / (secant * (secant + 1))
