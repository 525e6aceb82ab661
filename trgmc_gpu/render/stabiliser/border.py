"""How much room a cropped view has before it shows what lies outside the frame."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...geometry import identities
from .mesh import Mesh
from .surround import Outline
from .turning import Turning

_BISECTIONS = 14  # to a quarter of a pixel in 4096
_ROUNDING = 1e-9  # units
_NUDGE = 1e-6  # of a parameter, for a numerical derivative in float64


@dataclass(frozen=True, eq=False)
class Border:
    """Points along the output's edge, for T frames."""

    mesh: Mesh
    outline: Outline
    turning: Turning
    offsets: Tensor  # [T, V, 2] of the mesh
    flattening: Tensor  # [T, 3, 3] which comes before any correction

    def at(self, rows: slice) -> Border:
        return replace(self, offsets=self.offsets[rows], flattening=self.flattening[rows])

    def room(self, corrections: Tensor, crop: Tensor | float) -> Tensor:  # [T, 3, 3] and [T, 1, 1] -> [T, N] units
        """How far inside the picture's outline each point is sampled; negative outside."""
        places, normals = self.outline.places, self.outline.normals
        moved = self.turning.lens.transfer(corrections @ self.flattening, places * crop)
        moved = moved + self.mesh.sample(self.offsets, moved)
        return ((places - moved) * normals).sum(-1)

    def room_by_parameters(self, crop: float) -> Tensor:  # [N, 4]
        """The derivative of `room` by the parameters of a small correction."""
        flat = replace(self, offsets=self.offsets.new_zeros(5, *self.offsets.shape[1:]), flattening=identities(5))
        nudges = torch.cat([torch.zeros(1, 4), torch.eye(4)]).double() * _NUDGE
        room = flat.room(self.turning.matrices(nudges), crop)
        return ((room[1:] - room[0]) / _NUDGE).T

    def fits(self, corrections: Tensor, crop: Tensor | float) -> Tensor:  # [T] bool
        return self.room(corrections, crop).amin(1) >= -_ROUNDING

    def largest_crop(self, corrections: Tensor) -> Tensor:  # [T, 3, 3] -> [T]
        return largest(lambda crop: self.fits(corrections, crop[:, None, None]), len(corrections))


def largest(holds: Callable[[Tensor], Tensor], count: int) -> Tensor:
    """The largest value in 0 to 1 at which `holds` does, for each of `count` frames, by bisection."""
    value = torch.zeros(count, dtype=torch.float64, device="cpu")
    for power in range(1, _BISECTIONS + 1):
        value = torch.where(holds(value + 0.5**power), value + 0.5**power, value)
    return torch.where(holds(torch.ones_like(value)), 1.0, value)
