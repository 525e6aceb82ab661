"""How every vertex of the stabiliser's mesh moves, by the alignment's motion field."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ...alignment import Alignment
from ...motion_field import sample_field
from ...runtime.indexing import CHUNK, runs
from .mesh import Mesh


class Survey(NamedTuple):
    """Into each of T frames from the one before, on the CPU."""

    steps: Tensor  # [T, 3, 3] float64 units, between ideal points
    residuals: Tensor  # [T, V, 2] float16 units: how each vertex moves beyond what the step says
    shots: list[slice]


def survey(alignment: Alignment, mesh: Mesh) -> Survey:
    assert alignment._motion_field is not None
    places, scale = mesh.vertices / torch.tensor(mesh.extent), mesh.to_units.diagonal()[:2]
    parts = alignment._motion_field.split(CHUNK)
    residuals = torch.cat([(sample_field(part, places.expand(len(part), -1, -1)) * scale).half() for part in parts])
    shots = [slice(rows[0], rows[-1] + 1) for rows in runs(alignment.shots.numpy())]
    return Survey(mesh.to_units @ alignment._ideal_steps @ mesh.to_pixels, residuals, shots)
