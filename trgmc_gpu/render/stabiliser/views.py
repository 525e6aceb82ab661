"""Planning what each frame of a stabilised video shows."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...alignment import Alignment
from ...camera import PINHOLE, Camera, Size
from ...errors import InputError, check_choice
from ...geometry import homogeneous, invert, lattice, normalise
from ...optics import equal_runs
from ...runtime.devices import upload
from ...runtime.threads import thread_pool
from ..footage import Footage
from .border import Border
from .locking import held_views
from .mesh import Mesh, similarities
from .smoothing import quick_part, rising_times
from .steady_path import CHUNK, corrections_within, smooth_corrections
from .survey import survey

BORDERS = ("crop", "fill")
_MIN_CROP = 0.8  # the automatic crop keeps at least this share of each side
_SIGMAS_IN_SMOOTHING = 2  # `smoothing` is the reach of a Gaussian
_MESH_SIGMA = 0.1  # seconds; slower parallax is the scene's shape, and taking it out would bend the picture
_MAX_OFFSET = 0.05  # units; the mesh eases into this limit, which bounds how far it can bend a line
_LATTICE = 65  # points along each side at which maps are computed; a lens is as good as straight between them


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
    """An output pixel is cropped, moved by its frame's correction, and then by the mesh."""

    alignment: Alignment
    mesh: Mesh
    crops: Tensor  # [T] the share of each side that is kept
    corrections: Tensor  # [T, 3, 3] units, from the steady camera to the real one
    offsets: Tensor  # [T, V, 2] float16 units, at the real frame's vertices
    locked: bool

    def sources(self, rows: np.ndarray, points: Tensor) -> Tensor:  # [N, 2] -> [B, N, 2], all in units
        """Where these points of the output lie in the input frames."""
        corrections, cropped = self.corrections[rows], points * self.crops[rows, None, None]
        cameras = [_correcting_camera(self._camera_of(row), self.locked) for row in rows]
        moved = torch.cat([camera.transfer(corrections[run], cropped[run]) for camera, run in equal_runs(cameras)])
        return moved + self.mesh.sample(self.offsets[rows], moved)

    def ideal_sources(self, rows: np.ndarray) -> Tensor:  # rows of one segment -> [B, 3, m, n]
        """The ideal pixels of the input frames that a lattice over the output shows, without the mesh."""
        camera, corrections = self._camera_of(rows[0]), self.corrections[rows]
        cropped = self._lattice(self.mesh.size, _LATTICE) * self.crops[rows, None, None]
        if self.locked:
            ideal = camera.rays(corrections, cropped)
        else:
            ideal = homogeneous(camera.undistort(PINHOLE.transfer(corrections, cropped)))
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

    def _camera_of(self, row: int) -> Camera:  # in units
        return self.alignment._camera_of(row).rescaled(self.mesh.to_units)


def _correcting_camera(camera: Camera, locked: bool) -> Camera:
    """The one that corrections are applied through. A held view is exact through the lens.

    A smooth path's similarities move the recorded picture: a wide lens turns a pan into nearly a shift of that, while
    its ideal points move several times as fast at the edges as in the middle.
    """
    return camera if locked else PINHOLE


def plan_views(footage: Footage, options: SteadyOptions, ignore: Any = None) -> SteadyViews:
    """`ignore` serves only for an alignment whose motion field has yet to be measured."""
    alignment = footage.with_motion_field(ignore)
    mesh = Mesh(alignment.size, float(footage.clip.pixel_aspect))
    with thread_pool(footage.device), torch.inference_mode():
        steps, offsets, shots = survey(alignment, mesh)
        crops, corrections = steps.new_ones(len(steps)), torch.empty_like(steps)
        for rows in shots:
            shot = _Shot(alignment[rows], mesh, steps[rows], options)
            crops[rows], corrections[rows], offsets[rows] = shot.plan(offsets[rows])
    return SteadyViews(alignment, mesh, crops, corrections, offsets, options.locked)


class _Shot:
    def __init__(self, alignment: Alignment, mesh: Mesh, steps: Tensor, options: SteadyOptions) -> None:
        self._alignment, self._mesh, self._steps, self._options = alignment, mesh, steps, options
        self._camera = alignment._camera_of(0).rescaled(mesh.to_units)
        self._correcting = _correcting_camera(self._camera, options.locked)
        self._times = rising_times(alignment.times)
        self._sigma = options.smoothing / _SIGMAS_IN_SMOOTHING
        self._chunks = [slice(start, start + CHUNK) for start in range(0, len(steps), CHUNK)]

    def plan(self, residuals: Tensor) -> tuple[float, Tensor, Tensor]:  # [T, V, 2] -> [T, 3, 3] and [T, V, 2]
        """The crop, the corrections and the mesh's offsets."""
        options = self._options
        if options.locked:
            poses = normalise(self._alignment._ideal_poses @ self._mesh.to_pixels)
            corrections = held_views(poses, self._alignment.segments, self._steps)
            border = self._border(residuals, corrections @ invert(corrections.roll(1, 0)))
            return self._crop(border, corrections), corrections, border.offsets

        motions = (self._motion(residuals, rows) for rows in self._chunks)
        path = torch.cat([self._mesh.closest_similarity(motion) for motion in motions])
        border = self._border(residuals, similarities(path))
        corrections = similarities(smooth_corrections(path, self._times, self._sigma))
        crop = self._crop(border, corrections)
        if not options.fills and not self._over_chunks(border, corrections, partial(Border.fits, crop=crop)).all():
            corrections = similarities(corrections_within(border, crop, path, self._times, self._sigma))
        return crop, corrections, border.offsets

    def _motion(self, residuals: Tensor, rows: slice) -> Tensor:  # [n, V, 2] of the vertices
        vertices = self._mesh.vertices
        return self._camera.transfer(self._steps[rows], vertices) + residuals[rows] - vertices

    def _border(self, residuals: Tensor, followed: Tensor) -> Border:
        """With the mesh that takes out the quick part of all motion beyond the `followed` steps `[T, 3, 3]`."""
        vertices, remainders = self._mesh.vertices, torch.empty_like(residuals)
        for rows in self._chunks:
            remainder = vertices + self._motion(residuals, rows) - self._correcting.transfer(followed[rows], vertices)
            remainders[rows] = remainder.nan_to_num(0.0).clamp(-1, 1)
        remainders[0] = 0
        sigma = _MESH_SIGMA if self._options.locked else min(_MESH_SIGMA, self._sigma)
        offsets = quick_part(remainders, self._times, sigma)
        limit = _MAX_OFFSET
        if not self._options.fills:  # an uncorrected frame must fit whatever the mesh does
            limit = min(limit, (1 - (self._options.crop or _MIN_CROP)) * min(self._mesh.extent))
        for rows in self._chunks:
            offsets[rows] = self._mesh.tamed(offsets[rows].double(), limit)
        return Border(self._mesh, self._correcting, offsets)

    def _crop(self, border: Border, corrections: Tensor) -> float:
        if self._options.crop is not None:
            return self._options.crop
        if self._options.border == "fill":
            return 1.0
        return max(_MIN_CROP, float(self._over_chunks(border, corrections, Border.largest_crop).min()))

    def _over_chunks(self, border: Border, corrections: Tensor, work: Callable[[Border, Tensor], Tensor]) -> Tensor:
        return torch.cat([work(border.at(rows), corrections[rows]) for rows in self._chunks])
