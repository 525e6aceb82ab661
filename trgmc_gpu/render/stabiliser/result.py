"""What the stabiliser did, for users who carry points along."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...estimation.congealing.fitting import fit_probes
from ...estimation.congealing.links import Links
from ...geometry import checked_points, invert, map_boxes, project
from ...geometry.camera import PINHOLE
from ...runtime.indexing import chunks
from .views import SteadyViews

_INVERSE_ROUNDS = 6  # each cuts the error by the slope of the mesh, which is seldom over a tenth


@dataclass(frozen=True, eq=False, repr=False)
class SteadyPath:
    """What `render.steady_path` gives. A `frame` is a row of the alignment, and all tensors are float64 on the CPU."""

    _views: SteadyViews

    def __repr__(self) -> str:
        return f"SteadyPath({len(self.crops)} frames, crop={self.crops.min():.2f})"

    @property
    def crops(self) -> Tensor:
        """`(T,)`, the share of each side that is kept."""
        return self._views.crops

    @property
    def shake(self) -> Tensor:
        """`(T,)`, by how many of the input's pixels the output's motion changes from one frame to the next."""
        return self._views.shake[:, 1]

    @cached_property
    def homographies(self) -> Tensor:
        """`(T, 3, 3)`, the plain homographies that come closest, from each frame's pixels to its output's."""
        views, mesh, parts = self._views, self._views.mesh, []
        for rows in chunks(np.arange(len(self.crops))):
            sources = views.sources(rows, mesh.vertices)[:, None]
            weight = torch.ones_like(sources[..., 0])
            links = Links.isotropic(mesh.vertices.expand_as(sources), sources, weight, weight > 0)
            zooms = torch.stack([self.crops[rows], self.crops[rows], weight[:, 0, 0]], 1).diag_embed()
            parts.append(fit_probes(links, (views.corrections[rows] @ zooms)[:, None], PINHOLE)[:, 0])
        return mesh.to_pixels @ invert(torch.cat(parts)) @ mesh.to_units

    def to_output(self, points: Any, frame: int) -> Tensor:
        """Pixels `(..., 2)` of an input frame in its output, through the lens, the shutter and the mesh."""
        points, mesh = checked_points(points, 2), self._views.mesh
        rows = np.array([self._views.alignment._row(frame)])
        recorded = project(mesh.to_units, points.reshape(1, -1, 2))
        moved = recorded
        for _ in range(_INVERSE_ROUNDS):
            moved = recorded - mesh.sample(self._views.offsets[rows], moved)
        cropped = self._views.lens_of(rows[0]).transfer(invert(self._views.corrections[rows]), moved)
        return project(mesh.to_pixels, cropped / self.crops[rows]).reshape(points.shape)

    def boxes_to_output(self, boxes: Any, frame: int) -> Tensor:
        """For boxes `(..., 4)` as `x1, y1, x2, y2`: the upright box around each one's mapped corners."""
        return map_boxes(lambda corners: self.to_output(corners, frame), checked_points(boxes, 4))
