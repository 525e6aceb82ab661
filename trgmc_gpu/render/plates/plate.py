"""A plate: one segment's background, with what is needed to compare frames with it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..canvas import CanvasGeometry
from ..exposure import with_highlights
from ..warping import as_bytes


@dataclass(frozen=True, eq=False)
class Plate:
    canvas: CanvasGeometry
    colour: Tensor  # [1, 3, H, W] float, 255 for white; carried on past the edge of what was seen
    seen: Tensor  # [1, 1, H, W] 0 or 1
    covered: Tensor  # [1, 1, H, W] bool: every view shows something that moves
    spoilt: Tensor  # [1, 1, H, W] bool: the views do not agree
    spread: Tensor  # [1, 1, H, W] how much views of the background itself differ, in grey levels
    graphics: Tensor | None  # [1, 1, h, w] 1 on burnt-in graphics, in the frames' own view; None without any

    @property
    def is_true(self) -> Tensor:  # [1, 1, H, W] 0 or 1
        """Where it shows the background as a frame would."""
        return self.seen * ~(self.covered | self.spoilt)

    def rgba(self, colour: Tensor | None = None) -> Tensor:  # [4, H, W] uint8
        """The plate, or another `colour` on its canvas."""
        layers = torch.cat(
            [with_highlights(self.colour if colour is None else colour), torch.full_like(self.seen, 255)], 1
        )
        return as_bytes(layers * self.seen)[0]
