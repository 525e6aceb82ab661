"""The measures that a fit is judged by."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...runtime.devices import upload
from ..types import Assessment, Judging, LinkTensors, Solution

MIN_PRECISION, MIN_WEIGHT = 1e-6, 1e-9  # in all; they keep a frame with no links from dividing by zero


def assess(
    links: LinkTensors,
    prior_weight: Tensor,  # [F, P, L] what each link would weigh, had it been found
    solution: Solution,
    groups: Tensor,  # [L] int64: links are summed by these
    pitches: Sequence[float],  # of the pixels that each group was tracked on
    leverage: Tensor,  # [8, 8] which turns an update's covariance into a mean squared error
    judging: Judging,
) -> Assessment:
    _, target, sqrt_information, weight, mask = links
    weight = torch.where(mask, weight, 0)
    agreeing = weight * (solution.deviations < judging.inlier_deviation)
    pitch = upload(np.array(pitches), weight.device, weight.dtype)[groups]
    votes = agreeing * strength(sqrt_information, pitch, judging)
    in_group = groups == torch.arange(len(pitches), device=groups.device)[:, None]
    sums = torch.stack([torch.where(mask, prior_weight, 0), weight, agreeing, votes], 2) @ in_group.T.to(weight.dtype)

    precision = torch.hypot(sqrt_information[..., 0], sqrt_information[..., 1])
    counted = weight * precision * (solution.deviations < judging.counted_deviation)
    xx, xy, yy = _scatter(target.flatten(1, 2), votes.flatten(1))
    return Assessment(
        sums=sums.mT,
        error=(counted * solution.deviations).nansum((1, 2))
        / (counted * precision).nansum((1, 2)).clamp(min=MIN_PRECISION),
        uncertainty=(solution.covariance * leverage).sum((1, 2)).sqrt().nan_to_num(1.0, 1.0),
        breadth=((xx + yy - torch.hypot(xx - yy, 2 * xy)) / 2).clamp(min=0).sqrt(),
        is_plausible=is_plausible(solution.homographies, judging).all(1),
    )


def strength(sqrt_information: Tensor, pitch: Tensor | float, judging: Judging) -> Tensor:  # [..., 4] -> [...]
    """What each link says for a homography that it agrees with."""
    worst_precision = torch.hypot(sqrt_information[..., 2], sqrt_information[..., 3])
    return torch.where(worst_precision * pitch > judging.corner_precision, 1.0, judging.edge_weight)


def is_plausible(homographies: Tensor, judging: Judging) -> Tensor:  # [..., 3, 3] -> [...] bool
    """Whether a camera could do this between frames that overlap: no mirror, no collapse, no wild stretch."""
    scaled = homographies / homographies[..., 2:, 2:]
    tilt = scaled[..., 2:, :2]
    derivative = scaled[..., :2, :2] - scaled[..., :2, 2:] * tilt  # at the centre
    xx, xy, yx, yy = derivative.flatten(-2).unbind(-1)
    area = xx * yy - xy * yx
    is_even = derivative.square().sum((-2, -1)) < (2 + judging.max_anisotropy) * area
    is_level = tilt.square().sum((-2, -1)) < judging.max_tilt**2
    return is_even & is_level & (area > judging.max_zoom**-2) & (area < judging.max_zoom**2)


def spread(points: Tensor, weight: Tensor) -> Tensor:  # [..., N, 2] and [..., N] -> [...]
    """The area of the rectangle over which evenly scattered points would have the same covariance."""
    xx, xy, yy = _scatter(points, weight)
    return 12 * (xx * yy - xy * xy).clamp(min=0).sqrt()


def _scatter(points: Tensor, weight: Tensor) -> tuple[Tensor, Tensor, Tensor]:  # [..., N, 2] and [..., N] -> [...] each
    """The covariance of weighted points: xx, xy and yy."""
    share = (weight / (weight.sum(-1, True) + MIN_WEIGHT))[..., None, :]
    coordinates = points.mT.nan_to_num(0.0, 0.0, 0.0).contiguous()
    centred = coordinates - (coordinates * share).sum(-1, True)
    xx, xy, _, yy = (centred @ (centred * share).mT).flatten(-2).unbind(-1)
    return xx, xy, yy
