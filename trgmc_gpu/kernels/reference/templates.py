"""Choosing patches, cutting them out, and what their own pixels say."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from ...geometry import project
from ..types import PATCH_AREA, TEMPLATE_SIDE, Chosen, PointTable, Preference, Texture
from .images import gradients, square_sums, with_unknown_border

_CORNER_MARGIN = 4  # pixels from the image's edge to the centre of the first window
_FLAT = 1 / 16  # of the gradient's energy; it keeps a flat window from dividing by zero
MIN_ENERGY = 1e-6  # of a patch, likewise


class Structure(NamedTuple):
    """Of each template. Energies of gradients are relative to the patch's own."""

    pixels: Tensor  # [..., 64] NaN where the pixel or its gradient is unknown
    terms: Tensor  # [..., 3, 64] the gradients in x and y and the pixels, each less its mean; 0 where unknown
    energy: Tensor  # [...] the sum of squares of the last
    by_gain: Tensor  # [2, ...] how much of each gradient a change of gain could explain
    directions: Tensor  # [2, 2, ...] that of the strongest gradient and the one across it, as x and y
    energies: Tensor  # [2, ...] of the gradient in those

    @property
    def strong(self) -> Tensor:
        return self.energies[0]

    @property
    def weak(self) -> Tensor:
        return self.energies[1]


def best_corners(images: Tensor, cell: int, edge_credit: float) -> Tensor:  # [B, h, w] -> [B, rows, columns, 2] pixels
    """The centre of the most corner-like 4x4 window in each cell, by Noble's measure.

    Windows lie two pixels apart, and a cell is `cell` of them a side. Each is credited with a share of its gradient's
    energy, so that a cell with no corner gives its best edge.
    """
    dx, dy = gradients(images[:, 1:-1, 1:-1])
    squares = square_sums(torch.stack([dx * dx, dy * dy, dx * dy]))
    rows = squares[..., :-1, :] + squares[..., 1:, :]
    xx, yy, xy = rows[..., :-1] + rows[..., 1:]
    trace = xx + yy
    score = ((xx * yy - xy * xy) / (trace + _FLAT) + edge_credit * trace).nan_to_num(-1.0, -1.0, -1.0)
    index = max_pool2d(score[:, None], cell, ceil_mode=True, return_indices=True)[1][:, 0]
    x = 2 * (index % score.shape[2]) + (_CORNER_MARGIN - images.shape[2] / 2)
    y = 2 * (index // score.shape[2]) + (_CORNER_MARGIN - images.shape[1] / 2)
    return torch.stack([x, y], -1)


def crop_templates(images: Tensor, centres: Tensor, pitch: float) -> Tensor:  # [B, h, w], [B, N, 2] -> [B, N, 10, 10]
    """The whole pixels nearest to each centre; unknown beyond the image."""

    def corners(places: Tensor, side: int) -> Tensor:  # in `padded`
        first = (places / pitch + (side - TEMPLATE_SIDE + 1) / 2).floor()
        return (first + TEMPLATE_SIDE).nan_to_num(0.0).clamp(0, side + TEMPLATE_SIDE).long()

    count, height, width = images.shape
    padded = with_unknown_border(images, TEMPLATE_SIDE)
    squares = padded.unfold(1, TEMPLATE_SIDE, 1).unfold(2, TEMPLATE_SIDE, 1)
    frame = torch.arange(count, device=images.device)[:, None]
    return squares[frame, corners(centres[..., 1], height), corners(centres[..., 0], width)]


def template_texture(templates: Tensor) -> Texture:  # [..., 10, 10]
    own = structure_of(templates)
    return Texture(torch.where(own.pixels.sum(-1).isnan(), 0, own.energy / PATCH_AREA), own.weak)


def structure_of(templates: Tensor) -> Structure:  # [..., 10, 10]
    dx, dy = gradients(templates / 2)
    terms = torch.stack([dx, dy, templates[..., 1:-1, 1:-1]], -3).flatten(-2)
    terms += 0 * terms.sum(-2, True)  # where one is unknown, all three are
    pixels = terms[..., 2, :]
    terms, _ = centred(terms)
    products = (terms @ terms.mT).movedim((-2, -1), (0, 1)).contiguous()
    energy = products[2, 2].clamp(min=MIN_ENERGY)
    products = products / energy
    by_gain = products[2, :2]
    (xx, xy), (_, yy) = products[:2, :2] - by_gain[:, None] * by_gain

    half_difference, mean = (xx - yy) / 2, (xx + yy) / 2
    angle, half_gap = torch.atan2(xy, half_difference) / 2, torch.hypot(half_difference, xy)
    cos, sin = angle.cos(), angle.sin()
    directions = torch.stack([cos, sin, -sin, cos]).unflatten(0, (2, 2))
    energies = torch.stack([mean + half_gap, mean - half_gap]).clamp(min=0)
    return Structure(pixels, terms, energy, by_gain, directions, energies)


def centred(patches: Tensor) -> tuple[Tensor, Tensor]:  # [..., 64] -> the same, and [...]
    """Less the mean of the known pixels, and 0 on the others; and how many are known."""
    is_known = (0 * patches).add_(1).nan_to_num_(0.0)
    values, count = patches.nan_to_num(0.0), is_known.sum(-1, True)
    return values.addcmul_(is_known, values.sum(-1, True) / count.clamp(min=1), value=-1), count[..., 0]


def best_points(
    table: PointTable,
    slots: Tensor,  # [B, P] int64 into it
    homographies: Tensor,  # [B, P, 3, 3] from those keyframes to a frame
    preference: Preference,
    count: int,
) -> Chosen:  # [B, P, count], the best first
    x, y = project(homographies, table.ideal[slots]).abs().unbind(-1)
    in_view = (x < preference.right) & (y < preference.bottom)
    scores = table.priority[slots] + preference.per_weight * table.weight[slots] + preference.in_view * in_view
    cells = scores.topk(count).indices
    return Chosen(cells, table.points[slots[..., None], cells], table.weight[slots[..., None], cells])
