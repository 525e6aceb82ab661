"""Choosing where each cell of a frame is filled from: near frames along the motion field, or else the plate.

It works on *thumbnails*, which have one pixel for each cell.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from ...geometry.camera import Maps, regridded
from ...kernels import blur
from ...media.pixels import size_of
from ...runtime.devices import upload
from ..warping import colour_distance, enlarge, inpainted, inset, resample
from .motion import displaced, followed_by, vertices

DISTANCES = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)  # frames to the sources; each is the sum of two before it
BLENDED = 3  # near frames for each cell, whose noise so averages out
_PLATE_DISTANCE = 24  # the plate counts as a frame this far away, since it knows nothing of parallax
_NOISE, _DRIFT = 1.0, 0.25  # grey levels by which any source is off, and more for each frame of distance
_SELECTIVITY = 4  # the power of a source's error that its weight falls by
_OTHER_SUBJECT = 20.0  # grey levels added to that error where the source shows something else that moves, or a smear
_MAX_ERROR = 20.0  # grey levels; a larger one is a passer-by, and says no more of the fit
_POOR_FIT = 8.0  # grey levels by which the best source misses what is around a hole, from which a viewer sees it
_REGION = 4  # cells along the squares in which a source is compared with the frame
_DARK = 4.0  # grey levels; keeps the ratios of dark cells from being all noise
_MAX_STRETCH = 1.4  # of a source's scale; the patch that is cut from it for a cell holds no more


class Thumbnails(NamedTuple):
    colours: Tensor  # [n, 3, h, w] RGB
    holes: Tensor  # [n, 1, h, w] 1 on the cells that are to be filled, even in part
    busy: Tensor  # [n, 1, h, w] 1 where anything moves, filled or not
    forwards: Tensor  # [n, 2, m, k] the background's flow to the next frame
    backwards: Tensor  # [n, 2, m, k]
    on_plate: Tensor  # [n, 2, m, k] where the vertices of a flow lie on the plate, as in `Maps`


class Sources(NamedTuple):
    """For each of N cells that are to be filled: `BLENDED` frames, and then the plate."""

    cells: Tensor  # [N, 3] the frame within the batch, the row and the column
    offsets: Tensor  # [N, BLENDED] frames from the cell's own
    corners: Tensor  # [N, BLENDED + 1, 2, 4] x and y of the cell's corners in each source, as in `Maps`
    gains: Tensor  # [N, BLENDED + 1, 3] RGB
    shares: Tensor  # [N, BLENDED + 1] they add up to 1, or to 0 where no source shows the place
    guess: Tensor  # [n, 3, h, w] RGB for such places, carried in from around them
    fits_poorly: Tensor  # [N] bool


def choose_sources(frames: Thumbnails, core: slice, reach: int, plate: Tensor, off_limits: Tensor) -> Sources:
    """For the `core` of some frames in order, from up to `reach` frames away.

    Args:
        plate: `[1, 5, H, W]`, as coarse as the thumbnails: RGB, and the shares that are unknown and that are spoilt.
        off_limits: `[1, 1, h, w]`, 1 on the cells of any frame that cannot be a source.
    """
    own, holes, device = frames.colours[core], frames.holes[core], plate.device
    offsets, places = _places_in_neighbours(frames, core, reach)
    size, count = size_of(own), len(own)

    unusable = torch.maximum(frames.holes, off_limits)
    layers = torch.cat([frames.colours, unusable, frames.busy], 1)
    indices = offsets[:, None] + np.arange(len(layers))[core]
    is_missing = upload((indices < 0) | (indices >= len(layers)), device).view(-1, 1, 1, 1)
    neighbours = layers.index_select(0, upload(indices.clip(0, len(layers) - 1).ravel(), device))
    neighbours = displaced(neighbours, places - vertices(size_of(places), device))
    neighbours[:, 3:4] += is_missing

    corners = regridded(torch.cat([places, frames.on_plate[core]]), (size[1] + 1, size[0] + 1))
    centres = Maps(*((corners[..., 1:, 1:] + corners[..., :-1, :-1]) / 2).unbind(1))
    from_plate = resample(plate, Maps(centres.x[-count:], centres.y[-count:]))
    views = torch.cat([neighbours, from_plate]).unflatten(0, (-1, count))
    colours, is_hidden, busy = views.split([3, 1, 1], 2)
    is_inside = (inset(centres, size) > 0.45) & _is_whole(corners, size)
    is_inside[-count:] = _is_whole(corners[-count:], size_of(plate), 2 * max(size_of(plate)) / _REGION)
    usable = (is_hidden < 0.01) & is_inside.view_as(is_hidden)

    compared = usable * (1 - busy) * (1 - torch.maximum(unusable, frames.busy)[core])
    gains, misfit = _fit_around(own, colours, compared)
    distances = upload(np.r_[np.abs(offsets), _PLATE_DISTANCE], device, torch.float32).view(-1, 1, 1, 1, 1)
    errors = (misfit + _NOISE + _DRIFT * distances).add_(busy, alpha=_OTHER_SUBJECT)
    weights = errors.pow_(-_SELECTIVITY).mul_(usable)

    cells = holes[:, 0].nonzero()
    frame, row, column = cells[:, :, None].unbind(1)
    every_weight = weights[:, :, 0].permute(1, 2, 3, 0)[frame[:, 0], row[:, 0], column[:, 0]]  # [N, sources]
    nearest = every_weight[:, :-1].topk(BLENDED).indices
    chosen = torch.cat([nearest, torch.full_like(frame, len(offsets))], 1)
    shares = every_weight.gather(1, chosen)
    shares /= shares.sum(1, True).clamp(min=1e-30)
    squares = corners.unflatten(0, (-1, count)).unfold(3, 2, 1).unfold(4, 2, 1)

    total = weights.sum(0)
    filled = own.lerp((weights * colours * gains).sum(0) / total.clamp(min=1e-30), holes)
    return Sources(
        cells=cells,
        offsets=upload(offsets, device)[nearest],
        corners=squares[chosen, frame, :, row, column].flatten(-2),
        gains=gains[chosen, frame, :, row, column],
        shares=shares,
        guess=inpainted(filled, torch.maximum(total.sign(), 1 - holes)),
        fits_poorly=(misfit[chosen, frame, 0, row, column] * shares).sum(1) > _POOR_FIT,
    )


def _places_in_neighbours(frames: Thumbnails, core: slice, reach: int) -> tuple[np.ndarray, Tensor]:
    """K offsets in frames, and where the core's vertices lie in the frames that far away, `[K * n, 2, m, k]`."""
    flows = {1: frames.forwards, -1: frames.backwards}
    for distance in (each for each in DISTANCES[1:] if each <= reach):
        first = 1 << (distance - 1).bit_length() - 1
        for sign in (1, -1):
            onward = flows[sign * (distance - first)].roll(-sign * first, 0)
            flows[sign * distance] = followed_by(flows[sign * first], onward)
    stacked = torch.cat([flow[core] for flow in flows.values()])
    return np.array(list(flows)), stacked + vertices(size_of(stacked), stacked.device)


def _is_whole(corners: Tensor, size: tuple[int, int], limit: float = _MAX_STRETCH) -> Tensor:  # -> [B, 1, h, w] bool
    """Whether each cell spans at most `limit` cells of a source that has `size` of them."""
    diagonals = corners[..., 1:, 1:] - corners[..., :-1, :-1], corners[..., 1:, :-1] - corners[..., :-1, 1:]
    across, down = torch.maximum(*(diagonal.abs_() for diagonal in diagonals)).split(1, 1)
    return (across < 2 * limit / size[0]) & (down < 2 * limit / size[1])


def _fit_around(own: Tensor, colours: Tensor, compared: Tensor) -> tuple[Tensor, Tensor]:  # [K, n, 3 and 1, h, w]
    """The gains that bring each source to the frame, and the grey levels that it is then off by, around each cell."""
    weight = avg_pool2d(compared.flatten(0, 1), _REGION, ceil_mode=True)

    def around(values: Tensor) -> Tensor:
        sums = torch.cat([avg_pool2d((values * compared).flatten(0, 1), _REGION, ceil_mode=True), weight], 1)
        near = blur(sums, 1)
        sums = near.add_(blur(near, 2), alpha=0.1).add_(sums.mean((2, 3), True), alpha=0.01)
        return sums[:, :-1] / sums[:, -1:].clamp(min=1e-9)

    seen, shown = around(torch.cat([own.expand_as(colours), colours], 2)).add_(_DARK).split(3, 1)
    gains = enlarge(seen / shown, own).view_as(colours)
    errors = colour_distance((colours * gains - own).flatten(0, 1)).clamp_(max=_MAX_ERROR).view_as(compared)
    return gains, enlarge(around(errors), own).view_as(compared)
