"""Planning one shot: its crop, its corrections and its mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...alignment import Alignment
from ...errors import InputError, check_choice
from ...geometry import identities, invert, lattice, normalise
from ...geometry.motion_field import sample_field
from .mesh import Mesh, Outline, RotationModel, within
from .smoothing import filmed_times, flips, quick_part, rising_times
from .steady_path import CHUNK, Border, corrections_within, smooth_corrections

BORDERS = ("crop", "fill")

_MIN_CROP = 0.8  # the automatic crop keeps at least this share of each side
_SIGMAS_IN_SMOOTHING = 2  # `smoothing` is the reach of a Gaussian
_MESH_SIGMA = 0.1  # seconds; slower parallax is the scene's shape, and taking it out would bend the picture
_FLIP_SIGMA = 0.3  # seconds over which a vertex that has flipped takes up its new speed
_HEADING_SIGMAS = 6  # times the path's smoothing, over which the camera's heading is averaged
_MAX_DRIFT = 0.03  # units from that heading, beyond which the camera is seen to pan
_MAX_ASIDE = 1.0  # units; a held view whose centre is further from a segment's own has left that segment's picture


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
        """Tell whether borders can show, and are painted from the background."""
        return self.border == "fill" or self.locked


class ShotPlan(NamedTuple):
    """See `SteadyViews`."""

    crops: Tensor
    corrections: Tensor
    offsets: Tensor
    shake: Tensor
    overrun: Tensor


class ShotPlanner:
    """All is planned as a global shutter would have recorded it. The mesh then puts each row where it was."""

    def __init__(self, alignment: Alignment, mesh: Mesh, outline: Outline, options: SteadyOptions) -> None:
        self._alignment, self._mesh, self._outline, self._options = alignment, mesh, outline, options
        self._steps = mesh.to_units @ alignment._ideal_steps @ mesh.to_pixels
        self._camera = alignment._camera(slice(None)).rescaled(mesh.to_units)
        self._turning = RotationModel.of(self._camera.lens, normalise(self._steps))
        self._sigma = options.smoothing / _SIGMAS_IN_SMOOTHING
        self._room = 1.0 if options.fills else (1 - (options.crop or _MIN_CROP)) * outline.radius  # around the crop
        self._chunks = [slice(start, start + CHUNK) for start in range(0, len(alignment), CHUNK)]
        self._flips = self._find_flips()
        self._path = torch.cat([self._turning.closest(self._moved(rows), mesh) for rows in self._chunks])
        self._times = filmed_times(rising_times(alignment.times), self._path[:, 2:])

    def plan(self) -> ShotPlan:
        options, rotation = self._options, self._turning
        if options.locked:
            poses = normalise(self._alignment._poses(slice(None)).matrices @ self._mesh.to_pixels)
            wanted = _held_views(poses, self._alignment.segments, self._steps)
            followed, flattening = wanted @ invert(wanted.roll(1, 0)), identities(len(wanted))
        else:
            shake = smooth_corrections(rotation, self._path, self._times, self._sigma)
            wanted, followed = rotation.matrices(shake), rotation.matrices(self._path)
            flattening = self._flattening(shake)
        border = Border(self._mesh, self._outline, rotation, self._offsets(followed, flattening), flattening)
        corrections, crop = wanted, self._crop(border, wanted)
        if not options.fills and not self._over_chunks(border, wanted, partial(Border.fits, crop=crop)).all():
            corrections = rotation.matrices(corrections_within(border, crop, self._path, self._times, self._sigma))

        shown = invert(corrections) @ followed @ corrections.roll(1, 0)
        shake = torch.stack([self._jerks(followed), self._jerks(shown)], 1)
        overrun = (self._probed(corrections) - self._probed(wanted)).norm(dim=2).mean(1)
        return ShotPlan(wanted.new_full((len(wanted),), crop), corrections @ flattening, border.offsets, shake, overrun)

    def _flattening(self, shake: Tensor) -> Tensor:  # [T, 4] -> [T, 3, 3]
        """Let a view that only drifts about a heading slide, since a wide one that turns stretches."""
        from_heading = quick_part(self._path[:, 2:], self._times, _HEADING_SIGMAS * self._sigma, is_level=True)
        drift = from_heading - shake[:, 2:]
        # It moves the corners by up to twice the curvature times the drift.
        furthest = min(_MAX_DRIFT, self._room / (2 * max(1.0, self._turning.curvature)))
        return self._turning.flattening(within(drift[:, None], furthest)[:, 0], self._mesh)

    def _find_flips(self) -> Tensor:  # [T, V, 2] float16, the quick part of the motion that they add
        changes = torch.zeros(len(self._steps), *self._mesh.vertices.shape, dtype=torch.float16, device="cpu")
        for start in range(2, len(changes), CHUNK):
            changes[start : start + CHUNK] = flips(self._measured(slice(start - 1, start + CHUNK)).diff(dim=0))
        return quick_part(changes, rising_times(self._alignment.times), _FLIP_SIGMA)

    def _moved(self, rows: slice) -> Tensor:  # [n, V, 2] where the vertices of the frames before go
        return self._measured(rows) - self._flips[rows]

    def _measured(self, rows: slice) -> Tensor:  # [n, V, 2]
        mesh, fields = self._mesh, self._alignment._motion_field
        assert fields is not None
        places = (mesh.vertices / torch.tensor(mesh.extent)).expand(len(fields[rows]), -1, -1)
        beyond_steps = sample_field(fields[rows], places) * mesh.to_units.diagonal()[:2]
        return self._camera.lens.transfer(self._steps[rows], mesh.vertices) + beyond_steps

    def _offsets(self, followed: Tensor, flattening: Tensor) -> Tensor:  # [T, 3, 3] each -> [T, V, 2] float16
        """Return offsets that take out the shutter, and the quick motion beyond the `followed` steps."""
        vertices, lens, options = self._mesh.vertices, self._camera.lens, self._options
        remainders = torch.empty(len(followed), *vertices.shape, dtype=torch.float16, device="cpu")
        for rows in self._chunks:
            remainders[rows] = (self._moved(rows) - lens.transfer(followed[rows], vertices)).nan_to_num(0).clamp(-1, 1)
        remainders[0] = 0
        offsets = quick_part(remainders, self._times, _MESH_SIGMA if options.locked else min(_MESH_SIGMA, self._sigma))
        # An uncorrected frame must fit whatever the mesh does.
        places = self._outline.places * (options.crop or _MIN_CROP)
        room = max(0.0, self._room - float((lens.transfer(flattening, places) - places).norm(dim=2).max()))
        ideal = lens.undistort(vertices)
        for rows in self._chunks:
            by_shutter = self._camera.at(rows).distort(ideal) - lens.distort(ideal)
            offsets[rows] = within(self._mesh.tamed(offsets[rows].double()) + by_shutter, room)
        return offsets

    def _crop(self, border: Border, corrections: Tensor) -> float:
        if self._options.crop is not None:
            return self._options.crop
        if self._options.border == "fill":
            return 1.0
        return max(_MIN_CROP, float(self._over_chunks(border, corrections, Border.largest_crop).min()))

    def _over_chunks(self, border: Border, corrections: Tensor, work: Callable[[Border, Tensor], Tensor]) -> Tensor:
        return torch.cat([work(border.at(rows), corrections[rows]) for rows in self._chunks])

    def _jerks(self, steps: Tensor) -> Tensor:  # [T, 3, 3] -> [T] pixels; 0 at both ends of the shot
        jerks = steps.new_zeros(len(steps))
        jerks[1:-1] = self._probed(steps[1:]).diff(dim=0).norm(dim=2).mean(1)
        return jerks

    def _probed(self, motions: Tensor) -> Tensor:  # [T, 3, 3] -> [T, 4, 2] pixels, of the middle of each quarter
        x, y = (edge / 2 for edge in self._mesh.extent)
        moved = self._camera.lens.transfer(motions, lattice((-x, -y), (x, y), 2, 2))
        return moved * self._mesh.to_pixels.diagonal()[:2]


def _held_views(
    poses: Tensor,  # [T, 3, 3] of one shot, from units to the common coordinates of each segment
    segments: Tensor,  # [T]
    steps: Tensor,  # [T, 3, 3] units
) -> Tensor:  # [T, 3, 3] from the held view to each frame
    """Hold one view. The step across a segment's end carries it on, unless the camera has left it for good."""
    starts = [0, *(np.flatnonzero(segments.diff().numpy()) + 1).tolist()]
    views: list[Tensor] = []
    for start, stop in zip(starts, [*starts[1:], len(poses)], strict=True):
        held = typical = _typical_pose(poses[start:stop])
        if views:
            carried = poses[start] @ steps[start] @ views[-1][-1]
            *aside, depth = normalise(invert(typical) @ carried)[:, 2].tolist()
            held = carried if np.hypot(*aside) < _MAX_ASIDE * depth else typical
        views.append(normalise(invert(poses[start:stop]) @ held))
    return torch.cat(views)


def _typical_pose(poses: Tensor) -> Tensor:  # [T, 3, 3] -> [3, 3]
    """Return the pose of the frame that looks nearest to the middle of all the views."""
    directions = torch.nn.functional.normalize((invert(poses[len(poses) // 2]) @ poses)[..., 2], dim=-1)
    return poses[(directions - directions.median(0).values).norm(dim=-1).argmin()]
