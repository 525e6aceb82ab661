"""Planning what each frame of a stabilised video shows."""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...alignment import Alignment
from ...errors import TrgmcWarning
from ...estimation.congealing.fitting import fit_probes
from ...estimation.congealing.links import Links
from ...geometry import checked_points, homogeneous, invert, lattice, map_boxes, project
from ...geometry.camera import PINHOLE, Camera, Size
from ...geometry.optics import equal_runs
from ...runtime.devices import upload
from ...runtime.indexing import chunks, runs
from ...runtime.threads import thread_pool
from ..footage import Footage
from .mesh import Mesh
from .shot import Shot, SteadyOptions
from .surround import Outline, find_outlines

_OVERRUN = 0.02  # of the longer side; a smaller departure from the smooth path is spread so gently that nobody sees it
_LATTICE = 65  # points along each side at which maps are computed; a lens is as good as straight between them

_INVERSE_ROUNDS = 6  # each cuts the error by the slope of the mesh, which is seldom over a tenth


@dataclass(frozen=True, eq=False)
class SteadyViews:
    """An output pixel is cropped, moved by its frame's correction, and then by the mesh."""

    alignment: Alignment
    mesh: Mesh
    crops: Tensor  # [T] the share of each side that is kept
    corrections: Tensor  # [T, 3, 3] units, from the steady camera to the real one
    offsets: Tensor  # [T, V, 2] float16 units, at the real frame's vertices
    shake: Tensor  # [T, 2] pixels, of the input and of the output
    overrun: Tensor  # [T] pixels by which the crop has kept the output from the smooth path
    shots: list[slice]
    outlines: list[Outline]  # of each shot
    fills: bool  # see `SteadyOptions`

    def lens_of(self, row: int) -> Camera:  # in units
        return self.alignment._camera([row]).lens.rescaled(self.mesh.to_units)

    def sources(self, rows: np.ndarray, points: Tensor) -> Tensor:  # [N, 2] -> [B, N, 2], all in units
        """Where these points of the output lie in the input frames."""
        corrections, cropped = self.corrections[rows], points * self.crops[rows, None, None]
        lenses = equal_runs([self.lens_of(row) for row in rows])
        moved = torch.cat([lens.transfer(corrections[run], cropped[run]) for lens, run in lenses])
        return moved + self.mesh.sample(self.offsets[rows], moved)

    def ideal_sources(self, rows: np.ndarray) -> Tensor:  # rows of one segment -> [B, 3, m, n]
        """The ideal pixels of the input frames that a lattice over the output shows, without the mesh."""
        cropped = self._lattice(self.mesh.size, _LATTICE) * self.crops[rows, None, None]
        ideal = self.corrections[rows] @ homogeneous(self.lens_of(rows[0]).undistort(cropped))
        return (self.mesh.to_pixels @ ideal).unflatten(-1, (_LATTICE, _LATTICE))

    def rays(self, rows: np.ndarray, size: Size, device: torch.device) -> Tensor:  # [B, 3, m, m]
        """What `kernels.warp` takes for these rows, for the output or for a smaller plane of it."""
        side = 1 + math.ceil((_LATTICE - 1) * min(1, size[0] / self.mesh.size[0]))
        sources = self.sources(rows, self._lattice(size, side))
        rays = homogeneous(sources / sources.new_tensor(self.mesh.extent))
        return upload(rays.unflatten(-1, (side, side)), device, torch.float32)

    def _lattice(self, size: Size, side: int) -> Tensor:  # [side * side, 2] units
        """Between the outermost pixels of a picture of `size`."""
        right, bottom = (edge * (1 - 1 / pixels) for edge, pixels in zip(self.mesh.extent, size, strict=True))
        return lattice((-right, -bottom), (right, bottom), side, side)

    def summary(self) -> str:
        least, most = (f"{crop:.0%}" for crop in self.crops.aminmax())
        before, after = self.shake.mean(0).tolist()
        return (
            f"The stabilised video keeps {least if least == most else f'{least} to {most}'} of each side. "
            f"Its shake, the change in motion from frame to frame, is {after:.2f} px; the input's is {before:.2f} px."
        )

    def remarks(self) -> list[str]:
        """What is poor about it."""
        late = (self.overrun > _OVERRUN * max(self.mesh.size)).numpy()
        if not late.any():
            return []
        return [
            f"The shake is larger than the crop can hide in {late.sum()} of {len(late)} frames, by up to "
            f"{self.overrun.max():.0f} px, so some of it remains; lower the crop or the smoothing, or fill the border."
        ]


def plan_views(footage: Footage, options: SteadyOptions, ignore: Any = None) -> SteadyViews:
    """`ignore` serves only for an alignment whose motion field has yet to be measured."""
    alignment = footage.with_motion_field(ignore)
    mesh = Mesh(alignment.size, float(footage.clip.pixel_aspect))
    shots = [slice(rows[0], rows[-1] + 1) for rows in runs(alignment.shots.numpy())]
    outlines = find_outlines(footage, shots, mesh)
    with thread_pool(footage.device), torch.inference_mode():
        plans = [Shot(alignment[rows], mesh, each, options).plan() for rows, each in zip(shots, outlines, strict=True)]
    crops, corrections, offsets, shake, overrun = map(torch.cat, zip(*plans, strict=True))
    views = SteadyViews(alignment, mesh, crops, corrections, offsets, shake, overrun, shots, outlines, options.fills)
    for remark in views.remarks():
        warnings.warn(f"{footage.clip.name}: {remark}", TrgmcWarning, stacklevel=1)
    return views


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
