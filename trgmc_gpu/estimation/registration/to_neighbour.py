"""Registering each frame to the one before it from the flow of its blocks, and choosing the background's motion.

A *layer* is the part of the picture that moves with one motion. A subject that the camera follows, or a lorry that
passes, can win one pair's vote. The background is the layer that is widely spread and that goes on from pair to pair,
so the choice is made for a whole chain of pairs at once, on the CPU.
"""

from functools import lru_cache

import torch
from torch.nn.functional import pad

from ...kernels.following import Following, Trail
from ...kernels.stages import Comparing, Stepping
from ...kernels.types import Grid, Layering
from ...runtime.devices import upload
from ..congealing.fitting import BACKGROUND_DEVIATION, JUDGING, NARROW_WIDTHS, fitting_of, leverage_of, sampling_of
from ..features import FREEZING, R2_STEPS, Blocks, Cells
from ..features.block_flow import OFF_GRID, block_grids, search_of

_LAYERS = 2  # motions looked for: the background, and one thing in front of it
_SAMPLES = 96  # pairs of blocks; with fewer, noise decides which of several depths is found
_TOLERANCE = 0.5  # pixels of the blocks' level, for a similarity through two of them
_STEP_WIDTHS = (8, 6, 4, 3)  # for the layer that was chosen, on finer blocks too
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

FOLLOWING = Following(
    min_weight=3.0,  # a layer with less than these two is chance
    min_share=0.1,
    frames_per_score=8.0,  # a layer's score counts by the time that it holds
    unviable_cost=20.0,  # more than leaving a layer and coming back to it costs
    unseen_cost=0.25,  # the background is waited for behind something for about two seconds
    switch_cost=6.0,  # what three pairs with 7 times the support make up
    reported_switch=0.4,  # a smaller one is the same layer, with some cells lost
    same_layer=0.5,
    min_cells=4.0,  # fewer in common prove nothing
    memory=4.0,  # about half a stride
)


@lru_cache(maxsize=32)
def comparing_plan(blocks: Blocks, model: str, device: torch.device) -> Comparing:
    main, coarse, fine = block_grids(blocks, device)
    # The multiples of the golden ratio give an order in which no two neighbours are close.
    turns = torch.arange(blocks.count + blocks.coarser().count, dtype=torch.float64) * (5**0.5 - 1) / 2
    order = upload((turns % 1).argsort(descending=True), device)
    return Comparing(
        main,
        coarse,
        fine,
        search=search_of(blocks, device),
        off_grid=OFF_GRID * blocks.pitch,
        freezing=FREEZING,
        sampling=sampling_of(order, model, _LAYERS, _SAMPLES, _TOLERANCE * blocks.pitch),
        fitting=fitting_of(model, NARROW_WIDTHS, device),
        grid=_grid(blocks, device),
        judging=JUDGING,
        layering=_LAYERING,
    )


@lru_cache(maxsize=32)
def stepping_plan(blocks: Blocks, model: str, device: torch.device) -> Stepping:
    """Plan the final fit, in which each fine block is trusted as the main one around it is."""
    coarser, finer = blocks.coarser(), blocks.finer()
    nearest = torch.cat([torch.arange(blocks.count + coarser.count, device=device), blocks.nearest_to(finer, device)])
    groups = (blocks.count, blocks.pitch), (coarser.count, blocks.pitch), (finer.count, finer.pitch)
    return Stepping(
        nearest, fitting_of(model, _STEP_WIDTHS, device), groups, leverage_of(blocks.raster, device), JUDGING
    )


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


def empty_trail(clips: int, plan: Comparing) -> Trail:
    hypotheses, cells = _LAYERS + 1, plan.grid.cell_rows * plan.grid.cell_columns
    footprints, scores = torch.zeros(clips, 2 * hypotheses, cells), torch.zeros(clips, hypotheses)
    path, has_led = torch.zeros(clips, dtype=torch.int64), torch.zeros(clips, dtype=torch.bool)
    return Trail(footprints, scores, path, has_led, torch.zeros(clips, len(plan.sampling.order)))
