"""The work on one frame's pixels, from its pyramid to its fit. A plan, made once, holds all the settings.

On the CPU each of these is one call, which takes a frame through every step while its pixels are in the cache.
"""

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..geometry import project
from ..geometry.camera import PINHOLE, Camera
from ..runtime.devices import upload
from . import assess, dominant_similarities, even_contrast, fit, follow_blocks, pyramid, track, types
from .forms import kernel
from .links import Links
from .reference.assessing import weigh_layers
from .reference.images import grey_levels, match_blocks


class BlockGrid(NamedTuple):
    level: int  # of the pyramid
    pitch: float
    min_contrast: float
    weight: float
    centres: Tensor  # [N, 2]
    nearest: Tensor  # [N] int64: the block of the main grid that each starts from
    tracking: types.Tracking


class Comparing(NamedTuple):
    main: BlockGrid
    coarse: BlockGrid  # on the top level, where the shifts are searched for
    fine: BlockGrid
    search: types.Search
    off_grid: float  # added to each shift that is found
    freezing: types.Freezing
    sampling: types.Sampling  # of the main and the coarse blocks, as are the rest
    fitting: types.Fitting
    grid: types.Grid
    judging: types.Judging
    layering: types.Layering


class Neighbours(NamedTuple):
    """What the pixels of B pairs of neighbouring frames give."""

    links: Links  # [B, 1, L] of the three grids. The weight is near 0 where a block may be the codec's own.
    homographies: Tensor  # [B, H, 3, 3] the strongest motions, from the frame before
    layers: types.Layers
    change: Tensor  # [B] grey levels of mean difference, with no motion taken out
    thumbnails: Tensor  # [B, 2, h, w] before and after


@kernel
def compare_neighbours(frames: Tensor, plan: Comparing) -> Neighbours:  # [B + 1, h, w] uint8
    """Follow the main and the coarse blocks, find and weigh their motions, and then follow the fine blocks."""
    levels = pyramid(frames, plan.coarse.level)
    main, coarse, fine = (even_contrast(levels[grid.level], grid.min_contrast) for grid in plan[:3])

    def follow(contrast: types.Contrast, grid: BlockGrid, shifts: Tensor) -> Links:
        shifts = shifts.index_select(1, grid.nearest)
        tracks, weight = follow_blocks(contrast, grid.centres, shifts, grid.pitch, grid.tracking, plan.freezing)
        fields = grid.centres.expand_as(shifts), *tracks[:2], weight.mul_(grid.weight), tracks.tested
        return Links(*(field[:, None] for field in fields))

    shifts = match_blocks(coarse.images, plan.search) + plan.off_grid
    flow = Links.join([follow(main, plan.main, shifts), follow(coarse, plan.coarse, shifts)], 2)
    source, target, _, votes, _ = (field[:, 0] for field in flow)
    starts, unexplained = dominant_similarities(source, target, votes, plan.sampling)
    each = flow.map(lambda field: torch.cat([field] * starts.shape[1], 1))._replace(weight=flow.weight * unexplained)
    solved = fit(each.as_pairs(), starts.view(-1, 1, 3, 3), plan.fitting, PINHOLE)
    motions, deviations = solved.homographies.view_as(starts), solved.deviations.view_as(unexplained)
    images, thumbnails = grey_levels(levels[plan.main.level]), levels[-1]
    shifts = torch.where(votes[..., None] > 0, target, project(motions[:, 0], source)) - source
    return Neighbours(
        links=Links.join([flow, follow(fine, plan.fine, shifts)], 2),
        homographies=motions,
        layers=weigh_layers(images, flow, motions, deviations, plan.grid, plan.judging, plan.layering),
        change=images.diff(dim=0).abs_().nanmean((1, 2)),
        thumbnails=torch.stack([thumbnails[:-1], thumbnails[1:]], 1),
    )


Groups = tuple[tuple[int, float], ...]  # runs of links: the length of each, and the pitch that it was tracked on


class Stepping(NamedTuple):
    nearest: Tensor  # [L] int64: the block whose trust each link has
    fitting: types.Fitting
    groups: Groups
    leverage: Tensor  # [8, 8] which turns an update's covariance into a mean squared error
    judging: types.Judging


class Fitted(NamedTuple):
    solution: types.Solution
    assessment: types.Assessment


@kernel
def fit_step(
    links: Links,  # [B, 1, L]
    motions: Tensor,  # [B, H, 3, 3]
    layer: Tensor,  # [B] int64: the one to start from
    trust: Tensor,  # [B, N]
    plan: Stepping,
) -> Fitted:
    """The assessment counts each link that was found, whatever it weighs."""
    weighted = links._replace(weight=links.weight * trust.index_select(1, plan.nearest)[:, None])
    solved = fit(weighted, motions.take_along_dim(layer.view(-1, 1, 1, 1), 1), plan.fitting, PINHOLE)
    counted = links._replace(weight=links.weight.sign())
    groups = _numbered(plan.groups, trust.device)
    return Fitted(solved, assess(counted, torch.ones_like(links.weight), solved, *groups, plan.leverage, plan.judging))


class Patches(NamedTuple):
    """The N points of each of K keyframes."""

    points: Tensor  # [K, N, 2]
    templates: Tensor  # [K, levels, N, 10, 10]
    priority: Tensor  # [K, N] from 0 up
    weight: Tensor  # [K, N] from 0 up


class Preference(NamedTuple):
    """What is added to a point's priority."""

    per_weight: float
    in_view: float  # if it ideally lands within these two:
    right: float
    bottom: float


class Round(NamedTuple):
    """Track some points on one level, and fit to them and to the links that were kept before."""

    level: int
    pitch: float
    points: int  # the best ones of each reference
    tracking: types.Tracking
    fitting: types.Fitting  # with no widths, nothing is fitted
    is_kept: bool


class Registering(NamedTuple):
    rounds: Sequence[Round]  # from coarse to fine; the last has most points, is fitted and is kept
    preference: Preference
    leverage: Tensor  # [8, 8]
    judging: types.Judging


class Registered(NamedTuple):
    homographies: Tensor  # [B, P, 3, 3]
    assessment: types.Assessment
    links: Links  # [B, P, L] those that were kept


@kernel
def register_frames(
    frames: Tensor,  # [T, h, w] uint8
    positions: Tensor,  # [B] int64 into those
    table: Patches,
    slots: Tensor,  # [B, P] int64 into it
    homographies: Tensor,  # [B, P, 3, 3] guesses, from those keyframes to the frames
    camera: Camera,
    plan: Registering,
) -> Registered:
    levels, preference = pyramid(frames.index_select(0, positions), plan.rounds[0].level), plan.preference
    x, y = project(homographies, camera.undistort(table.points[slots])).abs().unbind(-1)
    in_view = (x < preference.right) & (y < preference.bottom)
    scores = table.priority[slots] + preference.per_weight * table.weight[slots] + preference.in_view * in_view
    cells, owners = scores.topk(plan.rounds[-1].points).indices, slots[..., None]
    depth, count = table.templates.shape[1:3]
    chosen = torch.add(cells, owners, alpha=depth * count), table.points[owners, cells], table.weight[owners, cells]
    best = cache(lambda points: [field[:, :, :points].contiguous() for field in chosen])

    kept, priors, groups = list[Links](), list[Tensor](), list[tuple[int, float]]()
    for each in plan.rounds:
        rows, points, prior = best(each.points)
        templates = table.templates.flatten(0, 2)[each.level * count :]
        target, sqrt_information, tested, found = _track(levels, templates, rows, points, homographies, camera, each)
        parts = [*kept, Links(points, target, sqrt_information, prior * found, tested)]
        if each.fitting.widths:
            solution = fit(links := Links.join(parts, 2), homographies, each.fitting, camera)
            homographies = solution.homographies
        if each.is_kept:
            kept, priors, groups = parts, [*priors, prior], [*groups, (each.points, each.pitch)]
    numbered = _numbered(tuple(groups), frames.device)
    return Registered(
        homographies, assess(links, torch.cat(priors, 2), solution, *numbered, plan.leverage, plan.judging), links
    )


def _track(
    levels: types.Pyramid, table: Tensor, rows: Tensor, points: Tensor, homographies: Tensor, camera: Camera, how: Round
) -> types.Tracks:
    """Through a lens, each patch has a warp of its own, from around the origin to where its point lands."""
    if camera.is_pinhole:
        return track(levels[how.level], table, rows, points, homographies, how.pitch, how.tracking)
    centres, jacobians = camera.transfer_with_jacobian(homographies, points)
    affines = pad(torch.cat([jacobians, centres[..., None, :]], -2).movedim(-1, 2), (0, 0, 0, 1)).flatten(1, 2)
    affines[..., 2, 2].fill_(1)
    each = rows.reshape(len(rows), -1, 1)
    tracks = track(levels[how.level], table, each, points.new_zeros(*each.shape, 2), affines, how.pitch, how.tracking)
    return types.Tracks(*(field.reshape(rows.shape + field.shape[3:]) for field in tracks))


@lru_cache(maxsize=64)
def _numbered(groups: Groups, device: torch.device) -> tuple[Tensor, tuple[float, ...]]:
    """Return each link's group `[L]`, and each group's pitch."""
    lengths, pitches = zip(*groups, strict=True)
    return upload(np.arange(len(groups)).repeat(lengths), device), pitches
