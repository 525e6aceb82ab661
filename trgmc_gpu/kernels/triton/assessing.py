"""The measures that a fit is judged by. In torch they take more launches than the fit itself."""

from __future__ import annotations

from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..links import Links
from ..reference.assessing import MIN_PRECISION, MIN_WEIGHT
from ..types import Assessment, Judging, Solution
from .common import at_least, checked, constants, is_finite, kernel, length, matrix_row, or_zero

_MIN_PRECISION, _MIN_WEIGHT = tl.constexpr(MIN_PRECISION), tl.constexpr(MIN_WEIGHT)
_LINKS_AT_ONCE = tl.constexpr(512)  # most pairs have fewer


def assess(
    links: Links,
    prior_weight: Tensor,  # [F, P, L]
    solution: Solution,
    groups: Tensor,  # [L]; a link whose group is out of range is left out
    pitches: Sequence[float],
    leverage: Tensor,  # [8, 8]
    judging: Judging,
) -> Assessment:
    _, target, sqrt_information, weight, mask = links
    mask = checked("mask", mask, (None, None, None), torch.bool)
    frames, references, per_reference = shape = mask.shape
    inputs = (
        checked("target", target, (*shape, 2)),
        checked("sqrt_information", sqrt_information, (*shape, 4)),
        checked("weight", weight, shape),
        mask,
        checked("prior_weight", prior_weight, shape),
        checked("homographies", solution.homographies, (frames, references, 3, 3)),
        checked("covariance", solution.covariance, (frames, 8, 8)),
        checked("deviations", solution.deviations, shape),
        checked("groups", groups, (per_reference,), torch.int64),
        constants(tuple(pitches), mask.device),
        checked("leverage", leverage, (8, 8)),
    )
    sums, measures = weight.new_empty(frames, references, len(pitches), 4), weight.new_empty(3, frames)
    is_plausible = mask.new_empty(frames)
    _assess(frames, inputs, (sums, measures, is_plausible), references, per_reference, len(pitches), *judging)
    return Assessment(sums, measures[0], measures[1], measures[2], is_plausible)


@kernel(block=1, warps=4)
def _assess(
    target: tl.tensor,
    sqrt_information: tl.tensor,
    weight: tl.tensor,
    mask: tl.tensor,
    prior_weight: tl.tensor,
    homographies: tl.tensor,
    covariance: tl.tensor,
    deviations: tl.tensor,
    groups: tl.tensor,
    pitches: tl.tensor,
    leverage: tl.tensor,
    sums: tl.tensor,
    measures: tl.tensor,
    is_plausible: tl.tensor,
    count: tl.int64,
    references: tl.int32,
    per_reference: tl.int32,
    group_count: tl.int32,
    inlier_deviation: tl.float32,
    counted_deviation: tl.float32,
    corner_precision: tl.float32,
    edge_weight: tl.float32,
    max_zoom: tl.float32,
    max_anisotropy: tl.float32,
    max_tilt: tl.float32,
    BLOCK: tl.constexpr,
) -> None:
    """One program goes through a frame's links, a reference and a group at a time."""
    frame = tl.program_id(0).to(tl.int64)
    zeros = tl.zeros([_LINKS_AT_ONCE], tl.float32)
    errors, precisions, all_votes = zeros, zeros, zeros
    sum_x, sum_y, sum_xx, sum_xy, sum_yy = zeros, zeros, zeros, zeros, zeros
    implausible, row = 0, 0
    while row < references * group_count:
        pair, group = frame * references + row // group_count, row % group_count
        implausible += tl.where(_is_plausible(homographies + 9 * pair, max_zoom, max_anisotropy, max_tilt), 0, 1)
        tested, found, agreeing, strong = zeros, zeros, zeros, zeros
        done = 0
        while done < per_reference:
            place = done + tl.arange(0, _LINKS_AT_ONCE)
            link = pair * per_reference + place
            is_own = tl.load(groups + place, place < per_reference, -1) == group
            is_own &= tl.load(mask + link, is_own, 0) != 0
            own_weight, deviation = tl.load(weight + link, is_own, 0.0), tl.load(deviations + link, is_own, 0.0)
            rows = sqrt_information + 4 * link
            best = length(tl.load(rows, is_own, 0.0), tl.load(rows + 1, is_own, 0.0))
            worst = length(tl.load(rows + 2, is_own, 0.0), tl.load(rows + 3, is_own, 0.0))
            inlier = tl.where(deviation < inlier_deviation, own_weight, 0.0)
            votes = inlier * tl.where(worst * tl.load(pitches + group) > corner_precision, 1.0, edge_weight)
            tested += tl.load(prior_weight + link, is_own, 0.0)
            found += own_weight
            agreeing += inlier
            strong += votes

            counted = tl.where(deviation < counted_deviation, own_weight * best, 0.0)
            errors += or_zero(counted * deviation)
            precisions += or_zero(counted * best)
            x, y = (
                or_zero(tl.load(target + 2 * link, is_own, 0.0)),
                or_zero(tl.load(target + 2 * link + 1, is_own, 0.0)),
            )
            sum_x, sum_y = sum_x + votes * x, sum_y + votes * y
            sum_xx, sum_xy, sum_yy = sum_xx + votes * x * x, sum_xy + votes * x * y, sum_yy + votes * y * y
            done += _LINKS_AT_ONCE
        all_votes += strong
        own_sums = sums + 4 * (pair * group_count + group)
        tl.store(own_sums, tl.sum(tested, 0))
        tl.store(own_sums + 1, tl.sum(found, 0))
        tl.store(own_sums + 2, tl.sum(agreeing, 0))
        tl.store(own_sums + 3, tl.sum(strong, 0))
        row += 1

    share = 1 / (tl.sum(all_votes, 0) + _MIN_WEIGHT)
    mean_x, mean_y = tl.sum(sum_x, 0) * share, tl.sum(sum_y, 0) * share
    xx = tl.sum(sum_xx, 0) * share - mean_x * mean_x
    xy = tl.sum(sum_xy, 0) * share - mean_x * mean_y
    yy = tl.sum(sum_yy, 0) * share - mean_y * mean_y
    entry = tl.arange(0, 64)
    uncertainty = tl.sqrt(tl.sum(tl.load(covariance + 64 * frame + entry) * tl.load(leverage + entry), 0))
    tl.store(measures + frame, tl.sum(errors, 0) / at_least(tl.sum(precisions, 0), _MIN_PRECISION))
    tl.store(measures + count + frame, tl.where(is_finite(uncertainty), uncertainty, 1.0))
    tl.store(measures + 2 * count + frame, tl.sqrt(at_least((xx + yy - length(xx - yy, 2 * xy)) * 0.5, 0.0)))
    tl.store(is_plausible + frame, implausible == 0)


@triton.jit
def _is_plausible(
    homography: tl.tensor, max_zoom: tl.float32, max_anisotropy: tl.float32, max_tilt: tl.float32
) -> tl.tensor:
    xx, xy, shift_x = matrix_row(homography, True)
    yx, yy, shift_y = matrix_row(homography + 3, True)
    tilt_x, tilt_y, scale = matrix_row(homography + 6, True)
    tilt_x, tilt_y = tilt_x / scale, tilt_y / scale
    xx, xy = (xx - shift_x * tilt_x) / scale, (xy - shift_x * tilt_y) / scale
    yx, yy = (yx - shift_y * tilt_x) / scale, (yy - shift_y * tilt_y) / scale
    area = xx * yy - xy * yx
    is_even = xx * xx + xy * xy + yx * yx + yy * yy < (2 + max_anisotropy) * area
    is_level = tilt_x * tilt_x + tilt_y * tilt_y < max_tilt * max_tilt
    return is_even & is_level & (area * max_zoom * max_zoom > 1) & (area < max_zoom * max_zoom)
