"""Links between frames, as padded tensors. A *link* is one point of the scene, seen in a frame and in its partner."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..camera import Camera

INLIER_DEVIATION = 3.0  # standard deviations; a link that is further off is on something else
BACKGROUND_DEVIATION = 2 * INLIER_DEVIATION  # a point that parallax or the lens puts a little off is still background


class Links(NamedTuple):
    """Up to L links to each of F frames from each of its P partners. Padding may hold anything, even NaN."""

    source: Tensor  # [F, P, L, 2] in the partner
    target: Tensor  # [F, P, L, 2] in the frame
    sqrt_information: Tensor  # [F, P, L, 4] a 2x2 by rows, which turns an error into standard deviations
    weight: Tensor  # [F, P, L] 0 for a point that was looked for and not found
    mask: Tensor  # [F, P, L] bool, False on padding

    @classmethod
    def isotropic(cls, source: Tensor, target: Tensor, weight: Tensor, mask: Tensor, *, sigma: float = 1.0) -> Links:
        """Links whose error is `sigma` in every direction."""
        sqrt_information = torch.eye(2, dtype=source.dtype, device=source.device).flatten() / sigma
        return cls(source, target, sqrt_information.expand(*mask.shape, 4), weight, mask)

    @classmethod
    def join(cls, parts: Sequence[Links], dim: int) -> Links:
        return cls(*(torch.cat(fields, dim) for fields in zip(*parts, strict=True)))

    def map(self, function: Callable[[Tensor], Tensor]) -> Links:
        return Links(*map(function, self))

    def as_pairs(self) -> Links:
        """One row for each frame and partner: `[F * P, 1, L, ...]`."""
        return self.map(lambda field: field.flatten(0, 1)[:, None])

    def padded(self, table: Tensor) -> Links:  # table [F, P]: rows of `self`, or -1
        """Gather pairs `[E, 1, L, ...]` under their frames."""
        links = self.map(lambda field: field[:, 0][table])
        return links._replace(mask=links.mask & (table >= 0)[..., None])

    def deviations(self, homographies: Tensor, camera: Camera) -> Tensor:  # [F, P, 3, 3] -> [F, P, L]
        """Each link's error in its own standard deviations."""
        x, y = (camera.transfer(homographies, self.source) - self.target).unbind(-1)
        a, b, c, d = self.sqrt_information.unbind(-1)
        return torch.hypot(torch.addcmul(a * x, b, y), torch.addcmul(c * x, d, y))

    def best_precision(self) -> Tensor:  # [F, P, L]
        """One over the standard deviation, in the direction in which each link is known best."""
        a, b, _, _ = self.sqrt_information.unbind(-1)
        return torch.hypot(a, b)

    def worst_precision(self) -> Tensor:  # [F, P, L]
        """The same across that direction: near 0 on an edge."""
        _, _, c, d = self.sqrt_information.unbind(-1)
        return torch.hypot(c, d)
