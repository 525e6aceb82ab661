"""A plate: one segment's background, with what is needed to compare frames with it."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..canvas.geometry import CanvasGeometry
from ..exposure import with_highlights
from ..warping import as_bytes


@dataclass(frozen=True, eq=False)
class Plate:
    canvas: CanvasGeometry
    colour: Tensor  # [1, 3, H, W] float, 255 for white; carried on past the edge of what was seen
    seen: Tensor  # [1, 1, H, W] 0 or 1
    spread: Tensor  # [1, 1, H, W] how much views of the background itself differ, in grey levels
    graphics: Tensor | None  # [1, 1, h, w] 1 on burnt-in graphics, in the frames' own view; None without any

    def rgba(self) -> Tensor:  # [4, H, W] uint8
        layers = torch.cat([with_highlights(self.colour), torch.full_like(self.seen, 255)], 1)
        return as_bytes(layers * self.seen)[0]
