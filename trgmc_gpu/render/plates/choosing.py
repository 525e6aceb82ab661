"""Finding what most views of a place agree on, choosing the few best, and blending them at full size.

A median fails where someone stands for half of the time. People never hold quite still, though, so the background is
the look of a place that repeats most exactly, even in a minority of the views.

A *view* is a frame warped onto the canvas; one whose weights are all 0 is padding. The first axis, t, counts tiles.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ... import kernels
from ...geometry.camera import Maps, Size
from ...kernels import blur, erode, square_sums
from ...media.pixels import resize
from ...runtime.devices import Batcher, download, in_halves, upload
from ...runtime.threads import side_by_side
from ..canvas import Box, CanvasGeometry
from ..exposure import joint_gains, joint_glare
from ..warping import cell_basis, enlarge, every, inset, resample, rescale
from .samples import Samples, stored_size

BLOCK = 2  # pixels across the squares that are compared between views
MIN_AGREEMENT = 0.05  # a place that no two views agree on must still get a colour
_NOISE = 3.0  # grey levels by which two views of the same thing differ
_OWN_VOTE = 0.01  # a view's likeness to itself, which lets a lone one count

_OVERVIEW_PIXELS, _MAX_OVERVIEW_SCALE = 12_000, 0.25  # small enough to hold every view of the whole canvas
_AGREEMENT_POWER = 4  # of a view's agreement, which gives its prior weight
_GLARE_PARTS = 10  # glare is smooth over one such part of a frame's short side
_FADE = 0.15  # of a frame's short side, over which its weight falls to the edge so as to leave no seam
_MIN_FADE = 1e-3  # the very edge still counts where no other frame reaches
_SUBJECT_WEIGHT = 1e-4  # a view of something that moves counts only where there is no other
_PLACED_BYTES_PER_PIXEL = 50  # of a view, while it is placed

NODE = 2 * BLOCK  # pixels between the *nodes*, the places at which winners are chosen
_WINNERS = 4  # at each node; enough to halve the noise
_TILE = 64  # pixels; larger tiles hold more views that only graze them
_RIM = 3 * BLOCK  # pixels around a tile, for the filters of `consensus` to reach into
_MAX_TILE_VIEWS = 96  # comparing views costs the square of their number
_BYTES_PER_PIXEL = 100  # of a view in a tile, while it is compared
_MAX_DEPTH = 2  # pixels; a depth is interpolated to find an outline, so only small ones matter
_UNLIKE = 20.0  # grey levels between two views of a place, from which a viewer sees that they differ
_PARTLY_GOOD = 1e-3  # the weight of a view that is not good all around a node; it wins only where none is

_MIN_SHARE = 0.02  # of a node; a winner with less is not worth sampling
_KNOTS = np.array([0, 0.5, 1])  # along a cell, where its map is computed; a parabola through them follows any lens
_CELL_BYTES_PER_PIXEL = 20  # of a cell's maps and weights


class Consensus(NamedTuple):
    colour: Tensor  # [t, 3, h, w]
    spread: Tensor  # [t, 1, h, w] grey levels
    shares: Tensor  # [t, n, 1, h, w] of each view in the colour


def consensus(
    views: Tensor,  # [t, n, 3, h, w]
    weights: Tensor,  # [t, n, 1, h, w]
    prior: Tensor,  # [t, n, 1, h / BLOCK, w / BLOCK] what is known of each view beforehand
) -> Consensus:
    agreeing = agreement(views, weights)
    # A view counts only where its neighbourhood agrees too, which keeps the edges of people out.
    agreeing = torch.minimum(erode(agreeing, 1), blur(agreeing, 2))
    agreeing = blur(agreeing, 1).clamp_(min=MIN_AGREEMENT)
    block_weights = agreeing.pow_(3).square_().mul_(prior)  # the sixth power leaves little but the best views
    shares = enlarge(block_weights.flatten(0, 1), views).view_as(weights).mul_(weights)
    shares /= shares.sum(1, True).clamp(min=1e-30)

    weighted = views * shares
    colour = weighted.sum(1)
    mean_square = weighted.mul_(views).sum(1)
    variance = mean_square.sub_(colour * colour).mean(1, True)
    return Consensus(colour, variance.clamp_(min=0).sqrt_(), shares)


def agreement(views: Tensor, weights: Tensor) -> Tensor:  # [t, n, 3 and 1, h, w] -> [t, n, 1, h / 2, w / 2]
    """Count, for each 2x2 square, the other views that look like this one; the best view gets 1."""
    return kernels.agreement(views, square_sums(weights[:, :, 0]).sqrt_(), _NOISE, _OWN_VOTE)[:, :, None]


class Overview(NamedTuple):
    gains: Tensor  # [S, 3, 1, 1]
    glare: Tensor  # [S, 3, h, w] over the whole canvas
    prior: Tensor  # [S, 1, h, w] each view's quality, and its agreement over areas as large as a person


def overview_of(samples: Samples, canvas: CanvasGeometry, graphics: Tensor | None, batcher: Batcher) -> Overview:
    scale = min(_MAX_OVERVIEW_SCALE, math.sqrt(_OVERVIEW_PIXELS / math.prod(canvas.size)))
    even_width, even_height = (2 * math.ceil(side * scale / 2) for side in canvas.size)
    small = canvas.resized((even_width, even_height))
    width, height = (max(2, round(side * scale)) for side in stored_size(canvas))

    def place(some: slice) -> tuple[Tensor, Tensor]:
        maps = small.into_frames(samples.rows[some], small.whole, samples.previews.device)
        views = resample(resize(samples.previews[some], (width, height)), maps)
        weights = view_weights(view_depths(maps, graphics, canvas.frame_size), canvas.frame_size)
        return views, without_subjects(weights, resample(samples.subjects[some], maps))

    views, weights = batcher.run(place, len(samples.rows), _PLACED_BYTES_PER_PIXEL * math.prod(small.size))
    gains = joint_gains(views[..., ::2, ::2], weights[..., ::2, ::2])  # three gains a frame need few pixels
    views *= gains
    glare = joint_glare(views, weights, max(1, min(width, height) // _GLARE_PARTS))
    views -= enlarge(glare, views)

    # Each strip of two rows is a tile, since comparing views takes the square of their number in memory.
    strips, strip_weights = (images.unflatten(2, (-1, 2)).movedim(2, 0) for images in (views, weights))
    strip_bytes = 2 * even_width * len(views) ** 2
    agreeing = batcher.run(lambda part: agreement(strips[part], strip_weights[part]), len(strips), strip_bytes)
    agreeing = blur(erode(agreeing.movedim(0, 2).flatten(2, 3), 1), 2).clamp_(min=MIN_AGREEMENT)
    return Overview(gains, glare, agreeing.pow_(_AGREEMENT_POWER).mul_(samples.quality.view(-1, 1, 1, 1)))


def view_depths(maps: Maps, graphics: Tensor | None, size: Size) -> Tensor:  # [B, 1, h, w]
    """Return how far inside a frame each sample lies, in its pixels. It is negative outside, and on its graphics."""
    depths = inset(maps, size)
    return depths if graphics is None else depths.sub_(resample(graphics, maps, "nearest"), alpha=max(size))


def without_subjects(weights: Tensor, subjects: Tensor) -> Tensor:  # each [B, 1, h, w]; it overwrites `weights`
    return weights.mul_((1 - subjects).clamp_(min=_SUBJECT_WEIGHT))


def view_weights(depths: Tensor, size: Size) -> Tensor:  # [B, 1, h, w]
    """Return weights that fade towards a frame's edge, and are 0 where the depth is negative."""
    return (depths / (_FADE * min(size))).clamp_(_MIN_FADE, 1).mul_(depths.sign().clamp_(min=0))


class Choice(NamedTuple):
    colour: Tensor  # [t, 3, h, w]
    spread: Tensor  # [t, 1, h, w] grey levels
    depth: Tensor  # [t, 1, h, w] how far inside the views each pixel lies; negative where none saw it
    covered: Tensor  # [t, 1, h / BLOCK, w / BLOCK] the share of the colour that is from something that moves
    at_odds: Tensor  # [t, 1, h / NODE, w / NODE] the share of the other views that are unlike the colour
    winners: Tensor  # [t, K, h / NODE, w / NODE] indices of samples
    shares: Tensor  # [t, K, h / NODE, w / NODE] they add up to 1, or to 0 far from any view


def choose_views(
    frames: Tensor,  # [S, 3, h', w'] float, about as fine as the canvas
    subjects: Tensor,  # [S, 1, h", w"] as in `Samples`
    rows: np.ndarray,  # [S]
    canvas: CanvasGeometry,  # its sides are multiples of `NODE`
    overview: Overview,
    graphics: Tensor | None,
    batcher: Batcher,
) -> Choice:
    """Choose the views of the whole canvas, with t = 1."""
    device, frame_size = frames.device, canvas.frame_size
    across, down = (math.ceil(side / _TILE) for side in canvas.size)
    width, height = (NODE * math.ceil(side / NODE / n) for side, n in zip(canvas.size, (across, down), strict=True))
    rimmed = width + 2 * _RIM, height + 2 * _RIM
    corners = np.array([(column * width, row * height) for row in range(down) for column in range(across)]) - _RIM
    samples, counts = _views_of_tiles(canvas, rows, corners, rimmed)
    pixel = 1 / float(np.median(canvas.magnification(rows)))  # of the canvas, in those of a frame
    inside = _inside(1)

    def choose(tiles: slice) -> Choice:
        count = max(_WINNERS, int(counts[tiles].max()))
        which, their_corners = samples[tiles, :count].ravel(), corners[tiles].repeat(count, 0)
        is_padding = upload(np.arange(count) >= counts[tiles, None], device).view(-1, 1, 1, 1)
        index = upload(which, device)

        maps = canvas.into_frames_from(rows[which], their_corners, rimmed, device)
        blocks = _block_maps(their_corners, rimmed, canvas.size, device)
        views = kernels.remap(frames, *maps, index).mul_(overview.gains[index])
        views -= enlarge(kernels.remap(overview.glare, *blocks, index), views)
        depths = view_depths(maps, graphics, frame_size).sub_(is_padding * float(max(frame_size)))
        prior = kernels.remap(overview.prior, *blocks, index)
        moving = kernels.remap(subjects, every(BLOCK, maps.x), every(BLOCK, maps.y), index)
        weights = without_subjects(view_weights(depths, frame_size), rescale(moving, rimmed, "nearest"))
        views, weights, prior, moving = (each.unflatten(0, (-1, count)) for each in (views, weights, prior, moving))
        agreed = consensus(views, weights, prior)
        covered = (every(BLOCK, agreed.shares) * moving).sum(1)[_inside(BLOCK)]
        at_odds = _at_odds(*(every(NODE, each[inside]) for each in (views, weights, agreed.colour)))

        depth = depths.unflatten(0, (-1, count)).amax(1).div_(pixel).clamp_(-_MAX_DEPTH, _MAX_DEPTH)
        shares, places = _node_scores(agreed.shares[:, :, 0]).topk(_WINNERS, 1)
        winners = index.view(-1, count).gather(1, places.flatten(1)).view_as(places)
        shares /= shares.sum(1, True).clamp(min=1e-30)
        return Choice(agreed.colour[inside], agreed.spread[inside], depth[inside], covered, at_odds, winners, shares)

    tile_bytes = _BYTES_PER_PIXEL * math.prod(rimmed) * samples.shape[1]
    tiles = batcher.run(choose, len(corners), tile_bytes)
    steps = 1, 1, 1, BLOCK, NODE, NODE, NODE
    return Choice(*(_joined(field, across, canvas.size, step) for field, step in zip(tiles, steps, strict=True)))


def _inside(step: int) -> tuple[Any, ...]:
    """Return the index of a tile without its rim, in pixels that are `step` times as large."""
    return ..., slice(_RIM // step, -_RIM // step), slice(_RIM // step, -_RIM // step)


def _at_odds(views: Tensor, weights: Tensor, colour: Tensor) -> Tensor:  # [t, n, 3 and 1, h, w] and [t, 3, h, w]
    is_unlike = (views - colour[:, None]).abs_().mean(2, True) > _UNLIKE
    return (weights * is_unlike).sum(1) / weights.sum(1).clamp(min=1e-9)


def _views_of_tiles(
    canvas: CanvasGeometry, rows: np.ndarray, corners: np.ndarray, size: Size
) -> tuple[np.ndarray, np.ndarray]:  # [t, n] and [t]
    """Return the samples that reach each tile, padded with the first, and their number."""
    boxes = canvas.boxes(rows)
    reaching = [np.flatnonzero(boxes.overlap(Box(*corner, *(corner + size)))) for corner in corners]
    reaching = [which[:: max(1, math.ceil(len(which) / _MAX_TILE_VIEWS))] for which in reaching]
    counts = np.array([len(which) for which in reaching])
    samples = np.zeros((len(corners), max(_WINNERS, counts.max())), np.int64)
    samples[np.arange(samples.shape[1]) < counts[:, None]] = np.concatenate(reaching)
    return samples, counts


def _block_maps(corners: np.ndarray, size: Size, canvas_size: Size, device: torch.device) -> Maps:  # [B, 2]
    """Return where the blocks of each tile lie on the whole canvas."""
    x, y = (
        upload((starts[:, None] + np.arange(BLOCK / 2, side, BLOCK)) * (2 / whole) - 1, device, torch.float32)
        for starts, side, whole in zip(corners.T, size, canvas_size, strict=True)
    )
    return Maps(*torch.broadcast_tensors(x[:, None], y[..., None]))


def _node_scores(shares: Tensor) -> Tensor:  # [t, n, h, w] with the rim -> [t, n, h / NODE, w / NODE] without
    """Score each view by its worst block as far as the next nodes, since a winner is drawn that far."""
    blocks = square_sums(shares)
    scores = erode(blocks, 1).add_(blur(blocks, 2), alpha=_PARTLY_GOOD)
    rim = _RIM // BLOCK
    scores = scores[..., rim:-rim, rim:-rim]
    least = torch.minimum(scores[..., ::2, :], scores[..., 1::2, :])
    return torch.minimum(least[..., ::2], least[..., 1::2])


def _joined(tiles: Tensor, across: int, size: Size, step: int) -> Tensor:  # [t, C, h, w] -> [1, C, H, W]
    _, channels, _, width = tiles.shape
    whole = tiles.unflatten(0, (-1, across)).permute(2, 0, 3, 1, 4).reshape(1, channels, -1, across * width)
    return whole[..., : size[1] // step, : size[0] // step]


class Winners:
    """Every *pair* of a sample and a cell in which it is drawn, in the order of the samples."""

    def __init__(self, choice: Choice, canvas: CanvasGeometry, rows: np.ndarray, gains: Tensor) -> None:
        """Pair the samples with the cells of the small `canvas`. Each is brightened by its entry of `gains` `[S]`."""
        winners, shares = (_at_corners(field[0].numpy()) for field in download(choice.winners, choice.shares))
        self._down, self._across = winners.shape[-2:]
        shares = shares * (shares > _MIN_SHARE)
        shares /= shares.sum(1, keepdims=True).clip(min=_MIN_SHARE)

        drawn = corner, _, row, column = np.nonzero(shares)
        cell_count = self._down * self._across
        pairs, pair = np.unique(winners[drawn] * cell_count + row * self._across + column, return_inverse=True)
        samples, cells = np.divmod(pairs, cell_count)
        weights = np.zeros((len(pairs), 4), np.float32)
        weights[pair, corner] = shares[drawn]
        self._counts = np.bincount(samples, minlength=len(rows))
        self._starts = self._counts.cumsum() - self._counts

        # The first cell lies half outside the canvas.
        y, x = (NODE * (places[:, None] - 0.5 + _KNOTS) for places in np.divmod(cells, self._across))
        knots = torch.stack(canvas.into_frames_at(rows[samples], x, y), 1).flatten(2)
        device = gains.device
        self._cells = upload(cells, device)  # [P]
        self._knots = upload(knots, device, torch.float32)  # [P, 2, 9]
        self._weights = upload(weights, device) * gains[upload(samples, device), None]  # [P, 4]

    def blend(self, images: Tensor, pitch: int, batcher: Batcher, black: int = 0) -> Tensor:
        """Blend samples `[S, C, h, w]`, less their `black`, on a canvas with `pitch` pixels between nodes."""
        device, channels = images.device, images.shape[1]
        parabolas, ramps = (upload(cell_basis(knots, pitch), device, torch.float32) for knots in (_KNOTS, _KNOTS[::2]))

        def draw(samples: np.ndarray) -> tuple[Tensor, Tensor]:  # [n * m] cells, and [n * m, C, pitch * pitch]
            slots = np.arange(self._counts[samples].max())
            is_real = slots < self._counts[samples, None]
            pairs = upload(self._starts[samples, None] + slots * is_real, device)  # [n, m]
            weights = (self._weights[pairs] * upload(is_real, device)[..., None]) @ ramps
            maps = Maps(*(self._knots[pairs].transpose(1, 2) @ parabolas).unbind(1))
            frames = images.index_select(0, upload(samples, device))
            colours = resample(frames, maps).sub_(black).mul_(weights[:, None])
            return self._cells[pairs].flatten(), colours.transpose(1, 2).flatten(0, 1)

        def draw_in_halves(samples: np.ndarray) -> list[tuple[Tensor, Tensor]]:
            return in_halves(lambda part: draw(samples[part]), len(samples))

        sums = torch.zeros(self._down * self._across, channels, pitch * pitch, device=device)
        cell_bytes = pitch * pitch * (_CELL_BYTES_PER_PIXEL + 8 * channels)
        batches = self._batches(batcher, 4 * math.prod(images.shape[1:]), cell_bytes)
        for parts in side_by_side(draw_in_halves, batches):
            for cells, colours in parts:
                sums.index_add_(0, cells, colours)

        whole = sums.view(self._down, self._across, channels, pitch, pitch).permute(2, 0, 3, 1, 4)
        half = pitch // 2
        return whole.reshape(1, channels, self._down * pitch, -1)[..., half:-half, half:-half]

    def _batches(self, batcher: Batcher, frame_bytes: int, cell_bytes: int) -> Iterator[np.ndarray]:
        """Group samples with like numbers of cells, so that little is padding."""
        waiting = np.argsort(-self._counts, kind="stable")[: np.count_nonzero(self._counts)]
        while len(waiting):
            count = batcher.size(frame_bytes + cell_bytes * int(self._counts[waiting[0]]))
            yield waiting[:count]
            waiting = waiting[count:]


def _at_corners(nodes: np.ndarray) -> np.ndarray:  # [K, h, w] -> [4, K, h + 1, w + 1]
    padded = np.pad(nodes, ((0, 0), (1, 1), (1, 1)), "edge")
    return np.stack([padded[:, :-1, :-1], padded[:, :-1, 1:], padded[:, 1:, :-1], padded[:, 1:, 1:]])
