"""Registering each frame to the one before it, from the flow of its blocks."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import kernels
from ...geometry.camera import PINHOLE
from ...kernels.types import Assessment, Grid, Layering, Layers, Solution
from ...runtime.devices import upload
from ..congealing.fitting import dominant_similarities, fit_frames
from ..congealing.judging import JUDGING, assess
from ..congealing.links import BACKGROUND_DEVIATION, Links
from ..features.block_flow import Blocks, Flow
from ..features.raster import R2_STEPS, Cells

_LAYERS = 2  # motions looked for: the background, and one thing in front of it
_SAMPLES = 96  # pairs of blocks; with fewer, noise decides which of several depths is found
_TOLERANCE = 0.5  # pixels of the blocks' level, for a similarity through two of them
_STEP_KERNELS = (8, 6, 4, 3)  # for the layer that was chosen, on finer blocks too
_FOOTPRINT_CELLS = 120  # coarse enough that each holds a block
_PIXELS = 768  # compared in each pair; a layer on a tenth of the view still gets dozens
_LAYERING = Layering(
    outlier_deviation=BACKGROUND_DEVIATION,
    as_good=1.0,  # closer fits differ by noise alone
    min_difference=1.0,  # less says nothing
    max_difference=8.0,  # more only says that something else is there
    tie=0.05,  # between layers that differ by less, their spread decides
    edge_blocks=4.0,  # a small layer can miss the edge by chance
)


class Motions(NamedTuple):
    """H in each of B flows."""

    homographies: Tensor  # [B, H, 3, 3] from the frame before
    evidence: Layers


def find_layers(images: Tensor, flow: Flow, blocks: Blocks, model: str) -> Motions:
    """`images` `[B + 1, h, w]` are on the blocks' level."""
    order, tolerance = _shuffled(flow.weight.shape[1], images.device), _TOLERANCE * blocks.pitch
    starts, unexplained = dominant_similarities(
        flow.source, flow.target, flow.weight, order, model, _LAYERS, _SAMPLES, tolerance
    )
    links = as_links(flow)
    weight = links.weight * unexplained
    each = links.map(lambda field: torch.cat([field] * _LAYERS, 1))._replace(weight=weight).as_pairs()
    solved = fit_frames(each, starts.view(-1, 1, 3, 3), PINHOLE, model=model)
    homographies, deviations = solved.homographies.view_as(starts), solved.deviations.view_as(weight)
    grid = _grid(blocks, images.device)
    return Motions(
        homographies, kernels.weigh_layers(images, links, homographies, deviations, grid, JUDGING, _LAYERING)
    )


def fit_step(links: Links, start: Tensor, trust: Tensor, blocks: Blocks, model: str) -> tuple[Solution, Assessment]:
    """The final fit, from the homographies `[B, 3, 3]` of the layer that was chosen.

    `links` are those of `blocks`, the thumbnail's and the finer ones; and `trust` `[B, N]` is in the first two. The
    sums count each of the three, whatever they weigh.
    """
    finer = blocks.finer()
    trust = torch.cat([trust, trust.index_select(1, blocks.nearest_to(finer, trust.device))], 1)
    weighted = links._replace(weight=links.weight * trust[:, None])
    solved = fit_frames(weighted, start[:, None], PINHOLE, model=model, kernels=_STEP_KERNELS)
    groups = ((blocks.level, blocks.count), (blocks.level, blocks.coarser().count), (finer.level, finer.count))
    return solved, assess(
        links._replace(weight=links.weight.sign()), torch.ones_like(links.weight), solved, groups, blocks.raster
    )


def as_links(flow: Flow) -> Links:  # [B, N] -> [B, 1, N]
    return Links(
        *(field.unsqueeze(1) for field in (flow.source, flow.target, flow.sqrt_information, flow.weight, flow.tested))
    )


@lru_cache(maxsize=32)
def _grid(blocks: Blocks, device: torch.device) -> Grid:
    raster = blocks.raster
    # Evenly scattered, on no lattice that a pattern could share, and between pixels as any warped point is.
    fractions = (torch.arange(_PIXELS)[:, None] * torch.tensor(R2_STEPS, dtype=torch.float64)) % 1
    pixels = upload((2 * fractions - 1) * torch.tensor(raster.extent), device, torch.float32)
    on_edge = torch.ones(blocks.shape)
    on_edge[1:-1, 1:-1] = 0
    shares = torch.stack([on_edge.flatten(), on_edge.mean().expand(blocks.count)], 1)
    edge_shares = upload(pad(shares, (0, 0, 0, blocks.coarser().count)), device)
    cells = Cells.about(_FOOTPRINT_CELLS, raster)
    return Grid(pixels, edge_shares, blocks.pitch, *cells.origin, cells.side / raster.unit, *cells.shape)


@lru_cache(maxsize=32)
def _shuffled(count: int, device: torch.device) -> Tensor:  # [count] int64
    """An order in which no two neighbours are close, by the multiples of the golden ratio."""
    return upload(((torch.arange(count, dtype=torch.float64) * (5**0.5 - 1) / 2) % 1).argsort(descending=True), device)
