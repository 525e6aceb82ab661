"""An alignment as text: a CSV, and BoT-SORT's camera-motion file."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..alignment import Alignment
from ..geometry import identities, invert, lattice, project


def closest_similarity(homographies: Tensor, size: tuple[int, int]) -> Tensor:  # [..., 3, 3] -> [..., 2, 3]
    """The least-squares similarity over the frame. Trackers warp box sizes with it, so it must not shear."""
    points = lattice((0.1 * size[0], 0.1 * size[1]), (0.9 * size[0], 0.9 * size[1]), 5, 5)
    before = torch.view_as_complex(points)
    after = torch.view_as_complex(project(homographies, points).clamp(-1e6, 1e6).contiguous())
    centred = before - before.mean()
    turn = (after * centred.conj()).sum(-1) / centred.abs().square().sum()
    shift = after.mean(-1) - turn * before.mean()
    entries = torch.stack([turn.real, -turn.imag, shift.real, turn.imag, turn.real, shift.imag], -1)
    return entries.unflatten(-1, (2, 3)).round(decimals=9) + 0.0


def gmc_text(alignment: Alignment) -> str:
    """A row per frame with the motion from the frame before: the identity at first, and at each cut."""
    poses = alignment.homographies
    steps = torch.cat([identities(1), invert(poses[1:]) @ poses[:-1]])
    steps[1:][alignment.segments.diff() != 0] = identities()
    rows = closest_similarity(steps, alignment.size).flatten(1).tolist()
    return "".join("\t".join([str(index), *(f"{value:.9g}" for value in row)]) + "\n" for index, row in enumerate(rows))


def csv_text(alignment: Alignment) -> str:
    lines = ["frame,time,segment,measured,error," + ",".join(f"h{row}{column}" for row in "123" for column in "123")]
    fields = alignment.frames, alignment.times, alignment.segments, alignment.measured, alignment.errors
    columns = [field.tolist() for field in (*fields, alignment.homographies.flatten(1))]
    for frame, time, segment, measured, error, entries in zip(*columns, strict=True):
        shown = "" if math.isnan(error) else f"{error:.4f}"
        lines.append(f"{frame},{time:.6f},{segment},{int(measured)},{shown}," + ",".join(map(repr, entries)))
    return "\n".join(lines) + "\n"
