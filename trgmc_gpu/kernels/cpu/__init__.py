"""The compiled forms, as functions on tensors. Each has the arguments and the results of its twin in `reference`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...runtime.compiled import compiled_kernels
from ..types import (
    SHARP_EDGE,
    Assessment,
    Chosen,
    Contrast,
    Fade,
    Freezing,
    Grid,
    Judging,
    Layering,
    Layers,
    LinkTensors,
    MeshWeights,
    PointTable,
    Preference,
    Pyramid,
    Similarities,
    Smoothing,
    Solution,
    Texture,
    Tracking,
    Tracks,
    Warped,
)

_MAX_OFFSET = 2**31 - 1  # between two pixels of one plane


def grey(frames: Tensor, weights: tuple[int, int, int], shrink: int) -> Tensor:
    return _run("grey", _as_laid_out(frames), weights, shrink)[0]


def pyramid(images: Tensor, top_level: int) -> Pyramid:
    return [images, *_run("pyramid", images, top_level)]


def sample(images: Tensor, points: Tensor, homographies: Tensor, pitch: float) -> Tensor:
    return _run("sample", images, points, homographies, pitch)[0]


def even_contrast(images: Tensor, min_contrast: float, bar_level: float) -> Contrast:
    return Contrast(*_run("even_contrast", images, min_contrast, bar_level))


def match_blocks(
    images: Tensor,
    preference: Tensor,
    main_costs: Tensor,
    other_costs: Tensor,
    down: Tensor,
    across: Tensor,
    pitch: float,
) -> Tensor:
    return _run("match_blocks", images, preference, main_costs, other_costs, down, across, pitch)[0]


def best_corners(images: Tensor, cell: int, edge_credit: float) -> Tensor:
    return _run("best_corners", images, cell, edge_credit)[0]


def crop_templates(images: Tensor, centres: Tensor, pitch: float) -> Tensor:
    return _run("crop_templates", images, centres, pitch)[0]


def template_texture(templates: Tensor) -> Texture:
    return Texture(*(field.view(templates.shape[:-2]) for field in _run("template_texture", templates.flatten(0, -3))))


def best_points(table: PointTable, slots: Tensor, homographies: Tensor, preference: Preference, count: int) -> Chosen:
    return Chosen(*_run("best_points", *table, slots, homographies, preference, count))


def track(
    images: Tensor, table: Tensor, rows: Tensor, points: Tensor, homographies: Tensor, pitch: float, settings: Tracking
) -> Tracks:
    return Tracks(*_run("track", images, table, rows, points, homographies, pitch, settings))


def follow_blocks(
    contrast: Contrast, centres: Tensor, shifts: Tensor, pitch: float, settings: Tracking, freezing: Freezing
) -> tuple[Tracks, Tensor]:
    *tracks, weight = _run("follow_blocks", *contrast, centres, shifts, pitch, settings, freezing)
    return Tracks(*tracks), weight


def dominant_similarities(
    source: Tensor,
    target: Tensor,
    weight: Tensor,
    order: Tensor,
    draws: Tensor,
    count: int,
    tolerance: float,
    max_zoom: float,
) -> Similarities:
    return Similarities(
        *_run("dominant_similarities", source, target, weight, order, draws, count, tolerance, max_zoom)
    )


def fit(
    links: LinkTensors, homographies: Tensor, kernels: Sequence[float], damping: Tensor, is_free: Tensor
) -> Solution:
    return Solution(*_run("fit", _plain(links), homographies, kernels, damping, is_free))


def assess(
    links: LinkTensors,
    prior_weight: Tensor,
    solution: Solution,
    groups: Tensor,
    pitches: Sequence[float],
    leverage: Tensor,
    judging: Judging,
) -> Assessment:
    return Assessment(
        *_run("assess", _plain(links), prior_weight, _plain(solution), groups, pitches, leverage, judging)
    )


def weigh_layers(
    images: Tensor,
    flow: LinkTensors,
    homographies: Tensor,
    deviations: Tensor,
    grid: Grid,
    judging: Judging,
    settings: Layering,
) -> Layers:
    return Layers(
        *_run("weigh_layers", images, _plain(flow), homographies, deviations, _plain(grid), judging, settings)
    )


def fit_parallax(flow: LinkTensors, homographies: Tensor, mesh: MeshWeights, settings: Smoothing) -> Tensor:
    return _run("fit_parallax", _plain(flow), homographies, _plain(mesh), settings)[0]


def warp(frames: Tensor, rays: Tensor, size: tuple[int, int], fade: Fade = SHARP_EDGE) -> Warped:
    layout = torch.channels_last if frames.stride(1) == 1 else torch.contiguous_format
    out = torch.empty((*frames.shape[:2], size[1], size[0]), dtype=frames.dtype, device="cpu", memory_format=layout)
    return Warped(out, *_run("warp", _as_laid_out(frames), rays, fade, out.numpy()))


def fill_uncovered(frames: Tensor, coverage: Tensor, picks: Tensor, usable: Tensor) -> Tensor:
    _run("fill_uncovered", frames.numpy(), coverage, picks, usable)
    return frames


def _run(name: str, *arguments: Any) -> list[Tensor]:
    return list(map(torch.from_numpy, getattr(compiled_kernels(), name)(*_plain(arguments))))


def _plain(values: Sequence[Any]) -> list[Any]:
    return [each.contiguous().numpy() if isinstance(each, Tensor) else each for each in values]


def _as_laid_out(frames: Tensor) -> np.ndarray:  # [B, C, H, W]
    """Frames are read where they lie, unless one is spread over gigabytes, as in a long clip with time last."""
    span = frames.shape[2] * frames.stride(2) + frames.shape[3] * frames.stride(3)
    return (frames if span < _MAX_OFFSET else frames.contiguous()).numpy()
