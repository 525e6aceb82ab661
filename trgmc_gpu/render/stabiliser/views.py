"""Planning what each frame of a stabilised video shows."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from ...alignment import Alignment
from ...camera import Maps, Size
from ...errors import InputError, check_choice
from ...geometry import resizing
from ...video.clip import DEFAULT_FPS
from ..footage import Footage
from .steady_path import steady_views

BORDERS = ("crop", "fill")
_MAX_RADIUS = 600  # frames; smoothing takes time and memory in proportion


@dataclass(frozen=True, kw_only=True)
class SteadyOptions:
    """See `render.stabilize`."""

    smoothing: float = 1.0
    border: str = "crop"
    crop: float | None = None
    locked: bool = False

    def __post_init__(self) -> None:
        check_choice("border", self.border, BORDERS)
        if not isinstance(self.smoothing, Real) or not 0 <= self.smoothing <= 60:
            raise InputError(f"smoothing must be 0 to 60 seconds, not {self.smoothing!r}")
        if self.crop is not None and (not isinstance(self.crop, Real) or not 0.1 <= self.crop <= 1):
            raise InputError(f"crop is the share of each side to keep, from 0.1 to 1, not {self.crop!r}")

    @property
    def fills(self) -> bool:
        """Whether borders can show, and are painted from the background."""
        return self.border == "fill" or self.locked


@dataclass(frozen=True, eq=False)
class SteadyViews:
    alignment: Alignment
    matrices: Tensor  # [T, 3, 3] from each output pixel to its place in the input frame

    def maps(self, rows: np.ndarray, plane: Size, device: torch.device) -> Maps:
        """Where to sample these rows, in a plane of any size that spans the frame."""
        change = resizing(self.alignment.size, plane)
        sources = change @ self.matrices[rows] @ resizing(plane, self.alignment.size)
        return self.alignment._camera.rescaled(change).warp_maps(sources, plane, plane, device)


def plan_views(footage: Footage, options: SteadyOptions) -> SteadyViews:
    alignment = footage.alignment
    radius = min(options.smoothing / _period(alignment), _MAX_RADIUS)
    matrices = [
        steady_views(
            alignment.homographies[rows],
            alignment.size,
            radius,
            crop=options.crop,
            hide_borders=options.border == "crop",
            locked=options.locked,
            camera=alignment._camera,
        )
        for rows in footage.segments
    ]
    return SteadyViews(alignment, torch.cat(matrices))


def _period(alignment: Alignment) -> float:
    period = float(alignment.times.diff().median()) if len(alignment) > 1 else math.nan
    return period if period > 0 else 1 / DEFAULT_FPS
