"""Links between frames, as padded tensors. A *link* is one point of the scene, seen in a frame and in its reference."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..geometry.camera import Camera
from ..geometry.lens import Lens

_BYTES_PER_LINK = 200  # of the Jacobians and their weighted copy


class Links(NamedTuple):
    """Up to L links to each of F frames from each of its P references. Padding may hold anything, even NaN."""

    source: Tensor  # [F, P, L, 2] in the reference
    target: Tensor  # [F, P, L, 2] in the frame
    sqrt_information: Tensor  # [F, P, L, 4] a 2x2 by rows, which turns an error into standard deviations
    weight: Tensor  # [F, P, L] 0 for a point that was looked for and not found
    mask: Tensor  # [F, P, L] bool, False on padding

    @classmethod
    def isotropic(cls, source: Tensor, target: Tensor, weight: Tensor, mask: Tensor, *, sigma: float = 1.0) -> Links:
        """Return links whose error is `sigma` in every direction."""
        sqrt_information = torch.eye(2, dtype=source.dtype, device=source.device).flatten() / sigma
        return cls(source, target, sqrt_information.expand(*mask.shape, 4), weight, mask)

    @classmethod
    def join(cls, parts: Sequence[Links], dim: int) -> Links:
        if len(parts) == 1:
            return parts[0]
        return cls(*(torch.cat(fields, dim) for fields in zip(*parts, strict=True)))

    @property
    def bytes_to_fit(self) -> int:
        return _BYTES_PER_LINK * self.mask.numel()

    def map(self, function: Callable[[Tensor], Tensor]) -> Links:
        return Links(*map(function, self))

    def in_float32(self) -> Links:
        return self.map(lambda field: (field.float() if field.is_floating_point() else field).contiguous())

    def at(self, rows: Tensor | slice) -> Links:
        return self.map(lambda field: field[rows])

    def as_pairs(self) -> Links:
        """Return one row for each frame and reference: `[F * P, 1, L, ...]`."""
        return self.map(lambda field: field.reshape(-1, 1, *field.shape[2:]))

    def padded(self, table: Tensor) -> Links:  # table [F, P]: rows of `self`, or -1
        """Gather pairs `[E, 1, L, ...]` under their frames."""
        links = self.map(lambda field: field[:, 0][table])
        return links._replace(mask=links.mask & (table >= 0)[..., None])

    def deviations(self, homographies: Tensor, camera: Camera) -> Tensor:  # [F, P, 3, 3] -> [F, P, L]
        """Return each link's error in its own standard deviations."""
        x, y = (camera.transfer(homographies, self.source) - self.target).unbind(-1)
        a, b, c, d = self.sqrt_information.unbind(-1)
        return torch.hypot((a * x).addcmul_(b, y), (c * x).addcmul_(d, y))

    def straightened(self, lens: Camera, expected: Tensor | None = None) -> Links:  # [F, P, L, 2] ideal
        """Undistort the targets, by the lens's slope at each or where it records the `expected` points."""
        if not isinstance(lens, Lens):
            return self
        ideal = lens.undistort(self.target) if expected is None else expected
        recorded = self.target if expected is None else lens.distort(expected)
        xx, xy, yx, yy = lens.undistort_by_point(recorded)
        x, y = (self.target - recorded).unbind(-1)
        a, b, c, d = (self.sqrt_information / (xx * yy - xy * yx)[..., None]).unbind(-1)
        return self._replace(
            target=ideal + torch.stack([xx * x + xy * y, yx * x + yy * y], -1),
            sqrt_information=torch.stack([a * yy - b * yx, b * xx - a * xy, c * yy - d * yx, d * xx - c * xy], -1),
        )
