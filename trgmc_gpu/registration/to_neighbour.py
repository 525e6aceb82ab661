"""Registering each frame to the one before it, from the flow of its blocks."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..camera import Camera
from ..congealing.consensus import dominant_similarities
from ..congealing.fit import MIN_INLIER_WEIGHT, inlier_weights, is_plausible, uncertainty
from ..congealing.layers import Footprint, layer_scores
from ..congealing.links import BACKGROUND_DEVIATION, INLIER_DEVIATION, Links
from ..congealing.single import fit_frames
from ..features.flow import Blocks, Flow
from ..features.keypoints import Matches, take
from ..features.raster import Cells
from ..geometry import translations
from ..runtime.devices import upload
from .from_guess import BEND_SIGMA
from .pixel_evidence import explained_area

_LAYERS = 2  # motions looked for: the background, and one thing in front of it
_SAMPLES = 48  # pairs of blocks; they hit a layer that has a third of them 97 times in 100
_TOLERANCE = 0.5  # pixels of the blocks' level, for a similarity through two of them
_LAYER_KERNELS = (5, 3)  # standard deviations; narrow, so that two layers do not blend
_ONE_LAYER_KERNELS = (20, 6, 3)  # wide at first, for the roll and zoom that a mean shift lacks
_STEP_KERNELS = (5, 3, 2)  # one round more, for the layer that was chosen
_MOVING_WEIGHT = 0.05  # of a block that has lately moved; never 0, since it may be all that is left
_TIE = 0.05  # grey levels a pixel; between layers that differ by less, their spread decides
_FOOTPRINT_CELLS = 120  # coarse enough that each holds a block
_AS_GOOD = 1.0  # standard deviations; a block belongs to every layer that fits it this nearly as well as the best
_EDGE_BLOCKS = 4.0  # granted to every layer on the frame's edge, since a small one can miss it by chance


class Layer(NamedTuple):
    """One motion in each of B flows, or H of them."""

    homographies: Tensor  # [B, ..., 3, 3] from the frame before
    voters: Tensor  # [B, ..., N] 1 on the blocks that no stronger layer explains, and 0 where one does exactly
    outliers: Tensor  # [B, ..., N] bool: the blocks that clearly move otherwise


class Layers(NamedTuple):
    each: Layer  # [B, H]
    inlier_weight: Tensor  # [B, H]
    scores: Tensor  # [B, H] see `layer_scores`
    in_previous: Footprint
    in_frame: Footprint


class StepFit(NamedTuple):
    homographies: Tensor  # [B, 3, 3]
    ok: Tensor  # [B] bool
    uncertainty: Tensor  # [B] units
    on_background: Tensor  # [B, N] bool: the blocks that move with it


def find_layers(images: Tensor, flow: Flow, blocks: Blocks, camera: Camera, model: str) -> Layers:
    """`images` `[B + 1, h, w]` are on the blocks' level."""
    similarities, voters = _dominant_motions(flow, blocks, model)
    links = _as_links(flow).map(lambda field: field.expand(-1, _LAYERS, *field.shape[2:]))
    own_links = links._replace(weight=links.weight * voters).as_pairs()
    starts = similarities.flatten(0, 1)[:, None]
    solved = fit_frames(own_links, starts, camera, model=model, kernels=_LAYER_KERNELS, bend_sigma=BEND_SIGMA)
    homographies = solved.homographies.view(similarities.shape)

    deviations = links.deviations(homographies, camera)
    inliers = inlier_weights(links, deviations, blocks.pitch) * is_plausible(homographies)[..., None]
    weights = inliers * (deviations < deviations.amin(1, True) + _AS_GOOD)
    support = (explained_area(images, homographies, blocks, camera) + _TIE) * _edge_reach(weights, blocks)
    agrees, found = weights > 0, links.weight > 0
    cells = Cells.about(_FOOTPRINT_CELLS, blocks.raster)
    return Layers(
        each=Layer(homographies, voters, found & (deviations > BACKGROUND_DEVIATION)),
        inlier_weight=inliers.sum(-1),
        scores=layer_scores(support, links.source, weights),
        in_previous=Footprint.of(cells, links.source, agrees, found),
        in_frame=Footprint.of(cells, links.target, agrees, found),
    )


def find_one_layer(flow: Flow, blocks: Blocks, camera: Camera, model: str) -> Layers:
    """`find_layers` for a picture that moves as one. The other layers hold nothing."""
    links, voters = _as_links(flow), torch.ones_like(flow.weight[:, None])
    shifts = torch.where(flow.found[..., None], flow.target - flow.source, 0).sum(1) / flow.found.sum(1, True).clamp(1)
    starts = translations(shifts)[:, None]
    solved = fit_frames(links, starts, camera, model=model, kernels=_ONE_LAYER_KERNELS, bend_sigma=BEND_SIGMA)
    deviations = links.deviations(solved.homographies, camera)
    inliers = inlier_weights(links, deviations, blocks.pitch) * is_plausible(solved.homographies)[..., None]
    agrees, found = inliers > 0, links.weight > 0
    cells = Cells.about(_FOOTPRINT_CELLS, blocks.raster)

    def repeated(field: Tensor) -> Tensor:  # [B, 1, ...] -> [B, H, ...]
        return field.expand(-1, _LAYERS, *field.shape[2:])

    return Layers(
        each=Layer(*map(repeated, (solved.homographies, voters, found & (deviations > BACKGROUND_DEVIATION)))),
        inlier_weight=pad(inliers.sum(-1), (0, _LAYERS - 1)),
        scores=inliers.new_zeros(len(inliers), _LAYERS),
        in_previous=Footprint(*map(repeated, Footprint.of(cells, links.source, agrees, found))),
        in_frame=Footprint(*map(repeated, Footprint.of(cells, links.target, agrees, found))),
    )


def fit_step(flow: Flow, layer: Layer, moving: Tensor, blocks: Blocks, camera: Camera, model: str) -> StepFit:
    """The final fit to the layer that was chosen. `moving` `[B, N]` is 1 on blocks that have just moved otherwise."""
    links = _as_links(flow)
    weight = flow.weight * layer.voters * (1 - moving).square().clamp(min=_MOVING_WEIGHT)
    own_links, starts = links._replace(weight=weight[:, None]), layer.homographies[:, None]
    solved = fit_frames(own_links, starts, camera, model=model, kernels=_STEP_KERNELS, bend_sigma=BEND_SIGMA)
    deviations = links.deviations(solved.homographies, camera)
    votes = inlier_weights(links._replace(weight=flow.found[:, None].float()), deviations, blocks.pitch)
    fitted = solved.homographies[:, 0]
    return StepFit(
        homographies=fitted,
        ok=is_plausible(fitted) & (votes.sum((1, 2)) >= MIN_INLIER_WEIGHT),
        uncertainty=uncertainty(solved.information, blocks.raster, model),
        on_background=flow.found & (deviations[:, 0] < INLIER_DEVIATION),
    )


def _dominant_motions(flow: Flow, blocks: Blocks, model: str) -> tuple[Tensor, Tensor]:  # [B, H, 3, 3] and [B, H, N]
    """A similarity for each layer, and its `Layer.voters`."""
    # Samples are drawn from the front: found blocks first, and of those the ones that a codec has not frozen.
    rank = flow.found.float() + (flow.weight > 0.5) + _shuffle(flow.found.shape[1], flow.found.device)
    order = rank.argsort(descending=True)
    matches = Matches(take(flow.source, order), take(flow.target, order), flow.found.gather(1, order))
    tolerance, weight = _TOLERANCE * blocks.pitch, flow.weight.gather(1, order)
    similarities, left_over = dominant_similarities(matches, model, _LAYERS, _SAMPLES, tolerance, weight)
    voters = torch.empty_like(left_over).scatter_(2, order[:, None].expand_as(left_over), left_over)
    return similarities, voters


def _edge_reach(weights: Tensor, blocks: Blocks) -> Tensor:  # [B, H, N] of each layer's blocks -> [B, H] 0 to 1
    """The background goes on beyond the frame's edges, and a subject lies within them.

    This is a layer's weight on the outermost blocks, over what it would have there if it were evenly spread.
    """
    grid = weights[..., : blocks.count].unflatten(-1, blocks.shape)
    total, inner = grid.sum((-1, -2)), grid[..., 1:-1, 1:-1]
    expected = total * (1 - inner[0, 0].numel() / blocks.count)
    return ((total - inner.sum((-1, -2)) + _EDGE_BLOCKS) / (expected + _EDGE_BLOCKS)).clamp(max=1)


def _as_links(flow: Flow) -> Links:  # [B, 1, N]
    links = Links(flow.source, flow.target, flow.sqrt_information, flow.weight, flow.tested)
    return links.map(lambda field: field[:, None])


@lru_cache(maxsize=32)
def _shuffle(count: int, device: torch.device) -> Tensor:  # [count]
    """Distinct numbers in 0 to 1, with no two neighbours close: the multiples of the golden ratio."""
    return upload((torch.arange(count, dtype=torch.float64) * (5**0.5 - 1) / 2) % 1, device, torch.float32)
