"""The motion field: how the background moves beyond each step, at the vertices of a coarse mesh.

A field is `[2, m, n]`, x and then y, in pixels of the earlier frame. Its outer vertices lie on the frame's edges.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import grid_sample

from ..runtime.indexing import chunks
from . import identities, invert, lattice, project
from .camera import Size, to_maps
from .optics import Optics

_VERTICES = 240  # in float16 these take 960 bytes
_MAX_ASPECT = 15  # of the mesh, so that a strip keeps four rows
_INVERSE_ROUNDS = 4  # each cuts the error by the field's slope, which is seldom over a tenth
_MAX_GAP = 64  # frames that one field of a slice may span; by then little of the view is left, and errors have added up


def mesh_shape(size: Size) -> tuple[int, int]:
    """Rows and columns of vertices, for cells that are about square."""
    aspect = min(max(size) / min(size), _MAX_ASPECT)
    few = round(math.sqrt(_VERTICES / aspect))
    many = _VERTICES // few
    return (few, many) if size[0] >= size[1] else (many, few)


def mesh_vertices(size: Size, shape: tuple[int, ...]) -> Tensor:  # [m * n, 2] pixels
    return lattice((-0.5, -0.5), (size[0] - 0.5, size[1] - 0.5), shape[-1], shape[-2])


def sample_field(fields: Tensor, places: Tensor) -> Tensor:  # [B, 2, m, n] and [B, N, 2] in -1 to 1 -> [B, N, 2]
    """Between the vertices; beyond the frame, a field stays as it is on the edge."""
    grid = places.nan_to_num(0.0)[:, None]
    return grid_sample(fields.to(grid.dtype), grid, padding_mode="border", align_corners=True)[:, :, 0].mT


class BackgroundMotion(NamedTuple):
    """Into each of T frames from the one before. Methods take B `rows`, and float64 points `[B, N, 2]` in pixels."""

    steps: Tensor  # [T, 3, 3] plain
    optics: Optics | None
    fields: Tensor | None  # [T, 2, m, n]
    size: Size

    def by_steps(self, rows: np.ndarray, points: Tensor, *, backwards: bool = False) -> Tensor:
        steps = (self.optics.steps if self.optics else self.steps)[rows]
        steps = invert(steps) if backwards else steps
        if self.optics is None:
            return project(steps, points)
        # Where a shot starts, the row before is another shot's, and nothing moves.
        earlier = np.where((steps == identities()).flatten(1).all(1).numpy(), rows, rows - 1)
        starts, stops = (rows, earlier) if backwards else (earlier, rows)
        moved = torch.empty_like(points)
        for alike in self.optics.alike(rows):
            ideal = self.optics.camera(starts[alike]).undistort(points[alike])
            moved[alike] = self.optics.camera(stops[alike]).distort(project(steps[alike], ideal))
        return moved

    def forwards(self, rows: np.ndarray, points: Tensor) -> Tensor:
        return self.by_steps(rows, points) + self._beyond_steps(rows, points)

    def backwards(self, rows: np.ndarray, points: Tensor) -> Tensor:
        """The inverse of `forwards`, by fixed-point iteration."""
        earlier = self.by_steps(rows, points, backwards=True)
        for _ in range(0 if self.fields is None else _INVERSE_ROUNDS):
            earlier = self.by_steps(rows, points - self._beyond_steps(rows, earlier), backwards=True)
        return earlier

    def carry(self, starts: np.ndarray, stops: np.ndarray, points: Tensor) -> Tensor:  # [B] each, pairs in one shot
        """From each start to its stop, through every frame between."""
        points, distances = points.clone(), stops - starts
        for done in range(np.abs(distances).max(initial=0)):
            moves: tuple[tuple[Callable[[np.ndarray, Tensor], Tensor], np.ndarray, np.ndarray], ...] = (
                (self.forwards, distances > done, starts + done + 1),
                (self.backwards, distances < -done, starts - done),
            )
            for move, is_due, rows in moves:
                if is_due.any():
                    points[is_due] = move(rows[is_due], points[is_due])
        return points

    def fields_through(self, rows: np.ndarray, shots: np.ndarray, selection: "BackgroundMotion") -> Tensor | None:
        """The fields of a `selection` of `rows`, whose steps are known. `shots` `[T]` must rise."""
        if self.fields is None:
            return None
        gaps = np.diff(rows, prepend=rows[:1]) * (np.diff(shots[rows], prepend=-1) == 0)
        fields = self.fields[rows] * torch.from_numpy(gaps == 1).view(-1, 1, 1, 1)
        composed = np.flatnonzero((gaps != 0) & (gaps != 1) & (np.abs(gaps) <= _MAX_GAP))
        for some in filter(len, chunks(composed)):
            vertices = mesh_vertices(self.size, fields.shape).expand(len(some), -1, -1)
            beyond = self.carry(rows[some - 1], rows[some], vertices) - selection.by_steps(some, vertices)
            fields[some] = as_fields(beyond, fields.shape, self.size)
        return fields

    def _beyond_steps(self, rows: np.ndarray, points: Tensor) -> Tensor | float:
        return 0.0 if self.fields is None else sample_field(self.fields[rows], project(to_maps(self.size), points))


def as_fields(motion: Tensor, shape: tuple[int, ...], size: Size) -> Tensor:  # [B, m * n, 2] -> [B, 2, m, n] float16
    """A vertex that a step sends beyond the horizon stays finite."""
    furthest = min(max(size), torch.finfo(torch.float16).max)
    return motion.nan_to_num(0.0).clamp(-furthest, furthest).mT.unflatten(2, shape[-2:]).half()
